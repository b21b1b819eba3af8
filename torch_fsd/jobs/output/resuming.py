"""A job's work so far, in a hidden folder, so that the same command can go on with it."""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

from torch_fsd._files import atomic, move_into_place
from torch_fsd.jobs.output.identity import FORMAT_VERSION
from torch_fsd.jobs.ranks import Ranks


def mark_done(marker: Path, frames: int, files: list[str]) -> None:
    """Note that one job of a batch has written those files."""
    with atomic(marker) as temporary:
        state = {"format_version": FORMAT_VERSION, "frames": frames, "files": files}
        temporary.write_text(json.dumps(state))


def marked_done(marker: Path, folder: Path) -> int:
    """The frames that `mark_done` noted, if their files are still in `folder`; otherwise 0."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        state = json.loads(marker.read_bytes())
        if all((folder / name).exists() for name in state["files"]):
            return int(state["frames"])
    return 0


class PartialOutput:
    """One rank's unfinished output.

    Attributes:
        root: The hidden folder, which all ranks share.
        folder: This rank's part of it, which holds `state.json` and any encoded segments.
        output: The file or folder that is being written, inside `folder`.
        identity: The job's `fingerprint`, or None if it cannot be resumed.
        first: This rank's first frame, counted from the job's.
        done: The next frame to write.
        discarded: Whether an earlier run's frames were there, and could not be used.
    """

    def __init__(
        self, folder: Path, target: Path, identity: str | None, rank: int = 0, first: int = 0
    ) -> None:
        self.root = folder
        self.name = f"partial{target.suffix}"
        self.output = self.of_rank(rank)
        self.folder = self.output.parent
        self.identity = identity
        self.first = first
        self.done = first
        self.discarded = False
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            state = json.loads((self.folder / "state.json").read_bytes())
            whole = state["files"] <= len(self._files())
            if identity and whole and state["identity"] == identity:
                self.done = int(state["done"])
            else:
                self.discarded = True
        if self.done == first:
            shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(exist_ok=True)
        for segment in self.folder.glob("*.packets"):  # finished, but killed before it was counted
            if int(segment.stem) >= self.done:
                segment.unlink()
        self.segments = len(self._files())

    def of_rank(self, rank: int) -> Path:
        """That rank's `output`."""
        return self.root / (f"work-{rank}" if rank else "work") / self.name

    def record(self, done: int) -> None:
        """Note that the frames before `done` are safe on the disk."""
        if self.identity:
            state = {"format_version": FORMAT_VERSION, "identity": self.identity, "done": done}
            self.segments += 1
            count = done - self.first if self.output.is_dir() else self.segments
            with atomic(self.folder / "state.json") as temporary:
                temporary.write_text(json.dumps(state | {"files": count}))
            self.done = done

    def _files(self) -> list[Path]:
        return [*(self.output.iterdir() if self.output.is_dir() else self.folder.glob("*.packets"))]


@contextlib.contextmanager
def partial_output(
    target: Path, identity: str | None, ranks: Ranks, first: int
) -> Iterator[PartialOutput]:
    """The first rank owns the hidden folder, and the others work inside it."""
    if ranks.is_first:
        with _locked_folder(target, identity) as partial:
            ranks.all_gather(partial.root.relative_to(target.parent))
            yield partial
        return
    folder = target.parent / ranks.all_gather(Path())[0]
    if not folder.is_dir():
        raise ValueError(f"rank {ranks.rank} cannot see {folder}: all must share the output's disk")
    yield PartialOutput(folder, target, identity, ranks.rank, first)


def lock_in(folder: Path, target: Path) -> filelock.BaseFileLock:
    """Take the lock in that folder, for the job that writes `target`. The caller releases it."""
    lock = filelock.FileLock(folder / "lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"another job is writing {target}") from None
    except NotImplementedError:  # a file system without locks
        pass
    return lock


@contextlib.contextmanager
def _locked_folder(target: Path, identity: str | None) -> Iterator[PartialOutput]:
    """Move the output into place on success. On failure, keep what is finished, if anything is."""
    name = hashlib.sha256(os.fsencode(target.resolve().name)).hexdigest()[:8]
    folder = target.parent / f".partial-{name}"
    # Inside a folder that exists, since that may be the only place on its disk that we can write.
    if target.is_dir() and not folder.exists():
        folder = target / folder.name
    folder.mkdir(exist_ok=True)
    lock = lock_in(folder, target)
    partial = None
    try:
        yield (partial := PartialOutput(folder, target, identity))
        move_into_place(partial.output, target)
        partial = None
    except BaseException as error:
        if partial is not None and partial.done:
            if partial.output.is_file():  # it is made again, and may be what filled the disk
                partial.output.unlink()
            error.add_note(
                f"{partial.done} frames are kept, and the same command goes on from there"
            )
        raise
    finally:
        lock.release()
        if partial is None or not partial.done:
            shutil.rmtree(folder, ignore_errors=True)
