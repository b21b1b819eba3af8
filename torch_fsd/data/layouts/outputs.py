"""Naming a dataset's clips, and finding what another method made of each."""

from collections.abc import Sequence
from pathlib import Path

from torch_fsd.data.layouts.names import read_name, without_role
from torch_fsd.data.layouts.splits import Clip
from torch_fsd.media.sources import VIDEO_SUFFIXES
from torch_fsd.media.still.images import SUFFIXES, list_frames


def clip_names(clips: Sequence[Clip], root: Path) -> list[str]:
    """Each clip's path under `root` without its split and role, such as `GOPR0384_11_00`."""
    names = [
        "/".join(part for part in _parts(clip.sharp, root) if read_name(part).rest)
        for clip in clips
    ]
    if all(names) and len(set(names)) == len(names):
        return names
    return [clip.sharp.relative_to(root).as_posix() for clip in clips]


def find_outputs(clips: Sequence[Clip], root: Path, folder: Path) -> list[Path]:
    """The video, folder of frames or picture under `folder` that belongs to each clip.

    Its path holds every name that tells that clip from the others. If several do, it is the one
    whose path shares the most names with that of the blurred clip.
    """
    if not folder.exists():
        raise FileNotFoundError(f"the outputs {folder} do not exist")
    are_pictures = all(_is_picture(clip.sharp) for clip in clips)
    candidates = {path: _names(path, folder) for path in _clips_under(folder, are_pictures)}
    shared = set.intersection(*(_names(clip.sharp, root) for clip in clips))
    found: dict[Path, Clip] = {}
    for clip in clips:
        own = _names(clip.sharp, root) - shared
        usual = set(_parts(clip.blurred or clip.sharp, root))
        likeness = {
            path: len(usual & set(_parts(path, folder)))
            for path, names in candidates.items()
            if own <= names
        }
        if not likeness:
            raise ValueError(
                f"{folder} has no output for {clip.sharp}: give it a video or a folder of frames "
                "under that clip's name"
            )
        best, *others = (path for path in likeness if likeness[path] == max(likeness.values()))
        if others:
            raise ValueError(f"{best} and {others[0]} could each be the output for {clip.sharp}")
        if best in found:
            raise ValueError(f"{best} could be the output for {found[best].sharp} or {clip.sharp}")
        found[best] = clip
    return list(found)


def _clips_under(folder: Path, are_pictures: bool) -> list[Path]:
    if not folder.is_dir():
        return [folder]
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    if are_pictures:
        return [path for path in paths if _is_picture(path)]
    return [
        path
        for path in [folder, *paths]
        if (list_frames(path) if path.is_dir() else path.suffix.lower() in VIDEO_SUFFIXES)
    ]


def _is_picture(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in SUFFIXES


def _parts(path: Path, top: Path) -> tuple[str, ...]:
    """The names from `top` to `path`, without a file's suffix."""
    parts = path.relative_to(top).parts
    return parts if path.is_dir() else (*parts[:-1], path.stem)


def _names(path: Path, top: Path) -> set[str]:
    return {without_role(part) for part in _parts(path, top)} - {""}
