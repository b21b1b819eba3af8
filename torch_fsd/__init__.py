"""Frontal Slice Descent for tensor systems `A * X = B` under the t-product."""

import importlib
from typing import TYPE_CHECKING, Any

from torch_fsd._compat.imports import forward_old_paths

if TYPE_CHECKING:
    from torch_fsd import theory
    from torch_fsd.algebra.linalg import (
        nuclear_norm,
        nuclear_prox,
        spectral_norm,
        tinv,
        tlstsq,
        tpinv,
        tqr,
        tsvd,
        tubal_rank,
    )
    from torch_fsd.algebra.product import bcirc, fold, teye, tprod, ttranspose, unfold
    from torch_fsd.data.simulate.footage import demo_footage
    from torch_fsd.estimation.kernel.scales import estimate_kernel
    from torch_fsd.estimation.photometry.noise import estimate_noise
    from torch_fsd.jobs.blur import blur_file
    from torch_fsd.jobs.deblur import deblur_file, deblur_frames
    from torch_fsd.media.kernels.files import load_kernel
    from torch_fsd.media.reading import read_video
    from torch_fsd.nn import rules, schedules
    from torch_fsd.nn.frozen import freeze
    from torch_fsd.nn.implicit import ImplicitSolve
    from torch_fsd.nn.unrolled import UnrolledFSD
    from torch_fsd.operators import kernels
    from torch_fsd.operators.blur import Blur, paper_blur
    from torch_fsd.operators.checks import check_adjoint
    from torch_fsd.operators.combining.linear_map import LinearMap
    from torch_fsd.operators.combining.stack import Stack
    from torch_fsd.operators.dense import Dense
    from torch_fsd.operators.disk import OnDisk
    from torch_fsd.operators.masked import Masked
    from torch_fsd.operators.motion import MotionBlur
    from torch_fsd.operators.protocol import Operator
    from torch_fsd.operators.varying import VaryingBlur
    from torch_fsd.restoration.contract import Needs
    from torch_fsd.restoration.handheld.model import HandheldDeblurrer
    from torch_fsd.restoration.kernel.model import Deblurrer
    from torch_fsd.solvers.solution import ConvergenceWarning, DivergenceError, Solution
    from torch_fsd.solvers.solve import normalize_rows, solve

__version__ = "0.2.0"

forward_old_paths()

__all__ = [
    "Blur",
    "ConvergenceWarning",
    "Deblurrer",
    "Dense",
    "DivergenceError",
    "HandheldDeblurrer",
    "ImplicitSolve",
    "LinearMap",
    "Masked",
    "MotionBlur",
    "Needs",
    "OnDisk",
    "Operator",
    "Solution",
    "Stack",
    "UnrolledFSD",
    "VaryingBlur",
    "bcirc",
    "blur_file",
    "check_adjoint",
    "deblur_file",
    "deblur_frames",
    "demo_footage",
    "estimate_kernel",
    "estimate_noise",
    "fold",
    "freeze",
    "kernels",
    "load_kernel",
    "normalize_rows",
    "nuclear_norm",
    "nuclear_prox",
    "paper_blur",
    "read_video",
    "rules",
    "schedules",
    "solve",
    "spectral_norm",
    "teye",
    "theory",
    "tinv",
    "tlstsq",
    "tpinv",
    "tprod",
    "tqr",
    "tsvd",
    "ttranspose",
    "tubal_rank",
    "unfold",
]

# Names load on first use, so that `torch-fsd --help` need not wait for torch.
_HOMES = {
    "algebra.linalg": "nuclear_norm nuclear_prox spectral_norm tinv tlstsq tpinv tqr tsvd "
    "tubal_rank",
    "algebra.product": "bcirc fold teye tprod ttranspose unfold",
    "jobs.blur": "blur_file",
    "jobs.deblur": "deblur_file deblur_frames",
    "restoration.contract": "Needs",
    "media.kernels.files": "load_kernel",
    "media.reading": "read_video",
    "nn.frozen": "freeze",
    "nn.implicit": "ImplicitSolve",
    "nn.rules": "rules",
    "nn.schedules": "schedules",
    "nn.unrolled": "UnrolledFSD",
    "operators.checks": "check_adjoint",
    "operators.combining.linear_map": "LinearMap",
    "operators.combining.stack": "Stack",
    "operators.masked": "Masked",
    "operators.motion": "MotionBlur",
    "operators.protocol": "Operator",
    "operators.blur": "Blur paper_blur",
    "operators.dense": "Dense",
    "operators.disk": "OnDisk",
    "operators.kernels": "kernels",
    "operators.varying": "VaryingBlur",
    "restoration.kernel.model": "Deblurrer",
    "restoration.handheld.model": "HandheldDeblurrer",
    "data.simulate.footage": "demo_footage",
    "estimation.kernel.scales": "estimate_kernel",
    "estimation.photometry.noise": "estimate_noise",
    "solvers.solution": "ConvergenceWarning DivergenceError Solution",
    "solvers.solve": "normalize_rows solve",
    "theory": "theory",
}
_MODULES = ("kernels", "rules", "schedules", "theory")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names.split():
                module = importlib.import_module(f"{__name__}.{home}")
                globals()[name] = module if name in _MODULES else getattr(module, name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
