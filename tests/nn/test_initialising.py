"""Building on `meta`, resetting, sharding, and loading a part of the state."""

import copy
import subprocess
import sys

import pytest
import torch
from reference import ByContext, same
from torch import nn

import torch_fsd as fsd


def on_cpu(*values):
    return nn.Parameter(torch.tensor(values, device="cpu"))


MODULES = {
    "layer": lambda: fsd.UnrolledFSD(3, damp=0.2),
    "schedule": lambda: fsd.UnrolledFSD(2, [0.1, 0.3], learn="none").resized(5),
    "parameters": lambda: fsd.UnrolledFSD(2, on_cpu(0.1, 0.3), damp=on_cpu(0.2)),
    "rules": lambda: fsd.UnrolledFSD(
        2, 0.01, rules=[fsd.rules.Momentum([0.2, 0.4]), fsd.rules.Feedback()]
    ),
    "implicit": lambda: fsd.ImplicitSolve(damp=0.3),
    "deblurrer": lambda: fsd.Deblurrer(2, 3, priors=1, width=4, radius=1, outliers=True),
    "hand-held": lambda: fsd.HandheldDeblurrer(2, 3, width=4, outliers=True),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_from_meta_is_reset_to_what_was_asked_for(name):
    with torch.device("meta"):
        module = MODULES[name]()
    module.to_empty(device="cpu")
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.data.fill_(torch.nan)
    for part in module.modules():  # as FSDP does
        if [*part.parameters(recurse=False), *part.buffers(recurse=False)]:
            part.reset_parameters()
    first, second = (MODULES[name]().state_dict() for _ in range(2))
    for key, value in module.state_dict().items():
        if torch.equal(first[key], second[key]):
            same(value, first[key], 1e-7)
        else:  # drawn at random
            assert 0 < value.abs().max() < 1 + 3 * first[key].abs().max(), key


@pytest.mark.parametrize("name", ["layer", "parameters", "rules", "implicit"])
def test_one_call_undoes_training(name):
    module = MODULES[name]()
    before = copy.deepcopy(module.state_dict())
    for tensor in module.state_dict().values():
        tensor += 1
    module.reset_parameters()
    A, B = torch.randn(6, 3, 4), torch.randn(6, 2, 4)
    same(module(A, B), MODULES[name]()(A, B), 1e-6)
    assert module.state_dict().keys() == before.keys()


def test_a_parameter_without_a_value_cannot_be_reset():
    with torch.device("meta"):
        layer = fsd.ImplicitSolve(damp=nn.Parameter(torch.ones(1)))
    with pytest.raises(RuntimeError, match="meta device"):
        layer.to_empty(device="cpu").reset_parameters()


def test_loading_only_the_parameters_keeps_the_unit_of_the_steps():
    A = fsd.Masked(torch.randn(30, 15, 4), torch.rand(30, 1, 4) > 0.3)
    layer = fsd.UnrolledFSD(5, ByContext(5), relative=True)
    before = layer.step_sizes(A, context=torch.ones(1))
    layer.load_state_dict(dict(layer.named_parameters()), strict=False)
    same(layer.step_sizes(A, context=torch.ones(1)), before, 0)


SHARDED = """
import copy, torch, torch_fsd as fsd
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

store = torch.distributed.HashStore()
torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
plain = fsd.UnrolledFSD(4, damp=torch.nn.Parameter(torch.tensor([0.5])))
sharded = fully_shard(copy.deepcopy(plain), mesh=init_device_mesh("cpu", (1,)))
A, B = torch.randn(6, 3, 4), torch.randn(6, 2, 4)
for layer in (plain, sharded):
    layer(A, B).square().sum().backward()
for one, other in zip(plain.parameters(), sharded.parameters()):
    torch.testing.assert_close(one.grad, other.grad.full_tensor())
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_fully_shard_takes_a_learned_damping():
    subprocess.run([sys.executable, "-c", SHARDED], check=True)
