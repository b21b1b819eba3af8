"""A linear layer and a fixed `A`, as one tensor, a transfer function or a repeating plan."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype
from torch_fsd.algebra.transforms import FourierTransform
from torch_fsd.nn.fusing import response
from torch_fsd.nn.plan import Plan
from torch_fsd.nn.rules import Momentum, Preconditioner
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.checks import check_t_product
from torch_fsd.operators.dense import as_operator, identity_for
from torch_fsd.operators.protocol import (
    Operator,
    blocks_of,
    flat_shape,
    transform_for,
    unflatten_tubes,
)
from torch_fsd.solvers.orders import RANDOM

_MAX_PERIOD = 100_000  # iterations


def freeze(
    layer: UnrolledFSD,
    A: Tensor | Operator,
    *,
    context: Any = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The `(..., n2, n1, n)` tensor `G` for which `tprod(G, B)` equals `layer(A, B)`.

    It is the layer's output on the identity, detached. A random order is drawn once. For a `Dense`
    with a `transform` or `tube_dims`, give `tprod` the same.

    Examples:
        >>> A, B = torch.randn(6, 4, 5), torch.randn(6, 2, 5)
        >>> layer = fsd.UnrolledFSD(iterations=20)
        >>> torch.allclose(fsd.tprod(fsd.freeze(layer, A), B), layer(A, B), atol=1e-5)
        True
    """
    if not layer._is_linear():
        raise ValueError("the layer's prox or rules are not linear, so it is no single t-product")
    operator = as_operator(A)
    check_t_product(operator)
    transform = transform_for(operator, compute_dtype(operator.dtype))
    if _is_preconditioned(layer) and not isinstance(transform, FourierTransform):
        raise ValueError("a preconditioner is a t-product only under the FFT")
    with torch.no_grad():
        identity = identity_for(operator, flat_shape(operator)[-3]).to(operator.dtype)
        identity = unflatten_tubes(operator, identity)
        return layer(operator, identity, context=context, generator=generator)


def transfer_function(
    layer: UnrolledFSD, operator: Operator, spectrum: Tensor, context: Any
) -> Tensor:
    """What a linear layer multiplies the spectrum of `B` by. `spectrum` is the whole operator's."""
    dtype = spectrum.real.dtype
    plan = layer._plan(layer._call_on(operator, dtype, context))
    blocks = blocks_of(operator, layer.block_size)
    return response(plan, [spectrum] if len(blocks) == 1 else operator.block_spectra(blocks, dtype))


def linear_plan(layer: UnrolledFSD, operator: Operator, context: Any) -> Plan:
    """In float64, for a theory of the layer on one system."""
    if not layer._is_linear():
        raise ValueError("the layer's prox or rules are not linear, so this theory does not hold")
    if _is_preconditioned(layer):
        raise ValueError("a preconditioner need not commute with A, so this theory does not hold")
    plan = layer._plan(layer._call_on(operator, torch.float64, context))
    if plan.steps.numel() > len(plan.visits) or (plan.damping is not None and plan.damping.ndim):
        raise ValueError("the layer's steps or damp are for a batch, and not for one system")
    return plan._replace(steps=plan.steps.flatten())


class Period(NamedTuple):
    """The iterations after which a layer repeats itself, and the number of the first."""

    plan: Plan
    first: int = 0


def period_of(layer: UnrolledFSD, operator: Operator, context: Any) -> Period:
    """Of the layer as `resized` would continue it."""
    blocks = len(blocks_of(operator, layer.block_size))
    if layer.order in RANDOM and blocks > 1:
        raise ValueError(f"the order {layer.order} is random, so no sweep repeats: fix the order")
    lengths = [blocks if isinstance(layer.order, str) else len(layer.order)]
    if layer._safe_from is None:
        lengths += [layer.iterations]
        lengths += [len(rule.change) for rule in layer.rules if isinstance(rule, Momentum)]
    length = math.lcm(*lengths)
    if length > _MAX_PERIOD:
        raise ValueError(f"the layer repeats only after {length} iterations, which is too many")
    first = layer._safe_from or 0
    # One more, since a rule may treat the last iteration apart.
    plan = linear_plan(layer.resized(first + length + 1), operator, context)
    part = slice(first, first + length)
    return Period(plan._replace(visits=plan.visits[part], steps=plan.steps[part]), first)


def _is_preconditioned(layer: UnrolledFSD) -> bool:
    return any(isinstance(rule, Preconditioner) for rule in layer.rules)
