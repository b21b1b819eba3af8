"""Non-blind video deblurring, built from unrolled FSD stages."""

import functools
import os
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from torch_fsd._devices import pixels_per_batch
from torch_fsd._tensors import (
    check_count,
    compute_dtype,
    empty_result,
    full_precision,
    is_eager,
    none_if_all_zero,
)
from torch_fsd.estimation.arguments import flatten_arguments, flatten_gamma, frame_groups
from torch_fsd.estimation.curves import Curve, Gamma
from torch_fsd.estimation.flow import enlarge
from torch_fsd.estimation.noise import noise_levels
from torch_fsd.estimation.outliers import lower_bounds, overlays, painted_over
from torch_fsd.nn.files import Kinds
from torch_fsd.nn.unrolled import LAYER_KINDS, UnrolledFSD
from torch_fsd.operators.varying import VaryingBlur
from torch_fsd.restoration import model_files
from torch_fsd.restoration.canvas import in_tiles
from torch_fsd.restoration.caution import Caution
from torch_fsd.restoration.grids import as_grid, on_grid
from torch_fsd.restoration.memo import ceiling, shared_level
from torch_fsd.restoration.migration import migrate
from torch_fsd.restoration.neighbours import CELL, Neighbours
from torch_fsd.restoration.prior import BORDER, Prior
from torch_fsd.restoration.shot import Shot
from torch_fsd.restoration.stage import Stage

_ROUNDING = 0.0011  # the noise of rounding to 8 bits, which a stated level leaves out
_PRIOR_MARGIN = 8
_LINEAR_ERROR = 0.25
_NETWORK_ERROR = 0.08  # typical, as shares of the blurred light


class Deblurrer(nn.Module):
    """Restores video blurred by a known kernel. Start from `Deblurrer.pretrained()`.

    The frame is extrapolated past its edges. Each stage then does `x += G(y - A x)`, where `G`
    is a fused `UnrolledFSD` whose steps depend on the noise level; after the first, only on the
    pixels that the camera saw. A learned smoothness weight follows and then, in the last
    `priors` stages, a small network. All of it happens in light, given the camera's `gamma`.

    Args:
        stages: How many stages.
        iterations: FSD iterations in each.
        block_size: Kernel columns in a block; `None` puts all in one.
        priors: How many of the last stages end in a network.
        width: Channels of those networks.
        radius: Frames on each side that are aligned and merged in; 0 for none.
        edge_iterations: Effort spent on the scene beyond the frame's edges, before the stages.
        learn_steps: Whether the FSD steps train.
        outliers: Take clipped pixels as lower bounds, and leave sharp captions as they are.
            The shipped models do.

    Examples:
        >>> video = fsd.demo_footage(frames=2, size=(48, 64))
        >>> fsd.Deblurrer.pretrained("fast")(video, fsd.kernels.gaussian(1.0)).shape
        torch.Size([2, 3, 48, 64])
    """

    _KIND = "Deblurrer"

    def __init__(
        self,
        stages: int = 4,
        iterations: int = 24,
        block_size: int | None = None,
        priors: int = 0,
        width: int = 16,
        radius: int = 0,
        edge_iterations: int = 8,
        learn_steps: bool = True,
        outliers: bool = False,
    ) -> None:
        super().__init__()
        check_count("stages", stages)
        check_count("priors", priors, 0)
        check_count("width", width)
        if priors > stages:
            raise ValueError(f"priors is {priors}, but there are only {stages} stages")
        check_count("edge_iterations", edge_iterations)
        check_count("radius", radius, 0)
        if block_size is not None:
            check_count("block_size", block_size)
        self._config: dict[str, Any] = {
            "stages": stages,
            "iterations": iterations,
            "block_size": block_size,
            "priors": priors,
            "width": width,
            "radius": radius,
            "edge_iterations": edge_iterations,
            "learn_steps": learn_steps,
        }
        if outliers:  # otherwise the model is as format 1 describes it
            self._config["outliers"] = True
        self.stages: Any = nn.ModuleList(Stage(iterations, block_size) for _ in range(stages))
        self.priors = nn.ModuleList(Prior(width) for _ in range(priors))
        self.neighbours = Neighbours(radius) if radius else None
        if outliers:
            self.caution = Caution(stages, priors, width)
        for stage in self.stages:
            stage.fsd.requires_grad_(learn_steps)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        migrate(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def _caution(self) -> Caution | None:
        return getattr(self, "caution", None)

    @property
    def radius(self) -> int:
        """How many frames on each side a restored frame depends on."""
        return 0 if self.neighbours is None else self.neighbours.radius

    @staticmethod
    def pretrained(name: str | os.PathLike[str] = "quality") -> "Deblurrer":
        """Load `"quality"`, `"fast"`, a file from `save`, or a checkpoint of `torch-fsd train`."""
        return load(name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the architecture and the weights to one safetensors file."""
        model_files.save(self, path)

    def forward(
        self,
        video: Tensor,
        kernel: Tensor | VaryingBlur,
        noise: float | Tensor | None = None,
        *,
        gamma: float | str | Tensor = 1.0,
        frames: slice | None = None,
        tile: int = 1280,
    ) -> Tensor:
        """Restore a clip.

        Args:
            video: `(..., T, C, H, W)` in [0, 1], with C of 1 or 3.
            kernel: `(h, w)`, or `(..., T, h, w)` for one a frame. It is normalised to sum 1.
                A `VaryingBlur` gives a grid of them, and so does a tensor `(..., rows, columns,
                h, w)` with at least as many axes as `video`.
            noise: The standard deviation of the noise: a number, or a tensor that broadcasts
                to `(..., T)`. By default it is estimated for each frame.
            gamma: The blur happened in `video ** gamma`: about 2.2 for a camera's footage. Or
                `"hlg"`, `"pq"`, or a tensor that broadcasts to `(..., T)`.
            frames: Restore only these consecutive frames; the rest serve as neighbours.
            tile: Larger frames are solved in overlapping tiles of about this side.

        Returns:
            The restored frames, in the dtype of `video`.
        """
        check_count("tile", tile)
        if (grid := as_grid(video, kernel)) is not None:
            options: dict[str, Any] = {"gamma": gamma, "frames": frames, "tile": tile}
            restore = functools.partial(Deblurrer.forward, self, noise=noise, **options)
            return on_grid(restore, video, grid)
        assert not isinstance(kernel, VaryingBlur)
        clips, kernels, levels, wanted = flatten_arguments(video, kernel, noise, frames)
        given = clips, kernels, levels, flatten_gamma(gamma, video)
        shape = (*video.shape[:-4], len(wanted), *video.shape[-3:])
        if 0 in shape:
            return empty_result(shape, video, *self.parameters())
        pixels = pixels_per_batch(video.device, torch.is_grad_enabled())
        groups = frame_groups(wanted, pixels // (len(clips) * shape[-2] * shape[-1]))
        # Recomputing keeps a long clip within memory when the caller forgot no_grad.
        if len(groups) > 1 and torch.is_grad_enabled() and is_eager():
            parts = [
                checkpoint(self._group, *given, group, tile, use_reentrant=False)
                for group in groups
            ]
        else:
            parts = [self._group(*given, group, tile) for group in groups]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).reshape(shape)

    def _group(
        self,
        clips: Tensor,
        kernels: Tensor,
        levels: Tensor | None,
        gamma: Gamma,
        group: range,
        tile: int,
    ) -> Tensor:
        own = clips[:, group.start : group.stop].to(compute_dtype(clips.dtype))
        kernel = _take(kernels, group)
        careful = self._caution is not None
        gamma = _take(gamma, group) if isinstance(gamma, Tensor) else gamma
        if levels is None:
            noise = noise_levels(own, kernel, gamma, careful).square()
        else:
            noise = _take(levels, group).square() + _ROUNDING**2
        # Grey is restored as luma, where the noise of three equal channels adds up.
        noise = (noise * (3 / own.shape[2])).clamp(min=_ROUNDING**2).sqrt()
        noise = shared_level(noise) if careful else noise
        y, share = self._merge(clips, kernels, noise, group, own)
        taps = _per_frame(kernel, own)
        noise = _per_frame(noise, own)
        curve = Curve(
            _per_frame(gamma, own).reshape(-1, 1, 1, 1) if isinstance(gamma, Tensor) else gamma
        )
        local = noise.reshape(-1, 1, 1, 1)
        hidden = None
        if careful:
            hidden = none_if_all_zero(overlays(y, taps, local))
            y = y if hidden is None else painted_over(y, hidden)
        if share is not None:
            local = local * share
            noise = noise * share.mean((1, 2, 3))

        def restore(rows: slice, columns: slice) -> Tensor:
            part = y[..., rows, columns]
            cells = local
            if share is not None:
                cells = local[..., rows.start // CELL :, columns.start // CELL :]
            bounds = lower_bounds(part) if careful else None
            holes = None if hidden is None else none_if_all_zero(hidden[..., rows, columns])
            with full_precision(y.device):
                shot = Shot(
                    part, taps, noise, curve, self._config["edge_iterations"], bounds, holes
                )
            return self._restore(shot, cells)

        x = in_tiles(restore, y, tile, overlap=32 + 2 * max(kernel.shape[-2:]))
        x = x.reshape(own.shape)
        if hidden is not None:
            x = x.lerp(own, hidden.unflatten(0, own.shape[:2]))
        if careful and levels is not None and kernel.shape[-2:] == (1, 1):  # nothing to undo
            x = torch.where(_take(levels, group)[..., None, None, None] == 0, own, x)
        # Input outside [0, 1] keeps its own range.
        low = own.amin((-3, -2, -1), True)
        high = own.amax((-3, -2, -1), True)
        return x.clamp(low.clamp(max=0), high.clamp(min=ceiling())).to(clips.dtype)

    def _merge(
        self, clips: Tensor, kernels: Tensor, noise: Tensor, group: range, own: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The group's frames with their neighbours averaged in, and the share of noise left."""
        N, T = clips.shape[:2]
        if self.neighbours is None or T == 1:
            return own.flatten(0, 1), None
        near = range(max(group.start - self.radius, 0), min(group.stop + self.radius, T))
        y, share = self.neighbours(
            clips[:, near.start : near.stop].to(own.dtype),
            _take(kernels, near),
            noise.expand(N, len(group)),
            range(group.start - near.start, group.stop - near.start),
        )
        return y.flatten(0, 1), share.flatten(0, 1)

    def _restore(self, shot: Shot, local: Tensor) -> Tensor:
        """Run the stages, and return the file's values. `local` is each cell's noise level."""
        caution = self._caution
        canvas = shot.canvas
        spectrum = None
        features = None
        if self.priors:  # it would take several times as long as a linear model does
            with full_precision(local.device):
                shot.guess_unseen(self._config["edge_iterations"])
            window = canvas.crop(shot.filled, _PRIOR_MARGIN, 4)
            local = _at_half_size(local, window)
            slope = shot.slope(window)
        x = shot.filled
        doubt = None if caution is None else caution.doubt(shot)
        for index, stage in enumerate(self.stages):
            k = index - len(self.stages) + len(self.priors)
            held = None
            cue = None
            if caution is not None and doubt is not None:
                held = doubt, caution.withheld(index, shot)
                cue = caution.cue(k, canvas.crop(doubt, _PRIOR_MARGIN, 4)) if k >= 0 else None
            spectrum = stage(torch.fft.rfft2(x) if k > 0 else spectrum, shot, held)
            if k >= 0:  # the stage has a network, the k-th
                before = x
                x = torch.fft.irfft2(spectrum, canvas.size)
                seen = [canvas.crop(image, _PRIOR_MARGIN + BORDER, 4) for image in (x, before)]
                correction, features = self.priors[k](
                    seen[0], seen[0] - seen[1], shot.noise, local, features, slope, cue
                )
                x = x + F.pad(correction, canvas.window(_PRIOR_MARGIN, 4))
        if self.priors:
            return shot.coded(canvas.crop(x), _NETWORK_ERROR)
        return shot.coded(canvas.crop(torch.fft.irfft2(spectrum, canvas.size)), _LINEAR_ERROR)


class LayerDeblurrer(Deblurrer):
    """Applies a layer's own filter to the frame and its extrapolated surroundings."""

    _WRAPS_LAYER = True
    _config = {"edge_iterations": 8}  # noqa: RUF012

    def __init__(self, layer: UnrolledFSD) -> None:
        nn.Module.__init__(self)
        self.layer = layer
        self.neighbours = None

    def _restore(self, shot: Shot, local: Tensor) -> Tensor:
        # Few steps restore only part of the brightness, so it goes around them.
        mean = shot.y.mean((-2, -1), keepdim=True)
        x = self.layer(shot.blur, (shot.filled - mean).transpose(-3, -2)).transpose(-3, -2)
        return shot.coded(shot.canvas.crop(x) + mean, _LINEAR_ERROR)


KINDS: Kinds = {"Deblurrer": Deblurrer, **LAYER_KINDS}


def load(name: str | os.PathLike[str]) -> Deblurrer:
    model = model_files.read_model(name, KINDS)
    return (model if isinstance(model, Deblurrer) else LayerDeblurrer(model)).eval()


def _take(values: Tensor, frames: range) -> Tensor:
    return values if values.shape[1] == 1 else values[:, frames.start : frames.stop]


def _per_frame(values: Tensor, video: Tensor) -> Tensor:
    """Merge the clip and frame axes. A value that all share stays single, and is fused once."""
    if values.shape[0] * values.shape[1] > 1:
        values = values.expand(*video.shape[:2], *values.shape[2:])
    return values.flatten(0, 1)


def _at_half_size(cells: Tensor, window: Tensor) -> Tensor:
    """Spread a map of cells over the half-resolution grid of the network's window."""
    if cells.shape[-2:] == (1, 1):
        return cells
    padded = F.pad(cells, [_PRIOR_MARGIN // CELL] * 4, mode="replicate")
    return enlarge(padded, CELL // 2, window[..., ::2, ::2])
