"""What there is to restore in a folder and its subfolders."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torch_fsd.jobs.output.paths import Kind
from torch_fsd.media.sources import VIDEO_SUFFIXES, Source
from torch_fsd.media.still import images
from torch_fsd.media.still.sources import Pictures, Stack, is_stack
from torch_fsd.media.video.containers import open_container, video_stream
from torch_fsd.media.video.formats import CONTAINERS
from torch_fsd.media.video.reader import Video

_OTHER_CONTAINER = ".mkv"  # for videos in one that is only read, since it holds the most


@dataclass(frozen=True)
class Item:
    """One job: a video, a stack, a photograph, or the frames of a folder.

    Attributes:
        source: It is open.
        target: Its output, relative to the output's root.
        kind: Of that output. A stack's is `"picture"`.
    """

    source: Source
    target: Path
    kind: Kind

    @property
    def files(self) -> list[Path]:
        """All that it writes, relative to the output's root."""
        if self.kind == "folder":
            return [self.target / file.name for file in self.source.files]
        return [self.target]

    @property
    def is_photograph(self) -> bool:
        return self.kind == "picture" and self.source.related


@dataclass
class Tree:
    """Opens every file under `root`.

    Attributes:
        root: The folder.
        output: Is passed over, if it lies inside.
        is_clip: Whether some pictures of one size are the frames of one clip.
        chosen: Which of a folder's photographs to take.
        items: In the order of their names, with each folder's pictures first.
        failures: For each file that cannot be read, the reason.
        unsupported: Pictures of formats that are not read.
        other_videos: Files that FFmpeg can read, but whose suffix is not a video's.
    """

    root: Path
    output: Path
    is_clip: Callable[[Pictures], bool]
    chosen: slice
    items: list[Item] = field(default_factory=list)
    failures: dict[Path, str] = field(default_factory=dict)
    unsupported: list[Path] = field(default_factory=list)
    other_videos: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._add_folder(self.root, above={self.output.resolve()})

    @property
    def is_one_clip(self) -> bool:
        """Whether `root` holds only frames, or one picture."""
        if self.failures or len(self.items) != 1:
            return False
        (item,) = self.items
        is_pictures = item.kind == "folder" or (item.is_photograph and not self.chosen.start)
        return is_pictures and item.source.files[0].parent == self.root

    def _add_folder(self, folder: Path, above: set[Path]) -> None:
        """`above` holds the folders that a link must not lead back to."""
        entries: list[Path] = []
        with self._skipping(folder):
            entries = [
                one for one in folder.iterdir() if not one.name.startswith((".", "__MACOSX"))
            ]
        entries.sort(key=images.natural_key)
        files = [entry for entry in entries if not entry.is_dir()]
        self.unsupported += [file for file in files if file.suffix.lower() in images.UNSUPPORTED]
        self._add_pictures(
            folder, [file for file in files if file.suffix.lower() in images.SUFFIXES]
        )
        names = {entry.name.casefold() for entry in entries}
        for file in files:
            if file.suffix.lower() in VIDEO_SUFFIXES:
                with self._skipping(file):
                    target = self._relative(file).with_name(_video_name(file, names))
                    self.items.append(Item(Video(_regular(file)), target, "video"))
            elif file.suffix.lower() not in (*images.SUFFIXES, *images.UNSUPPORTED):
                self.other_videos += [file] if _holds_video(file) else []
        above = above | {folder.resolve()}
        for entry in entries:
            if entry.is_dir() and entry.resolve() not in above:
                self._add_folder(entry, above)

    def _add_pictures(self, folder: Path, files: list[Path]) -> None:
        sizes = {}
        stacks = []
        for file in files:
            with self._skipping(file):
                if is_stack(_regular(file)):
                    stacks.append(Item(Stack(file), self._relative(file), "picture"))
                else:
                    sizes[file] = images.displayed_size(file)
        if clip := self._clip(folder, sizes):
            self.items.append(Item(clip, self._relative(folder), "folder"))
        else:
            for file in list(sizes)[self.chosen]:
                with self._skipping(file):
                    photograph = Pictures(file, {file: sizes[file]})
                    self.items.append(Item(photograph, self._relative(file), "picture"))
        self.items += stacks

    def _clip(self, folder: Path, sizes: dict[Path, tuple[int, int]]) -> Pictures | None:
        if len(set(sizes.values())) != 1:
            return None
        try:
            pictures = Pictures(folder, sizes)
        except ValueError:  # taken one by one, only the bad picture fails
            return None
        return pictures if len(sizes) > 1 and self.is_clip(pictures) else None

    def _relative(self, path: Path) -> Path:
        return path.relative_to(self.root)

    @contextlib.contextmanager
    def _skipping(self, path: Path) -> Iterator[None]:
        try:
            yield
        except (ValueError, OSError) as error:
            self.failures[path] = str(error)


def _regular(file: Path) -> Path:
    if not file.is_file():
        raise ValueError(f"{file} is a broken link, a pipe or a device")
    return file


def _holds_video(file: Path) -> bool:
    with contextlib.suppress(ValueError, OSError), open_container(_regular(file)) as container:
        return video_stream(container, file) is not None
    return False


def _video_name(file: Path, taken: set[str]) -> str:
    """Its own, if that container can be written. Otherwise one that is added to `taken`."""
    if file.suffix.lower() in CONTAINERS:
        return file.name
    name = file.stem + _OTHER_CONTAINER
    while name.casefold() in taken:
        name = name.removesuffix(_OTHER_CONTAINER) + file.suffix + _OTHER_CONTAINER
    taken.add(name.casefold())
    return name
