"""The shape that a user's `X` or `B` has, and the `(..., rows, n3, n)` that the solvers work on."""

import math
from typing import NamedTuple

from torch import Tensor


class Layout(NamedTuple):
    """The axes of `X` or of `B` that follow the batch.

    A t-product takes any number of lateral slices, so its layout is `(rows, None, *tubes)`, and
    only the tubes are flattened. A layout without None is fixed. It is flattened to one column,
    `(entries, 1, 1)`.

    Attributes:
        sizes: Of those axes.
        has_laterals: Whether the second axis holds lateral slices, which a fixed layout's may too.
    """

    sizes: tuple[int | None, ...]
    has_laterals: bool = True

    @property
    def is_fixed(self) -> bool:
        return None not in self.sizes

    @property
    def rows(self) -> int:
        """Of its flat form."""
        return math.prod(n or 1 for n in (self.sizes if self.is_fixed else self.sizes[:1]))

    def flatten(self, tensor: Tensor) -> Tensor:
        if self.is_fixed:
            return tensor.flatten(-len(self.sizes))[..., None, None]
        return tensor.flatten(2 - len(self.sizes))

    def unflatten(self, flat: Tensor) -> Tensor:
        if self.is_fixed:
            return flat.reshape(*flat.shape[:-3], *self.sizes)
        return flat if len(self.sizes) == 3 else flat.unflatten(-1, self.sizes[2:])

    def converted(self, flat: Tensor, other: "Layout") -> Tensor:
        """From this layout's flat form to that of one which `fits` it."""
        return flat if self.is_fixed == other.is_fixed else other.flatten(self.unflatten(flat))

    def fits(self, sizes: tuple[int | None, ...]) -> bool:
        """Whether a tensor could have both."""
        return len(sizes) == len(self.sizes) and all(
            None in (a, b) or a == b for a, b in zip(self.sizes, sizes, strict=True)
        )

    def bound_by(self, other: "Layout") -> "Layout":
        """With as many lateral slices as `other` has, if this one leaves that open."""
        if self.is_fixed:
            return self
        return Layout((self.sizes[0], other.sizes[1], *self.sizes[2:]))

    def __str__(self) -> str:
        return f"(..., {', '.join('n3' if n is None else str(n) for n in self.sizes)})"


class Layouts(NamedTuple):
    """Of an operator. Both are fixed, or neither is."""

    x: Layout
    b: Layout

    def __str__(self) -> str:
        return f"{self.x} to {self.b}"
