"""Draws the picture of docs/concepts.md: `python docs/images/concepts.py`."""

from pathlib import Path

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

import torch_fsd as fsd

SHAPE = (4, 3, 5)  # n1, n2 and n
PARTS = {
    "a frontal slice\nA[:, :, k]": np.s_[:, :, 0],
    "a lateral slice\nA[:, j, :]": np.s_[:, 2, :],
    "a tube\nA[i, j, :]": np.s_[0, 2, :],
    "a block\nof two frontal slices": np.s_[:, :, 2:4],
}
SLICE_COLOURS = np.array(colormaps["tab10"].colors)
FRAME = (16, 20)


def draw_part(axes, title, part):
    colours = np.full(SHAPE, "#eeeeee")
    colours[part] = "#1f77b4"
    colours = colours[::-1].transpose(1, 2, 0)  # columns across, depth away, and row 0 on top
    axes.voxels(np.ones(colours.shape, bool), facecolors=colours, edgecolor="0.35", shade=False)
    axes.set_box_aspect(colours.shape)
    axes.view_init(elev=22, azim=-58)
    axes.set_axis_off()
    axes.set_title(title, fontsize=10)


def draw_bcirc(axes):
    n = SHAPE[-1]
    numbers = fsd.bcirc(torch.arange(float(n)).reshape(1, 1, n)).long().numpy()
    axes.imshow(SLICE_COLOURS[numbers])
    for (row, column), k in np.ndenumerate(numbers):
        axes.text(column, row, f"$A_{k}$", color="white", ha="center", va="center")
    axes.set_title("bcirc(A), made of\nthe frontal slices", fontsize=10)


def by_slice(weights, slices):
    """An RGB picture, in which each entry of `weights` has the colour of its frontal slice."""
    opacity = (weights / weights.max())[..., None]
    return 1 - opacity * (1 - SLICE_COLOURS[slices])


def draw_blur(kernel_axes, slice_axes, frame_axes):
    kernel = torch.tensor([[1.0, 0, 0], [2, 3, 0], [0, 3, 2], [0, 2, 3], [0, 0, 1]])
    blur = fsd.Blur(kernel / kernel.sum(), FRAME)
    colours = np.array([SHAPE[-1] - 1, 0, 1])  # the column left of the centre is the last slice
    kernel_axes.imshow(by_slice(kernel.numpy(), colours))
    kernel_axes.set_title("a kernel: each column\nis a frontal slice", fontsize=10)
    slice_axes.imshow(by_slice(blur.dense()[..., 0].numpy(), 0))
    slice_axes.set_title("its slice $A_0$, a matrix\nthat blurs down a frame", fontsize=10)

    points = torch.zeros(FRAME[0], 1, FRAME[1])
    points[[4, 11, 7], 0, [4, 9, 15]] = 1
    parts = torch.stack([blur.apply_block(points, range(j, j + 1))[:, 0] for j in blur.support])
    weights, slices = parts.clamp(min=0).max(0)
    frame_axes.imshow(by_slice(weights.numpy(), np.roll(colours, -1)[slices]))
    frame_axes.set_title("A * X for three points:\nslice k shifts by k along the rows", fontsize=10)


def main():
    figure = Figure(figsize=(9, 4.9), layout="constrained")
    for k, (title, part) in enumerate(PARTS.items(), 1):
        draw_part(figure.add_subplot(2, 4, k, projection="3d"), title, part)
    flat = [figure.add_subplot(2, 4, k, xticks=[], yticks=[]) for k in range(5, 9)]
    draw_bcirc(flat[0])
    draw_blur(*flat[1:])
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    main()
