"""A model and an estimated blur, applied to each chunk of the frames that have that blur."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fsd._compat.subclasses import accepted
from torch_fsd.estimation.kernel.blind import MIN_SIDE, KernelEstimate
from torch_fsd.estimation.kernel.checks import sharp_share
from torch_fsd.estimation.photometry.bars import Box, has_bars
from torch_fsd.estimation.photometry.noise import KERNEL_ERROR_NOISE, estimate_noise
from torch_fsd.estimation.photometry.outliers import inlier_mask, is_drawn
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.pyramids import fill_holes
from torch_fsd.imaging.scaling import enlarged, reduced
from torch_fsd.jobs.analysis import ClipAnalysis
from torch_fsd.jobs.drawing import draw_kernels
from torch_fsd.jobs.streaming import Chunk
from torch_fsd.jobs.verdicts import HandheldEstimate
from torch_fsd.operators.convolution import psf_to_otf
from torch_fsd.restoration.batching import clamp_to_range
from torch_fsd.restoration.boundary import inpaint
from torch_fsd.restoration.context import ClipContext, FilterCache, FrameCache
from torch_fsd.restoration.deblurrer import Deblurrer
from torch_fsd.restoration.handheld import HandheldDeblurrer
from torch_fsd.restoration.padding import PaddedGrid

# A parametric kernel has few numbers to get wrong, so its errors count for less than a shake's.
_PARAMETRIC_ERROR_NOISE = 0.002
# Well above what the clip as a whole had to meet, so that frames near the limit do not flicker.
_SHARP_FRAME_SHARE = 0.3
_INPAINTING_ITERATIONS = 8  # as for the edges
_WHOLE_FRAME = Box(slice(None), slice(None))


class Restorer(ABC):
    """Restores the frames that a `Chunk` wants, inside any bars.

    A large blur is removed from reduced frames. What that changed is enlarged and added to the
    frames as they came, so that they keep all their detail.

    Attributes:
        radius: The neighbours that it needs on each side.
        is_idle: Whether there is no blur to remove, so that every frame passes through.
        kind: Of its blur, in a word or two.
        warning: For the user, if any.
    """

    model: Deblurrer | HandheldDeblurrer
    description: str
    kind: str
    warning: str | None = None
    gamma: float | str
    typical_noise: float  # after the gain
    is_idle: bool

    def __init__(self, analysis: ClipAnalysis) -> None:
        self.picture = analysis.picture
        self.has_bars = analysis.has_bars
        self.analysis = analysis
        self.gain = analysis.gain
        self.device: torch.device | None = None  # of the last chunk, and so of the model
        self.context = self._new_context()

    @property
    def radius(self) -> int:
        return 0 if self.is_idle else self.model.radius

    def __call__(self, chunk: Chunk) -> tuple[Tensor, int]:
        """The frames, and how many of them passed through because they were sharp."""
        return self._apply(lambda part: self._at_scales(self._restore, part), chunk)

    def draw(self, chunk: Chunk) -> Tensor:
        """The wanted frames as they are, with their kernels drawn over them."""

        def draw_part(part: Chunk, factor: int) -> Tensor:
            numbers = range(len(part.video))[part.wanted]
            return torch.stack(
                [draw_kernels(part.video[t], self._kernels(part, t, factor)) for t in numbers]
            )

        return self._apply(lambda part: self._at_scales(draw_part, part), chunk)[0]

    def summary(self) -> str:
        gamma = self.gamma if isinstance(self.gamma, str) else f"{self.gamma:g}"
        text = f"{self.description}, gamma {gamma}, noise {self.typical_noise / self.gain:.2g}"
        if self.has_bars:
            rows, columns = self.picture
            text += f", bars around {columns.stop - columns.start} x {rows.stop - rows.start} px"
        return f"{text}; left as it is" if self.is_idle else text

    @abstractmethod
    def _new_context(self) -> ClipContext: ...

    @abstractmethod
    def _factor(self, number: int) -> int:
        """By how much that frame of the clip is reduced."""

    @abstractmethod
    def _restore(self, chunk: Chunk, factor: int) -> Tensor:
        """`chunk` has been reduced by `factor`."""

    @abstractmethod
    def _kernels(self, chunk: Chunk, t: int, factor: int) -> Tensor: ...

    def _at_scales(self, process: Callable[[Chunk, int], Tensor], chunk: Chunk) -> Tensor:
        """`x + enlarged(process(reduced(x)) - reduced(x))`, in runs of frames of one factor."""
        results = []
        places = range(len(chunk.video))[chunk.wanted]
        for factor, group in itertools.groupby(places, lambda t: self._factor(chunk.first + t)):
            run = list(group)
            wanted = slice(run[0], run[-1] + 1)
            if factor == 1:
                results.append(process(chunk._replace(wanted=wanted), factor))
                continue
            small = torch.stack([reduced(frame, factor) for frame in chunk.video])
            change = process(chunk._replace(video=small, wanted=wanted), factor) - small[wanted]
            blurred = chunk.video[wanted]
            restored = blurred + enlarged(change, factor, blurred)
            results.append(clamp_to_range(restored, blurred, self.context.white_level))
        return results[0] if len(results) == 1 else torch.cat(results)

    def _is_sharp(self, picture: Tensor) -> bool:
        """Whether this `(C, H, W)` frame lacks the clip's blur."""
        return False

    def _move_to(self, device: torch.device) -> None:
        self.model.to(device)
        self.context = self._new_context()

    def _with_holes_filled(self, video: Tensor, unseen: Tensor) -> Tensor:
        return fill_holes(video, unseen)

    def _model_options(self, chunk: Chunk, context: ClipContext) -> dict[str, Any]:
        options = {"gamma": self.gamma, "frames": chunk.wanted}
        options |= accepted(self.model.forward, context=context)
        return options if chunk.tile is None else options | {"tile": chunk.tile}

    def _apply(self, process: Callable[[Chunk], Tensor], chunk: Chunk) -> tuple[Tensor, int]:
        """`process`, after the gain and inside the bars; and how many frames were sharp."""
        given = chunk.video[chunk.wanted]
        if self.is_idle:
            return given, 0
        self._prepare_for(chunk.video)
        video = chunk.video if self.gain == 1 else chunk.video * self.gain
        if chunk.unseen is not None:
            video = self._with_holes_filled(video, chunk.unseen)
        chunk = chunk._replace(video=video)
        boxes = [self._box_to_restore(frame) for frame in video[chunk.wanted]]
        if self.has_bars or None in boxes:
            result = _process_boxes(process, chunk, boxes)
        else:
            result = process(chunk)
        result = result if self.gain == 1 else result / self.gain
        if chunk.unseen is not None:
            result = result.lerp(given, chunk.unseen[chunk.wanted])
        return result, boxes.count(None)

    def _prepare_for(self, video: Tensor) -> None:
        if video.device != self.device:
            self._move_to(video.device)
            self.device = video.device
        self.gain = self.analysis.gain_for(video)
        self.context = replace(self.context, white_level=self.analysis.white_level(self.gain))

    def _box_to_restore(self, frame: Tensor) -> Box | None:
        """A shot may fill the screen in a clip that has bars elsewhere."""
        box = _WHOLE_FRAME if self.has_bars and not has_bars(frame, self.picture) else self.picture
        return None if self._is_sharp(frame[(..., *box)]) else box


def _process_boxes(
    process: Callable[[Chunk], Tensor], chunk: Chunk, boxes: list[Box | None]
) -> Tensor:
    """Process each run of wanted frames that share a box. All other pixels pass through."""
    result = chunk.video[chunk.wanted].clone()
    first = chunk.wanted.start
    start = 0
    for box, run in itertools.groupby(boxes):
        stop = start + len(list(run))
        if box is not None:
            wanted = slice(first + start, first + stop)
            part = chunk._replace(video=chunk.video[(..., *box)], wanted=wanted)
            result[(slice(start, stop), ..., *box)] = process(part)
        start = stop
    return result


class KernelRestorer(Restorer):
    """With one kernel for every frame. `frames` are a few of those, and `noise` is the user's."""

    model: Deblurrer

    def __init__(
        self,
        analysis: ClipAnalysis,
        model: Deblurrer,
        estimate: KernelEstimate,
        frames: Tensor,
        noise: float | None,
    ) -> None:
        self.model = model
        self.estimate = estimate
        self.description = estimate.description
        self.gamma = estimate.gamma
        self.kind = estimate.description.partition(" (")[0]
        if estimate.warning:
            self.warning = f"{estimate.warning}. It is left as it is; {estimate.advice}"
        self.noise = noise
        if noise is None:
            self.typical_noise = float(
                self._noise_levels(reduced(frames, estimate.factor)).median()
            )
        else:
            self.typical_noise = noise * analysis.gain
        self.is_idle = estimate.kernel is None or (noise == 0 and estimate.kernel.numel() == 1)
        super().__init__(analysis)

    def _new_context(self) -> ClipContext:
        frames_share_noise = self.model.radius == 0  # neighbours give each a level of its own
        return ClipContext(
            round_noise=frames_share_noise and self.noise is None,
            filter_cache=FilterCache(per_noise_level=frames_share_noise),
        )

    def _move_to(self, device: torch.device) -> None:
        super()._move_to(device)
        self.estimate = self.estimate.to(device)

    def _with_holes_filled(self, video: Tensor, unseen: Tensor) -> Tensor:
        """With values that this kernel could have left, as beyond the frame's edges."""
        filled = fill_holes(video, unseen)
        kernel = self.estimate.full_size_kernel
        assert kernel is not None
        curve = TransferCurve(self.gamma)
        padding = PaddedGrid(video, kernel).padding()
        linear = F.pad(curve.to_linear(filled), padding, mode="replicate")
        otf = psf_to_otf(kernel, (linear.shape[-2], linear.shape[-1]))
        noise = video.new_full((1,), self.typical_noise)
        unknown = F.pad(unseen, padding, value=1.0)
        linear = linear + inpaint(linear, unknown, otf, noise, _INPAINTING_ITERATIONS)
        inside = F.pad(linear, [-side for side in padding]).clamp(min=0)
        return filled.lerp(curve.to_encoded(inside), unseen)

    def _is_sharp(self, picture: Tensor) -> bool:
        """Only an estimated kernel is doubted: the user's applies to every frame."""
        kernel = self.estimate.kernel
        is_doubted = self.estimate.family and self.estimate.is_checked
        if kernel is None or not is_doubted or min(picture.shape[1:]) < MIN_SIDE:
            return False
        picture = reduced(picture, self.estimate.factor)
        mask = inlier_mask(picture[None])[0]
        share = sharp_share(picture, mask, kernel.to(picture.device), TransferCurve(self.gamma))
        return share > _SHARP_FRAME_SHARE or is_drawn(picture[None])

    def _noise_levels(self, frames: Tensor) -> Tensor:
        """`(T,)`, with the errors of an estimated kernel counted in."""
        kernel = self.estimate.kernel
        if kernel is None:
            return estimate_noise(frames, frames.new_ones(1, 1))
        levels = estimate_noise(frames, kernel.to(frames.device), gamma=self.gamma)
        errors = {None: 0.0, "shake": KERNEL_ERROR_NOISE}
        error = errors.get(self.estimate.family, _PARAMETRIC_ERROR_NOISE)
        return (levels.square() + error**2).sqrt()

    def _factor(self, number: int) -> int:
        return self.estimate.factor

    def _restore(self, chunk: Chunk, factor: int) -> Tensor:
        noise: float | Tensor | None = (
            None if self.noise is None else self.noise * self.gain / factor
        )
        if noise is None and self.estimate.family:
            noise = chunk.video.new_zeros(len(chunk.video))
            noise[chunk.wanted] = self._noise_levels(chunk.video[chunk.wanted])
        options = self._model_options(chunk, self.context)
        restored: Tensor = self.model(chunk.video, self.estimate.kernel, noise, **options)
        if not restored.sum().isfinite():
            raise ValueError(
                "the model diverges on this kernel: its steps were learned for another"
            )
        return restored

    def _kernels(self, chunk: Chunk, t: int, factor: int) -> Tensor:
        assert self.estimate.kernel is not None
        return self.estimate.kernel.to(chunk.video.device)


class MotionRestorer(Restorer):
    """With the blur of each frame's own motion and focus. The arguments are as above."""

    model: HandheldDeblurrer

    def __init__(
        self,
        analysis: ClipAnalysis,
        model: HandheldDeblurrer,
        estimate: HandheldEstimate,
        frames: Tensor,
        noise: float | None,
    ) -> None:
        self.model = model
        self.estimate = estimate
        self.shutter = estimate.exposure.shutter
        self.gamma = estimate.exposure.gamma
        self.has_defocus = bool(estimate.focus.any())
        blurs = _described(estimate)
        self.kind = " and ".join(blurs)
        self.description = " and ".join(f"{kind} ({detail})" for kind, detail in blurs.items())
        if noise is not None:
            self.warning = (
                "the hand-held model judges the noise itself, so the given level is not used"
            )
        self.typical_noise = float(estimate_noise(frames, frames.new_ones(1, 1)).median())
        self.is_idle = self.shutter == 0 and not self.has_defocus
        super().__init__(analysis)

    def _new_context(self) -> ClipContext:
        return ClipContext(frame_cache=FrameCache())

    def _factor(self, number: int) -> int:
        return self.estimate.factors[number - self.estimate.frames.start]

    def _context_at(self, chunk: Chunk) -> ClipContext:
        assert self.context.frame_cache is not None
        self.context.frame_cache.forget_before(chunk.first)
        return replace(self.context, first_frame=chunk.first)

    def _blur_options(
        self, method: Callable[..., Any], chunk: Chunk, factor: int
    ) -> dict[str, Any]:
        options: dict[str, Any] = {"times": chunk.times}
        if not self.has_defocus:
            return options
        start = chunk.first - self.estimate.frames.start
        focus = self.estimate.focus[start : start + len(chunk.video)] / factor
        return options | accepted(method, focus=focus.to(chunk.video.device))

    def _restore(self, chunk: Chunk, factor: int) -> Tensor:
        options = self._model_options(chunk, self._context_at(chunk))
        options |= self._blur_options(self.model.forward, chunk, factor)
        restored: Tensor = self.model(chunk.video, self.shutter, **options)
        if not restored.sum().isfinite():
            raise ValueError("the hand-held model gave values that are not finite")
        return restored

    def _kernels(self, chunk: Chunk, t: int, factor: int) -> Tensor:
        options = accepted(self.model.kernels, context=self._context_at(chunk))
        options |= self._blur_options(self.model.kernels, chunk, factor)
        return self.model.kernels(chunk.video, t, self.shutter, gamma=self.gamma, **options)


def _described(estimate: HandheldEstimate) -> dict[str, str]:
    """Each kind of blur that it has, and its size."""
    exposure = estimate.exposure
    least, greatest = (float(radius) for radius in estimate.focus.aminmax())
    blurs = {}
    if exposure.shutter or not greatest:
        blurs["motion blur"] = (
            f"shutter {exposure.shutter:g}, streaks of about {exposure.streak:.0f} px"
        )
    if greatest:
        blurs["defocus"] = f"a radius of {least:.1f} to {greatest:.1f} px"
    return blurs
