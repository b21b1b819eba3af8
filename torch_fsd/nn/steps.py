"""The built-in step module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_fsd._compat import weights
from torch_fsd._tensors import check_count, compute_dtype
from torch_fsd.nn import initial

MODES = ("iteration", "shared", "slice", "none")


class Steps(nn.Module):
    """`α = start · exp(log_gain)`, which is positive and begins at exactly `start`.

    The start is float64, so that a layer cast to double reproduces a reference run.
    """

    is_signed = False
    log_gain: Tensor

    def __init__(
        self,
        start: float | Sequence[float] | Tensor,
        iterations: int,
        learn: str,
        slices: int | None,
        relative: bool,
    ) -> None:
        super().__init__()
        if learn not in MODES:
            raise ValueError(f"learn must be one of {', '.join(MODES)}, not {learn!r}")
        if (learn == "slice") != (slices is not None):
            raise ValueError('learn="slice" and slices, the number of non-zero slices, go together')
        count = iterations if slices is None else slices
        check_count("slices", count)
        values = torch.as_tensor(start, dtype=torch.float64, device="cpu").detach()
        if values.shape not in ((), (count,)):
            raise ValueError(
                f"step must be one number or {count} of them, not of shape {tuple(values.shape)}"
            )
        if not (values.isfinite() & ((values > 0) | self.is_signed)).all():
            raise ValueError(
                f"step must be positive and finite, not {start}: only an nn.Parameter may have "
                "any sign"
            )
        self.learn = learn
        # Two names, so that absolute steps cannot be loaded as relative ones unnoticed.
        self.start_name = "log_relative_start" if relative else "log_start"
        log_start = values.log().expand(count).to(torch.get_default_device(), copy=True)
        self.register_buffer(self.start_name, log_start.contiguous())
        initial.remember(self, self.start_name, values.log().expand(count))
        if learn == "none":
            self.register_buffer("log_gain", torch.zeros(count))
        else:
            self.log_gain = nn.Parameter(torch.zeros(1 if learn == "shared" else count))

    def reset_parameters(self) -> None:
        initial.restore(self)
        nn.init.zeros_(self.log_gain)

    def values(self) -> Tensor:
        log_start = getattr(self, self.start_name)
        log_start = log_start.to(torch.promote_types(log_start.dtype, torch.float32))
        return (log_start + self.log_gain).exp()

    def resize(self, iterations: int) -> None:
        """Cut the schedule short, or repeat it."""
        if self.learn != "slice":
            self._resize(self.start_name, iterations)
        if self.learn in ("iteration", "none"):
            self.log_gain = _resized(self.log_gain, iterations)

    def for_visits(self, visits: Sequence[int], block_size: int, slices: int) -> Tensor:
        values = self.values()
        if self.learn != "slice":
            return values
        if len(values) != slices:
            raise ValueError(f"the layer has steps for {len(values)} slices, but A has {slices}")
        per_block = [part.mean() for part in values.split(block_size)]
        return torch.stack([per_block[i] for i in visits])

    def _resize(self, name: str, iterations: int) -> None:
        initial.remember(self, name, repeated(initial.remembered(self, name), iterations))
        setattr(self, name, _resized(getattr(self, name), iterations))


class ParameterSteps(Steps):
    """The caller's own `nn.Parameter`, which trains as it is."""

    is_signed = True

    def __init__(
        self, start: nn.Parameter, iterations: int, learn: str, slices: int | None, relative: bool
    ) -> None:
        super().__init__(start, iterations, learn, slices, relative)
        self.count = slices or iterations
        self.name = "relative" if relative else "absolute"
        del self.log_gain
        delattr(self, self.start_name)
        del self._initial
        setattr(self, self.name, start)
        initial.remember(self, self.name, start)

    def reset_parameters(self) -> None:
        initial.restore(self)

    @property
    def given(self) -> Tensor:
        given: Tensor = getattr(self, self.name)
        return given

    def values(self) -> Tensor:
        return self.given.to(compute_dtype(self.given.dtype)).expand(self.count)

    def resize(self, iterations: int) -> None:
        if self.learn != "slice":
            self.count = iterations
            if self.given.ndim:
                self._resize(self.name, iterations)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        weights.merge_start_and_gain(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


def repeated(values: Tensor, count: int) -> Tensor:
    return torch.cat([values] * -(-count // len(values)))[:count]


def _resized(values: Tensor, count: int) -> Tensor:
    new = repeated(values.detach(), count).clone()
    return nn.Parameter(new, values.requires_grad) if isinstance(values, nn.Parameter) else new
