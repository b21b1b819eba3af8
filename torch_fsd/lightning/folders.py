"""A run's folder, on this machine or at any URL that fsspec knows."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from torch_fsd._files import atomic

Location = str | os.PathLike[str]


def _file_system(location: Location) -> tuple[Any, str]:
    try:
        system, path = fsspec.core.url_to_fs(os.fspath(location))
    except ImportError as error:
        raise ValueError(f"cannot reach {location}: {error}") from None
    return system, path


@contextlib.contextmanager
def writing_to(location: Location) -> Iterator[Path]:
    """Yield a local name to write to. The file reaches `location` only once it is whole."""
    system, path = _file_system(location)
    if isinstance(system, LocalFileSystem):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic(Path(path)) as temporary:
            yield temporary
        return
    with tempfile.TemporaryDirectory() as folder:
        yield (temporary := Path(folder, Path(path).name))
        system.makedirs(path.rpartition("/")[0], exist_ok=True)
        with system.transaction, system.open(path, "wb") as file:
            file.write(temporary.read_bytes())


@contextlib.contextmanager
def local_copy(location: Location) -> Iterator[Path]:
    """Yield a local copy, which does not exist if `location` does not."""
    system, path = _file_system(location)
    if isinstance(system, LocalFileSystem):
        yield Path(path) if "://" in os.fspath(location) else Path(location)
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, Path(path).name)
        if system.isfile(path):
            system.get_file(path, str(copy))
        yield copy


def list_matching(folder: Location, pattern: str) -> list[str]:
    system, path = _file_system(folder)
    names = [Path(name) for name in system.ls(path, detail=False)] if system.isdir(path) else []
    return sorted(f"{folder}/{name.name}" for name in names if name.match(pattern))
