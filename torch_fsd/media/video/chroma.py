"""Where a video's chroma samples lie among its pixels, and resampling that keeps them there."""

import contextlib
import io
from typing import Any, NamedTuple

import av
from torch import Tensor
from torch.nn import functional as F

_Taps = dict[int, float]  # a weight for each offset


class Siting(NamedTuple):
    """For each axis: whether a sample lies on the first of its pixels, and not midway."""

    top: bool
    left: bool

    @property
    def name(self) -> str:
        """FFmpeg's."""
        return ("top" * self.top + "left" * self.left) or "center"


LEFT = Siting(top=False, left=True)  # as in nearly all video
CENTRE = Siting(top=False, left=False)  # as in JPEG

# Keys's cubic, as torch has it: a quarter of a sample further on, and half of one.
_QUARTER = {-1: -0.10546875, 0: 0.87890625, 1: 0.26171875, 2: -0.03515625}
_HALF = {-1: -0.09375, 0: 0.59375, 1: 0.59375, 2: -0.09375}
# By whether the samples are co-sited: the taps for the even and the odd pixels, and those that
# halve again. The latter are about as sharp as each other.
_DOUBLING: dict[bool, tuple[_Taps, _Taps]] = {
    False: ({-offset: weight for offset, weight in _QUARTER.items()}, _QUARTER),
    True: ({0: 1.0}, _HALF),
}
_HALVING: dict[bool, _Taps] = {
    False: {0: 0.5, 1: 0.5},
    True: {-2: -1 / 16, -1: 4 / 16, 0: 10 / 16, 1: 4 / 16, 2: -1 / 16},
}
_REACH = 2
# Matroska's elements ChromaSitingVert and ChromaSitingHorz, and their values.
_VERTICAL, _HORIZONTAL = b"\x55\xb8\x81", b"\x55\xb7\x81"
_CO_SITED, _MIDWAY = b"\x01", b"\x02"


def siting_of(stream: Any) -> Siting:
    """PyAV does not tell it, but writes it into the header of a Matroska copy."""
    file = io.BytesIO()
    with contextlib.suppress(ValueError, av.FFmpegError), av.open(file, "w", "matroska") as copy:
        context = copy.add_stream_from_template(stream, opaque=True).codec_context
        if context.name == "rawvideo":
            context.codec_tag = "I420"  # the muxer wants one, and any will do
        copy.start_encoding()
    header = file.getvalue()
    return Siting(top=_VERTICAL + _CO_SITED in header, left=_HORIZONTAL + _MIDWAY not in header)


def enlarged(chroma: Tensor, factors: tuple[int, int], siting: Siting) -> Tensor:
    """`(C, h, w)` planes, by bicubic interpolation. The factors are powers of two."""
    for axis in (2, 1):
        for _ in range(factors[axis - 1].bit_length() - 1):
            padded = _padded(chroma, axis)
            # Two copies interleave columns five times as quickly as `stack`.
            pairs = chroma.new_empty(*chroma.shape[: axis + 1], 2, *chroma.shape[axis + 1 :])
            for place, taps in zip(
                pairs.unbind(axis + 1), _DOUBLING[siting[axis - 1]], strict=True
            ):
                place.copy_(_filtered(padded, axis, taps, step=1))
            chroma = pairs.flatten(axis, axis + 1)
    return chroma


def subsampled(chroma: Tensor, factors: tuple[int, int], siting: Siting) -> Tensor:
    """The reverse of `enlarged`."""
    for axis in (1, 2):
        for _ in range(factors[axis - 1].bit_length() - 1):
            chroma = _filtered(_padded(chroma, axis), axis, _HALVING[siting[axis - 1]], step=2)
    return chroma


def _padded(planes: Tensor, axis: int) -> Tensor:
    sides = (_REACH, _REACH)
    return F.pad(planes, (*sides, 0, 0) if axis == 2 else (0, 0, *sides), mode="replicate")


def _filtered(padded: Tensor, axis: int, taps: _Taps, step: int) -> Tensor:
    """At every so many samples. Sums of views are far quicker on a CPU than a convolution."""
    length = padded.shape[axis] - 2 * _REACH
    total = None
    for offset, weight in taps.items():
        view = padded.narrow(axis, _REACH + offset, length)
        view = view[:, ::step] if axis == 1 else view[:, :, ::step]
        total = view * weight if total is None else total.add_(view, alpha=weight)
    assert total is not None
    return total
