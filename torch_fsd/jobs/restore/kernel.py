"""The restorer of frames that share one kernel."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd.estimation.kernel.blind import MIN_SIDE, KernelEstimate
from torch_fsd.estimation.kernel.checks import sharp_share
from torch_fsd.estimation.photometry.noise import KERNEL_ERROR_NOISE, estimate_noise
from torch_fsd.estimation.photometry.outliers import inlier_mask, is_drawn
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.pyramids import fill_holes
from torch_fsd.imaging.scaling import reduced
from torch_fsd.jobs.restore.restorer import MARGIN, Restorer, Shared
from torch_fsd.jobs.stream.chunks import Chunk
from torch_fsd.restoration.context import ClipContext, FilterCache
from torch_fsd.restoration.contract import name_of
from torch_fsd.restoration.kernel.boundary import inpaint
from torch_fsd.restoration.kernel.padding import PaddedGrid

# A parametric kernel has few numbers to get wrong, so its errors count for less than a shake's.
_PARAMETRIC_ERROR_NOISE = 0.002
# Well above what the clip as a whole had to meet, so that frames near the limit do not flicker.
_SHARP_FRAME_SHARE = 0.3
_INPAINTING_ITERATIONS = 8  # as for the edges


class KernelRestorer(Restorer):
    """With one kernel for every frame. `frames` are a few of those."""

    def __init__(
        self, model: nn.Module, shared: Shared, estimate: KernelEstimate, frames: Tensor
    ) -> None:
        self.noise = noise = shared.noise
        super().__init__(model, shared)
        self.estimate = estimate
        self.description = estimate.description
        self.gamma = estimate.gamma
        self.kind = estimate.description.partition(" (")[0]
        if estimate.warning:
            self.warning = (
                f"{estimate.warning}. It is left as it is; {estimate.advice}. "
                "A wrong kernel leaves ripples, so preview it with --report"
            )
        elif noise is not None and self.needs.blur != "kernel":
            self.warning = f"{name_of(model)} takes no noise level, so the given one is not used"
        if noise is None:
            self.typical_noise = float(
                self._noise_levels(reduced(frames, estimate.factor)).median()
            )
        else:
            self.typical_noise = noise * self.gain
        if estimate.kernel is not None:
            self.margin = estimate.factor * max(MARGIN, *estimate.kernel.shape)
        self.is_idle = estimate.kernel is None or (noise == 0 and estimate.kernel.numel() == 1)

    def _new_context(self) -> ClipContext:
        frames_share_noise = self.needs.radius == 0  # neighbours give each a level of its own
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
        noise = video.new_full((1,), self.typical_noise)
        unknown = F.pad(unseen, padding, value=1.0)
        linear = linear + inpaint(linear, unknown, kernel[None], noise, _INPAINTING_ITERATIONS)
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
        chunk = chunk.around_wanted(self.needs.radius)
        if self.needs.blur == "operator":
            return self._run_model(chunk, kernel=self.estimate.kernel)
        noise: float | Tensor | None = (
            None if self.noise is None else self.noise * self.gain / factor
        )
        if noise is None and self.estimate.family:
            noise = chunk.video.new_zeros(len(chunk.video))
            noise[chunk.wanted] = self._noise_levels(chunk.video[chunk.wanted])
        return self._run_model(chunk, kernel=self.estimate.kernel, noise=noise)

    def _kernels(self, chunk: Chunk, t: int, factor: int) -> Tensor:
        assert self.estimate.kernel is not None
        return self.estimate.kernel.to(chunk.video.device)
