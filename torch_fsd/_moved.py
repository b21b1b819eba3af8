"""Import paths of earlier releases, which lead to where their names live now."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "torch_fsd."
_HOMES = {
    "lightning.built_in": ["data.built_in"],
    "lightning.degrade": ["data.degrade", "data.camera"],
    "lightning.demo": ["cli.demo"],
    "lightning.layouts": ["data.layouts"],
    "lightning.pairs": ["estimation.pairs"],
    "lightning.samples": ["data.samples"],
    "media.jobs": ["jobs.files", "jobs.job"],
    "media.outputs": ["jobs.outputs"],
    "media.streaming": ["jobs.streaming"],
    "media.windows": ["data.windows"],
    "operators.base": ["operators.protocol", "operators.checks"],
    "restoration.arguments": ["estimation.arguments"],
    "restoration.flow": ["estimation.flow"],
    "restoration.footage": ["data.footage", "operators.convolution"],
    "restoration.from_layer": ["restoration.deblurrer"],
    "restoration.noise": ["estimation.noise"],
    "restoration.storage": ["restoration.model_files", "nn.files", "restoration.deblurrer"],
    "solvers.methods": ["solvers.iterative", "solvers.descent", "solvers.cgls", "solvers.kaczmarz"],
}


class _Forwarder:
    """A finder and loader, which Python asks only once it has found no real module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _HOMES
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _HOMES[module.__name__.removeprefix(_PREFIX)]:
            for name, value in vars(importlib.import_module(_PREFIX + home)).items():
                vars(module).setdefault(name, value)


def forward_old_paths() -> None:
    sys.meta_path.append(_Forwarder())
