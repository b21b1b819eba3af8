"""Import paths of earlier releases, which lead to where their names live now.

Paths are relative to the package. Pickles find their classes by these too.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "torch_fsd."

# Modules that are gone, and those that now hold their names.
_MOVED = {
    "estimation.blind": ["estimation.kernel.blind", "estimation.kernel.scales"],
    "estimation.noise": ["estimation.photometry.noise"],
    "jobs.files": ["jobs.deblurring", "jobs.blurring", "jobs.options"],
    "lightning.built_in": ["data.built_in"],
    "lightning.degrade": ["data.degrade", "data.camera"],
    "lightning.demo": ["cli.demo"],
    "lightning.layouts": ["data.layouts"],
    "lightning.pairs": ["estimation.kernel.pairs"],
    "lightning.samples": ["data.samples"],
    "media.jobs": ["jobs.deblurring", "jobs.blurring", "jobs.options", "jobs.job"],
    "media.outputs": ["jobs.outputs"],
    "media.streaming": ["jobs.streaming"],
    "media.windows": ["data.windows"],
    "operators.base": ["operators.protocol", "operators.checks"],
    "restoration.arguments": ["estimation.arguments"],
    "restoration.canvas": [],
    "restoration.caution": [],
    "restoration.edges": ["restoration.boundary"],
    "restoration.flow": ["estimation.motion.flow", "imaging.filters", "imaging.warping"],
    "restoration.footage": ["data.footage", "operators.convolution"],
    "restoration.from_layer": ["restoration.deblurrer"],
    "restoration.noise": ["estimation.photometry.noise"],
    "restoration.prior": ["restoration.denoiser"],
    "restoration.stage": ["restoration.noise_conditioning"],
    "restoration.storage": ["restoration.model_files", "nn.files", "restoration.deblurrer"],
    "restoration.tall": [],
    "restoration.trust": [],
    "solvers.methods": ["solvers.iterative", "solvers.descent", "solvers.cgls", "solvers.kaczmarz"],
    "solvers.theory": ["theory"],
}

# Names that have changed. A module that still exists sets `__getattr__ = old_names(__name__)`.
_RENAMED = {
    "lightning.module": {"Batch": "lightning.module.BatchDict"},
    "lightning.runs": {"hush": "lightning.runs.silence_lightning"},
    "media.reading": {"VIDEO_SUFFIXES": "media.sources.VIDEO_SUFFIXES"},
    "media.streaming": {"finished": "media.frames.with_pixels"},
    "media.writing": {"tell": "media.sinks.warn_all", "PictureSink": "media.sinks.PictureSink"},
    "operators.splitting": {
        "only": "operators.splitting.keep_slices",
        "FourierSplitting": "operators.transformed.TransformSplitting",
    },
    "restoration.canvas": {
        "MARGIN": "restoration.padding.MIN_PADDING",
        "Canvas": "restoration.padding.PaddedGrid",
        "roughness": "operators.convolution.laplacian_spectrum",
        "in_tiles": "imaging.blending.process_in_parts",
    },
    "restoration.caution": {"Caution": "restoration.outlier_damping.OutlierDamping"},
    "restoration.flow": {
        "shrink": "imaging.pyramids.downsample",
        "enlarge": "imaging.pyramids.upsample",
        "local_mean": "imaging.filters.box_filter",
    },
    "restoration.footage": {
        "blur_inside": "operators.convolution.convolve_valid",
        "inside": "operators.convolution.crop_valid",
    },
    "restoration.prior": {
        "Prior": "restoration.denoiser.Denoiser",
        "Residual": "restoration.layers.ResidualBlock",
        "_Residual": "restoration.layers.ResidualBlock",
    },
    "restoration.stage": {"Stage": "restoration.linear_stage.LinearStage"},
    "restoration.tall": {"TallStage": "restoration.multiframe_stage.MultiFrameStage"},
    "restoration.trust": {
        "Gate": "restoration.handheld_networks.WeightNetwork",
        "Mender": "restoration.handheld_networks.RefinementUNet",
    },
    "solvers.recurrence": {"solution_shape": "solvers.operands.solution_shape"},
    "solvers.solve": {"METHODS": "solvers.options.METHODS"},
}


def forward_old_paths() -> None:
    sys.meta_path.append(_Forwarder())


def old_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for the module of that full name."""
    renamed = _RENAMED.get(module.removeprefix(_PREFIX), {})

    def look_up(name: str) -> Any:
        if name not in renamed:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = renamed[name].rpartition(".")
        return getattr(importlib.import_module(_PREFIX + home), new_name)

    return look_up


class _Forwarder:
    """A finder and loader, which Python asks only once it has found no real module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        has_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED
        return ModuleSpec(name, self) if has_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix(_PREFIX)
        look_up = old_names(module.__name__)
        vars(module).update({name: look_up(name) for name in _RENAMED.get(path, ())})
        for home in _MOVED[path]:
            for name, value in vars(importlib.import_module(_PREFIX + home)).items():
                vars(module).setdefault(name, value)
