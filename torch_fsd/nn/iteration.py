"""What a rule sees of the recurrence, and the hook that calls the rules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd.operators.layouts import Layouts
from torch_fsd.operators.splitting import Splitting
from torch_fsd.solvers.recurrence import Memory, StepInputs

Prox = Callable[..., Tensor]


class Iteration:
    """What a rule is called with. It returns the next iterate.

    A rule with `is_linear = True` promises to do nothing but add these tensors and scale them by
    `step` or by numbers of its own. It gets them in an internal layout, and still fuses.

    Attributes:
        t: The iteration's number, from 0.
        iterations: How many there are.
        block: The number of the block that it visits.
        blocks: How many there are.
        memory: A dictionary of tensors, which the rule finds again at the next iteration. Keep
            nothing on the module itself, since checkpointing runs iterations twice.
        context: What the layer was called with.
    """

    def __init__(
        self,
        inputs: StepInputs,
        hook: "LayerHook",
        packed: bool,
        proposal: Tensor | None,
        memory: dict[str, Tensor],
    ) -> None:
        self.t = inputs.t
        self.iterations = hook.iterations
        self.block = inputs.block
        self.blocks = hook.blocks
        self.memory = memory
        self.context = hook.context
        self._inputs = inputs
        self._hook = hook
        self._packed = packed
        self._proposal = proposal
        self._cache: dict[str, Tensor] = {}

    @property
    def x(self) -> Tensor:
        """The iterate, `(..., n2, n3, n)`."""
        return self._exposed("x", lambda: self._inputs.x)

    @property
    def residual(self) -> Tensor:
        """FSD's delayed `R`, `(..., n1, n3, n)`. With one block it is `B - A * X`."""
        # A copy, since the recurrence may overwrite its own.
        inputs = self._inputs
        return self._exposed("residual", lambda: inputs.split.closed(inputs.r).clone())

    @property
    def direction(self) -> Tensor:
        """`Ãᵀ * R` for this block, or what damping makes of it."""
        return self._exposed("direction", self._inputs.direction)

    @property
    def step(self) -> Tensor:
        """The layer's own α, shaped to multiply `x`."""
        step = self._inputs.step
        if self._packed or not step.ndim:
            return step
        return step.reshape(*step.shape[: -self._inputs.split.rank], *[1] * len(self._system_axes))

    @property
    def _system_axes(self) -> tuple[int, ...]:
        """Those of `x` that follow the batch axes."""
        return tuple(range(-len(self._hook.layouts.x.sizes), 0))

    @property
    def proposal(self) -> Tensor:
        """`x + step * direction`, or what the rule before this one returned."""
        given = self._proposal
        return self._exposed(
            "proposal", self._inputs.plain_update if given is None else lambda: given
        )

    def _exposed(self, name: str, make: Callable[[], Tensor]) -> Tensor:
        """Each is computed only if it is asked for, and copied so that a rule cannot harm it."""
        if name not in self._cache:
            value = make()
            if not self._packed:
                x, b = self._hook.layouts
                layout = b if name == "residual" else x
                value = _copy(layout.unflatten(self._inputs.split.unpack(value)))
            self._cache[name] = value
        return self._cache[name]


@dataclass
class LayerHook:
    """Runs the rules, then the `prox` if a sweep ends, and keeps the iterates if asked to.

    Attributes:
        rules: The layer's.
        prox: The same.
        iterations: How many there are.
        safe_from: The iteration from which linear rules, such as momentum, rest.
        blocks: How many there are.
        layouts: The shapes that the user's code sees.
        dtype: That of the iterates.
        context: What the layer was called with.
        autocast: Whether the user's code runs under it.
        iterates: Where to keep them, if anywhere.
    """

    rules: Sequence[nn.Module]
    prox: Prox | None
    iterations: int
    safe_from: int
    blocks: int
    layouts: Layouts
    dtype: torch.dtype
    context: Any
    autocast: bool
    iterates: list[Tensor] | None

    def __call__(self, inputs: StepInputs, memory: Memory) -> tuple[Tensor, Memory]:
        split = inputs.split
        x = None
        memory = tuple(dict(memory[k]) if memory else {} for k in range(len(self.rules)))
        for rule, own in zip(self.rules, memory, strict=True):
            takes_packed = is_linear(rule) or getattr(rule, "_takes_packed", False)
            now = Iteration(inputs, self, takes_packed, x, own)
            if not takes_packed:
                x = self._call("a rule", inputs, rule, now)
            elif inputs.t < self.safe_from or not is_linear(rule):
                x = rule(now)
        x = inputs.plain_update() if x is None else x
        ends = (inputs.t + 1) % self.blocks == 0 or inputs.t + 1 == self.iterations
        if self.prox is not None and ends:
            x = self._call("prox", inputs, call_prox, self.prox, _copy(self.unpack(split, x)))
        if self.iterates is not None:
            self.iterates.append(split.unpack(x))
        return x, memory

    def unpack(self, split: Splitting, packed: Tensor) -> Tensor:
        return self.layouts.x.unflatten(split.unpack(packed))

    def _call(
        self, name: str, inputs: StepInputs, function: Callable[..., Tensor], *args: Any
    ) -> Tensor:
        """The user's code runs under the user's autocast. Returns its iterate, packed."""
        if self.autocast:
            with torch.autocast(inputs.x.device.type):
                result = function(*args)
        else:
            result = function(*args)
        layout = self.layouts.x
        rank = len(layout.sizes)
        if not isinstance(result, Tensor) or result.ndim < rank:
            wanted = layout if layout.is_fixed else "(..., n2, n3, n)"
            raise ValueError(f"{name} must return the next iterate, of shape {wanted}")
        if result.is_complex() and not self.dtype.is_complex:
            raise TypeError(f"{name} returned a complex iterate for a real system")
        fits = layout.fits(tuple(result.shape[-rank:]))
        packed = inputs.split.pack(layout.flatten(result).to(self.dtype)) if fits else None
        if packed is None or packed.shape != inputs.x.shape:
            shape = tuple(self.unpack(inputs.split, inputs.x).shape)
            raise ValueError(f"{name} turned shape {shape} into {tuple(result.shape)}")
        return packed


def is_linear(rule: nn.Module) -> bool:
    return bool(getattr(rule, "is_linear", False))


def call_prox(prox: Prox, x: Tensor, *more: Tensor) -> Tensor:
    """In the dtype of its weights, if those are in half precision."""
    weights = list(prox.parameters()) if isinstance(prox, nn.Module) else []
    half = len(weights) > 0 and weights[0].dtype in (torch.float16, torch.bfloat16)
    result = prox(x.to(weights[0].dtype) if half else x, *more)
    if result.shape != x.shape:
        raise ValueError(f"prox turned shape {tuple(x.shape)} into {tuple(result.shape)}")
    return result


def as_module(function: Callable[..., Tensor]) -> nn.Module:
    return function if isinstance(function, nn.Module) else _Function(function)


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"expected a module or a function, not {type(function).__name__}")
        self.function = function

    def forward(self, *args: Any) -> Tensor:
        return self.function(*args)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
