"""Operators joined along their rows."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_fsd.operators.combining.parts import Combination, Part, common_layout, total
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.layouts import Layout, Layouts
from torch_fsd.operators.protocol import Operator, layouts_of
from torch_fsd.operators.splitting import Residual, Splitting


class Stack(Combination):
    """`[A_1; A_2; ...]`: several measurements of one `X`. Each is one slice.

    FSD on it is the method of ordered subsets. A step reads one operator and its own rows of `B`:

        X = X + α A_iᵀ * (B_i - A_i * X)

    `B` is the `B_i`, joined along their first axis after the batch. If their other axes differ, as
    they may with a `LinearMap`, each is flattened to one axis first.

    Args:
        operators: Tensors or operators that take the same `X`. Their batch axes broadcast.

    Examples:
        >>> views = [fsd.Blur(fsd.kernels.motion(5, angle), (16, 20)) for angle in (0, 60, 120)]
        >>> A, X = fsd.Stack(views), torch.rand(16, 3, 20)
        >>> torch.allclose(A(X), torch.cat([view(X) for view in views]))
        True
        >>> fsd.UnrolledFSD(iterations=12, step=1.0)(A, A(X)).shape  # four sweeps
        torch.Size([16, 3, 20])
    """

    def __init__(self, operators: Iterable[Tensor | Operator]) -> None:
        if isinstance(operators, (Tensor, Operator)):
            raise TypeError(f"Stack takes a list of operators, not a {type(operators).__name__}")
        parts = [as_operator(A) for A in operators]
        if not parts:
            raise ValueError("Stack needs at least one operator")
        super().__init__(parts)

    @property
    def can_fuse(self) -> bool:  # type: ignore[override]
        return False

    def clear_missing(self, B: Tensor) -> Tensor:
        whole, each = self._layouts().b, self._row_layouts()
        rows = whole.flatten(B).split([layout.rows for layout in each], -3)
        cleared = [
            layout.flatten(part.clear_missing(layout.unflatten(own)))
            for part, layout, own in zip(self.parts, each, rows, strict=True)
        ]
        return whole.unflatten(_joined(cleared))

    def splitting(
        self, blocks: Sequence[range], dtype: torch.dtype, grad: bool = True
    ) -> Splitting:
        parts = [Part(part, None, dtype, grad) for part in self.parts]
        return _StackSplitting(parts, blocks, self._x_layout(), self._row_layouts())

    def _x_layout(self) -> Layout:
        each = [layouts_of(part).x for part in self.parts]
        return common_layout(each, self.parts, "the operators of a Stack must take the same X")

    def _row_layouts(self) -> list[Layout]:
        x = self._x_layout()
        return [layouts_of(part).b.bound_by(x) for part in self.parts]

    def _layouts(self) -> Layouts:
        each = self._row_layouts()
        if any(layout.sizes[1:] != each[0].sizes[1:] for layout in each):
            b = Layout((sum(layout.rows for layout in each),), has_laterals=False)
        else:
            height = sum(layout.sizes[0] or 0 for layout in each)
            b = each[0]._replace(sizes=(height, *each[0].sizes[1:]))
        return Layouts(self._x_layout(), b)

    def _slices(self) -> int:
        return len(self.parts)


class _StackSplitting(Splitting):
    """During the recurrence `R` is a list of each part's rows, packed as that part packs them.

    So a step copies no other rows, and transforms only `X`.
    """

    def __init__(
        self, parts: list[Part], blocks: Sequence[range], x: Layout, rows: list[Layout]
    ) -> None:
        self.parts = parts
        self.blocks = blocks
        self.x_layout = x
        self.row_layouts = rows

    def opened(self, r: Tensor) -> list[Tensor]:
        return self._packed_rows(r, range(len(self.parts)))

    def closed(self, r: Residual) -> Tensor:
        return _joined([self._flat_rows(k, packed) for k, packed in enumerate(r)])

    def apply(self, i: int, x: Tensor) -> Tensor:
        zero = x.new_zeros(())
        rows = [zero.expand(layout.rows, *x.shape[-2:]) for layout in self.row_layouts]
        for k in self.blocks[i]:
            rows[k] = self._flat_rows(k, self._product(k, x))
        return _joined(rows)

    def subtract(self, i: int, r: Residual, x: Tensor) -> Residual:
        if isinstance(r, Tensor):
            return r - self.apply(i, x)
        block = self.blocks[i]
        return [own - self._product(k, x) if k in block else own for k, own in enumerate(r)]

    def adjoint(self, i: int, r: Residual) -> Tensor:
        block = self.blocks[i]
        rows = self._packed_rows(r, block) if isinstance(r, Tensor) else r[block.start : block.stop]
        return total([self._adjoint_product(k, own) for k, own in zip(block, rows, strict=True)])

    def descend(self, i: int, x: Tensor, r: Residual, step: Tensor) -> Tensor:
        return torch.addcmul(x, self.adjoint(i, r), step)

    def _product(self, k: int, x: Tensor) -> Tensor:
        part = self.parts[k]
        return part.split.apply(0, part.split.pack(self.x_layout.converted(x, part.x_layout)))

    def _adjoint_product(self, k: int, packed: Tensor) -> Tensor:
        part = self.parts[k]
        return part.x_layout.converted(
            part.split.unpack(part.split.adjoint(0, packed)), self.x_layout
        )

    def _packed_rows(self, r: Tensor, parts: range) -> list[Tensor]:
        rows = r.split([layout.rows for layout in self.row_layouts], -3)
        return [self.parts[k].packed_rows(self.row_layouts[k].unflatten(rows[k])) for k in parts]

    def _flat_rows(self, k: int, packed: Tensor) -> Tensor:
        return self.row_layouts[k].flatten(self.parts[k].unpacked_rows(packed))


def _joined(rows: Sequence[Tensor]) -> Tensor:
    """Along the rows of flat tensors, whose other axes broadcast."""
    *batch, _, n3, n = torch.broadcast_shapes(
        *((*one.shape[:-3], 1, *one.shape[-2:]) for one in rows)
    )
    return torch.cat([one.expand(*batch, -1, n3, n) for one in rows], -3)
