"""What kind of output a path asks for, and whether it is safe to write."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from torch_fsd.media.sources import Source
from torch_fsd.media.still import images
from torch_fsd.media.video.formats import CONTAINERS
from torch_fsd.media.video.pipes import PIPE

Kind = Literal["video", "picture", "folder", "pipe"]


def output_kind(name: str | os.PathLike[str]) -> Kind:
    text = os.fspath(name)
    path = Path(name)
    suffix = path.suffix.lower()
    if text == PIPE:
        return "pipe"
    if re.match(r"\w{2,}://", text):
        raise ValueError(f"output {text} is a URL, and only local files are written")
    if path.is_dir() or text.endswith(("/", os.sep)):
        return "folder"
    if suffix in CONTAINERS:
        return "video"
    if suffix in images.SUFFIXES:
        return "picture"
    if re.fullmatch(r"\.(\d?[a-z][a-z\d]{0,4})", suffix):  # as against the ".003" of "noise-0.003"
        known = ", ".join([*CONTAINERS, *images.SUFFIXES])
        raise ValueError(f"unknown output type {suffix}: use {known}, or end a folder with /")
    return "folder"


def check_output(
    path: Path, kind: Kind, source: Source, others: Iterable[Path], overwrite: bool
) -> None:
    """`others` are further inputs, such as the kernel's file."""
    targets = [path]
    if kind == "folder" and path.is_dir():
        targets += [
            path / file.name for file in source.files if file.suffix.lower() in images.SUFFIXES
        ]
    check_not_inputs(targets, [source.path, *source.files, *others])
    if path.exists() and not (path.is_dir() if kind == "folder" else path.is_file()):
        raise ValueError(
            f"output {path} exists, and is not a {'folder' if kind == 'folder' else 'file'}"
        )
    if not overwrite and path.exists() and (kind != "folder" or any(path.glob("[!.]*"))):
        raise FileExistsError(f"output {path} exists: pass --overwrite to replace it")
    if kind != "folder" and not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")


def check_not_inputs(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    identities = {_identity(file) for file in inputs if file.exists()}
    for target in targets:
        if target.exists() and _identity(target) in identities:
            raise ValueError(f"output {target} is an input, which is never overwritten")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
