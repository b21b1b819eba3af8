"""Judging a dataset by its pixels, where its names could mislead."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from torch import Tensor
from torch.nn import functional as F

from torch_fsd.estimation.sampling import evenly_spaced
from torch_fsd.media.reading import open_source
from torch_fsd.media.still.images import list_frames, read_image

# So that a dataset of any size is judged in seconds.
_MAX_GROUPS = 8  # for each level of folders
_MAX_CLIPS = 64  # in a group
_MAX_PAIRS = 6

_THUMBNAIL_SIDE = 12  # so small that a blur hardly shows
_DETAIL_SIDE = 256  # pixels at most; a blur still shows, and most of the noise is averaged away
_FLAT = 1e-3  # a standard deviation
_SAME_SCENE = 0.9  # the correlation of two thumbnails
# Ratios of the mean squared difference between neighbouring pixels.
_OTHER_DETAIL = 1.15  # two takes from one still camera differ by less
_SWAPPED_DETAIL = 1.5  # noise and blocks in a blurred frame add less
Item = TypeVar("Item")


class _Look(NamedTuple):
    """Of a clip's first frame."""

    thumbnail: Tensor  # of mean 0 and norm 1, or all 0 if the frame is flat
    luma: Tensor  # (1, 1, h, w)
    pixels: int  # in the whole frame


class Twins(NamedTuple):
    """Two clips that show the same, and the first names in which their paths differ."""

    sharper: Path
    softer: Path
    names: tuple[str, str]


def find_twins(clips: Sequence[Path]) -> Twins | None:
    """Two that lie side by side and show one scene, with different detail or at different sizes."""
    look = functools.cache(_look)
    for level, group in _siblings(clips):
        for first, second in itertools.combinations(group, 2):
            one, other = look(first), look(second)
            if float(one.thumbnail @ other.thumbnail) < _SAME_SCENE:
                continue
            ratio = _detail_ratio(one, other)
            if not 1 / _OTHER_DETAIL < ratio < _OTHER_DETAIL:
                sharper, softer = (first, second) if ratio >= 1 else (second, first)
                return Twins(sharper, softer, (sharper.parts[level], softer.parts[level]))
    return None


def are_swapped(pairs: Sequence[tuple[Path, Path]]) -> bool:
    """Whether the first of each pair, which should be sharp, is plainly the more blurred."""
    looks = [(_look(sharp), _look(blurred)) for sharp, blurred in _some(pairs, _MAX_PAIRS)]
    return bool(looks) and all(
        float(sharp.thumbnail @ blurred.thumbnail) > _SAME_SCENE
        and _detail_ratio(blurred, sharp) > _SWAPPED_DETAIL
        for sharp, blurred in looks
    )


def _siblings(clips: Sequence[Path]) -> Iterator[tuple[int, list[Path]]]:
    """Groups whose paths differ in just one name, and that name's place."""
    for level in range(max(len(clip.parts) for clip in clips)):
        groups = defaultdict(list)
        for clip in clips:
            if level < len(clip.parts):
                groups[clip.parts[:level], clip.parts[level + 1 :]].append(clip)
        for group in _some([one for one in groups.values() if len(one) > 1], _MAX_GROUPS):
            yield level, group[:_MAX_CLIPS]


def _some(items: Sequence[Item], count: int) -> list[Item]:
    return [items[k] for k in evenly_spaced(len(items), min(count, len(items)))]


def _look(clip: Path) -> _Look:
    frame = read_image(list_frames(clip)[0]) if clip.is_dir() else open_source(clip).sample([0])[0]
    luma = frame.pixels.mean(0)[None, None]
    thumbnail = F.adaptive_avg_pool2d(luma, _THUMBNAIL_SIDE).flatten()
    is_flat = thumbnail.std() < _FLAT
    thumbnail = F.normalize(thumbnail - thumbnail.mean(), dim=0) * ~is_flat
    factor = -(-min(luma.shape[-2:]) // _DETAIL_SIDE)
    return _Look(thumbnail, F.avg_pool2d(luma, factor), luma.numel())


def _detail_ratio(one: _Look, other: _Look) -> float:
    """For frames of different sizes, the ratio of their pixels."""
    if one.pixels != other.pixels:
        return one.pixels / other.pixels
    first, second = (
        sum(look.luma.diff(dim=axis).square().mean() for axis in (-2, -1)) for look in (one, other)
    )
    return float(first / second)
