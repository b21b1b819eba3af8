"""Writing that never leaves a broken file under its final name."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


def move_into_place(temporary: Path, path: Path) -> None:
    if temporary.is_dir() and path.is_dir():
        # Whatever else the folder holds is the user's, and stays.
        for file in temporary.iterdir():
            file.replace(path / file.name)
        return
    if temporary.is_file():
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
    temporary.replace(path)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden name to write a file or folder to, and rename it once all went well."""
    # Inside a folder that exists, since that may be the only place on its disk that we can write.
    temporary = (
        path if path.is_dir() else path.parent
    ) / f".partial-{secrets.token_hex(4)}{path.suffix}"
    try:
        yield temporary
        move_into_place(temporary, path)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        with contextlib.suppress(OSError):
            temporary.unlink()
