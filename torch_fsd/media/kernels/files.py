"""Kernels from a short description or from a file, as people save them."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_fsd.media.frames import Frame
from torch_fsd.media.kernels.tables import read_table
from torch_fsd.media.still.images import SUFFIXES, read_image, write_image
from torch_fsd.media.still.sources import is_stack
from torch_fsd.operators import kernels
from torch_fsd.operators.kernels import MAX_SIDE

WRITABLE = (".npy", ".txt", ".csv", ".png", ".tif", ".tiff")
_MAX_BYTES = 64 << 20
_FORMS = "gaussian:SIGMA, disk:RADIUS, motion:LENGTH,DEGREES or shake:SIZE,SEED"
_MIN_SUM = 1e-3  # of the taps' magnitudes; with less, normalising would blow them up

# Signs of a kernel that was not prepared.
_MIN_CHECKED_SIDE = 5  # a smaller one has no rim to speak of
_MAX_BACKGROUND = 0.3  # of the peak; a higher rim is the kernel itself, as in a box
_MAX_BACKGROUND_RISE = 1.2  # from the rim to the ring inside it
_MIN_BACKGROUND_SUM = 0.1  # of the kernel's sum
_MIN_GROUND = 0.8  # of the peak, around a kernel that is drawn in black
_MAX_INK = 0.7  # of that ground, at its darkest
_MAX_MIDDLE_SHARE = 0.1  # of the weight, in the middle quarter of the area
_MIN_CORNER_SHARE = 0.7  # and in the corners' quarter


def _shake(size: float, seed: float = 0) -> Tensor:
    if not (float(size).is_integer() and float(seed).is_integer()):
        raise ValueError("size and seed must be whole numbers")
    return kernels.shake(int(size), generator=torch.Generator().manual_seed(int(seed)))


_FAMILIES: dict[str, tuple[Callable[..., Tensor], int]] = {
    "gaussian": (kernels.gaussian, 1),
    "disk": (kernels.disk, 1),
    "motion": (kernels.motion, 2),
    "shake": (_shake, 2),
}


def load_kernel(spec: str | os.PathLike[str]) -> Tensor:
    """A 2-D kernel that sums to 1.

    Args:
        spec: `gaussian:1.6`, `disk:4`, `motion:15,30` (length, degrees), `shake:21,7` (size,
            seed), or a file: `.npy`, an image, or a table of numbers as text.

    Examples:
        >>> fsd.load_kernel("motion:5,0")
        tensor([[0.2000, 0.2000, 0.2000, 0.2000, 0.2000]])
    """
    family, colon, rest = os.fspath(spec).partition(":")
    if colon and family.strip().lower() in _FAMILIES and not os.path.isfile(spec):  # noqa: PTH113
        make, most = _FAMILIES[family.strip().lower()]
        try:
            values = [float(part) for part in rest.split(",")]
        except ValueError:
            values = []
        if not 1 <= len(values) <= most:
            raise ValueError(f"cannot read kernel {spec}: write {_FORMS}, with decimal points")
        try:
            return make(*values)
        except ValueError as error:
            raise ValueError(f"kernel {spec}: {error}") from None
    path = Path(spec)
    if not os.path.isfile(path):  # noqa: PTH113
        raise FileNotFoundError(f"kernel {spec} is neither a file nor one of {_FORMS}")
    try:
        kernel = normalised(_read(path))
    except ValueError as error:
        raise ValueError(f"kernel {path}: {error}") from None
    for warning in kernel_warnings(kernel):
        warnings.warn(f"kernel {path} {warning}", stacklevel=2)
    return kernel


def kernel_warnings(kernel: Tensor) -> list[str]:
    """Signs that a measured kernel was not prepared. It is used as it is all the same."""
    taps = kernel.cpu().numpy()
    found = list[str]()
    if min(taps.shape) < _MIN_CHECKED_SIDE:
        return found
    if (background := _background(taps)) is not None:
        found.append(
            f"seems to have a background of {background / taps.max():.1%} of its peak, which "
            "spoils the result: subtract it, and crop the kernel"
        )
    if _is_inverted(taps):
        found.append(
            "seems to be dark on a bright ground, but bright is taken for weight: invert it"
        )
    elif _has_origin_in_corner(taps):
        found.append(
            "seems to have its origin in a corner, but the centre is taken for it: move it "
            "there, as numpy.fft.fftshift does"
        )
    return found


def _background(taps: np.ndarray) -> float | None:
    """The level of a flat floor, as against the tail of a kernel that was cut short."""
    rim, inner = (
        float(np.median(np.concatenate([part[0], part[-1], part[:, 0], part[:, -1]])))
        for part in (taps, taps[1:-1, 1:-1])
    )
    is_low = abs(rim) < _MAX_BACKGROUND * taps.max()
    is_flat = abs(inner) < _MAX_BACKGROUND_RISE * abs(rim)
    matters = abs(rim) * taps.size > _MIN_BACKGROUND_SUM
    return rim if is_low and is_flat and matters else None


def _is_inverted(taps: np.ndarray) -> bool:
    rim = np.concatenate([taps[0], taps[-1], taps[:, 0], taps[:, -1]])
    corners = taps[:: len(taps) - 1, :: taps.shape[1] - 1]
    ground = min(np.median(rim), corners.min())
    return bool(ground > _MIN_GROUND * taps.max() and taps.min() < _MAX_INK * ground)


def _has_origin_in_corner(taps: np.ndarray) -> bool:
    middle = tuple(slice(side // 4, side - side // 4) for side in taps.shape)
    sizes = np.abs(taps - np.median(taps))
    is_hollow = sizes[middle].sum() < _MAX_MIDDLE_SHARE * sizes.sum()
    return is_hollow and np.fft.fftshift(sizes)[middle].sum() > _MIN_CORNER_SHARE * sizes.sum()


def write_kernel(path: Path, kernel: Tensor) -> None:
    """In the form that the suffix names, one of `WRITABLE`. Pictures have their peak as white."""
    taps = kernel.detach().cpu().float()
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with path.open("wb") as file:
            np.save(file, taps.numpy())
    elif suffix in (".txt", ".csv"):
        np.savetxt(path, taps.numpy(), "%.8e", "," if suffix == ".csv" else " ")
    else:
        write_image(path, Frame(taps[None] / taps.max(), depth=32))


def normalised(values: np.ndarray) -> Tensor:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it holds {values.dtype} values, not real numbers")
    if values.size == 0:
        raise ValueError("it is empty")
    taps = np.atleast_2d(values.squeeze() if values.ndim > 2 else values)
    if taps.ndim != 2:
        raise ValueError(f"it must be 2-D, not of shape {values.shape}")
    if max(taps.shape) > MAX_SIDE:
        raise ValueError(f"its shape {taps.shape} is past the limit of {MAX_SIDE} pixels a side")
    taps = np.array(taps, dtype=np.float64, order="C")
    if not np.isfinite(taps).all():
        raise ValueError("it holds values that are not finite")
    if not taps.any():
        raise ValueError("it is all zero")
    taps /= np.abs(taps).max()
    if taps.sum() <= _MIN_SUM * np.abs(taps).sum():
        raise ValueError("its values sum to zero or less, so it is not a blur")
    return torch.from_numpy(taps / taps.sum()).to(torch.get_default_dtype())


def _read(path: Path) -> np.ndarray:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"the file is past the limit of {_MAX_BYTES >> 20} MB")
    data = path.read_bytes()
    if not data:
        raise ValueError("the file is empty")
    if data.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        try:  # mapping checks the stated shape against the file before any memory is taken
            return np.asarray(np.lib.format.open_memmap(path, mode="r"))
        except Exception:
            raise ValueError(
                "it is not a whole .npy file of numbers (pickles are refused)"
            ) from None
    if path.suffix.lower() in SUFFIXES:
        if is_stack(path):
            raise ValueError("it has several planes, and the command takes only 2-D kernels")
        picture = read_image(path)
        grey = picture.pixels.double().mean(0)
        return (grey if picture.alpha is None else grey * picture.alpha[0]).numpy()
    return read_table(data)
