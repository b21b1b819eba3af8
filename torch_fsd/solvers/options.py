"""How `solve` was asked to run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fsd._tensors import check_count, compute_dtype, real_dtype
from torch_fsd.solvers.orders import Order, checked_order

METHODS = ("fsd", "gd", "trk", "trgs", "cgls", "auto")


class Options:
    """Checked arguments, as in `solve`. `dtype` is that of `B`.

    `steps` has the iterations first, and is `None` if the step is ours to choose.
    """

    def __init__(
        self,
        dtype: torch.dtype,
        method: str,
        max_iter: int,
        rtol: float | None,
        step: float | Sequence[float] | Tensor | None = None,
        block_size: int = 1,
        order: Order = "cyclic",
        generator: torch.Generator | None = None,
        accelerate: bool = False,
    ) -> None:
        check_method(method, block_size)
        check_count("max_iter", max_iter, 0)
        if rtol is not None and not rtol >= 0:
            raise ValueError(f"rtol must not be negative, not {rtol}")
        if accelerate and method not in ("fsd", "gd"):
            raise ValueError(f"accelerate belongs to methods fsd and gd, not {method}")
        self.method = method
        self.max_iter = max_iter
        self.accelerate = accelerate
        self.block_size = block_size if method == "fsd" else None
        self.order = checked_order(order)
        self.generator = generator
        self.rtol = (1e-6 if real_dtype(dtype) == torch.float64 else 1e-5) if rtol is None else rtol
        # Half precision cannot hold so fine a result, so by default it is not asked to.
        coarse = rtol is None and dtype != compute_dtype(dtype)
        self.stored_rtol = 2 * torch.finfo(dtype).eps if coarse else self.rtol
        self.steps = None if step is None else self._checked_steps(step)

    def _checked_steps(self, step: float | Sequence[float] | Tensor) -> Tensor:
        steps = torch.as_tensor(step, dtype=torch.float64, device="cpu").detach()
        # A schedule may step back now and then.
        is_forward = steps.numel() and (torch.atleast_1d(steps).sum(0) > 0).all()
        if not (is_forward and steps.isfinite().all()):
            raise ValueError(
                f"step must be positive and finite, at least in sum, or None, not {step}"
            )
        if self.method in ("cgls", "auto"):
            raise ValueError(f"{self.method} finds its own steps: leave out step")
        if steps.numel() > 1 and (self.accelerate or self.method not in ("fsd", "gd")):
            name = "accelerate" if self.accelerate else self.method
            raise ValueError(f"with {name}, step must be one number and not a schedule")
        return steps.reshape(1) if steps.numel() == 1 else steps


def check_method(method: str, block_size: int) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    check_count("block_size", block_size)
    if block_size != 1 and method != "fsd":
        raise ValueError(f"block_size belongs to method fsd, not {method}")
