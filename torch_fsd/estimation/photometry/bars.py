"""Letterbox and pillarbox bars.

The model of a bar is a run of lines of one colour, perhaps with subtitles in it, that ends in a
step. It was added after the blur, so the step is sharp: that tells it from a flat sky.
"""

from typing import NamedTuple

from torch import Tensor

# Distances from the bar's colour, with white as 1.
_FLAT = 0.02  # how far compression moves a bar's pixels
_RINGING = 0.2  # the share of the step at a bar's end that compression spills into the bar
# Quantiles of that distance along a line.
_QUANTILE_BESIDE_TEXT = 0.25  # flat even in a line with subtitles
_QUANTILE_PICTURE = 0.7  # not flat in a line of the picture
_QUANTILE_CLEAR = 0.97  # flat in a line without subtitles
# Shares of the step.
_PARTIAL_LINE = 0.85  # a line under this is part bar and part picture
_ABRUPT = 0.75  # a bar's end rises by this within two lines, and a blurred edge does not
# Lengths in lines or pixels.
_CODEC_BLOCK = 8  # how far the ringing extends
_MIN_PICTURE = 16
_LINES_BEFORE = 3  # must be flat, before the step
_LINES_AFTER = 5  # give the step's height
_SAMPLES_PER_LINE = 192


class Box(NamedTuple):
    """A rectangle of a frame. `frames[(..., *box)]` crops to it."""

    rows: slice
    columns: slice


def find_picture(frames: Tensor) -> Box:
    """The part of `(T, C, H, W)` frames that lies inside any bars."""
    H, W = frames.shape[-2:]
    rows = _trim(frames, slice(0, H))
    columns = _trim(frames[..., rows, :].mT, slice(0, W))
    # Bars at the sides can hide those at the top until they are cut off.
    return Box(_trim(frames[..., columns], rows), columns)


def has_bars(frame: Tensor, box: Box) -> bool:
    """Whether most of each side of `(C, H, W)` outside `box` is flat."""
    rows, columns = box
    sides = [
        frame[:, : rows.start, columns],
        frame[:, rows.stop :, columns],
        frame[:, rows, : columns.start],
        frame[:, rows, columns.stop :],
    ]
    for side in sides:
        if min(side.shape[1:]) > 2:  # any thinner may be a line that is half covered
            pixels = side[:, ::3, ::3].flatten(1)
            distance = (pixels - _median(pixels, 1)[:, None]).abs().amax(0)
            if float((distance < 2 * _FLAT).float().mean()) < 0.5:
                return False
    return True


def _trim(frames: Tensor, rows: slice) -> slice:
    """`rows`, without the bars at its top and bottom."""
    lines = frames[..., rows, :: max(1, frames.shape[-1] // _SAMPLES_PER_LINE)]
    top = _top_bar_height(lines)
    bottom = _top_bar_height(lines[..., top:, :].flip(-2))
    return slice(rows.start + top, rows.stop - bottom)


def _top_bar_height(frames: Tensor) -> int:
    limit = frames.shape[-2] - _MIN_PICTURE
    if limit < 2:
        return 0
    colour = _median(frames[:, :, 0], -1)[..., None, None]
    is_flat = (frames[:, :, :1] - colour).abs().amax(1) <= _FLAT
    if float(is_flat.float().mean(-1).amax()) < _QUANTILE_BESIDE_TEXT:
        return 0  # the first line is no bar's, which spares sorting the others
    distances = (frames - colour).abs().amax(1).sort(-1).values.cpu()

    def profile(quantile: float) -> Tensor:
        """That quantile of each line's distance, as its median over the frames: `(H,)`."""
        return distances[..., int(quantile * (distances.shape[-1] - 1))].quantile(0.5, 0)

    typical = profile(_QUANTILE_PICTURE)
    largest = profile(_QUANTILE_CLEAR)
    # Subtitles may sit in the bar, so look on from the last clear line that they could precede.
    may_be_bar = (profile(_QUANTILE_BESIDE_TEXT)[:limit] <= _FLAT).cumprod(0)
    clear_lines = (may_be_bar * (largest[:limit] <= _FLAT)).nonzero()
    last_clear = int(clear_lines[-1]) if len(clear_lines) else 0
    busy_lines = (typical[last_clear:limit] > _FLAT).nonzero()
    if len(busy_lines) == 0:
        return 0
    first_busy = last_clear + int(busy_lines[0])
    return _step_near(first_busy, typical, largest) if first_busy else 0


def _step_near(line: int, typical: Tensor, largest: Tensor) -> int:
    """The first line of the picture, if the profiles step up sharply near `line`; else 0."""
    edge = line + int(typical[line - 1 : line + _CODEC_BLOCK].diff().argmax())
    # A bar that was scaled, or whose colour was subsampled, ends in a line that is half of each.
    picture_start = edge + int(typical[edge] < _PARTIAL_LINE * typical[edge + 1])
    bar_stop = edge - int(edge == picture_start and edge > 1)
    height = float(typical[picture_start : picture_start + _LINES_AFTER].max())
    ripple = float(largest[max(0, bar_stop - _LINES_BEFORE) : bar_stop].max())
    is_flat = ripple < _FLAT + _RINGING * height
    is_abrupt = float(typical[picture_start] - typical[bar_stop - 1]) > _ABRUPT * height
    return picture_start if is_flat and is_abrupt else 0


def _median(values: Tensor, axis: int) -> Tensor:
    """By sorting, since CUDA has no deterministic median along an axis."""
    return values.sort(axis).values.select(axis, values.shape[axis] // 2)
