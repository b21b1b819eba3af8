"""The deblurrers on disk, and the shipped ones by name."""

import os
import zipfile
from importlib import resources
from pathlib import Path
from typing import Any

from torch import nn

from torch_fsd.nn import files
from torch_fsd.nn.unrolled import UnrolledFSD, layer_header

SHIPPED = ("quality", "fast")
HANDHELD = tuple(f"handheld-{name}" for name in SHIPPED)


def describe(model: nn.Module) -> dict[str, Any]:
    """The header that rebuilds `model`. Its `kind` is None where that takes the user's code."""
    if isinstance(model, UnrolledFSD):
        return layer_header(model)
    kind = vars(type(model)).get("_KIND")  # a subclass does not inherit it
    return files.header_of(kind, getattr(model, "_config", {}) if kind else None)


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    model = model.get_submodule("layer") if hasattr(model, "_WRAPS_LAYER") else model
    files.write(model, describe(model), path)


def handheld_name(name: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """The hand-held twin of a shipped model; any other name as it is."""
    return f"handheld-{name.lower()}" if isinstance(name, str) and name.lower() in SHIPPED else name


def is_handheld(name: str | os.PathLike[str]) -> bool:
    if isinstance(name, str) and name.lower() in SHIPPED + HANDHELD:
        return name.lower() in HANDHELD
    return Path(name).is_file() and files.read(Path(name))[0].get("kind") == "HandheldDeblurrer"


def read_model(name: str | os.PathLike[str], kinds: files.Kinds) -> Any:
    """Build the model in a file, with the constructor that `kinds` has for it."""
    if isinstance(name, str) and name.lower() in SHIPPED + HANDHELD:
        shipped = resources.files("torch_fsd.restoration") / "weights"
        with resources.as_file(shipped / f"{name.lower()}.safetensors") as file:
            return read_model(file, kinds)
    path = Path(name)
    if not path.is_file():
        raise FileNotFoundError(f"model {path} is neither a file nor one of {', '.join(SHIPPED)}")
    return files.load(path, kinds)


def check_resumable(path: Path, model: nn.Module) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"checkpoint {path} does not exist")
    header, _ = files.read(path)
    files.check_version(header, path)
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} has no optimiser state to resume: start from it with --model")
    if header.get("config") != describe(model).get("config"):
        raise ValueError(
            f"{path} is from a run with another model: set trainer.default_root_dir to a new "
            "folder, or resume to false to replace that run"
        )
