"""Testing an operator's claims on random tensors."""

import warnings

import torch
from torch import Tensor

from torch_fsd._tensors import compute_dtype
from torch_fsd.algebra.transforms import FourierTransform
from torch_fsd.operators.protocol import (
    Operator,
    SplitOperator,
    blocks_of,
    flat_shape,
    layouts_of,
    probe,
)


@torch.no_grad()
def check_adjoint(operator: Operator, block_size: int = 1) -> None:
    """Test `<Ã * X, R> = <X, Ãᵀ * R>` on random tensors, and that the blocks sum to `A`.

    Run it on an `Operator` of your own, or on a `LinearMap`, where it also shows a function that is
    not linear.

    Raises:
        AssertionError: Naming the block that fails, or if `can_fuse` is untrue.

    Warns:
        UserWarning: If `is_t_product` is untrue.

    Examples:
        >>> fsd.check_adjoint(fsd.Blur(fsd.kernels.motion(5, 30), size=(12, 12)))
    """
    X, R = _samples(operator)
    tolerance = 100 * torch.finfo(operator.dtype).eps
    total = torch.zeros_like(R)
    size = 0.0
    for block in blocks_of(operator, block_size):
        forward = operator.apply_block(X, block)
        backward = operator.adjoint_block(R, block)
        left = (forward * R.conj()).sum().item()
        right = (X * backward.conj()).sum().item()
        if not abs(left - right) <= tolerance * float(forward.norm() * R.norm()):
            problem = f"adjoint_block is not the adjoint of apply_block on {block}"
            if isinstance(operator, SplitOperator):
                problem = f"on {block}, a function is not linear or has a wrong adjoint"
            raise AssertionError(
                f"{problem}: <A * X, R> = {left:.6g} but <X, Aᵀ * R> = {right:.6g}"
            )
        total = total + forward
        size = size + float(forward.norm())
    if not float((total - operator(X)).norm()) <= tolerance * size:
        raise AssertionError(f"the blocks of size {block_size} do not sum to the whole operator")
    axes = tuple(range(-2 - operator.tube_dims, 0))
    if operator.can_fuse and not (X.shape == R.shape and _commutes(operator, X, axes)):
        raise AssertionError("can_fuse is true, but the operator is no circular convolution")
    is_circulant = isinstance(operator._transform(X.dtype), FourierTransform)
    if operator.is_t_product and is_circulant and not _commutes(operator, X, axes[1:]):
        warnings.warn(f"{_refusal(operator)}: set is_t_product = False", stacklevel=3)


@torch.no_grad()
def acts_as_t_product(operator: Operator) -> bool:
    """It is the default claim, so a user's operator may make it without knowing."""
    if not operator.is_t_product or isinstance(operator, SplitOperator):
        return operator.is_t_product
    return operator.device.type == "meta" or _commutes(operator, _samples(operator)[0], (-2, -1))


def check_t_product(operator: Operator) -> None:
    """Require least squares to fall apart into one problem for each transformed slice."""
    advice = "use the layer, or solve with fsd, gd or cgls"
    if not acts_as_t_product(operator):
        raise ValueError(f"{_refusal(operator)}: {advice}")
    if not has_unitary_transform(operator):
        raise ValueError(
            f"the transform is not a multiple of a unitary matrix, so Aᵀ is no t-product: {advice}"
        )


def has_unitary_transform(operator: Operator) -> bool:
    return operator._transform(compute_dtype(operator.dtype)).preserves_norms()


def _refusal(operator: Operator) -> str:
    return f"{type(operator).__name__} is not a t-product, so no tensor stands for it"


def _samples(operator: Operator) -> tuple[Tensor, Tensor]:
    """`X` and `R`. A mask may tie the operator to one n3, which shows as it broadcasts."""
    *batch, n1, n2, n = flat_shape(operator)
    x, b = layouts_of(operator)
    image = b.flatten(operator(x.unflatten(probe(operator).to(operator.dtype))))
    n3 = 1 if x.is_fixed else max(2, image.shape[-2])
    generator = torch.Generator().manual_seed(0)
    dtype = torch.complex64 if operator.dtype.is_complex else torch.float32

    def sample(rows: int) -> Tensor:
        noise = torch.randn(*batch, rows, n3, n, dtype=dtype, generator=generator, device="cpu")
        return noise.to(operator.device, operator.dtype)

    return x.unflatten(sample(n2)), b.unflatten(sample(n1))


def _commutes(operator: Operator, X: Tensor, axes: tuple[int, ...]) -> bool:
    image = operator(X)
    allowed = torch.finfo(operator.dtype).eps ** 0.5 * image.abs().max()
    gaps = ((operator(X.roll(1, axis)) - image.roll(1, axis)).abs().max() for axis in axes)
    return not any(gap > allowed for gap in gaps)
