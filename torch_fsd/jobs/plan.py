"""A plan: the user's settings for some frames of one video, in a TOML file.

A setting that is `"auto"` comes from the analysis, which runs again. So a plan holds no results,
and one that nobody edited changes nothing.
"""

import difflib
import itertools
import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from torch.nn import functional as F

from torch_fsd.estimation.arguments import MAX_FOCUS
from torch_fsd.media.cursor import Cursor
from torch_fsd.media.sources import UNKNOWN_LENGTH, Source
from torch_fsd.media.text import decode

FORMAT_VERSION = 1
_MAX_BYTES = 1 << 26  # a quarter of a million shots
_SIGNED_FRAMES = (0, 30, 100)  # a video may open with black, and a pipe shows only its first 120
_SIGNATURE_SIDE = 3  # cells, of each of which the mean brightness is a byte
_SIGNATURE_TOLERANCE = 4  # grey levels, so that a plan fits a copy in another codec
_BYTES = re.compile("([0-9a-f]{2})+")
_LIMITS = {"shutter": 1, "focus": MAX_FOCUS, "strength": 1}
_HEADER = f"""\
# A plan for torch-fsd. Edit it, and run: torch-fsd deblur IN OUT --plan FILE
#   frames    the first, and the one after the last; a shot may be split, or left out
#   shutter   the exposure as a share of the time between frames, from 0 to 1; or "auto"
#   focus     the radius of defocus in pixels, from 0 to {MAX_FOCUS}; or "auto"
#   strength  how much of the change to apply, from 0 to 1; 0 leaves the shot alone
#   check     false keeps even what the check takes for harm
format_version = {FORMAT_VERSION}
"""


@dataclass(frozen=True)
class Setting:
    """As the header of a plan describes them, with None for `"auto"`."""

    shutter: float | None = None
    focus: float | None = None
    strength: float = 1.0
    check: bool = True

    def line(self, name: str) -> str:
        """That of a plan which gives this value."""
        value = getattr(self, name)
        return f"{name} = " + ('"auto"' if value is None else str(value).lower())


class Entry(NamedTuple):
    frames: range
    setting: Setting


class VideoIdentity(NamedTuple):
    """Enough to tell one video from another. `frames` is its length."""

    width: int
    height: int
    frames: int
    signature: str

    @staticmethod
    def of(source: Source) -> "VideoIdentity":
        cursor = Cursor(source)
        signature = b""
        try:
            for number in _SIGNED_FRAMES:
                if frame := cursor.read(number):
                    cells = F.adaptive_avg_pool2d(frame.pixels, _SIGNATURE_SIDE).mean(0)
                    signature += bytes((255 * cells.clamp(0, 1)).round().int().flatten().tolist())
        finally:
            cursor.close()
        return VideoIdentity(*source.size, source.length, signature.hex())


@dataclass(frozen=True)
class Plan:
    """`entries` are in order, and do not overlap. The default has none, and fits any video."""

    entries: tuple[Entry, ...] = ()
    video: VideoIdentity | None = field(default=None, compare=False)
    text: "_Text | None" = field(default=None, compare=False)

    def pieces(self, frames: range) -> list[Entry]:
        """`frames`, cut wherever the setting changes."""
        own = [one for one in self.entries if one.setting != Setting()]
        own = [
            one for one in own if one.frames.start < frames.stop and one.frames.stop > frames.start
        ]
        ends = {end for one in own for end in (one.frames.start, one.frames.stop) if end in frames}
        pieces = []
        for start, stop in itertools.pairwise(sorted({frames.start, *ends, frames.stop})):
            setting = next((one.setting for one in own if start in one.frames), Setting())
            pieces.append(Entry(range(start, stop), setting))
        return pieces

    def check_video(self, source: Source) -> None:
        if self.video is None or self.text is None:
            return
        own, other = self.video, VideoIdentity.of(source)
        problem = "the plan was made for another video: "
        for key in ("width", "height", "frames"):
            if getattr(other, key) not in (getattr(own, key), UNKNOWN_LENGTH):
                found = f"{source.path} has {key} = {getattr(other, key)}"
                self.text.fail(problem + found, "video", key)
        levels = itertools.zip_longest(*(bytes.fromhex(one.signature) for one in (own, other)))
        if any(None in pair or abs(pair[0] - pair[1]) > _SIGNATURE_TOLERANCE for pair in levels):
            self.text.fail(problem + f"{source.path} shows other pictures", "video", "signature")

    def check_sets_no_blur(self) -> None:
        """For a job that does not judge the blur of each shot."""
        for number, (_, setting) in enumerate(self.entries):
            for key in ("shutter", "focus"):
                if self.text is not None and getattr(setting, key) is not None:
                    problem = f'{key} must be "auto" for a picture, a given kernel or such a model'
                    self.text.fail(problem, number, key)


def plan_text(video: VideoIdentity, shots: Iterable[tuple[Entry, list[str]]]) -> str:
    """Each shot comes with the lines of a comment."""
    lines = [_HEADER, "[video]"]
    lines += [f"{key} = {value!r}".replace("'", '"') for key, value in video._asdict().items()]
    for (frames, setting), comment in shots:
        lines += ["", "[[shot]]", *(f"# {line}" for line in comment)]
        lines.append(f"frames = [{frames.start}, {frames.stop}]")
        lines += [setting.line(one.name) for one in fields(Setting)]
    return "\n".join(lines) + "\n"


def read_plan(path: Path) -> Plan:
    if not path.is_file():
        raise FileNotFoundError(f"the plan {path} is not a file")
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    text = _Text(path, re.split(r"\r\n|\r|\n", decode(data)[0]))
    if len(data) > _MAX_BYTES or any("\0" in line for line in text.lines):
        raise ValueError(f"{path} is not a plan: --save-plan writes one")
    table = text.parsed()
    version = table.get("format_version")
    if type(version) is not int or version < 1:
        text.fail(f"a plan starts with format_version = {FORMAT_VERSION}", None, "format_version")
    if version > FORMAT_VERSION:
        text.fail("this plan is of a later format: upgrade torch-fsd", None, "format_version")
    text.check_keys(table, ["format_version", "video", "shot"], None)
    video = _checked_video(table.get("video"), text)
    shots = table.get("shot", [])
    if not isinstance(shots, list) or not all(isinstance(shot, dict) for shot in shots):
        text.fail("each shot starts with the line [[shot]]", None, "shot")
    entries: list[Entry] = []
    for number, shot in enumerate(shots):
        text.check_keys(shot, ["frames", *(one.name for one in fields(Setting))], number)
        earliest = entries[-1].frames.stop if entries else 0
        frames = _checked_frames(shot.get("frames"), range(earliest, video.frames), text, number)
        entries.append(Entry(frames, _checked_setting(shot, text, number)))
    return Plan(tuple(entries), video, text)


def _checked_video(table: Any, text: "_Text") -> VideoIdentity:
    keep = "keep [video] as --save-plan wrote it"
    if not isinstance(table, dict):
        text.fail(f"the table [video] is missing: {keep}", None, "video")
    text.check_keys(table, list(VideoIdentity._fields), "video")
    for key, kind in VideoIdentity.__annotations__.items():
        value = table.get(key)
        if type(value) is not kind or (kind is str and not _BYTES.fullmatch(str(value))):
            text.fail(f"{key} is missing or damaged: {keep}", "video", key)
    return VideoIdentity(**table)


def _checked_frames(value: Any, free: range, text: "_Text", number: int) -> range:
    if not isinstance(value, list) or [type(end) for end in value] != [int, int]:
        text.fail("frames must be two whole numbers, such as [0, 40]", number, "frames")
    start, stop = value
    if not 0 <= start < stop <= free.stop:
        text.fail(f"frames must rise, and lie from 0 to {free.stop}", number, "frames")
    if start < free.start:
        text.fail(
            f"frames must not start before the last shot's end, {free.start}", number, "frames"
        )
    return range(start, stop)


def _checked_setting(shot: dict[str, Any], text: "_Text", number: int) -> Setting:
    values: dict[str, Any] = {"check": shot.get("check", True)}
    if not isinstance(values["check"], bool):
        text.fail("check must be true or false", number, "check")
    for key, limit in _LIMITS.items():
        value = shot.get(key, "auto")
        if value == "auto":
            continue
        if type(value) not in (int, float) or not 0 <= value <= limit:
            text.fail(f'{key} must be a number from 0 to {limit}, or "auto"', number, key)
        values[key] = float(value)
    return Setting(**values)


_Table = int | str | None  # a shot's number, "video", or None for the top of the file


class _Text(NamedTuple):
    """A plan's file, for messages that name a place in it."""

    path: Path
    lines: list[str]

    def parsed(self) -> dict[str, Any]:
        try:
            return tomllib.loads("\n".join(self.lines))
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).partition(" (at ")
            line = re.match(r"line (\d+)", place)
            advice = 'write numbers as 0.5, and words in plain quotes as "auto"'
            self._fail_at(int(line[1]) - 1 if line else len(self.lines) - 1, f"{cause}: {advice}")

    def check_keys(self, table: dict[str, Any], known: list[str], where: _Table) -> None:
        for key in table.keys() - known:
            close = difflib.get_close_matches(key.lower(), known, 1) or known
            self.fail(f"{key!r} is unknown here: write {' or '.join(close)}", where, key)

    def fail(self, problem: str, where: _Table, key: str) -> NoReturn:
        """At that key; or, if it is missing, at its table's first line."""
        headers = [k for k, line in enumerate(self.lines) if line.lstrip().startswith("[")]
        start, stop = 0, len(self.lines)
        if where is not None:
            name, index = ("shot", where) if isinstance(where, int) else (where, 0)
            start = next(iter([k for k in headers if name in self.lines[k]][index:]), 0)
            stop = next((k for k in headers if k > start), stop)
        pattern = re.compile(rf"""[\s\["']*{re.escape(key)}\b""")
        line = next((k for k in range(start, stop) if pattern.match(self.lines[k])), start)
        self._fail_at(line, problem)

    def _fail_at(self, index: int, problem: str) -> NoReturn:
        shown = self.lines[index].strip()[:60]
        raise ValueError(f"{self.path}, line {index + 1}, {shown!r}: {problem}") from None
