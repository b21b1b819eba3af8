"""Make pairs of true and estimated kernels, so that training meets the estimator's own errors.

    python training/estimate_kernels.py data/clips/train data/estimates.npy

Each comes from a mosaic of four training frames, under a random shake and a camera's gamma.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.data.simulate.random_kernels import padded, random_kernel, uniform
from torch_fsd.estimation.kernel.shake import estimate_shake, polish_shake
from torch_fsd.estimation.photometry.outliers import inlier_mask
from torch_fsd.operators.convolution import convolve_valid, psf_to_otf

SIDE = 35
WORST = 0.5  # a larger error is a failure, which no model can make up for


def aligned(true, estimate):
    """`true`, moved to where `estimate` lies: a blind estimate cannot know the position."""
    size = (2 * SIDE,) * 2
    fy, fx = torch.fft.fftfreq(size[0])[:, None], torch.fft.rfftfreq(size[1])
    cross = (
        psf_to_otf(estimate, size)
        * psf_to_otf(true, size).conj()
        * torch.exp(-(fy**2 + fx**2) / 0.03)
    )
    shifts = torch.cartesian_prod(*[torch.arange(-3, 3.01, 0.125)] * 2)
    phases = torch.exp(2j * torch.pi * (shifts[:, :1, None] * fy + shifts[:, 1:, None] * fx))
    twice = torch.where(fx > 0, 2, 1)
    down, across = shifts[(phases * cross * twice).real.sum((1, 2)).argmax()].tolist()
    move = torch.tensor([[[1, 0, -2 * across / SIDE], [0, 1, -2 * down / SIDE]]])
    grid = F.affine_grid(move, [1, 1, SIDE, SIDE], align_corners=False)
    moved = F.grid_sample(true[None, None], grid, "bicubic", align_corners=False)[0, 0].clamp(min=0)
    return moved / moved.sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clips", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--count", type=int, default=120)
    args = parser.parse_args()
    torch.manual_seed(0)
    clips, pairs = sorted(args.clips.iterdir()), []
    while len(pairs) < args.count:
        parts = [fsd.read_video(clips[k], slice(1)) for k in torch.randint(len(clips), (4,))]
        scene = torch.cat([torch.cat(parts[:2], -1), torch.cat(parts[2:], -1)], -2)
        true = padded(random_kernel("shake", 27), SIDE)
        gamma = 2.2 if uniform() < 0.6 else 1.0
        frame = convolve_valid(scene[..., 44:-44, 44:-44] ** gamma, true).clamp(min=0) ** (
            1 / gamma
        )
        frame = (frame + uniform(0.002, 0.012) * torch.randn_like(frame)).clamp(0, 1)
        linear, mask = (frame**gamma).mean(1, keepdim=True), inlier_mask(frame)
        estimate = padded(polish_shake(linear, mask, estimate_shake(linear, mask)), SIDE)
        true = aligned(true, estimate)
        if (estimate - true).norm() < WORST * true.norm():
            pairs.append(torch.stack([true, estimate / estimate.sum()]).numpy())
    np.save(args.output, np.stack(pairs))


if __name__ == "__main__":
    main()
