"""A trained linear layer and a fixed `A`, as one tensor."""

from typing import Any

import torch
from torch import Tensor

from torch_fsd.algebra.product import teye
from torch_fsd.nn.fusing import response
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.checks import check_t_product
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.protocol import Operator, blocks_of


def freeze(
    layer: UnrolledFSD,
    A: Tensor | Operator,
    *,
    context: Any = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The `(..., n2, n1, n)` tensor `G` for which `tprod(G, B)` equals `layer(A, B)`.

    It is the layer's output on the identity, detached. A random order is drawn once.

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
    *_, n1, _, n = operator.shape
    identity = teye(n1, n, dtype=operator.dtype, device=operator.device)
    with torch.no_grad():
        return layer(operator, identity, context=context, generator=generator)


def transfer_function(
    layer: UnrolledFSD, operator: Operator, spectrum: Tensor, context: Any
) -> Tensor:
    """What a linear layer multiplies the spectrum of `B` by. `spectrum` is the whole operator's."""
    dtype = spectrum.real.dtype
    plan = layer._plan(operator, dtype, context, None)
    blocks = blocks_of(operator, layer.block_size)
    return response(plan, [spectrum] if len(blocks) == 1 else operator.block_spectra(blocks, dtype))
