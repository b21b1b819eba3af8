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

Place = str | os.PathLike[str]


def _system(place: Place) -> tuple[Any, str]:
    try:
        system, path = fsspec.core.url_to_fs(os.fspath(place))
    except ImportError as error:
        raise ValueError(f"cannot reach {place}: {error}") from None
    return system, path


@contextlib.contextmanager
def written(place: Place) -> Iterator[Path]:
    """Yield a local name to write to. The file reaches `place` only once it is whole."""
    system, path = _system(place)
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
def fetched(place: Place) -> Iterator[Path]:
    """Yield a local copy, which does not exist if `place` does not."""
    system, path = _system(place)
    if isinstance(system, LocalFileSystem):
        yield Path(path) if "://" in os.fspath(place) else Path(place)
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, Path(path).name)
        if system.isfile(path):
            system.get_file(path, str(copy))
        yield copy


def listed(folder: Place, pattern: str) -> list[str]:
    system, path = _system(folder)
    names = [Path(name) for name in system.ls(path, detail=False)] if system.isdir(path) else []
    return sorted(f"{folder}/{name.name}" for name in names if name.match(pattern))
