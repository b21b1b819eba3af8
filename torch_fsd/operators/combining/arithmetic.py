"""`A @ B`, `A + B`, `c * A` and `A.T`. Each keeps the slices of its parts, for FSD to visit."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import check_values, complex_dtype, real_dtype, register_tensor
from torch_fsd.operators.combining.parts import Combination, Part, common_layout, total
from torch_fsd.operators.layouts import Layouts
from torch_fsd.operators.protocol import ARITHMETIC, Operator, layouts_of
from torch_fsd.operators.splitting import Splitting

BlockProduct = Callable[[int, Tensor], Tensor]


class Composition(Combination):
    """`A @ B`. Its slices are `A_j @ B`; or `A @ B_j`, if `A` has only one."""

    def __init__(self, A: Operator, B: Operator) -> None:
        super().__init__([A, B])

    def clear_missing(self, B: Tensor) -> Tensor:
        return self.parts[0].clear_missing(B)

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        A, B = self.parts
        splits_outer = len(A.support) > 1
        outer = Part(A, blocks if splits_outer else None, dtype, grad)
        inner = Part(B, None if splits_outer else blocks, dtype, grad)

        def apply(i: int, X: Tensor) -> Tensor:
            j, k = (i, 0) if splits_outer else (0, i)
            return outer.apply(j, inner.apply(k, X))

        def adjoint(i: int, R: Tensor) -> Tensor:
            j, k = (i, 0) if splits_outer else (0, i)
            return inner.adjoint(k, outer.adjoint(j, R))

        return _Products(self._layouts(), apply, adjoint)

    def _layouts(self) -> Layouts:
        outer, inner = (layouts_of(part) for part in self.parts)
        problem = "in A @ B, A must take what B gives"
        between = common_layout([outer.x, inner.b], self.parts, problem)
        return Layouts(inner.x.bound_by(between), outer.b.bound_by(between))

    def _slices(self) -> int:
        outer, inner = (len(part.support) for part in self.parts)
        return outer if outer > 1 else inner


class Sum(Combination):
    """`A + B`. Its slices are those of `A`, and then those of `B`."""

    def __init__(self, A: Operator, B: Operator) -> None:
        super().__init__([A, B])

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        # For each block, the parts that have a share in it, and that share's number.
        shares: list[list[tuple[Part, int]]] = [[] for _ in blocks]
        first = 0
        for operator in self.parts:
            count = len(operator.support)
            runs = [
                range(max(one.start - first, 0), min(one.stop - first, count)) for one in blocks
            ]
            places = [i for i, run in enumerate(runs) if len(run)]
            if places:
                part = Part(operator, [runs[i] for i in places], dtype, grad)
                for k, i in enumerate(places):
                    shares[i].append((part, k))
            first += count
        return _Products(
            self._layouts(),
            lambda i, X: total([part.apply(k, X) for part, k in shares[i]]),
            lambda i, R: total([part.adjoint(k, R) for part, k in shares[i]]),
        )

    def _layouts(self) -> Layouts:
        each = [layouts_of(part) for part in self.parts]
        problem = "in A + B, both must take and give the same shapes"
        x = common_layout([one.x for one in each], self.parts, problem)
        return Layouts(x, common_layout([one.b.bound_by(x) for one in each], self.parts, problem))

    def _slices(self) -> int:
        return sum(len(part.support) for part in self.parts)


class Multiple(Combination):
    """`factor * A`, for a number or a tensor with one entry. An `nn.Parameter` trains."""

    factor: Tensor | complex

    def __init__(self, A: Operator, factor: Tensor | complex) -> None:
        super().__init__([A])
        if not isinstance(factor, Tensor):
            if not abs(factor) < math.inf:
                raise ValueError(f"an operator's factor must be finite, not {factor}")
            self.factor = factor
            return
        if factor.numel() != 1:
            raise ValueError(
                f"an operator's factor must be one number, not of shape {tuple(factor.shape)}: "
                "Masked weighs each entry of B"
            )
        check_values(factor.isfinite(), "an operator's factor must be finite")
        register_tensor(self, "factor", factor)

    @property
    def dtype(self) -> torch.dtype:
        dtype = self.parts[0].dtype
        return complex_dtype(dtype) if self._is_complex() else dtype

    def clear_missing(self, B: Tensor) -> Tensor:
        return self.parts[0].clear_missing(B)

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        part = Part(self.parts[0], blocks, dtype, grad)
        factor = self.factor
        if isinstance(factor, Tensor):
            factor = factor.reshape(()).to(dtype if self._is_complex() else real_dtype(dtype))
        conjugate = factor.conj() if isinstance(factor, Tensor) else factor.conjugate()
        return _Products(
            self._layouts(),
            lambda i, X: part.apply(i, X) * factor,
            lambda i, R: part.adjoint(i, R) * conjugate,
        )

    def _is_complex(self) -> bool:
        factor = self.factor
        return factor.is_complex() if isinstance(factor, Tensor) else isinstance(factor, complex)

    def _layouts(self) -> Layouts:
        return layouts_of(self.parts[0])

    def _slices(self) -> int:
        return len(self.parts[0].support)


class Adjoint(Combination):
    """`A.T`, whose slices are the adjoints of `A`'s, in their order."""

    def __init__(self, A: Operator) -> None:
        super().__init__([A])

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        part = Part(self.parts[0], blocks, dtype, grad)
        return _Products(self._layouts(), part.adjoint, part.apply)

    def _layouts(self) -> Layouts:
        x, b = layouts_of(self.parts[0])
        return Layouts(b, x)

    def _slices(self) -> int:
        return len(self.parts[0].support)


class _Products(Splitting):
    """From two functions on the user's shapes. Parts pack differently, so it does not pack."""

    def __init__(self, layouts: Layouts, apply: BlockProduct, adjoint: BlockProduct) -> None:
        self.x_layout, self.b_layout = layouts
        self.products = apply, adjoint

    def apply(self, i: int, x: Tensor) -> Tensor:
        return self.b_layout.flatten(self.products[0](i, self.x_layout.unflatten(x)))

    def adjoint(self, i: int, r: Tensor) -> Tensor:
        return self.x_layout.flatten(self.products[1](i, self.b_layout.unflatten(r)))


ARITHMETIC.update({"@": Composition, "+": Sum, "*": Multiple, "T": Adjoint})
