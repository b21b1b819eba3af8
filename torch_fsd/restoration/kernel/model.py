"""Non-blind video deblurring, built from unrolled FSD stages."""

import functools
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._compat import pickles, weights
from torch_fsd._compat.imports import old_names
from torch_fsd._compat.subclasses import accepted
from torch_fsd._devices import pixels_per_batch
from torch_fsd._tensors import (
    check_count,
    compute_dtype,
    empty_result,
    full_precision,
    none_if_all_zero,
)
from torch_fsd.estimation.arguments import KernelArguments, flatten_arguments, gamma_per_frame
from torch_fsd.estimation.photometry.noise import noise_levels
from torch_fsd.estimation.photometry.outliers import clipped_mask, overlay_mask
from torch_fsd.imaging.blending import process_in_parts
from torch_fsd.imaging.curves import Gamma, TransferCurve
from torch_fsd.imaging.pyramids import fill_holes, upsample
from torch_fsd.nn import files
from torch_fsd.nn.unrolled import UnrolledFSD
from torch_fsd.operators.varying import VaryingBlur
from torch_fsd.restoration.base import (
    StoredModel,
    clamp_to_range,
    model_file,
    register,
    restore_in_groups,
)
from torch_fsd.restoration.context import NO_CONTEXT, ClipContext, KernelFilters
from torch_fsd.restoration.contract import Needs
from torch_fsd.restoration.kernel.denoiser import BORDER, SIZE_MULTIPLE, Denoiser, NoiseMaps
from torch_fsd.restoration.kernel.frame_system import FrameSystem, Observation
from torch_fsd.restoration.kernel.grids import as_grid, restore_on_grid
from torch_fsd.restoration.kernel.linear_stage import LinearStage
from torch_fsd.restoration.kernel.neighbours import CELL, Neighbours
from torch_fsd.restoration.kernel.outlier_damping import OutlierDamping, ResidualDamping
from torch_fsd.restoration.widening import widen_state

_QUANTISATION_NOISE = 0.0011  # of rounding to 8 bits, which a stated level leaves out
_DENOISER_MARGIN = 8  # pixels around the frame that the denoisers also correct
_TILE_OVERLAP = 32  # pixels, beyond twice the kernel's size
# Typical errors of the result, as shares of the blurred intensity.
_LINEAR_ERROR = 0.25
_DENOISED_ERROR = 0.08


class _Call(NamedTuple):
    """The checked arguments of `Deblurrer.forward`."""

    given: KernelArguments
    gamma: Gamma
    tile: int
    context: ClipContext
    filters: KernelFilters


class Deblurrer(StoredModel):
    """Restores video blurred by a known kernel. Start from `Deblurrer.pretrained()`.

    The frame is extrapolated past its edges. Each stage then does `x += G(y - A x)`, where `G`
    is a fused `UnrolledFSD` whose steps depend on the noise level; after the first, only on the
    pixels that the camera saw. A learned smoothness weight follows and then, in the last
    `priors` stages, a small network. All of it happens in linear intensity, given the camera's
    `gamma`.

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
        self._config = {
            "stages": stages,
            "iterations": iterations,
            "block_size": block_size,
            "priors": priors,
            "width": width,
            "radius": radius,
            "edge_iterations": edge_iterations,
            "learn_steps": learn_steps,
        }
        if outliers:  # absent otherwise, as in model format 1
            self._config["outliers"] = True
        self.stages: Any = nn.ModuleList(LinearStage(iterations, block_size) for _ in range(stages))
        self.priors = nn.ModuleList(Denoiser(width) for _ in range(priors))
        self.neighbours = Neighbours(radius) if radius else None
        self.caution = OutlierDamping(stages, priors, width) if outliers else None
        for stage in self.stages:
            stage.fsd.requires_grad_(learn_steps)

    __setstate__ = pickles.set_deblurrer_state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        weights.add_outlier_damping(self, state, prefix)
        widen_state(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def _outlier_damping(self) -> OutlierDamping | None:
        """Stored weights have it under the key `caution`."""
        return self.caution

    @property
    def radius(self) -> int:
        """How many frames on each side a restored frame depends on."""
        return 0 if self.neighbours is None else self.neighbours.radius

    @property
    def needs(self) -> Needs:
        """What a job or a trainer must give it."""
        # Networks keep all cores busy, and a subclass may not expect threads.
        is_light = type(self) is Deblurrer and not (self.priors or self.radius)
        return Needs(
            radius=self.radius,
            blur="kernel",
            takes_grey=True,
            two_threads=is_light,
            keywords=accepted(self.forward, "frames", "tile", "gamma", "context"),
        )

    @staticmethod
    def pretrained(name: str | os.PathLike[str] = "quality") -> "Deblurrer":
        """Load `"quality"`, `"fast"`, a file from `save`, or a checkpoint of `torch-fsd train`."""
        model = files.load(model_file(name), ["Deblurrer", "UnrolledFSD"])
        return (LayerDeblurrer(model) if isinstance(model, UnrolledFSD) else model).eval()

    def forward(
        self,
        video: Tensor,
        kernel: Tensor | VaryingBlur,
        noise: float | Tensor | None = None,
        *,
        gamma: float | str | Tensor = 1.0,
        frames: slice | None = None,
        tile: int = 1280,
        context: ClipContext = NO_CONTEXT,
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
            context: Internal: what `deblur_file` knows of the whole clip. Leave it out.

        Returns:
            The restored frames, in the dtype of `video`.
        """
        check_count("tile", tile)
        if (grid := as_grid(video, kernel)) is not None:
            options: dict[str, Any] = {"gamma": gamma, "frames": frames, "tile": tile}
            restore = functools.partial(
                Deblurrer.forward, self, noise=noise, context=context, **options
            )
            return restore_on_grid(restore, video, grid)
        assert not isinstance(kernel, VaryingBlur)
        given = flatten_arguments(video, kernel, noise, frames)
        filters = context.filters_for(kernel, video.dtype)
        call = _Call(given, gamma_per_frame(gamma, video), tile, context, filters)
        C, H, W = video.shape[-3:]
        shape = (*video.shape[:-4], len(given.frames), C, H, W)
        if 0 in shape:
            return empty_result(shape, video, *self.parameters())
        size = pixels_per_batch(video.device, torch.is_grad_enabled()) // (len(given.clips) * H * W)
        restored = restore_in_groups(
            lambda group: self._restore_group(call, group), given.frames, size
        )
        return restored.reshape(shape)

    def _restore_group(self, call: _Call, group: range) -> Tensor:
        """Those frames of every clip, as `(N, len(group), C, H, W)`."""
        clips, kernels, stated_noise, _ = call.given
        blurred = clips[:, group.start : group.stop].to(compute_dtype(clips.dtype))
        gamma = _select(call.gamma, group) if isinstance(call.gamma, Tensor) else call.gamma
        noise = self._noise_levels(call, blurred, gamma, group)
        y, noise_share = self._merge_neighbours(call.given, blurred, noise, group)

        # From here on, the clips and their frames share one batch axis.
        kernel = _flatten_frames(_select(kernels, group), blurred)
        noise = _flatten_frames(noise, blurred)
        gamma = _flatten_frames(gamma, blurred) if isinstance(gamma, Tensor) else gamma
        noise_map = noise.reshape(-1, 1, 1, 1)
        covered = None
        if self._outlier_damping is not None:
            covered = none_if_all_zero(overlay_mask(y, kernel, noise_map))
            y = y if covered is None else fill_holes(y, covered)
        if noise_share is not None:
            noise_map = noise_map * noise_share
            noise = noise * noise_share.mean((1, 2, 3))
        observation = Observation(y, kernel, noise, TransferCurve.for_batch(gamma), None, covered)

        def restore_part(rows: slice, columns: slice) -> Tensor:
            part = self._crop(observation, rows, columns)
            with full_precision(y.device):
                system = FrameSystem(part, self._config["edge_iterations"], call.filters)
            if noise_share is None:
                return self._solve(system, noise_map)
            return self._solve(
                system, noise_map[..., rows.start // CELL :, columns.start // CELL :]
            )

        overlap = _TILE_OVERLAP + 2 * max(kernel.shape[-2:])
        x = process_in_parts(restore_part, y, call.tile, overlap).reshape(blurred.shape)
        if covered is not None:
            x = x.lerp(blurred, covered.unflatten(0, blurred.shape[:2]))
        if (
            self._outlier_damping is not None
            and stated_noise is not None
            and kernel.shape[-2:] == (1, 1)
        ):
            is_clean = _select(stated_noise, group) == 0  # no blur and no noise: nothing to undo
            x = torch.where(is_clean[..., None, None, None], blurred, x)
        return clamp_to_range(x, blurred, call.context.white_level).to(clips.dtype)

    def _noise_levels(self, call: _Call, blurred: Tensor, gamma: Gamma, group: range) -> Tensor:
        """σ of the opponent channels, `(N or 1, len(group) or 1)`."""
        outliers = self._outlier_damping is not None
        if call.given.noise is None:
            kernels = _select(call.given.kernels, group)
            variance = noise_levels(blurred, kernels, gamma, outliers).square()
        else:
            variance = _select(call.given.noise, group).square() + _QUANTISATION_NOISE**2
        # Grey is restored as luma, where the noise of three equal channels adds up.
        noise = (variance * (3 / blurred.shape[2])).clamp(min=_QUANTISATION_NOISE**2).sqrt()
        return call.context.noise_level(noise) if outliers else noise

    def _merge_neighbours(
        self, given: KernelArguments, blurred: Tensor, noise: Tensor, group: range
    ) -> tuple[Tensor, Tensor | None]:
        """The fields of `Merged`, with one batch axis. Without neighbours, the second is None."""
        N, T = given.clips.shape[:2]
        if self.neighbours is None or T == 1:
            return blurred.flatten(0, 1), None
        near = range(max(group.start - self.radius, 0), min(group.stop + self.radius, T))
        merged = self.neighbours(
            given.clips[:, near.start : near.stop].to(blurred.dtype),
            _select(given.kernels, near),
            noise.expand(N, len(group)),
            range(group.start - near.start, group.stop - near.start),
        )
        return merged.frames.flatten(0, 1), merged.noise_share.flatten(0, 1)

    def _crop(self, whole: Observation, rows: slice, columns: slice) -> Observation:
        """That part, with its own masks. A part without outliers is spared their cost."""
        frames = whole.frames[..., rows, columns]
        clipped = None if self._outlier_damping is None else clipped_mask(frames)
        covered = whole.covered
        if covered is not None:
            covered = none_if_all_zero(covered[..., rows, columns])
        return whole._replace(frames=frames, clipped=clipped, covered=covered)

    def _solve(self, system: FrameSystem, noise_map: Tensor) -> Tensor:
        """Run the stages, and return encoded frames. `noise_map` is σ for each cell, or for all."""
        if self.priors:  # for a linear model, this would take several times as long as the rest
            with full_precision(noise_map.device):
                system.inpaint_outliers(self._config["edge_iterations"])
        uncertainty = (
            None if self._outlier_damping is None else self._outlier_damping.uncertainty(system)
        )
        spectrum = None
        for index in range(len(self.stages) - len(self.priors)):
            spectrum = self._linear_stage(index, spectrum, system, uncertainty)
        if self.priors:
            x = self._denoised_stages(spectrum, system, uncertainty, noise_map)
            return system.encode(system.grid.crop(x), _DENOISED_ERROR)
        x = torch.fft.irfft2(spectrum, system.grid.size)
        return system.encode(system.grid.crop(x), _LINEAR_ERROR)

    def _linear_stage(
        self, index: int, spectrum: Tensor | None, system: FrameSystem, uncertainty: Tensor | None
    ) -> Tensor:
        damping = None
        if self._outlier_damping is not None and uncertainty is not None:
            damping = ResidualDamping(uncertainty, self._outlier_damping.stopband(index, system))
        result: Tensor = self.stages[index](spectrum, system, damping)
        return result

    def _denoised_stages(
        self,
        spectrum: Tensor | None,
        system: FrameSystem,
        uncertainty: Tensor | None,
        noise_map: Tensor,
    ) -> Tensor:
        """The last stages, each of which ends in a denoiser. Returns `x` on the padded grid."""
        grid = system.grid
        region = grid.crop(system.padded, _DENOISER_MARGIN, SIZE_MULTIPLE)
        noise = NoiseMaps(system.noise, _at_half_size(noise_map, region), system.noise_gain(region))
        first = len(self.stages) - len(self.priors)
        x = system.padded
        features = modulation = None
        for k, denoiser in enumerate(self.priors):
            if k > 0:
                spectrum = torch.fft.rfft2(x)
            before = grid.crop(x, _DENOISER_MARGIN + BORDER, SIZE_MULTIPLE)
            spectrum = self._linear_stage(first + k, spectrum, system, uncertainty)
            x = torch.fft.irfft2(spectrum, grid.size)
            after = grid.crop(x, _DENOISER_MARGIN + BORDER, SIZE_MULTIPLE)
            if self._outlier_damping is not None and uncertainty is not None:
                near = grid.crop(uncertainty, _DENOISER_MARGIN, SIZE_MULTIPLE)
                modulation = self._outlier_damping.modulation(k, near)
            correction, features = denoiser(after, after - before, noise, features, modulation)
            x = x + F.pad(correction, grid.padding(_DENOISER_MARGIN, SIZE_MULTIPLE))
        return x


class LayerDeblurrer(Deblurrer):
    """Pads the frame for a plain `UnrolledFSD`, so that its edges do not wrap around."""

    _config = {"edge_iterations": 8}  # noqa: RUF012

    def __init__(self, layer: UnrolledFSD) -> None:
        nn.Module.__init__(self)
        self.layer = layer
        self.neighbours = None
        self.caution = None

    def save(self, path: str | os.PathLike[str]) -> None:
        self.layer.save(path)

    def _solve(self, system: FrameSystem, noise_map: Tensor) -> Tensor:
        # Few steps restore only part of the mean brightness, so it goes around them.
        mean = system.y.mean((-2, -1), keepdim=True)
        x = self.layer(system.blur, (system.padded - mean).transpose(-3, -2)).transpose(-3, -2)
        return system.encode(system.grid.crop(x) + mean, _LINEAR_ERROR)


register(Deblurrer)
__getattr__ = old_names(__name__)


def _select(values: Tensor, frames: range) -> Tensor:
    """Those frames of `(N or 1, T or 1, ...)` values."""
    return values if values.shape[1] == 1 else values[:, frames.start : frames.stop]


def _flatten_frames(values: Tensor, video: Tensor) -> Tensor:
    """Merge the clip and frame axes. A value that all share stays single, and is fused once."""
    if values.shape[0] * values.shape[1] > 1:
        values = values.expand(*video.shape[:2], *values.shape[2:])
    return values.flatten(0, 1)


def _at_half_size(cells: Tensor, region: Tensor) -> Tensor:
    """Interpolate a map of the frame's cells over the denoisers' `region`, at half resolution."""
    if cells.shape[-2:] == (1, 1):
        return cells
    padded = F.pad(cells, [_DENOISER_MARGIN // CELL] * 4, mode="replicate")
    return upsample(padded, CELL // 2, region[..., ::2, ::2])
