"""Finds the clips of a dataset from the way its folders are laid out."""

import functools
import hashlib
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from torch_fsd.data.layouts import contents
from torch_fsd.data.layouts.names import BLUR_WORDS, Name, read_name, without_role, words_of
from torch_fsd.media.sources import VIDEO_SUFFIXES
from torch_fsd.media.still.images import SUFFIXES, header_size, list_frames, natural_key
from torch_fsd.media.video.reader import Video

# The test videos of Su et al., whose archive keeps them in one folder with the rest.
_DVD_TEST = {"720p_240fps_2"} | {
    f"img_00{number}" for number in ("03", "21", "30", "31", "32", "33", "37", "39", "49")
}
_ADVICE = "name the folders with data.sharp and data.blurred"


@dataclass(frozen=True)
class Clip:
    """A video file, a folder of frames or one picture, and its blurred twin if it has one."""

    sharp: Path
    blurred: Path | None = None


class Splits(dict[str, list[Clip]]):
    """The train, val and test clips. `summary` says in words what was found."""

    summary = ""


def find_splits(
    root: Path,
    val_fraction: float,
    gamma: bool = False,
    sharp: str | None = None,
    blurred: str | None = None,
) -> Splits:
    """A missing val split is cut from train, whole clips at a time.

    `sharp` and `blurred` are the names of those folders, where the usual ones do not fit.
    """
    if not root.exists():
        raise FileNotFoundError(f"dataset {root} does not exist")
    if blurred and not sharp:
        raise ValueError("data.blurred needs data.sharp, the name of the folders to pair it with")
    given = {role: name for role, name in (("sharp", sharp), ("blurred", blurred)) if name}
    top = read_name(root.resolve().name, (), given)
    leaves = list(_walk(root, Name(role=top.role, derived=top.derived and bool(top.role)), given))
    if not leaves:
        raise ValueError(
            f"no dataset layout fits {root}: expected videos, folders of frames, or GoPro, DVD, "
            "REDS or BSD"
        )
    for role, name in given.items():
        if not any(leaf.role == role for _, leaf in leaves):
            raise ValueError(f"{root} has no clips under a folder named {name}")
    clips, ignored = _matched(leaves, gamma, trusted=bool(given))
    if not given:
        _check_contents([clip for _, clip in clips], dict(leaves))
    found = Splits(train=[], val=[], test=[])
    outer = _outer_split(root.resolve())
    for split, clip in clips:
        names = {part.casefold() for part in clip.sharp.parts[-2:]}
        usual = "test" if clip.blurred and names & _DVD_TEST else "train"
        found[split or outer or usual].append(clip)
    copies = _copies(found["train"], found["val"] + found["test"])
    train = found["train"] = [clip for clip in found["train"] if clip not in copies]
    cut = not found["val"] and len(train) > 1 and val_fraction > 0
    if cut:
        ranked = sorted(train, key=lambda clip: zlib.crc32(bytes(clip.sharp.relative_to(root))))
        held = set(ranked[: min(max(1, round(val_fraction * len(train))), len(train) - 1)])
        found["val"] = [clip for clip in train if clip in held]
        found["train"] = [clip for clip in train if clip not in held]
    found.summary = _summary(root, found, cut, ignored + [clip.sharp for clip in copies])
    return found


def _outer_split(root: Path) -> str | None:
    """The split that `root` is, or lies in. A folder further up counts beside another split."""
    if split := read_name(root.name).split:
        return split
    for folder in root.parents[:2]:
        if (split := read_name(folder.name).split) and any(
            read_name(other.name).split not in (None, split) for other in folder.parent.iterdir()
        ):
            return split
    return None


def _walk(path: Path, above: Name, given: dict[str, str]) -> Iterator[tuple[Path, Name]]:
    """Each video and folder of frames, with all that the names on the way to it say."""
    if not path.is_dir():
        yield from [(path, above)] if path.suffix.lower() in VIDEO_SUFFIXES else []
        return
    children = {
        child: child.name if child.is_dir() else child.stem
        for child in sorted(path.iterdir(), key=natural_key)
        if not child.name.startswith((".", "__MACOSX"))
        and (child.suffix.lower() in VIDEO_SUFFIXES or child.is_dir())
    }
    found = False
    for child, text in children.items():
        if child.is_symlink() and path.resolve().is_relative_to(child.resolve()):
            continue
        name = read_name(text, children.values(), given)
        if not child.is_dir() and not name.role:  # train.mp4 may well show a train
            name = Name(text)
        for kind in ("split", "role"):
            if len({getattr(above, kind), getattr(name, kind)} - {None}) > 1:
                raise ValueError(
                    f"{child} is ambiguous, being both {getattr(above, kind)} and "
                    f"{getattr(name, kind)}: point data.root further in, or {_ADVICE}"
                )
        below = Name(
            f"{above.rest}/{name.rest}".strip("/"),
            above.split or name.split,
            above.role or name.role,
            above.derived or (name.derived and bool(above.role or name.role)),
            above.gamma or name.gamma,
        )
        for leaf in _walk(child, below, given):
            found = True
            yield leaf
    if not found and list_frames(path):  # beside clips, pictures are only thumbnails
        yield path, above


def _matched(
    leaves: list[tuple[Path, Name]], gamma: bool, trusted: bool
) -> tuple[list[tuple[str | None, Clip]], list[Path]]:
    """The clips with their splits, and what is left out."""
    groups: dict[Name, dict[str | None, list[tuple[Path, Name]]]] = defaultdict(dict)
    for path, name in leaves:
        if not name.derived:
            groups[Name(name.rest, name.split)].setdefault(name.role, []).append((path, name))
    paired = any({"sharp", "blurred"} <= group.keys() for group in groups.values())
    clips = []
    for key, group in groups.items():
        if "blurred" in group and "sharp" in group:
            pairs = _pairs(_only(group["sharp"], False), _only(group["blurred"], gamma))
            clips += [(key.split, pair) for pair in pairs]
        elif "blurred" in group:
            # REDS keeps the truth of its test clips back, and DVD has none for some.
            if not (key.split == "test" or "qualitative" in words_of(key.rest)):
                raise ValueError(
                    f"pairs do not match: {group['blurred'][0][0]} is blurred, and has no sharp "
                    f"clip to pair it with. If it has, {_ADVICE}"
                )
        elif not paired and ("sharp" in group or not trusted):
            for path, name in [*group.get("sharp", ()), *group.get(None, ())]:
                _check_sharp(path, replace(name, rest="") if trusted else name, trusted)
                clips.append((key.split, Clip(path)))
    if not clips:
        raise ValueError(f"{leaves[0][0]} and the rest hold no sharp clips: {_ADVICE}")
    used = {path for _, clip in clips for path in (clip.sharp, clip.blurred)}
    used |= {path.parent for path in used if path and path.suffix.lower() in SUFFIXES}
    return clips, [path for path, _ in leaves if path not in used]


def _check_contents(clips: list[Clip], names: dict[Path, Name]) -> None:
    """Refuse as the truth whatever is a blurred copy of something else, whatever it is called."""
    pairs = [(clip.sharp, clip.blurred) for clip in clips if clip.blurred]
    if pairs and contents.are_swapped(pairs):
        sharp, blurred = pairs[0]
        raise ValueError(f"{sharp} is named as the truth, but {blurred} is sharper: {_ADVICE}")
    if pairs:
        return
    if twins := contents.find_twins([clip.sharp for clip in clips]):
        raise ValueError(
            f"{twins.softer} shows the same as {twins.sharper} with less detail, so it is no "
            f"truth: {_ADVICE}, perhaps as {' and '.join(twins.names)}"
        )
    truths = {path.parent: path for path, name in names.items() if name.role and path.is_dir()}
    for path, name in names.items():
        truth = truths.get(path.parent)
        if truth and not name.role and path.is_dir() and _stems(path) == _stems(truth):
            raise ValueError(
                f"{path} has the frames' names of {truth}, and may be blurred: {_ADVICE}"
            )


def _stems(folder: Path) -> list[str]:
    return [without_role(path.stem) for path in list_frames(folder)]


def _only(options: list[tuple[Path, Name]], gamma: bool) -> Path:
    best = [path for path, name in options if name.gamma == gamma] or [path for path, _ in options]
    if len(best) > 1:
        raise ValueError(f"{best[0]} and {best[1]} could each be half of one pair: {_ADVICE}")
    return best[0]


def _check_sharp(path: Path, name: Name, trusted: bool) -> None:
    """Refuse as the truth whatever is called blurred."""
    frames = list_frames(path) if path.is_dir() else []
    folders = name.rest if path.is_dir() else name.rest.rpartition("/")[0]
    if not trusted and BLUR_WORDS & set(words_of(" ".join([folders, *(f.stem for f in frames)]))):
        raise ValueError(f"{path} may hold blurred frames, which are no truth: {_ADVICE}")


def _pairs(sharp: Path, blurred: Path) -> list[Clip]:
    """One clip; or, for folders of photographs of mixed sizes, one for each."""
    if sharp.is_dir() != blurred.is_dir():
        raise ValueError(f"pairs do not match: of {sharp} and {blurred}, only one is a video")
    if not sharp.is_dir():
        one, other = Video(sharp), Video(blurred)
        _check_counts(sharp, blurred, (one.length, other.length))
        _check_sizes(sharp, blurred, (one.size, other.size))
        return [Clip(sharp, blurred)]
    truths, inputs = list_frames(sharp), list_frames(blurred)
    odd = min(set(_stems(sharp)) ^ set(_stems(blurred)), default=None)
    _check_counts(sharp, blurred, (len(truths), len(inputs)), odd)
    sizes = [header_size(truth) for truth in truths]
    if len(set(sizes)) == 1:
        _check_sizes(sharp, blurred, (sizes[0], header_size(inputs[0])))
        return [Clip(sharp, blurred)]
    for truth, given, size in zip(truths, inputs, sizes, strict=True):
        _check_sizes(truth, given, (size, header_size(given)))
    return list(map(Clip, truths, inputs))


def _check_counts(
    sharp: Path, blurred: Path, counts: tuple[int, int], odd: str | None = None
) -> None:
    if odd or counts[0] != counts[1]:
        raise ValueError(
            f"pairs do not match: {sharp} has {counts[0]} frames and {blurred} has {counts[1]}"
            + (f"; {odd} is in only one" if odd else "")
        )


def _check_sizes(sharp: Path, blurred: Path, sizes: tuple[object, object]) -> None:
    if sizes[0] != sizes[1]:
        raise ValueError(f"pairs do not match: {sharp} is {sizes[0]} but {blurred} is {sizes[1]}")


def _copies(train: list[Clip], held: list[Clip]) -> list[Clip]:
    """Some copies of REDS keep their test clips among the training ones too."""

    @functools.cache
    def start(clip: Clip) -> bytes:
        file = list_frames(clip.sharp)[0] if clip.sharp.is_dir() else clip.sharp
        with file.open("rb") as opened:
            return hashlib.file_digest(opened, "sha256").digest()

    named = {clip.sharp.name: clip for clip in held if clip.blurred}
    twins = [c for c in train if c.sharp.name in named and start(c) == start(named[c.sharp.name])]
    # A frame that opens several clips, such as a black one, identifies none.
    starts = Counter(start(clip) for clip in train) if twins else Counter()
    return [clip for clip in twins if starts[start(clip)] == 1 and len(train) > 1]


def _summary(root: Path, found: Splits, cut: bool, ignored: list[Path]) -> str:
    first = next(clip for clips in found.values() for clip in clips)
    layout = f"sharp clips, such as {first.sharp.relative_to(root)}"
    if first.blurred:
        layout = (
            f"pairs, such as {first.blurred.relative_to(root)} with {first.sharp.relative_to(root)}"
        )
    counts = [f"{len(clips)} {split}" for split, clips in found.items()]
    counts[1] += " (held out from train)" * cut
    text = f"{root} holds {layout}. Clips: {', '.join(counts)}"
    if ignored:
        text += f". Not used: {len(ignored)}, such as {ignored[0].relative_to(root)}"
    return text
