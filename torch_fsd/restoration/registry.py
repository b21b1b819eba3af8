"""Loading a model of any architecture. Each registers itself as its module is imported here."""

import os

from torch import nn

import torch_fsd.restoration.handheld.model
import torch_fsd.restoration.kernel.model  # noqa: F401
from torch_fsd.nn import files
from torch_fsd.restoration.base import Name, model_file


def load_any(name: Name) -> nn.Module:
    """A shipped model, or whichever model or bare layer the file holds."""
    model: nn.Module = files.load(model_file(name))
    return model


def needs_own_code(name: str) -> bool:
    """Whether that is a file of weights, for a class that the user must name."""
    is_file = os.path.isfile(name)  # noqa: PTH113
    return is_file and files.read(model_file(name))[0].get("kind") is None


def load_weights(name: Name, model: nn.Module) -> None:
    """Copy the weights of a shipped model or a file into `model`. No class is looked up."""
    weights = files.checked(model_file(name))[1]
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(
            f"cannot start from {name}: it is wider than this {type(model).__name__}, or has other "
            f"parts ({files.summarised(error)})"
        ) from None
