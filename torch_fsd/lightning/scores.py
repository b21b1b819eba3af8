"""PSNR and SSIM, as papers on deblurring take them."""

import torch
from torch import Tensor
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)

from torch_fsd._tensors import full_precision

METRICS = ("psnr", "ssim", "input_psnr", "input_ssim")
_MAX_PSNR = 100  # for a frame that is exact


def quality(frames: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Mean PSNR and SSIM over `(T, C, H, W)` frames, with a peak of 1."""
    psnr = peak_signal_noise_ratio(frames, truth, data_range=1.0, dim=(1, 2, 3), reduction="none")
    ssim = structural_similarity_index_measure(frames, truth, data_range=1.0)
    assert isinstance(ssim, Tensor)
    return psnr.clamp(max=_MAX_PSNR).mean(), ssim


def as_stored(frames: Tensor, bits: int = 8) -> Tensor:
    """Clipped and rounded, as a file would hold them."""
    white = 2**bits - 1
    rounded: Tensor = (frames.float().clamp(0, 1) * white).round() / white
    return rounded


def metrics(restored: Tensor, sharp: Tensor, blurred: Tensor | None) -> Tensor:
    """The `METRICS` of `(T, C, H, W)` frames; without `blurred`, only the first two."""
    sides = [restored] if blurred is None else [restored, blurred]
    with full_precision(sharp.device):
        return torch.stack([one for side in sides for one in quality(side.float(), sharp.float())])
