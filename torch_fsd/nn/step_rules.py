"""The two classical rules that choose each step from the run, as baselines for learned steps.

They work on packed tensors, since they need only sums and inner products.
"""

import torch
from torch import Tensor, nn

from torch_fsd._tensors import safe_divisor
from torch_fsd.nn.iteration import Iteration
from torch_fsd.operators.combining.parts import total


class BarzilaiBorwein(nn.Module):
    """The step of Barzilai and Borwein (1988), which costs no further product with `A`.

    For the change `s` of `X` and the fall `y` of the direction, since this block's last visit,

        α = <s, s> / <s, y>

    A block's first visit takes the layer's own step, and so does one where `<s, y> <= 0`. The
    method is for one block, and the residual need not fall at each step.

    Args:
        short: Take their other step, `<s, y> / <y, y>`.

    Examples:
        >>> A, X = torch.randn(40, 5, 4), torch.randn(5, 2, 4)
        >>> layer = fsd.UnrolledFSD(20, block_size=4, rules=fsd.rules.BarzilaiBorwein())
        >>> torch.allclose(layer(A, fsd.tprod(A, X)), X, atol=1e-3)
        True
    """

    _takes_packed = True

    def __init__(self, *, short: bool = False) -> None:
        super().__init__()
        self.short = bool(short)

    def forward(self, now: Iteration) -> Tensor:
        dot = now._inputs.split.dot
        x_key, direction_key = f"x {now.block}", f"direction {now.block}"
        step = now.step
        if x_key in now.memory:
            s = now.x - now.memory[x_key]
            y = now.memory[direction_key] - now.direction
            curvature = dot(s, y)
            above, below = (curvature, dot(y, y)) if self.short else (dot(s, s), curvature)
            is_usable = (curvature > 0) & (below > torch.finfo(below.dtype).tiny ** 0.5)
            step = torch.where(is_usable, above / torch.where(is_usable, below, 1), step)
        now.memory[x_key] = now.x
        now.memory[direction_key] = now.direction
        return now.x + step * now.direction


class LineSearch(nn.Module):
    """Exact line search along the step `D` that the layer or the rule before it proposes.

        X = X + α D,   α = (<R, A * D> - λ² <X - Z, D>) / (‖A * D‖² + λ² ‖D‖²)

    `R` is the true residual, so the objective never rises. Each iteration costs one further product
    with all of `A`, or two with several blocks. With one block this is steepest descent.

    Examples:
        >>> A, X = torch.randn(40, 5, 4), torch.randn(5, 2, 4)
        >>> layer = fsd.UnrolledFSD(40, block_size=4, rules=fsd.rules.LineSearch())
        >>> torch.allclose(layer(A, fsd.tprod(A, X)), X, atol=1e-3)
        True
    """

    _takes_packed = True

    def forward(self, now: Iteration) -> Tensor:
        split, damping = now._inputs.split, now._inputs.damping

        def product(x: Tensor) -> Tensor:
            return total([split.apply(i, x) for i in range(now.blocks)])

        residual = now.residual  # it is delayed, except at the start or with one block
        if now.blocks > 1:
            if now.memory:
                residual = now.memory["residual"] - product(now.x - now.memory["x"])
            now.memory["residual"] = residual
            now.memory["x"] = now.x
        D = now.proposal - now.x
        D = D / safe_divisor(split.norm(D).detach())  # so that its square stays within float32
        image = product(D)
        slope = split.dot(residual, image)
        curvature = split.dot(image, image)
        if damping is not None:
            slope = slope - split.dot(damping.gradient(now.x), D)
            curvature = curvature + damping.weight * split.dot(D, D)
        return now.x + slope / safe_divisor(curvature) * D
