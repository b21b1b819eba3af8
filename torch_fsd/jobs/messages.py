"""What a job prints: a few lines, and its progress bar."""

import sys
from typing import Any

from tqdm import tqdm

# Seconds between updates of the bar.
_TERMINAL_PAUSE = 0.1
_LOG_PAUSE = 10  # a log file gets a line now and then


def say(line: str, to_stderr: bool = False) -> None:
    """Print above the bar. Letters that the stream's code page lacks are escaped."""
    stream = sys.stderr if to_stderr else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    line = line.encode(encoding, "backslashreplace").decode(encoding)
    if sys.stderr.isatty():
        tqdm.write(line, stream)
    else:  # tqdm would repeat the bar after each line
        print(line, file=stream)
    stream.flush()


def progress_bar(total: int | None, done: int, show: bool) -> Any:
    """`total` is None for a pipe."""
    pause, end = (_TERMINAL_PAUSE, "") if sys.stderr.isatty() else (_LOG_PAUSE, "\n")
    counted = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{remaining} left, {rate_noinv_fmt}]"
    return tqdm(
        total=total,
        initial=done,
        unit=" frames",
        bar_format=("{n_fmt} frames [{rate_noinv_fmt}]" if total is None else counted) + end,
        smoothing=0.05,
        mininterval=pause,
        delay=pause,
        disable=not show,
    )


def finish_bar(bar: Any) -> None:
    """Show it as complete, however short the job was and however its length was misjudged."""
    bar.total = bar.n
    bar.delay = 0
