"""The batches that `DeblurData` makes and `DeblurModule` takes.

Loaders carry them as dictionaries with these fields as keys, so that users can make their own.
Shapes are those of a batch of `N`; one sample lacks that axis. A field that is None is left out.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from torch_fsd.estimation.motion.estimate import AlignedWindow
from torch_fsd.restoration.handheld.aligned_frame import AlignedFrame

# Added to each sample's squared error, so that flat ones, which score without limit, do not take
# over the loss. It is the error of 40 dB.
_DEFAULT_FLOOR = 1e-4


@dataclass(frozen=True, kw_only=True)
class Batch:
    """What every batch has.

    Attributes:
        sharp: The truth, `(N, T, C, H, W)`.
        index: `(N,)`, each sample's place in a dataset that is scored.
        floor: `(N,)`, or one number: what the loss adds to each squared error. With `(N, T)`, each
            frame has a loss of its own.
    """

    sharp: Tensor
    index: Tensor | int | None = None
    floor: Tensor | float = _DEFAULT_FLOOR

    @classmethod
    def from_dict(cls, batch: Mapping[str, Any]) -> Self:
        """Other keys are the user's own, and are ignored."""
        fields = dataclasses.fields(cls)
        missing = [
            f.name for f in fields if f.default is dataclasses.MISSING and f.name not in batch
        ]
        if missing:
            raise ValueError(f"the batch lacks {' and '.join(missing)}: it has {', '.join(batch)}")
        return cls(**{field.name: batch[field.name] for field in fields if field.name in batch})

    def to_dict(self) -> dict[str, Any]:
        """Without the fields that have their defaults."""
        values = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {field.name: value for field, value in values if value is not field.default}


@dataclass(frozen=True, kw_only=True)
class KernelBatch(Batch):
    """Plain clips, with their one kernel where that is known.

    Attributes:
        blurred: The same shape as `sharp`.
        kernel: `(N, h, w)`, what the model is told. A dataset of pairs has none.
        noise: `(N,)`, likewise.
        gamma: `(N,)`; 1 if absent.
        circular: `(N,)`, whether the blur wrapped around the edges.
    """

    blurred: Tensor
    kernel: Tensor | None = None
    noise: Tensor | None = None
    gamma: Tensor | None = None
    circular: Tensor | bool | None = None


@dataclass(frozen=True, kw_only=True)
class VideoBatch(Batch):
    """For a `HandheldDeblurrer`, which measures the motion itself. `sharp` may be one frame.

    Attributes:
        blurred: `(N, T, C, H, W)`.
        centre: `(N,)`, the frame to restore, the same for all; the middle one if absent.
        shutter: `(N,)`; estimated if absent.
        gamma: `(N,)`; a camera's if absent.
        focus: `(N, T)`, the radii of defocus; none if absent.
    """

    blurred: Tensor
    centre: Tensor | int | None = None
    shutter: Tensor | None = None
    gamma: Tensor | None = None
    focus: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class AlignedBatch(Batch):
    """For training a `HandheldDeblurrer`, on crops whose motion the loader has measured.

    Attributes:
        evidence: The crops. `sharp` is their reference frame's truth.
    """

    evidence: AlignedWindow


@dataclass(frozen=True, kw_only=True)
class StreamBatch(Batch):
    """For training a recurrent `HandheldDeblurrer`, on a few consecutive frames of measured crops.

    Attributes:
        blurred: The same shape as `sharp`.
        aligned: The same frames as the model sees them. Each tensor starts with `(N, T)`.
        is_start: `(N, T)`, where the state starts afresh. Otherwise a first frame follows the last
            one in the same place of the stream's batch before.
        stream: `(N,)`, the same for all: the loader process that made the batch.
    """

    blurred: Tensor
    aligned: AlignedFrame
    is_start: Tensor
    stream: Tensor | int


@dataclass(frozen=True, kw_only=True)
class FlowBatch(Batch):
    """For a model that takes a `MotionBlur`.

    Attributes:
        blurred: The same shape as `sharp`.
        flow: `(N, 2, H, W)` as for `MotionBlur`, which serves all frames; or `(N, T, 2, H, W)`.
        moments: `(N,)`, as for `MotionBlur`, and the same for all.
        gamma: `(N,)`; 1 if absent.
    """

    blurred: Tensor
    flow: Tensor
    moments: Tensor | int
    gamma: Tensor | None = None
