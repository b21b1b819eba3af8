"""Letterbox and pillarbox bars: flat borders that were added after the blur."""

from torch import Tensor

Box = tuple[slice, slice]
_FLAT = 0.02  # how far compression moves a bar's pixels
_RINGING = 0.2  # and the share of the step at its edge that compression spills into it
_BLOCK = 8  # the reach of that spill
_SHARES = (0.25, 0.7, 0.97)  # of a line: flat among subtitles; not flat in a picture; flat in a bar
_LEAST_PICTURE = 16
_COLUMNS = 192  # looked at in each line


def find_picture(frames: Tensor) -> Box:
    """The rows and columns of `(T, C, H, W)` that lie inside any bars."""
    box = [[0, frames.shape[-2]], [0, frames.shape[-1]]]
    for axis in (0, 1, 0):  # bars at the sides can hide those at the top until they are cut off
        part = frames[..., slice(*box[0]), slice(*box[1])]
        part = part.mT if axis else part
        part = part[..., :: max(1, part.shape[-1] // _COLUMNS)]
        first = _bar(part)
        box[axis] = [box[axis][0] + first, box[axis][1] - _bar(part[..., first:, :].flip(-2))]
    return slice(*box[0]), slice(*box[1])


def has_bars(frame: Tensor, box: Box) -> bool:
    """Whether `(C, H, W)` is flat outside `box`, as a shot that fills the screen is not."""
    rows, columns = box
    sides = [frame[:, : rows.start, columns], frame[:, rows.stop :, columns]]
    sides += [frame[:, rows, : columns.start], frame[:, rows, columns.stop :]]
    for side in sides:
        if min(side.shape[1:]) > 2:  # any thinner may be a line that is half covered
            pixels = side[:, ::3, ::3].flatten(1)
            distance = (pixels - _middle(pixels, 1)[:, None]).abs().amax(0)
            if float((distance < 2 * _FLAT).float().mean()) < 0.5:
                return False
    return True


def _bar(frames: Tensor) -> int:
    """How many rows at the top are a bar."""
    room = frames.shape[-2] - _LEAST_PICTURE
    if room < 2:
        return 0
    colour = _middle(frames[:, :, 0], -1)[..., None, None]
    distance = (frames - colour).abs().amax(1).sort(-1).values.cpu()
    some, most, nearly_all = (
        distance[..., int(share * (distance.shape[-1] - 1))].quantile(0.5, 0) for share in _SHARES
    )
    # Subtitles may sit in the bar, so look on from the last clear line that they could precede.
    clear = ((some[:room] <= _FLAT).cumprod(0) * (nearly_all[:room] <= _FLAT)).nonzero()
    first = int(clear[-1]) if len(clear) else 0
    busy = (most[first:room] > _FLAT).nonzero()
    if len(busy) == 0 or (start := first + int(busy[0])) == 0:
        return 0
    edge = start + int(most[start - 1 : start + _BLOCK].diff().argmax())
    # A bar that was scaled, or whose colour was subsampled, ends in a line that is half of each.
    inner = edge + int(most[edge] < 0.85 * most[edge + 1])
    outer = edge - int(edge == inner and edge > 1)
    level = float(most[inner : inner + 5].max())
    flat = float(nearly_all[max(0, outer - 3) : outer].max()) < _FLAT + _RINGING * level
    # The blurred edge of something in the scene rises over several lines.
    abrupt = float(most[inner] - most[outer - 1]) > 0.75 * level
    return inner if flat and abrupt else 0


def _middle(values: Tensor, axis: int) -> Tensor:
    return values.sort(axis).values.select(axis, values.shape[axis] // 2)
