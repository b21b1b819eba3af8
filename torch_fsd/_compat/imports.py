"""Import paths of earlier releases, which lead to where their names live now.

Paths are relative to the package. Pickles find their classes by these too.
"""

import importlib
import pkgutil
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PREFIX = "torch_fsd."

# Modules that moved whole, by their old and new package. `old:new` is one that was renamed too.
_RELOCATED = {
    ("restoration", "restoration.kernel"): "deblurrer:model boundary denoiser frame_system grids "
    "linear_stage neighbours noise_conditioning outlier_damping padding",
    ("restoration", "restoration.handheld"): "handheld:model handheld_networks:networks "
    "multiframe multiframe_stage",
    ("restoration", "restoration"): "model_files:registry",
    ("estimation", "estimation.clip"): "cuts focus sharpness",
    ("jobs", "estimation.clip"): "shots verdicts scales",
    ("jobs", "jobs"): "deblurring:deblur blurring:blur fallback:memory",
    ("jobs", "jobs.analysis"): "analysis:clip judging:stretches",
    ("jobs", "jobs.restore"): "choosing:models dispatch restorers:restorer kernel_restorer:kernel "
    "motion_restorer:motion findings:summary reducing drawing workers",
    ("jobs", "jobs.stream"): "streaming:chunks threads selection:ranges",
    ("jobs", "jobs.output"): "outputs:paths resuming running:writing trees batch:tree_job",
    ("media", "media.video"): "video:reader writing:writer encoding:formats encoders colour "
    "clocks containers segments tracks pipes",
    ("media", "media.still"): "images pictures:sources deep ome quality tags tiff",
    ("media", "media.kernels"): "kernel_files:files tables",
    ("data", "data.layouts"): "layouts:splits names contents",
    ("data", "data.samples"): "batches windows samples:kernel flow_samples:flow "
    "handheld_samples:handheld pairs",
    ("data", "data.simulate"): "camera degrade footage built_in handheld_camera handheld_source "
    "random_kernels",
    ("nn", "nn"): "running:evaluation",
    ("solvers", "solvers"): "running:driver",
}

# Modules that were split or merged, and those that now hold their names.
_MOVED = {
    "estimation.blind": ["estimation.kernel.blind", "estimation.kernel.scales"],
    "estimation.noise": ["estimation.photometry.noise"],
    "jobs.files": ["jobs.deblur", "jobs.blur", "jobs.options"],
    "lightning.built_in": ["data.simulate.built_in"],
    "lightning.degrade": ["data.simulate.degrade", "data.simulate.camera"],
    "lightning.demo": ["cli.demo"],
    "lightning.layouts": ["data.layouts.splits"],
    "lightning.pairs": ["estimation.kernel.pairs"],
    "lightning.samples": ["data.samples.kernel"],
    "media.jobs": ["jobs.deblur", "jobs.blur", "jobs.options", "jobs.job"],
    "media.outputs": ["jobs.output.paths"],
    "media.streaming": ["jobs.stream.chunks"],
    "media.windows": ["data.samples.windows"],
    "operators.base": ["operators.protocol", "operators.checks"],
    "restoration.arguments": ["estimation.arguments"],
    "restoration.batching": ["restoration.base"],
    "restoration.canvas": [],
    "restoration.caution": [],
    "restoration.edges": ["restoration.kernel.boundary"],
    "restoration.flow": ["estimation.motion.flow", "imaging.filters", "imaging.warping"],
    "restoration.footage": ["data.simulate.footage", "operators.convolution"],
    "restoration.from_layer": ["restoration.kernel.model"],
    "restoration.noise": ["estimation.photometry.noise"],
    "restoration.prior": ["restoration.kernel.denoiser"],
    "restoration.stage": ["restoration.kernel.noise_conditioning"],
    "restoration.storage": ["restoration.base", "nn.files", "lightning.runs"],
    "restoration.tall": [],
    "restoration.trust": [],
    "solvers.methods": ["solvers.iterative", "solvers.descent", "solvers.cgls", "solvers.kaczmarz"],
    "solvers.theory": ["theory"],
}

# Names that have changed. A module that still exists sets `__getattr__ = old_names(__name__)`.
_RENAMED = {
    "lightning.module": {
        "Batch": "lightning.module.BatchDict",
        "quality": "lightning.scores.quality",
    },
    "lightning.runs": {"hush": "lightning.runs.silence_lightning"},
    "media.reading": {"VIDEO_SUFFIXES": "media.sources.VIDEO_SUFFIXES"},
    "media.streaming": {"finished": "media.frames.with_pixels"},
    "media.writing": {"tell": "media.sinks.warn_all", "PictureSink": "media.sinks.PictureSink"},
    "operators.splitting": {
        "only": "operators.splitting.keep_slices",
        "FourierSplitting": "operators.transformed.TransformSplitting",
    },
    "restoration.canvas": {
        "MARGIN": "restoration.kernel.padding.MIN_PADDING",
        "Canvas": "restoration.kernel.padding.PaddedGrid",
        "roughness": "operators.convolution.laplacian_spectrum",
        "in_tiles": "imaging.blending.process_in_parts",
    },
    "restoration.caution": {"Caution": "restoration.kernel.outlier_damping.OutlierDamping"},
    "restoration.flow": {
        "shrink": "imaging.pyramids.downsample",
        "enlarge": "imaging.pyramids.upsample",
        "local_mean": "imaging.filters.box_filter",
    },
    "restoration.footage": {
        "blur_inside": "operators.convolution.convolve_valid",
        "inside": "operators.convolution.crop_valid",
    },
    "restoration.handheld": {
        "run_stages": "restoration.handheld.model.HandheldDeblurrer.restore_aligned"
    },
    "restoration.kernel.model": {"load": "restoration.kernel.model.Deblurrer.pretrained"},
    "restoration.prior": {
        "Prior": "restoration.kernel.denoiser.Denoiser",
        "Residual": "restoration.layers.ResidualBlock",
        "_Residual": "restoration.layers.ResidualBlock",
    },
    "restoration.stage": {"Stage": "restoration.kernel.linear_stage.LinearStage"},
    "restoration.storage": {
        "describe": "nn.files.header_of",
        "load": "restoration.kernel.model.Deblurrer.pretrained",
    },
    "restoration.tall": {"TallStage": "restoration.handheld.multiframe_stage.MultiFrameStage"},
    "restoration.trust": {
        "Gate": "restoration.handheld.networks.WeightNetwork",
        "Mender": "restoration.handheld.networks.RefinementUNet",
    },
    "solvers.recurrence": {"solution_shape": "solvers.operands.solution_shape"},
    "solvers.solve": {"METHODS": "solvers.options.METHODS"},
}


def forward_old_paths() -> None:
    sys.meta_path.append(_Forwarder())


def old_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for the module of that full name, which may since have become a package."""
    path = module.removeprefix(_PREFIX)

    def look_up(name: str) -> Any:
        if name in _RENAMED.get(path, ()):
            return pkgutil.resolve_name(_PREFIX + _RENAMED[path][name])
        # `from package import child` asks for that name first, while a home may be half imported.
        is_package = "__path__" in vars(sys.modules[module])
        is_forwarded = is_package and name.isidentifier() and not find_spec(f"{module}.{name}")
        for home in (_homes(path) or ()) if is_forwarded else ():
            if name in (names := vars(importlib.import_module(_PREFIX + home))):
                return names[name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return look_up


def _homes(path: str) -> list[str] | None:
    """The modules that now hold the names of that one, or None if it has not moved."""
    package, _, module = path.rpartition(".")
    for (old_package, new_package), entries in _RELOCATED.items():
        for old, _, new in (entry.partition(":") for entry in entries.split()):
            if (old_package, old) == (package, module):
                return [f"{new_package}.{new or old}"]
    return _MOVED.get(path)


class _Forwarder:
    """A finder and loader, which Python asks only once it has found no real module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        has_moved = name.startswith(_PREFIX) and _homes(name.removeprefix(_PREFIX)) is not None
        return ModuleSpec(name, self) if has_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix(_PREFIX)
        homes = [importlib.import_module(_PREFIX + home) for home in _homes(path) or ()]
        if len(homes) == 1 and path not in _RENAMED:  # the very module, so that patches reach it
            sys.modules[module.__name__] = homes[0]
            return
        look_up = old_names(module.__name__)
        vars(module).update({name: look_up(name) for name in _RENAMED.get(path, ())})
        for home in homes:
            for name, value in vars(home).items():
                vars(module).setdefault(name, value)
