"""The estimators' small networks, as `training/fit_estimators.py` fitted them on the simulator."""

import functools
import itertools
from importlib import resources
from importlib.resources.abc import Traversable
from typing import TypeVar

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._tensors import is_eager

Network = TypeVar("Network", bound=nn.Module)


def fitted(kind: type[Network], name: str, like: Tensor) -> Network:
    """The network with the weights `name`, on the device and in the dtype of `like`."""
    if is_eager() and type(like) is Tensor:  # so that no later call copies it from the host
        return _kept(kind, name, like.dtype, like.device)  # type: ignore[arg-type]
    return _built(kind, name, like)


@functools.cache
def _kept(kind: type[Network], name: str, dtype: torch.dtype, device: torch.device) -> Network:
    with torch.inference_mode(False):
        return _built(kind, name, torch.empty(0, dtype=dtype, device=device))


def _built(kind: type[Network], name: str, like: Tensor) -> Network:
    with torch.device("meta"):  # so that building it draws no random numbers
        network = kind()
    weights = {key: value.to(like) for key, value in _weights(name).items()}
    network.load_state_dict(weights, assign=True)
    return network.requires_grad_(False)


def mlp(*widths: int) -> nn.Sequential:
    """Linear layers of these widths, each followed by a SiLU."""
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.SiLU()]
    return nn.Sequential(*layers)


def soft_labels(values: Tensor, grid: Tensor) -> Tensor:
    """`(..., len(grid))` weights on a geometric grid, which interpolate `values`."""
    distance = (values.clamp(grid[0], grid[-1]).log()[..., None] - grid.log()).abs()
    return (1 - distance / (grid[1] / grid[0]).log()).clamp(min=0)


def peak_value(probabilities: Tensor, grid: Tensor) -> Tensor:
    """The geometric mean of `grid` over the likeliest entry and its two neighbours."""
    positions = torch.arange(len(grid), device=grid.device)
    near = (positions - probabilities.argmax(-1, keepdim=True)).abs() <= 1
    weight = probabilities * near + 1e-12 * near
    return ((weight * grid.log()).sum(-1) / weight.sum(-1)).exp()


def markov_posterior(evidence: Tensor, coupling: Tensor) -> Tensor:
    """`(T, states)`, by the forward-backward algorithm (Rabiner 1989).

    Args:
        evidence: `(T, states)`, the likelihoods.
        coupling: `(states, states)`, the symmetric weights of going from one state to another;
            or `T - 1` such matrices.
    """
    couplings = coupling.expand(len(evidence) - 1, -1, -1)

    def messages(likelihoods: Tensor, matrices: Tensor) -> Tensor:
        """For each step, what the steps before it say of its state."""
        each = [torch.ones_like(likelihoods[0])]
        for likelihood, matrix in zip(likelihoods[:-1], matrices, strict=True):
            message = (each[-1] * likelihood) @ matrix
            each.append(message / message.sum())
        return torch.stack(each)

    backward = messages(evidence.flip(0), couplings.flip(0)).flip(0)
    product = messages(evidence, couplings) * evidence * backward
    return F.normalize(product, p=1, eps=torch.finfo(product.dtype).tiny)


def weights_file(name: str) -> Traversable:
    return resources.files("torch_fsd.estimation") / "weights" / f"{name}.safetensors"


@functools.cache
def _weights(name: str) -> dict[str, Tensor]:
    with torch.inference_mode(False), torch.device("cpu"):
        return safetensors.torch.load(weights_file(name).read_bytes())
