"""FSD unrolled into a differentiable layer."""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd._compat import pickles, weights
from torch_fsd._tensors import (
    check_count,
    compute_dtype,
    empty_result,
    full_precision,
    is_autocasting,
    register_tensor,
    safe_divisor,
)
from torch_fsd.nn import config, files
from torch_fsd.nn.fusing import fused
from torch_fsd.nn.iteration import Iteration, LayerHook, as_module, is_linear
from torch_fsd.nn.plan import Plan
from torch_fsd.nn.steps import ParameterSteps, Steps, repeated
from torch_fsd.operators.dense import as_operator
from torch_fsd.operators.protocol import Operator, blocks_of, product, rough_norm
from torch_fsd.solvers.orders import Visits, checked_order
from torch_fsd.solvers.recurrence import broadcast_solution_shape, check_history, solution_shape
from torch_fsd.solvers.system import checked_damp, per_item

Rule = nn.Module | Callable[[Iteration], Tensor]


class UnrolledFSD(nn.Module):
    """A fixed number of Frontal Slice Descent iterations on `A * X = B`, with learnable steps.

    Iteration `t` visits one block `i` of frontal slices:

        R = R - Ã_i * (X - seen[i]);   seen[i] = X;   X = X + α_t Ã_iᵀ * R

    On a `Blur`, or any operator that `can_fuse`, a linear layer is one transfer function.

    Args:
        iterations: How many blocks are visited.
        step: The starting α: one number, one for each iteration (or slice), or `None` for the
            safe `1 / ‖A‖²`. An `nn.Parameter` is used as it is, and trains. Or a module, called
            as `step(visits, context)` with the list of blocks to visit, that returns α of shape
            `(iterations,)` or `(iterations, *batch)`.
        block_size: Slices in a block. With all slices in one, this is gradient descent.
        order: `"cyclic"`, `"shuffled"`, `"uniform"`, `"leverage"`, or block numbers to repeat.
        learn: One α for each `"iteration"`, one `"shared"` factor, one α for each `"slice"`
            (a block uses the mean of its slices'), or `"none"`.
        slices: With `learn="slice"`, the number of non-zero slices of `A`.
        relative: Whether `step` is in units of `1 / ‖A‖²`, so that it suits other operators.
        prox: Applied to `X` after every sweep over the blocks, and after the last iteration.
        checkpoint: Recompute iterations in the backward pass, to save memory.
        damp: λ, to minimise `‖A * X - B‖² + λ²‖X‖²`: a number, or a tensor of the batch shape.
            An `nn.Parameter` trains. The unit of relative steps becomes `1 / (‖A‖² + λ²)`.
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
        register_tensor(self, "damp", checked_damp(damp))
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
    ) -> Tensor:
        """Run the iterations.

        Args:
            A: A tensor `(..., n1, n2, n)` or an operator.
            B: Shape `(..., n1, n3, n)`. Batch axes broadcast.
            x0: The start, `(..., n2, n3, n)`; zero by default.
            return_iterates: Return every iterate, along a new first axis.
            context: Handed to a step module, and to rules.
            generator: Makes a random order repeat.

        Returns:
            Shape `(..., n2, n3, n)` in the dtype of `B`, computed in float32 or wider.
        """
        operator = as_operator(A)
        shape = solution_shape(operator, B, x0)
        if 0 in shape:
            shape = (self.iterations, *shape) if return_iterates else shape
            return empty_result(shape, B, *self.parameters())
        dtype = compute_dtype(B.dtype)
        plan = self._plan(operator, dtype, context, generator, return_iterates)
        shape = (
            shape
            if plan.damping is None
            else broadcast_solution_shape(shape, "damp", plan.damping.shape)
        )
        shape = broadcast_solution_shape(shape, "step", plan.steps.shape[1:])
        blocks = blocks_of(operator, self.block_size)
        with full_precision(B.device):
            x = None if x0 is None else x0.to(dtype)
            residual = operator.clear_missing(B).to(dtype)
            residual = residual if x is None else residual - product(operator, x)
            if operator.can_fuse and self._is_linear() and not return_iterates:
                return fused(plan, operator.block_spectra(blocks, dtype), residual, x).to(B.dtype)
            x = residual.new_zeros(shape) if x is None else x.expand(shape)
            revisited = min(len(blocks), len(plan.visits) - len(set(plan.visits)))
            check_history(operator, shape, x, revisited, plan.damping is not None)
            split = operator.splitting(blocks, dtype, torch.is_grad_enabled())
            residual = residual.expand(*shape[:-3], *B.shape[-3:])
            last = plan.run(split, split.pack(x), split.pack(residual))
            if isinstance(plan.hook, LayerHook) and plan.hook.iterates is not None:
                return torch.stack(plan.hook.iterates).to(B.dtype)
            return split.unpack(last).contiguous().to(B.dtype)

    def step_sizes(self, A: Tensor | Operator, *, context: Any = None) -> Tensor:
        """The absolute α of every iteration on `A`, shaped `(iterations, ...)`, before any rules.

        `solve` and `theory.spectral_radius` take them as `step`.
        """
        return self._schedule(as_operator(A), context, torch.Generator().manual_seed(0))[1]

    def resized(self, iterations: int) -> "UnrolledFSD":
        """A copy that runs for another number of iterations: the schedule is cut, or repeats.

        A step module is asked for that many steps, and repeats if it returns as many as before.
        """
        check_count("iterations", iterations)
        layer = copy.deepcopy(self)
        layer.iterations = int(iterations)
        if isinstance(layer.steps, Steps):
            layer.steps.resize(layer.iterations)
        else:
            layer._module_iterations = self._module_iterations or self.iterations
        return layer

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one safetensors file. With code of your own, save its `state_dict`."""
        files.write(self, layer_header(self), path)

    @staticmethod
    def pretrained(path: str | os.PathLike[str]) -> "UnrolledFSD":
        """Load a file from `save`, or a layer's checkpoint from `torch-fsd train`."""
        if not Path(path).is_file():
            raise FileNotFoundError(f"layer {path} is not a file")
        layer: UnrolledFSD = files.load(Path(path), LAYER_KINDS, as_stored=True)
        return layer

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, block_size={self.block_size}, order={self.order!r}"

    __setstate__ = pickles.set_layer_state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        weights.set_step_unit(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def _is_linear(self) -> bool:
        return self.prox is None and all(is_linear(rule) for rule in self.rules)

    def _plan(
        self,
        operator: Operator,
        dtype: torch.dtype,
        context: Any,
        generator: torch.Generator | None,
        keep: bool = False,
    ) -> Plan:
        visits, steps = self._schedule(operator, context, generator)
        blocks = len(blocks_of(operator, self.block_size))
        hook = None
        if keep or self.prox is not None or len(self.rules):
            rules = list(self.rules)
            autocast = is_autocasting(operator.device)
            hook = LayerHook(rules, self.prox, self.iterations, blocks, context, autocast, keep)
        damping = None if self.damp is None else per_item(self.damp).to(dtype) ** 2
        return Plan(visits, steps.to(dtype), blocks, damping, hook, self.checkpoint and not keep)

    def _schedule(
        self, operator: Operator, context: Any, generator: torch.Generator | None
    ) -> tuple[list[int], Tensor]:
        blocks = blocks_of(operator, self.block_size)
        with full_precision(operator.device):
            draw = Visits(self.order, len(blocks), lambda: operator.block_norms(blocks), generator)
        visits = draw.take(self.iterations)
        steps = self._own_steps(visits, len(operator.support), context)
        if steps.device != operator.device:
            raise ValueError(
                f"the layer's steps, of shape {tuple(steps.shape)}, are on device {steps.device} "
                f"but A, of shape {operator.shape}, is on {operator.device}: move the layer"
            )
        if self.relative and 0 not in operator.shape:
            with full_precision(operator.device):
                norm = rough_norm(operator) if self.exact_unit is None else operator.norm()
            if self.damp is not None:
                damp = per_item(self.damp).to(norm.dtype)
                broadcast_solution_shape(operator.shape, "damp", damp.shape)
                norm = safe_divisor(norm.square() + damp.square()).sqrt()
            norm = safe_divisor(norm).unsqueeze(-1)
            steps = (steps.movedim(0, -1) / norm / norm).movedim(-1, 0)
        return visits, steps

    def _own_steps(self, visits: list[int], slices: int, context: Any) -> Tensor:
        if isinstance(self.steps, Steps):
            steps = self.steps.for_visits(visits, self.block_size, slices)
            if len(steps) != self.iterations:
                raise ValueError(
                    f"the layer has {len(steps)} steps, but iterations is {self.iterations}: "
                    f"use layer.resized({self.iterations})"
                )
            return steps
        steps = self.steps(visits, context)
        if steps.ndim and len(steps) == self._module_iterations:
            steps = repeated(steps, self.iterations)
        if steps.ndim == 0 or len(steps) != self.iterations:
            raise ValueError(
                f"the step module must return shape ({self.iterations}, ...), "
                f"not {tuple(steps.shape)}"
            )
        return steps.to(compute_dtype(steps.dtype))


def layer_header(layer: UnrolledFSD) -> dict[str, Any]:
    own = config.config_of(layer) if type(layer) is UnrolledFSD else None
    return files.header_of("UnrolledFSD", own)


LAYER_KINDS: files.Kinds = {"UnrolledFSD": lambda **stored: UnrolledFSD(**config.arguments(stored))}
