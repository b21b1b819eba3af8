"""FSD unrolled into a differentiable layer."""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fsd._compat import pickles, weights
from torch_fsd._tensors import (
    check_count,
    compute_dtype,
    empty_result,
    full_precision,
    is_autocasting,
    is_eager,
    real_dtype,
    register_tensor,
    safe_divisor,
)
from torch_fsd.nn import config, files, initial
from torch_fsd.nn.evaluation import run_plan
from torch_fsd.nn.iteration import Iteration, LayerHook, as_module, is_linear
from torch_fsd.nn.plan import Plan
from torch_fsd.nn.rules import Feedback, Momentum, Preconditioner
from torch_fsd.nn.steps import ParameterSteps, Steps, repeated
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.protocol import (
    Operator,
    blocks_of,
    exact_norm,
    flat_shape,
    layouts_of,
    rough_norm,
)
from torch_fsd.operators.snapshots import snapshot
from torch_fsd.solvers.operands import broadcast_batch, checked_operands, damp_for_call
from torch_fsd.solvers.orders import Visits, checked_order

Rule = nn.Module | Callable[[Iteration], Tensor]


class Call(NamedTuple):
    """What a layer's `Plan` depends on, besides the layer. `dtype` is the one to compute in."""

    operator: Operator
    dtype: torch.dtype
    damp: Tensor | None
    context: Any = None
    generator: torch.Generator | None = None
    laterals: int = 1
    keeps_iterates: bool = False


class UnrolledFSD(nn.Module):
    """A fixed number of Frontal Slice Descent iterations on `A * X = B`, with learnable steps.

    Iteration `t` visits one block `i` of frontal slices:

        R = R - Ã_i * (X - seen[i]);   seen[i] = X;   X = X + α_t Ã_iᵀ * R

    On a `Blur`, or any operator that `can_fuse`, a linear layer is one transfer function.

    Args:
        iterations: How many blocks are visited.
        step: The starting α: one number, one for each iteration (or slice), or `None` for the
            safe `1 / ‖A‖²`. An `nn.Parameter` is used as it is, and trains; it may be
            negative. Or a module, called as
            `step(visits, context)` with the list of blocks to visit, that returns α of shape
            `(iterations,)` or `(iterations, *batch)`.
        block_size: Slices in a block. With all slices in one, this is gradient descent.
        order: `"cyclic"`, `"shuffled"`, `"uniform"`, `"leverage"`, or block numbers to repeat.
        learn: One α for each `"iteration"`, one `"shared"` factor, one α for each `"slice"`
            (a block uses the mean of its slices'), or `"none"`.
        slices: With `learn="slice"`, the number of non-zero slices of `A`.
        relative: Whether `step` is in units of `1 / ‖A‖²`, so that it suits other operators.
        prox: Applied to `X` after every sweep over the blocks, and after the last iteration.
        checkpoint: Recompute iterations in the backward pass, to save memory.
        damp: λ, to minimise `‖A * X - B‖² + λ²‖X - Z‖²`: a number, or a tensor of the batch
            shape. An `nn.Parameter` trains. The unit of relative steps becomes `1 / (‖A‖² + λ²)`.
        rules: One of `fsd.rules`, or your own, or a list. They see each iteration, and choose
            the next iterate.

    Examples:
        >>> A, X = torch.randn(40, 5, 4), torch.randn(5, 2, 4)
        >>> layer = fsd.UnrolledFSD(iterations=300)
        >>> torch.allclose(layer(A, fsd.tprod(A, X)), X, atol=1e-3)
        True
    """

    damp: Tensor | None
    exact_unit: Tensor | None  # present unless the steps are in units of `rough_norm`
    _module_iterations: int | None = None  # those that a resized layer's step module was made for
    _safe_from: int | None = None  # the iteration from which a resized layer takes the safe step
    _depth: int | None = None  # where `truncated` stops it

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
        damp: float | Tensor = 0.0,
        rules: Rule | Sequence[Rule] | None = None,
    ) -> None:
        super().__init__()
        check_count("iterations", iterations)
        check_count("block_size", block_size)
        self.iterations = int(iterations)
        self.block_size = int(block_size)
        self.order = checked_order(order)
        self.relative = relative or step is None
        self.prox = prox
        self.checkpoint = checkpoint
        if isinstance(step, nn.Module):
            if learn != "iteration" or slices is not None:
                raise ValueError(
                    "a step module decides what is learned: leave out learn and slices"
                )
            self.steps = step
        elif isinstance(step, nn.Parameter) and learn != "none":
            self.steps = ParameterSteps(step, iterations, learn, slices, self.relative)
        else:
            if type(step) is Tensor and step.is_leaf and step.requires_grad:
                message = "step is only a start, and gets no gradient: make it an nn.Parameter"
                warnings.warn(message, stacklevel=2)
            start = 1.0 if step is None else step
            self.steps = Steps(start, iterations, learn, slices, self.relative)
        initial.register_damp(self, damp)
        register_tensor(self, "exact_unit", torch.ones(()) if self.relative else None)
        each = rules if isinstance(rules, Sequence | nn.ModuleList) else [rules]
        self.rules = nn.ModuleList(as_module(rule) for rule in each if rule is not None)

    def forward(
        self,
        A: Tensor | Operator,
        B: Tensor,
        x0: Tensor | None = None,
        *,
        return_iterates: bool = False,
        context: Any = None,
        generator: torch.Generator | None = None,
        damp: float | Tensor | None = None,
        prior: Tensor | None = None,
    ) -> Tensor:
        """Run the iterations.

        Args:
            A: A tensor `(..., n1, n2, n)` or an operator.
            B: Shape `(..., n1, n3, n)`. Batch axes broadcast.
            x0: The start, `(..., n2, n3, n)`; by default `prior`, or zero.
            return_iterates: Return every iterate, along a new first axis.
            context: Handed to a step module, and to rules.
            generator: Makes a random order repeat.
            damp: λ for this call, in place of the layer's.
            prior: `Z`, shaped as `x0`; zero by default.

        Returns:
            Shape `(..., n2, n3, n)` in the precision of `B`, computed in float32 or wider.
        """
        operator = as_operator(A)
        if self._recomputes():
            operator = snapshot(operator)
        operands = checked_operands(operator, B, x0, prior)
        b = operands.b
        if 0 in operands.shape:
            shape = (self.iterations, *operands.shape) if return_iterates else operands.shape
            return operands.as_result(empty_result(shape, b, *self.parameters()))
        weight = damp_for_call(damp, self.damp, b.dtype, b.device)
        if weight is not None:
            operands = operands.with_batch("damp", weight.shape)
        call = Call(operator, b.dtype, weight, context, generator, b.shape[-2], return_iterates)
        plan = self._plan(call)
        operands = operands.with_batch("step", plan.steps.shape[1:])
        fuses = operator.can_fuse and self._is_linear() and not return_iterates
        with full_precision(b.device):
            x = run_plan(plan, operands, blocks_of(operator, self.block_size), fuses)
        return operands.as_result(x)

    def step_sizes(
        self, A: Tensor | Operator, B: Tensor | None = None, *, context: Any = None
    ) -> Tensor:
        """The absolute α of every iteration on `A`, shaped `(iterations, ...)`, before any rules.

        `solve` takes them as `step`. Give `B` if `A` mixes lateral slices, since its norm then
        depends on their number.
        """
        operator = as_operator(A)
        laterals = 1 if B is None else checked_operands(operator, B, None, None).b.shape[-2]
        call = self._call_on(operator, compute_dtype(operator.dtype), context)
        generator = torch.Generator().manual_seed(0)
        return self._schedule(call._replace(generator=generator, laterals=laterals))[1]

    def resized(self, iterations: int, *, safe: bool = False) -> "UnrolledFSD":
        """A copy that runs for another number of iterations: the schedule is cut, or repeats.

        A step module is asked for that many steps, and repeats if it returns as many as before.

        Args:
            iterations: How many.
            safe: Go on with the constant `1 / (‖A‖² + λ²)` and without momentum, since steps that
                were learned for one depth may diverge when they repeat.
        """
        check_count("iterations", iterations)
        layer = copy.deepcopy(self)
        layer.iterations = int(iterations)
        learned = self._safe_from or self.iterations
        layer._safe_from = learned if (safe or self._safe_from) and iterations > learned else None
        if isinstance(layer.steps, Steps):
            layer.steps.resize(layer._safe_from or layer.iterations)
        else:
            layer._module_iterations = self._module_iterations or learned
        return layer

    def reset_parameters(self) -> None:
        """Set the steps, `damp` and the built-in rules back to what was given.

        Modules of your own are left as they are.
        """
        initial.restore(self)
        if self.exact_unit is not None:
            nn.init.ones_(self.exact_unit)
        for part in (self.steps, *self.rules):
            if isinstance(part, Steps | Momentum | Feedback | Preconditioner):
                part.reset_parameters()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one safetensors file. With code of your own, save its `state_dict`."""
        files.save(self, path)

    @staticmethod
    def pretrained(path: str | os.PathLike[str]) -> "UnrolledFSD":
        """Load a file from `save`, or a layer's checkpoint from `torch-fsd train`."""
        if not Path(path).is_file():
            raise FileNotFoundError(f"layer {path} is not a file")
        layer: UnrolledFSD = files.load(Path(path), ["UnrolledFSD"], as_stored=True)
        initial.remember_present(layer)
        return layer

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, block_size={self.block_size}, order={self.order!r}"

    __setstate__ = pickles.set_layer_state

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        weights.set_step_unit(self, state, prefix, metadata)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _is_linear(self) -> bool:
        return self.prox is None and all(is_linear(rule) for rule in self.rules)

    def _recomputes(self) -> bool:
        return self.checkpoint and torch.is_grad_enabled() and is_eager()

    def _call_on(self, operator: Operator, dtype: torch.dtype, context: Any) -> Call:
        """With the layer's own damping."""
        return Call(
            operator, dtype, damp_for_call(None, self.damp, dtype, operator.device), context
        )

    def _plan(self, call: Call) -> Plan:
        visits, steps = self._schedule(call)
        blocks = len(blocks_of(call.operator, self.block_size))
        hook = None
        if call.keeps_iterates or self.prox is not None or len(self.rules):
            parts = snapshot(self) if self._recomputes() else self
            hook = LayerHook(
                rules=list(parts.rules),
                prox=parts.prox,
                iterations=len(visits),
                safe_from=self._safe_from or self.iterations,
                blocks=blocks,
                layouts=layouts_of(call.operator),
                dtype=call.dtype,
                context=call.context,
                autocast=is_autocasting(call.operator.device),
                iterates=[] if call.keeps_iterates else None,
            )
        damping = None if call.damp is None else call.damp**2
        checkpoint = self.checkpoint and not call.keeps_iterates
        return Plan(visits, steps.to(real_dtype(call.dtype)), blocks, damping, hook, checkpoint)

    def _schedule(self, call: Call) -> tuple[list[int], Tensor]:
        operator = call.operator
        blocks = blocks_of(operator, self.block_size)
        with full_precision(operator.device):
            draw = Visits(
                self.order, len(blocks), lambda: operator.block_norms(blocks), call.generator
            )
        visits = draw.take(self.iterations)
        steps = self._own_steps(visits[: self._safe_from], len(operator.support), call.context)
        if steps.device != operator.device:
            raise ValueError(
                f"the layer's steps, of shape {tuple(steps.shape)}, are on device {steps.device} "
                f"but A, of shape {operator.shape}, is on {operator.device}: move the layer"
            )
        if (self.relative or self._safe_from) and 0 not in operator.shape:
            steps = self._absolute_steps(steps.movedim(0, -1), self._norm(call)).movedim(-1, 0)
        if self._depth is None:
            return visits, steps
        return visits[: self._depth], steps[: self._depth]

    def _absolute_steps(self, own: Tensor, norm: Tensor) -> Tensor:
        """With the iterations last, and the safe steps after the layer's own."""
        norm = norm.unsqueeze(-1)
        steps = own / norm / norm if self.relative else own
        if self._safe_from is None:
            return steps
        steps, safe = torch.broadcast_tensors(steps, 1 / norm / norm)
        safe = safe[..., :1].expand(*safe.shape[:-1], self.iterations - self._safe_from)
        return torch.cat([steps, safe], -1)

    def _norm(self, call: Call) -> Tensor:
        """`√(‖A‖² + λ²)`, and never 0."""
        operator = call.operator
        with full_precision(operator.device):
            if self.relative and self.exact_unit is None:
                norm = rough_norm(operator)
            else:
                norm = exact_norm(operator, call.laterals)
        if call.damp is not None:
            broadcast_batch(flat_shape(operator)[:-3], "damp", call.damp.shape)
            norm = safe_divisor(norm.square() + call.damp.to(norm.dtype).square()).sqrt()
        return safe_divisor(norm)

    def _own_steps(self, visits: list[int], slices: int, context: Any) -> Tensor:
        count = len(visits)
        if isinstance(self.steps, Steps):
            steps = self.steps.for_visits(visits, self.block_size, slices)
            if len(steps) != count:
                raise ValueError(
                    f"the layer has {len(steps)} steps, but iterations is {self.iterations}: "
                    f"use layer.resized({self.iterations})"
                )
            return steps
        steps = self.steps(visits, context)
        if steps.ndim and len(steps) == self._module_iterations:
            steps = repeated(steps, count)
        if steps.ndim == 0 or len(steps) != count:
            raise ValueError(
                f"the step module must return shape ({count}, ...), not {tuple(steps.shape)}"
            )
        return steps.to(compute_dtype(steps.dtype))


def truncated(layer: UnrolledFSD, depth: int) -> UnrolledFSD:
    """Its first `depth` iterations, with the very same parameters."""
    view = copy.copy(layer)
    view._depth = depth
    return view


def _from_config(safe_until: int | None = None, **stored: Any) -> UnrolledFSD:
    layer = UnrolledFSD(**config.arguments(stored))
    return layer if safe_until is None else layer.resized(safe_until, safe=True)


files.register(UnrolledFSD, config.config_of, _from_config)
