"""The data module."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import pytorch_lightning as pl
from torch import nn
from torch.utils.data import DataLoader

from torch_fsd._tensors import check_count
from torch_fsd.data.layouts.splits import Clip, find_splits
from torch_fsd.data.samples.epochs import RandomSamples
from torch_fsd.data.samples.flow import FlowDegradation, FlowFrames, RandomFlowFrames
from torch_fsd.data.samples.handheld import AlignedSamples, WholeFrames
from torch_fsd.data.samples.kernel import Degrader, EvaluationSamples, TrainingSamples
from torch_fsd.data.samples.streams import StreamSamples
from torch_fsd.data.simulate.built_in import built_in
from torch_fsd.data.simulate.degrade import Degradation
from torch_fsd.estimation.kernel.families import FAMILIES
from torch_fsd.lightning.loading import EpochLoader, leave_signals_to_parent
from torch_fsd.restoration import bare_layer
from torch_fsd.restoration.contract import Needs, needs_of

_EVAL_WINDOWS = 4
_BATCHES_AHEAD = 24  # so that training goes on while a loader process measures a clip


class DeblurData(pl.LightningDataModule):
    """Windows cut from a video dataset: blurred on the fly, or in the pairs that it has.

    A batch is a dictionary. Its `"blurred"` and `"sharp"` are `(N, T, 3, H, W)` in [0, 1]. Clips
    that were blurred here also have their `"kernel"`, `(N, h, w)`, and their `"noise"`, `(N,)`.
    With `moments`, they have a `"flow"` instead.

    A `HandheldDeblurrer` needs pairs, and gets batches of its own. For it the blur settings
    and `frames` have no effect.

    Args:
        root: A folder of videos or of frame folders, or GoPro, DVD, REDS or BSD. Without one,
            a few clips of the photograph in the package: enough for steps, not for a network.
        kernels: Drawn from with equal odds. `gaussian`, `disk`, `motion` and `shake` are random
            kernels of that family; anything else goes to `load_kernel`.
        max_kernel: The largest side of a random kernel.
        noise: A level, or a range to draw from, mostly near its low end.
        circular: Blur with circular edges, as a bare `UnrolledFSD` assumes.
        kernel_error: The share of samples that come with a slightly wrong kernel.
        compression: The share of samples that pass through H.264.
        cuts: The share of training windows with a scene cut in them.
        pairs: Use a dataset's blurred frames if it has them. Otherwise blur its sharp ones.
        gamma: For GoPro, take `blur_gamma` in place of `blur`.
        frames: Frames in a window. A model of your own gets at least those that its `Needs` ask.
        crop: The side of a training sample; for a hand-held model, rounded up to a multiple of 64.
        shrink: Divide frame sides by this, which makes lossy video sharp enough to be truth.
        batch_size: Training samples in a batch, for each process.
        batches: Batches in an epoch.
        val_fraction: The share of clips held out when the dataset has no validation split.
        eval_windows: Windows scored in each clip; `None` centres one on every frame. By
            default 4; but every frame of pairs in `evaluate`, or when a hand-held model is tested.
        eval_crop: The side of a scored window; `None` takes whole frames.
        workers: Loader processes.
        seed: Sets every crop, blur and noise. Those of training follow `seed_everything` too.
        camera: The share of samples that are blurred in linear intensity, as a camera's are: under
            a gamma near 2.2, with clipped highlights and shot noise. Half of those that are
            compressed become JPEGs.
        estimates: A `.npy` file of `(N, 2, side, side)` true kernels and estimates of them, from
            `training/estimate_kernels.py`. Most of the `kernel_error` samples then use it.
        memory: Gigabytes, for each loader process, in which a hand-held model's measured windows
            are kept for further crops.
        sharp: The name of the folders that hold the truth, such as `clean` or `*_HQ`, where it is
            not a usual one. Only these are then taken for sharp.
        blurred: The same for their blurred twins.
        moments: Train on a `MotionBlur` of this many moments, in place of kernels.
            Sharp clips are blurred along a smooth random flow, with streaks of up to `max_kernel`
            pixels. For pairs, the flow and the shutter are measured on the blurred frames.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        kernels: Sequence[str] = FAMILIES,
        max_kernel: int = 31,
        noise: float | tuple[float, float] = (0.0, 0.05),
        circular: bool = False,
        kernel_error: float = 0.0,
        compression: float = 0.0,
        cuts: float = 0.0,
        pairs: bool = True,
        gamma: bool = False,
        frames: int = 1,
        crop: int = 96,
        shrink: float = 1.0,
        batch_size: int = 4,
        batches: int = 100,
        val_fraction: float = 0.1,
        eval_windows: int | Literal["auto"] | None = "auto",
        eval_crop: int | None = None,
        workers: int = 0,
        seed: int = 0,
        camera: float = 0.0,
        estimates: str | Path | None = None,
        memory: float = 2.0,
        sharp: str | None = None,
        blurred: str | None = None,
        moments: int | None = None,
    ) -> None:
        super().__init__()
        counts = {"frames": frames, "crop": crop, "batch_size": batch_size, "batches": batches}
        for name, count in counts.items():
            check_count(name, count)
        shares = {"kernel_error": kernel_error, "compression": compression, "cuts": cuts}
        for name, share in (shares | {"val_fraction": val_fraction, "camera": camera}).items():
            if not 0 <= share <= 1:
                raise ValueError(f"{name} is a share, from 0 to 1, not {share}")
        if camera and circular:
            raise ValueError("a camera has no circular edges: leave out camera or circular")
        if not shrink >= 1:
            raise ValueError(f"shrink must be 1 or more, not {shrink}")
        levels = (noise, noise) if isinstance(noise, int | float) else (noise[0], noise[1])
        specs = [kernels] if isinstance(kernels, str) else list(kernels)
        if not all(isinstance(spec, str | os.PathLike) for spec in specs):
            raise TypeError("kernels takes descriptions and file names: save an array as .npy")
        self._degrade: Degrader = Degradation(
            specs, max_kernel, levels, circular, kernel_error, compression, camera, estimates
        )
        if moments is not None:
            check_count("moments", moments)
            if circular or kernel_error or compression or cuts or camera or estimates:
                raise ValueError(
                    "moments takes the place of circular, kernel_error, compression, cuts, camera "
                    "and estimates: leave out those or it"
                )
            self._degrade = FlowDegradation(moments, max_kernel, levels)
        self.moments = moments
        folder = built_in() if root is None else Path(root)
        self._folder = folder
        found = find_splits(folder, val_fraction, gamma, sharp, blurred)
        self._splits: dict[str, list[Clip]] = found
        self._summary = "" if root is None else found.summary
        if not pairs:
            self._splits = {k: [Clip(c.sharp) for c in clips] for k, clips in self._splits.items()}
        self.root = root
        self.frames = frames
        self.crop = crop
        self.shrink = shrink
        self.cuts = cuts
        self.batch_size = batch_size
        self.batches = batches
        self.workers = workers
        self.seed = seed
        self.eval_windows = eval_windows
        self.eval_crop = eval_crop
        self.memory = memory

    def setup(self, stage: str) -> None:
        if self._summary and self.trainer:
            self.trainer.print(self._summary)
            self._summary = ""

    def train_dataloader(self) -> DataLoader[dict[str, Any]]:
        if not self._splits["train"]:
            raise ValueError(
                f"{self.root} has no training clips, only ones for validation or tests"
            )
        trainer = self.trainer
        model = self._model()
        needs = self._needs_of(model)
        keeps_windows = hasattr(model, "restore_aligned")
        keys: tuple[int, ...] = self.seed, 0 if trainer is None else trainer.global_rank
        if run := int(os.environ.get("PL_GLOBAL_SEED", 0)):
            keys += (run,)
        epoch: dict[str, Any] = {
            "batch_size": self.batch_size,
            "batches": self.batches,
            "keys": keys,
        }
        size: dict[str, Any] = {"crop": self.crop, "shrink": self.shrink}
        clips = self._splits["train"]
        samples: RandomSamples
        if keeps_windows:
            memory = self.memory * 1e9
            kind = StreamSamples if getattr(model, "recurrent", False) else AlignedSamples
            samples = kind(clips, passes=model.passes, memory=memory, **size, **epoch)
        elif self.moments and clips[0].blurred:
            frames = self._flow_frames(clips, needs, per_clip=None, **size)
            samples = RandomFlowFrames(frames, **epoch)
        else:
            # A kernel that is being learned would be averaged with its own mirror images.
            orient = trainer is None or getattr(trainer.lightning_module, "kernel", None) is None
            length = max(self.frames, _window_for(needs))
            samples = TrainingSamples(
                clips, self._degrade, frames=length, cuts=self.cuts, orient=orient, **size, **epoch
            )
        measures_apart = keeps_windows and self.workers > 0
        loader = EpochLoader(
            samples,
            self.batch_size,
            num_workers=self.workers,
            worker_init_fn=leave_signals_to_parent,
            persistent_workers=measures_apart,  # they hold the measured frames
            prefetch_factor=max(_BATCHES_AHEAD // self.workers, 2) if measures_apart else None,
        )
        loader.trainer = trainer
        return loader

    def val_dataloader(self) -> DataLoader[dict[str, Any]] | list[Any]:
        clips = self._splits["val"]
        return self._scored_loader(clips, _EVAL_WINDOWS) if clips else []

    def test_dataloader(self) -> DataLoader[dict[str, Any]]:
        """The test split; failing that the validation split, and failing that all there is."""
        is_handheld = self._needs_of(self._model()).blur == "shutter"
        return self._scored_loader(self._test_clips(), None if is_handheld else _EVAL_WINDOWS)

    predict_dataloader = test_dataloader

    def _test_clips(self) -> list[Clip]:
        return self._splits["test"] or self._splits["val"] or self._splits["train"]

    def _per_clip(self, usual: int | None = _EVAL_WINDOWS) -> int | None:
        return usual if self.eval_windows == "auto" else self.eval_windows

    def _scored_loader(self, clips: list[Clip], usual: int | None) -> DataLoader[dict[str, Any]]:
        samples = self._scored_samples(clips, self._model(), self._per_clip(usual))
        return DataLoader(samples, num_workers=self.workers, worker_init_fn=leave_signals_to_parent)

    def _scored_samples(
        self, clips: list[Clip], model: nn.Module, per_clip: int | None
    ) -> WholeFrames | FlowFrames | EvaluationSamples:
        shared: dict[str, Any] = {
            "crop": self.eval_crop,
            "shrink": self.shrink,
            "per_clip": per_clip,
        }
        needs = self._needs_of(model)
        if needs.blur == "shutter":
            return WholeFrames(clips, **shared)
        if self.moments and clips[0].blurred:
            return self._flow_frames(clips, needs, **shared)
        length = max(self.frames, _window_for(needs))
        return EvaluationSamples(clips, self._degrade, frames=length, seed=self.seed, **shared)

    def _flow_frames(self, clips: list[Clip], needs: Needs, **options: Any) -> FlowFrames:
        assert self.moments is not None
        return FlowFrames(clips, moments=self.moments, frames=_window_for(needs), **options)

    def _model(self) -> Any:
        """The one that is being trained or scored, if any."""
        return getattr(self.trainer.lightning_module, "model", None) if self.trainer else None

    def _needs_of(self, model: nn.Module) -> Needs:
        """Checked against this dataset."""
        needs = needs_of(bare_layer.for_kernel(model))
        if needs.blur != "shutter":
            return needs
        if self.moments:
            raise ValueError(
                "moments is for an UnrolledFSD, and a hand-held model has its own blur"
            )
        if not all(clip.blurred for clips in self._splits.values() for clip in clips):
            raise ValueError(
                "a hand-held model needs pairs of blurred and sharp clips: give data.root a "
                "dataset such as GoPro, or simulate one with training/prepare_handheld.py"
            )
        return needs


def _window_for(needs: Needs) -> int:
    """The fewest frames that a model can train on. A `Deblurrer` takes as many as there are."""
    return 1 if needs.blur == "kernel" else 2 * needs.radius + (needs.warm_up or 0) + 1
