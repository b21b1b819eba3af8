"""Which frames of a source a job takes: by number, or by time."""

import math
import re

from torch_fsd.media.reading import frame_range
from torch_fsd.media.sources import Source

Time = float | str  # seconds, or text such as "1:30.5"
_TIME = re.compile(r"(?:(?:(\d+):)?(\d+):)?(\d+\.?\d*|\.\d+)", re.ASCII)


def seconds(name: str, time: Time) -> float:
    """`name` is the argument's, for the message."""
    problem = f"{name} must be a time from 0 up, such as 90.5, 1:30.5 or 1:02:03, not {time}"
    if not isinstance(time, str):
        if not 0 <= time < math.inf:
            raise ValueError(problem)
        return float(time)
    if not (match := _TIME.fullmatch(time.strip())):
        raise ValueError(problem)
    parts = [float(part) for part in match.groups() if part is not None]
    if any(part >= 60 for part in parts[1:]):
        raise ValueError(problem)
    return sum(part * 60**power for power, part in enumerate(reversed(parts)))


def timecode(time: float) -> str:
    """Seconds, as the text that `seconds` reads."""
    minutes, milliseconds = divmod(max(round(1000 * time), 0), 60_000)
    hours, minutes = divmod(minutes, 60)
    start = f"{hours}:{minutes:02}" if hours else str(minutes)
    return f"{start}:{milliseconds / 1000:06.3f}"


def checked_times(
    frames: slice | None, start: Time | None, end: Time | None
) -> tuple[float, float | None] | None:
    """In seconds, or None if neither is given."""
    frame_range(frames)
    if start is None and end is None:
        return None
    if frames is not None:
        raise ValueError("give either frames, or start and end")
    first = 0.0 if start is None else seconds("start", start)
    last = None if end is None else seconds("end", end)
    if last is not None and last <= first:
        raise ValueError(f"end, {end}, must come after start, {start or 0}")
    return first, last


def chosen_frames(
    source: Source, frames: slice | None, start: Time | None, end: Time | None, fps: float
) -> tuple[int, int | None]:
    """The first frame's number, and the one after the last. `fps` is the rate of pictures."""
    times = checked_times(frames, start, end)
    if times is None:
        return frame_range(frames)
    between = source.frames_between(*times, fps)
    if between.start >= source.known_length:
        raise ValueError(f"{source.path} ends before {start}")
    if between.start == between.stop:
        raise ValueError(f"{source.path} has no frame from {start or 0} to {end}")
    return frame_range(between)
