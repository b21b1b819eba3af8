"""Kernels from a short description or from a file, as people save them."""

import csv
import os
import re
import unicodedata
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_fsd.media.images import SUFFIXES, Frame, read_image, write_image
from torch_fsd.media.text import decode
from torch_fsd.operators import kernels
from torch_fsd.operators.kernels import MAX_SIDE

WRITABLE = (".npy", ".txt", ".csv", ".png", ".tif", ".tiff")
_MAX_BYTES = 64 << 20
_FORMS = "gaussian:SIGMA, disk:RADIUS, motion:LENGTH,DEGREES or shake:SIZE,SEED"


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
    for doubt in doubts(kernel):
        warnings.warn(f"kernel {path} {doubt}", stacklevel=2)
    return kernel


def doubts(kernel: Tensor) -> list[str]:
    """Signs that a measured kernel was not prepared. It is used as it is all the same."""
    taps, found = kernel.cpu().numpy(), []
    if min(taps.shape) < 5:
        return found
    rim, inner = (
        np.median(np.concatenate([part[0], part[-1], part[:, 0], part[:, -1]]))
        for part in (taps, taps[1:-1, 1:-1])
    )
    # A level floor, and not the tail of a kernel that was cut short.
    if abs(rim) < 0.3 * taps.max() and abs(inner) < 1.2 * abs(rim) and abs(rim) * taps.size > 0.1:
        found.append(
            f"seems to have a background of {rim / taps.max():.1%} of its peak, which spoils the "
            "result: subtract it, and crop the kernel"
        )
    middle = tuple(slice(side // 4, side - side // 4) for side in taps.shape)
    sizes = np.abs(taps - np.median(taps))
    if sizes[middle].sum() < 0.1 * sizes.sum() < np.fft.fftshift(sizes)[middle].sum() / 7:
        found.append(
            "seems to have its origin in a corner, but the centre is taken for it: move it "
            "there, as numpy.fft.fftshift does"
        )
    return found


def write_kernel(path: Path, kernel: Tensor) -> None:
    """In the form that the suffix names, one of `WRITABLE`. Pictures have their peak as white."""
    taps, suffix = kernel.detach().cpu().float(), path.suffix.lower()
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
    if taps.sum() <= 1e-3 * np.abs(taps).sum():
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
        picture = read_image(path)
        grey = picture.pixels.double().mean(0)
        return (grey if picture.alpha is None else grey * picture.alpha[0]).numpy()
    return _parse_table(_decode(data))


def _decode(data: bytes) -> str:
    text, _ = decode(data)
    if "\0" in text:
        raise ValueError("it is not text, .npy or an image")
    return unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: "", 0x200B: ""})


def _parse_table(text: str) -> np.ndarray:
    if error := re.search(r"#(N/A|[A-Z/0]{3,}[!?])", text):  # it would pass for a comment
        number = len(text[: error.end()].splitlines())
        raise ValueError(f"line {number} has the spreadsheet error {error[0]}")
    lines = [
        (number, re.sub(r"[\[\]]|^```.*", "", line.partition("#")[0]).strip(" "))
        for number, line in enumerate(text.splitlines(), 1)
    ]
    lines = [(number, line) for number, line in lines if line.strip(",;\t \"'|")]
    # Titles come first. A row with a typo in it is still mostly numbers, and is not skipped.
    while lines and _is_title(lines[0][1]):
        del lines[0]
    if not lines:
        raise ValueError("it holds no rows of numbers")
    separator = _separator([line for _, line in lines])
    table = [(number, _cells(line, separator)) for number, line in lines]
    while all(cells and not cells[0] for _, cells in table):  # a spreadsheet's empty first column
        table = [(number, cells[1:]) for number, cells in table]
    if separator == ",":
        _check_commas(table)
    _check_thousands(table)
    rows = []
    for number, cells in table:
        values = [_number(cell) for cell in cells]
        if None in values:
            raise ValueError(f"line {number} has {cells[values.index(None)]!r}, which is no number")
        if len(cells) != len(table[0][1]):
            raise ValueError(
                f"line {number} has {len(cells)} values but line {table[0][0]} has "
                f"{len(table[0][1])}"
            )
        rows.append(values)
    if len(rows) > 1 and len(rows[0]) > 2 and rows[0] == list(range(len(rows[0]))):
        raise ValueError(f"line {table[0][0]} looks like column numbers: save it without a header")
    return np.array(rows, dtype=np.float64)


def _check_commas(table: list[tuple[int, list[str]]]) -> None:
    """Refuse commas that may be decimal: `0,25` alone on every line, or a cell such as `05`."""
    column = all(len(cells) == 2 and cells[0] == "0" and cells[1].isdigit() for _, cells in table)
    for number, cells in table:
        if column or any(re.fullmatch(r"0\d+", cell) for cell in cells):
            raise ValueError(
                f"line {number} is ambiguous, since its commas may be decimal: use decimal "
                "points, or semicolons between the values"
            )


def _check_thousands(table: list[tuple[int, list[str]]]) -> None:
    """Refuse `1,250` or `1.250` among whole numbers, where the mark may group thousands."""
    cells = [(number, cell) for number, cells in table for cell in cells]
    whole = [int(cell) for _, cell in cells if re.fullmatch(r"[-+]?\d+", cell, re.ASCII)]
    marked = [(number, cell) for number, cell in cells if re.search(r"[.,]", cell)]
    for mark, least in ((",", 1), (".", 20)):  # a point is seldom anything but decimal
        own = [(number, cell) for number, cell in marked if mark in cell]
        grouped = all(re.fullmatch(rf"-?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", cell) for _, cell in own)
        if own and grouped and (len(own) < len(marked) or max(whole, default=0) >= least):
            raise ValueError(
                f"line {own[0][0]} has {own[0][1]}, which is ambiguous, since the mark may be "
                "decimal or group thousands: save the table without thousands separators"
            )


def _is_title(line: str) -> bool:
    words = [word.strip("\"'") for word in re.split(r"[\s,;|]+", line.strip()) if word]
    numbers = sum(_number(word) is not None for word in words)
    starts_as_number = bool(re.match(r"[-+.]?\d[\d.]*$", words[0]))
    return 2 * numbers <= len(words) and not (starts_as_number and 2 * numbers == len(words))


def _separator(lines: list[str]) -> str | None:
    """The mark between values, or None for white space. Other commas are decimal."""
    body = [line.strip().rstrip(";") for line in lines]
    for mark in ";|\t":
        if any(mark in line for line in body) and not any(", " in line for line in body):
            return mark
    if any(re.search(r"\d\"? +\"?[-+.\d]", line) for line in body):
        return None
    return ","


def _cells(line: str, separator: str | None) -> list[str]:
    line = line.rstrip().rstrip(";")
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator))
    cells = [cell.strip().strip("\"'").rstrip(",") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return None
