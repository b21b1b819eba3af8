"""Finds the clips of a dataset from the way its folders are laid out."""

import zlib
from dataclasses import dataclass
from pathlib import Path

from torch_fsd.media.images import displayed_size, list_frames, natural_key
from torch_fsd.media.reading import VIDEO_SUFFIXES

_SPLITS = {"train": "train", "val": "val", "valid": "val", "test": "test"}
# Blurred and sharp folders inside one sequence: GoPro, DVD, BSD.
_PAIRS = (
    ("blur", "sharp"),
    ("blur_gamma", "sharp"),
    ("input", "GT"),
    ("Blur/RGB", "Sharp/RGB"),
)
# The test videos of Su et al., whose archive keeps them in one folder with the rest.
_DVD_TEST = {"720p_240fps_2"} | {
    f"IMG_00{number}" for number in ("03", "21", "30", "31", "32", "33", "37", "39", "49")
}


@dataclass(frozen=True)
class Clip:
    """A video file or a folder of frames, and its blurred twin if it has one."""

    sharp: Path
    blurred: Path | None = None


def find_splits(root: Path, val_fraction: float, gamma: bool = False) -> dict[str, list[Clip]]:
    """Train, val and test clips. A missing val split is cut from train, whole clips at a time."""
    if not root.exists():
        raise FileNotFoundError(f"dataset {root} does not exist")
    found: dict[str, list[Clip]] = {"train": [], "val": [], "test": []}
    for split, clip in _walk(root, "train", gamma):
        found[split].append(clip)
    clips = [clip for split in found.values() for clip in split]
    if not clips:
        raise ValueError(
            f"no dataset layout fits {root}: expected videos, folders of frames, or GoPro "
            "(train/SEQ/{blur,sharp}), DVD (quantitative_datasets/SEQ/{input,GT}), REDS "
            "(train_{blur,sharp}/000) or BSD (train/SEQ/{Blur,Sharp}/RGB)"
        )
    if any(clip.blurred for clip in clips):  # such as DVD's qualitative videos, which lack truth
        found = {split: [clip for clip in part if clip.blurred] for split, part in found.items()}
    train = found["train"]
    if not found["val"] and len(train) > 1 and val_fraction > 0:
        ranked = sorted(train, key=lambda clip: zlib.crc32(bytes(clip.sharp.relative_to(root))))
        held = set(ranked[: min(max(1, round(val_fraction * len(train))), len(train) - 1)])
        found["val"] = [clip for clip in train if clip in held]
        found["train"] = [clip for clip in train if clip not in held]
    return found


def _walk(path: Path, split: str, gamma: bool) -> list[tuple[str, Clip]]:
    if not path.is_dir():
        return [(split, Clip(path))] if path.suffix.lower() in VIDEO_SUFFIXES else []
    children = sorted((p for p in path.iterdir() if not p.name.startswith(".")), key=natural_key)
    names = {child.name for child in children if child.is_dir()}
    pairs = sorted(_PAIRS, key=lambda pair: gamma and pair[0] != "blur_gamma")
    for blurred, sharp in pairs:
        if {blurred.split("/")[0], sharp.split("/")[0]} <= names:
            held = path.name in _DVD_TEST and sharp == "GT"
            return [("test" if held else split, c) for c in _paired(path / sharp, path / blurred)]
    for blurred, sharp in pairs:
        if blurred.split("/")[0] in names and "qualitative" not in str(path.parent.name):
            raise ValueError(f"{path} has {blurred} but no {sharp} to pair it with")
    clips = []
    for child in children:
        stem, _, role = child.name.rpartition("_")
        if stem in _SPLITS and role == "sharp" and f"{stem}_blur" in names:  # REDS
            clips += [(_SPLITS[stem], c) for c in _paired(child, path / f"{stem}_blur")]
        elif stem in _SPLITS and role in ("blur", "sharp"):
            if role == "sharp":
                clips += _walk(child, _SPLITS[stem], gamma)
            elif stem != "test" and f"{stem}_sharp" not in names:
                raise ValueError(f"{child} has no {stem}_sharp beside it to pair it with")
        else:
            clips += _walk(child, _SPLITS.get(child.name, split), gamma)
    if not clips and list_frames(path):  # beside videos, pictures are only thumbnails
        return [(split, Clip(path))]
    return clips


def _paired(sharp: Path, blurred: Path) -> list[Clip]:
    """Match two folders of frames, or two trees of them."""
    sides = [list_frames(side) if side.is_dir() else [] for side in (sharp, blurred)]
    nested = not any(sides)
    if nested:
        sides = [sorted(p for p in side.glob("[!.]*") if p.is_dir()) for side in (sharp, blurred)]
    stems = [{path.stem for path in side} for side in sides]
    if stems[0] != stems[1] or len(sides[0]) != len(sides[1]) or not stems[0]:
        odd = min(stems[0] ^ stems[1], default=None)
        detail = f"; {odd} is in only one" if odd else ""
        raise ValueError(
            f"pairs do not match: {sharp} has {len(sides[0])} entries and {blurred} has "
            f"{len(sides[1])}{detail}"
        )
    if nested:
        return [clip for pair in zip(*sides, strict=True) for clip in _paired(*pair)]
    sizes = [displayed_size(side[0]) for side in sides]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"pairs do not match: {sides[0][0]} is {sizes[0]} but {sides[1][0]} is {sizes[1]}"
        )
    return [Clip(sharp, blurred)]
