"""A module as it is now, for a backward pass that calls it again.

By then its tensors may have been replaced, by assignment or by `torch.func.functional_call`.
"""

from typing import TypeVar

import torch
from torch import nn

Value = TypeVar("Value")


def snapshot(module: Value) -> Value:
    """A copy of the tree of modules that shares all its tensors. Anything else passes."""
    if not isinstance(module, nn.Module) or isinstance(module, torch.jit.ScriptModule):
        return module
    if module._forward_pre_hooks:  # as FSDP's do, they may set the weights of the module itself
        return module
    copy = object.__new__(type(module))
    vars(copy).update(
        vars(module),
        _parameters=dict(module._parameters),
        _buffers=dict(module._buffers),
        _modules={name: snapshot(child) for name, child in module._modules.items()},
    )
    return copy
