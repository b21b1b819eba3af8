"""Scoring a dataset's clips, as `deblur_file` restores them or as another method did."""

import itertools
import os
from collections.abc import Iterator, Sequence
from csv import DictWriter
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from torch_fsd._devices import best_device
from torch_fsd.data.layouts.outputs import clip_names, find_outputs
from torch_fsd.data.layouts.splits import Clip
from torch_fsd.data.samples.batches import FlowBatch, KernelBatch
from torch_fsd.data.samples.windows import Windows, frames_of_clips, shrunk
from torch_fsd.jobs.options import DeblurOptions, PathLike, deblur_options
from torch_fsd.jobs.ranks import Ranks
from torch_fsd.jobs.restore.deblurring import restored_frames
from torch_fsd.jobs.restore.models import SINGLE_KERNEL, Models
from torch_fsd.lightning import reporting, restoring, scores
from torch_fsd.lightning.data import DeblurData
from torch_fsd.lightning.folders import writing_to
from torch_fsd.lightning.module import BatchDict, DeblurModule
from torch_fsd.lightning.restoring import Record
from torch_fsd.media.arrays import ArraySource
from torch_fsd.media.reading import open_source
from torch_fsd.media.sources import Source
from torch_fsd.restoration.contract import needs_of

_Frames = tuple[Tensor, Tensor, Tensor | None]  # restored, sharp and blurred; each (T, 3, H, W)


def evaluate(
    data: DeblurData,
    model: PathLike | nn.Module = "quality",
    *,
    outputs: PathLike | None = None,
    csv: PathLike | None = None,
    trainer: pl.Trainer | None = None,
    kernel: PathLike | Tensor | None = None,
    shutter: float | None = None,
    gamma: float | str = "auto",
    noise: float | None = None,
    strength: float = 1.0,
) -> dict[str, float]:
    """Score the test clips as `deblur_file` restores them, rounded as a file would hold them.

    Pairs are restored from their blurred frames alone. Sharp clips are blurred in a few windows,
    and the job is told each one's kernel, gamma and noise.

    Args:
        data: The dataset. Its `eval_windows`, `eval_crop` and `shrink` apply.
        model: As for `deblur_file`.
        outputs: Score this folder of another method's results, in place of a model's. It has a
            video or a folder of frames for each clip, under that clip's name.
        csv: Write each clip's scores to this file.
        trainer: Gives the devices, which share the clips, and the loggers. By default there is
            one device, and nothing is printed.
        kernel: As for `deblur_file`, in place of what the dataset says.
        shutter: As for `deblur_file`.
        gamma: As for `deblur_file`.
        noise: As for `deblur_file`.
        strength: As for `deblur_file`.

    Returns:
        The means over all frames of `psnr` and `ssim`. Where there are blurred frames, also
        theirs, as `input_psnr` and `input_ssim`.
    """
    if csv is not None and os.path.isdir(csv):  # noqa: PTH112
        raise IsADirectoryError(f"csv must name a file, and {csv} is a folder")
    clips = data._test_clips()
    found = None if outputs is None else find_outputs(clips, data._folder, Path(outputs))
    models = Models.of(nn.Identity() if found else model, data.moments)
    options = deblur_options(
        "auto" if kernel is None else kernel, noise, models, gamma, shutter, strength=strength
    )
    tells_blur = kernel is None and shutter is None
    scoring = _Scoring(data, options, found, tells_blur)
    is_verbose = trainer is not None
    if trainer is None:
        trainer = pl.Trainer(accelerator=best_device(None).type, devices=1, barebones=True)
    elif data._summary:
        trainer.print(data._summary)
    trainer.test(scoring, scoring.loader(), verbose=is_verbose)
    if csv is not None and trainer.is_global_zero:
        _write_table(csv, clip_names(clips, data._folder), scoring.by_clip())
    return _means(torch.cat(scoring.by_clip()))


class _Scoring(DeblurModule):
    """Each step scores one whole clip, or one window that is blurred here.

    Attributes:
        rows: For each step, the `METRICS` of each of its frames.
    """

    def __init__(
        self,
        data: DeblurData,
        options: DeblurOptions,
        outputs: list[Path] | None,
        tells_blur: bool,
    ) -> None:
        models = options.models
        super().__init__(
            models.for_motion if models.replaced == SINGLE_KERNEL else models.for_kernel
        )
        self.data = data
        self.options = options
        self.outputs = outputs
        self.tells_blur = tells_blur
        self.clips = data._test_clips()
        self.rows: dict[int, Tensor] = {}
        self.windows = None
        if outputs is None and not self.clips[0].blurred:
            self.windows = data._scored_samples(self.clips, self.model, data._per_clip())
        for clip, output in zip(self.clips, outputs or (), strict=False):
            _check_matches(output, clip.sharp)

    def loader(self) -> DataLoader[Any]:
        if self.windows is not None:
            return DataLoader(self.windows, num_workers=self.data.workers)
        return DataLoader([{"index": k} for k in range(len(self.clips))])  # type: ignore[arg-type]

    def by_clip(self) -> list[Tensor]:
        owners = self.clips if self.windows is None else [clip for clip, _ in self.windows.items]
        rows: dict[Clip, list[Tensor]] = {clip: [] for clip in self.clips}
        for step, clip in enumerate(owners):
            rows[clip] += [self.rows[step]] if step in self.rows else []
        return [torch.cat(each) if each else torch.empty(0) for each in rows.values()]

    def test_step(self, batch: BatchDict, index: int) -> None:
        step = int(batch["index"])
        record = None if self.windows is None else self._record(batch)
        rows = []
        # A job moves its models, whose weights must not become inference tensors.
        with torch.inference_mode(False), torch.no_grad():
            for restored, sharp, blurred in self._window(record) if record else self._clip(step):
                rows.append(scores.metrics(restored, sharp, blurred).cpu())
        self.rows[step] = torch.stack(rows)
        if index == 0 and self.trainer.is_global_zero and blurred is not None:
            operator = None if record is None else restoring.example_operator(record)
            reporting.log_progress(self, operator, blurred[0], restored[0], sharp[0])

    def on_test_epoch_end(self) -> None:
        # DDP pads the ranks with repeats, which this counts once.
        for rows in Ranks(self.global_rank, self.trainer.world_size).all_gather(self.rows):
            self.rows = self.rows | rows
        if not self.trainer.barebones:
            means = _means(torch.cat(self.by_clip()))
            self.log_dict({f"test/{name}": mean for name, mean in means.items()}, sync_dist=True)

    def _window(self, batch: Record) -> Iterator[_Frames]:
        assert isinstance(batch, KernelBatch | FlowBatch)
        if self.tells_blur and not _can_be_told(batch):
            restored, sharp, blurred = (frames[0] for frames in self._restore(batch))
            self._check_finite(restored)
        else:
            model = self.options.models.for_kernel
            wanted = restoring.scored_frames(model, batch.blurred.shape[1], training=False)
            sharp, blurred = batch.sharp[0, wanted], batch.blurred[0, wanted]
            source = ArraySource(batch.blurred[0])
            results = self._restored(source, self._options_for(batch), wanted.start, wanted.stop)
            restored = torch.stack(list(results))
        for t in range(len(sharp)):
            yield scores.as_stored(restored[t, None]), sharp[t, None], blurred[t, None]

    def _options_for(self, batch: KernelBatch | FlowBatch) -> DeblurOptions:
        """With the blur that the window was given, wherever the user has named none."""
        if not (self.tells_blur and isinstance(batch, KernelBatch)):
            return self.options
        assert batch.kernel is not None
        assert batch.noise is not None
        blur = replace(self.options.blur, kernel=batch.kernel[0].float().cpu())
        if blur.gamma is None:
            blur = replace(blur, gamma=1.0 if batch.gamma is None else float(batch.gamma))
        if blur.noise is None and needs_of(self.options.models.for_kernel).blur == "kernel":
            blur = replace(blur, noise=float(batch.noise))
        return replace(self.options, blur=blur)

    def _clip(self, index: int) -> Iterator[_Frames]:
        clip = self.clips[index]
        sharp = _Clip(clip.sharp, self.data)
        blurred = None if clip.blurred is None else _Clip(clip.blurred, self.data)
        numbers = [t for _, t in frames_of_clips([clip], self.data._per_clip(None))]
        results: Iterator[Tensor]
        if self.outputs is not None:
            results = map(_Clip(self.outputs[index], self.data).__getitem__, numbers)
        elif len(numbers) == len(sharp):
            results = self._restored(cast(_Clip, blurred).source(), self.options, 0, None)
        else:
            results = itertools.chain.from_iterable(
                self._restored(cast(_Clip, blurred).source(), self.options, t, t + 1)
                for t in numbers
            )
        for restored, t in zip(results, numbers, strict=False):
            before = None if blurred is None else blurred[t][None].to(self.device)
            yield restored[None].to(self.device), sharp[t][None].to(self.device), before

    def _restored(
        self, source: Source, options: DeblurOptions, start: int, stop: int | None
    ) -> Iterator[Tensor]:
        source.device = self.device
        for frame in restored_frames(source, options, start, stop):
            pixels = frame.pixels.to(self.device).expand(3, -1, -1)
            yield scores.as_stored(pixels, 8 if frame.depth > 16 else frame.depth)


class _Clip(Sequence[Tensor]):
    """Its `(3, H, W)` frames, shrunk and cropped as the dataset's settings say."""

    def __init__(self, path: Path, data: DeblurData) -> None:
        self.windows = Windows(path)
        self.shrink = data.shrink
        self.crop = data.eval_crop

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, number: int) -> Tensor:  # type: ignore[override]
        frame = shrunk(self.windows.read([number]), self.shrink)[0]
        size = [min(self.crop or side, side) for side in frame.shape[1:]]
        cropped: Tensor = v2.functional.center_crop(frame, size)
        return cropped

    def source(self) -> Source:
        """The file itself where the frames are whole, so that a job sees its tags and times."""
        is_whole = self.shrink == 1 and self.crop is None
        return open_source(self.windows.path) if is_whole else ArraySource(self)


def _can_be_told(batch: KernelBatch | FlowBatch) -> bool:
    """A job takes no flow, no circular blur, and no kernel that is larger than the frame."""
    if isinstance(batch, FlowBatch) or batch.kernel is None:
        return False
    return not batch.circular and batch.kernel.shape[-1] <= min(batch.blurred.shape[-2:])


def _check_matches(output: Path, truth: Path) -> None:
    found, wanted = (
        "{} frames of {}x{}".format(source.length, *source.size)
        for source in (open_source(output), open_source(truth))
    )
    if found != wanted:
        raise ValueError(f"the output {output} has {found}, but {truth} has {wanted}")


def _means(rows: Tensor) -> dict[str, float]:
    return dict(zip(scores.METRICS, rows.double().mean(0).tolist(), strict=False))


def _write_table(path: PathLike, names: list[str], clips: list[Tensor]) -> None:
    with (
        writing_to(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        table = DictWriter(file, ["clip", "frames", *scores.METRICS])
        table.writeheader()
        for name, rows in zip(names, clips, strict=True):
            if len(rows):  # the Trainer's limit_test_batches may have left it out
                means = {metric: f"{mean:.5f}" for metric, mean in _means(rows).items()}
                table.writerow({"clip": name, "frames": len(rows), **means})
