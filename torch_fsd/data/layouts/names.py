"""What the name of a dataset's folder or video says about it, in any letter case."""

import fnmatch
import re
from collections.abc import Iterable
from dataclasses import dataclass

_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_SPLITS |= {"val": "val", "valid": "val", "validation": "val"}
_SPLITS |= {f"{word}set": split for word, split in _SPLITS.items()}
BLUR_WORDS = {"blur", "blurred", "blurry"}
_BLURRED = BLUR_WORDS | {"input", "inputs", "lq"}
_SHARP = {"sharp", "gt", "target", "targets", "truth", "groundtruth", "hq"}
# Copies that were shrunk or compressed, and raw data: neither the truth nor the usual input.
_DERIVED = {"bicubic", "jpeg", "comp", "raw", "orig", "lr", "x2", "x3", "x4", "crops", "sub"}
_FILLERS = {"rgb", "gamma", "ground", "set", "data", "frames", "images", "videos"}
_FILLERS |= {"gopro", "large", "dvd", "reds", "bsd"}
_KNOWN = {*_SPLITS, *_BLURRED, *_SHARP, *_DERIVED, *_FILLERS}


@dataclass(frozen=True)
class Name:
    """`rest` is what tells one clip from another, and is the same in both halves of a pair."""

    rest: str = ""
    split: str | None = None
    role: str | None = None  # "sharp" or "blurred"
    derived: bool = False
    gamma: bool = False


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def without_role(name: str) -> str:
    return "_".join(word for word in words_of(name) if word not in _BLURRED | _SHARP)


def read_name(name: str, siblings: Iterable[str] = (), given: dict[str, str] | None = None) -> Name:
    """`given` has the user's pattern for each role, which then nothing else has."""
    words = words_of(name)
    siblings = list(siblings)
    splits = {_SPLITS[word] for word in words if word in _SPLITS}
    # In a longer name, or with several such words, the first counts where it tells siblings apart.
    stands_out = any(_first_split(other) not in (None, _first_split(name)) for other in siblings)
    split = _first_split(name) if len(splits) == 1 or stands_out else None
    own_split = split if stands_out else None
    plain = bool(words) and set(words) <= _KNOWN
    if given:
        for role, pattern in given.items():
            if fnmatch.fnmatchcase(name.casefold(), pattern.casefold()):
                own = set(words_of(pattern)) | set(_SPLITS)
                return Name("_".join(word for word in words if word not in own), split, role)
        return Name("", split) if plain and split and not _role(words) else Name(name, own_split)
    found = _role(words)
    if plain and (found or split or set(words) <= _DERIVED | {"rgb"}):
        return Name("", split, found, bool(_DERIVED & set(words)), "gamma" in words)
    # A word such as "sharp" in a longer name counts only where the other half lies beside it.
    rest = without_role(name)
    if found and any(
        _role(words_of(other)) not in (None, found) and without_role(other) == rest
        for other in siblings
    ):
        return Name(rest, split, found, bool(_DERIVED & set(words)))
    return Name(name, own_split)


def _first_split(name: str) -> str | None:
    return next((_SPLITS[word] for word in words_of(name) if word in _SPLITS), None)


def _role(words: list[str]) -> str | None:
    """Blur comes first, since GT_blurred is blurred."""
    return "blurred" if _BLURRED & set(words) else "sharp" if _SHARP & set(words) else None
