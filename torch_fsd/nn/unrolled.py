"""FSD unrolled into a differentiable layer."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd._tensors import autocasting, check_count, empty_result, full_precision, nonzero, wide
from torch_fsd.nn.checkpointing import advance_checkpointed
from torch_fsd.nn.steps import Steps
from torch_fsd.operators.base import Operator
from torch_fsd.operators.blur import Blur
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.splitting import DiagonalSplitting, Splitting
from torch_fsd.solvers.orders import Visits, checked_order
from torch_fsd.solvers.recurrence import (
    Hook,
    State,
    advance,
    check_history,
    solution_shape,
)


class UnrolledFSD(nn.Module):
    """A fixed number of Frontal Slice Descent iterations on `A * X = B`, with learnable steps.

    Iteration `t` visits one block `i` of frontal slices:

        R = R - Ã_i * (X - seen[i]);   seen[i] = X;   X = X + α_t Ã_iᵀ * R

    On a `Blur`, without `prox`, the iterations fuse into one transfer function.

    Args:
        iterations: How many blocks are visited.
        step: The starting α: one number, one for each iteration (or slice), or `None` for the
            safe `1 / ‖A‖²`. Or a module, called as `step(visits, context)` with the list of
            blocks to visit, that returns α of shape `(iterations,)` or `(iterations, *batch)`.
        block_size: Slices in a block. With all slices in one, this is gradient descent.
        order: `"cyclic"`, `"shuffled"`, `"uniform"`, `"leverage"`, or block numbers to repeat.
        learn: One α for each `"iteration"`, one `"shared"` factor, one α for each `"slice"`
            (a block uses the mean of its slices'), or `"none"`.
        slices: With `learn="slice"`, the number of non-zero slices of `A`.
        relative: Whether `step` is in units of `1 / ‖A‖²`, so that it suits other operators.
        prox: Applied to `X` after every sweep over the blocks, and after the last iteration.
        checkpoint: Recompute iterations in the backward pass, to save memory.

    Examples:
        >>> A, X = torch.randn(40, 5, 4), torch.randn(5, 2, 4)
        >>> layer = fsd.UnrolledFSD(iterations=300)
        >>> torch.allclose(layer(A, fsd.tprod(A, X)), X, atol=1e-3)
        True
    """

    def __init__(
        self,
        iterations: int,
        step: float | Sequence[float] | Tensor | nn.Module | None = None,
        block_size: int = 1,
        order: str | Sequence[int] = "cyclic",
        *,
        learn: str = "iteration",
        slices: int | None = None,
        relative: bool = False,
        prox: nn.Module | Callable[[Tensor], Tensor] | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        check_count("iterations", iterations)
        check_count("block_size", block_size)
        self.iterations, self.block_size = int(iterations), int(block_size)
        self.order = checked_order(order)
        self.relative = relative or step is None
        self.prox, self.checkpoint = prox, checkpoint
        if isinstance(step, nn.Module):
            if learn != "iteration" or slices is not None:
                raise ValueError(
                    "a step module decides what is learned: leave out learn and slices"
                )
            self.steps = step
        else:
            start = 1.0 if step is None else step
            self.steps = Steps(start, iterations, learn, slices, self.relative)

    def forward(
        self,
        A: Tensor | Operator,
        B: Tensor,
        x0: Tensor | None = None,
        *,
        return_iterates: bool = False,
        context: Any = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Run the iterations.

        Args:
            A: A tensor `(..., n1, n2, n)` or an operator.
            B: Shape `(..., n1, n3, n)`. Batch axes broadcast.
            x0: The start, `(..., n2, n3, n)`; zero by default.
            return_iterates: Return every iterate, along a new first axis.
            context: Handed to a step module.
            generator: Makes a random order repeat.

        Returns:
            Shape `(..., n2, n3, n)` in the dtype of `B`, computed in float32 or wider.
        """
        operator = as_operator(A)
        shape = solution_shape(operator, B, x0)
        if 0 in shape:
            shape = (self.iterations, *shape) if return_iterates else shape
            return empty_result(shape, B, *self.parameters())
        dtype = wide(B.dtype)
        with full_precision(B.device):
            visits, steps = self._schedule(operator, context, generator)
            if steps.ndim > 1:
                shape = (*torch.broadcast_shapes(shape[:-3], steps.shape[1:]), *shape[-3:])
            x = None if x0 is None else x0.to(dtype)
            residual = B.to(dtype) if x is None else B.to(dtype) - _apply(operator, x)
            if isinstance(operator, Blur) and self.prox is None and not return_iterates:
                response = self._response(operator, visits, steps.to(dtype))
                spectrum = torch.fft.rfft2(residual.transpose(-3, -2)) * response
                update = torch.fft.irfft2(spectrum, operator.size).transpose(-3, -2)
                return (update if x is None else x + update).to(B.dtype)
        x = residual.new_zeros(shape) if x is None else x.expand(shape)
        residual = residual.expand(*shape[:-3], *B.shape[-3:])
        result = self._iterate(operator, x, residual, visits, steps.to(dtype), return_iterates)
        return result.to(B.dtype)

    def step_sizes(self, A: Tensor | Operator, *, context: Any = None) -> Tensor:
        """The absolute α of every iteration on `A`, shaped `(iterations, ...)`."""
        return self._schedule(as_operator(A), context, torch.Generator().manual_seed(0))[1]

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, block_size={self.block_size}, order={self.order!r}"

    def _schedule(
        self, operator: Operator, context: Any, generator: torch.Generator | None
    ) -> tuple[list[int], Tensor]:
        blocks = operator._blocks(self.block_size)
        draw = Visits(self.order, len(blocks), lambda: operator._block_norms(blocks), generator)
        visits = draw.take(self.iterations)
        if isinstance(self.steps, Steps):
            steps = self.steps.for_visits(visits, self.block_size, len(operator.support))
        else:
            steps = self.steps(visits, context)
        if steps.ndim == 0 or steps.shape[0] != self.iterations:
            raise ValueError(
                f"the step module must return shape ({self.iterations}, ...), "
                f"not {tuple(steps.shape)}"
            )
        if steps.device != operator.device:
            raise ValueError(
                f"the layer's steps, of shape {tuple(steps.shape)}, are on device {steps.device} "
                f"but A, of shape {operator.shape}, is on {operator.device}: move the layer"
            )
        if self.relative and 0 not in operator.shape:
            norm = nonzero(operator.norm()).unsqueeze(-1)
            steps = (steps.movedim(0, -1) / norm / norm).movedim(-1, 0)
        return visits, steps

    def _run(
        self,
        split: Splitting,
        state: State,
        visits: list[int],
        steps: Tensor,
        after: Hook | None = None,
        recompute: bool = True,
    ) -> Tensor:
        if steps.ndim > 1:
            steps = split.per_system(steps)
        if recompute and self.checkpoint and torch.is_grad_enabled():
            return advance_checkpointed(split, state, visits, steps, after).x
        return advance(split, state, visits, steps.unbind(), after, final=True).x

    def _response(
        self, blur: Blur, visits: list[int], steps: Tensor, symbols: list[Tensor] | None = None
    ) -> Tensor:
        """The layer's transfer function: the recurrence, run on an all-ones spectrum."""
        if symbols is None:
            symbols = blur._symbols(blur._blocks(self.block_size), steps.dtype)
        adjoints = [symbol.conj().resolve_conj() for symbol in symbols]
        # One block gives conj(K) times a polynomial in |K|², which real arithmetic can build.
        real = len(symbols) == 1
        if real:
            symbols = [symbols[0].real.square() + symbols[0].imag.square()]
        split = DiagonalSplitting(symbols, None if real else adjoints)
        ones = torch.ones_like(symbols[0])
        state = State.start(torch.zeros_like(ones), ones, len(symbols))
        response = self._run(split, state, visits, steps)
        return adjoints[0] * response if real else response

    def _iterate(
        self,
        operator: Operator,
        x: Tensor,
        residual: Tensor,
        visits: list[int],
        steps: Tensor,
        keep: bool,
    ) -> Tensor:
        blocks = operator._blocks(self.block_size)
        check_history(operator, x.shape, x, min(len(blocks), len(visits) - len(set(visits))))
        device, dtype, iterates = x.device, x.dtype, []
        outer = autocasting(device)
        with full_precision(device):
            split = operator._split(blocks, dtype, torch.is_grad_enabled())

            def after(t: int, packed: Tensor) -> Tensor:
                ends = (t + 1) % len(blocks) == 0 or t + 1 == self.iterations
                if self.prox is not None and ends:
                    packed = split.pack(self._project(split.unpack(packed), outer).to(dtype))
                if keep:
                    iterates.append(split.unpack(packed))
                return packed

            state = State.start(split.pack(x), split.pack(residual), len(blocks))
            hook = after if keep or self.prox is not None else None
            last = self._run(split, state, visits, steps, hook, recompute=not keep)
            return torch.stack(iterates) if keep else split.unpack(last).contiguous()

    def _project(self, x: Tensor, autocast: bool) -> Tensor:
        """Call `prox` as the caller would: under their autocast, in its own dtype, on a copy."""
        assert self.prox is not None
        weights = list(self.prox.parameters()) if isinstance(self.prox, nn.Module) else []
        half = bool(weights) and weights[0].dtype in (torch.float16, torch.bfloat16)
        x = x.to(weights[0].dtype) if half else x.clone(memory_format=torch.contiguous_format)
        if autocast:
            with torch.autocast(x.device.type):
                result = self.prox(x)
        else:
            result = self.prox(x)
        if result.shape != x.shape:
            raise ValueError(f"prox turned shape {tuple(x.shape)} into {tuple(result.shape)}")
        return result


def _apply(operator: Operator, x: Tensor) -> Tensor:
    """`A * x` in the dtype of `x`, which may be wider than the operator's."""
    split = operator._split(operator._whole(), x.dtype)
    return split.unpack(split.apply(0, split.pack(x)))
