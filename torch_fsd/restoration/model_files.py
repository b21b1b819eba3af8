"""Models on disk. Nothing here unpickles code."""

import json
import os
import zipfile
from collections.abc import Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_fsd._files import atomic
from torch_fsd.nn.steps import Steps
from torch_fsd.nn.unrolled import UnrolledFSD

Kinds = Mapping[str, Callable[..., nn.Module]]
FORMAT_VERSION = 2  # it adds the HandheldDeblurrer, and `outliers` to a Deblurrer
KEY = "torch_fsd"
SHIPPED = ("quality", "fast")
HANDHELD = tuple(f"handheld-{name}" for name in SHIPPED)
# A header comes from a stranger, and must not make us build an absurd network.
_LIMITS = {
    "stages": 64,
    "iterations": 10_000,
    "width": 512,
    "edge_iterations": 1000,
    "radius": 32,
    "passes": 32,
    "slices": 100_000,
}


def describe(model: nn.Module) -> dict[str, Any]:
    """The header that rebuilds `model`. Its `kind` is None where that takes the user's code."""
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "kind": None}
    if kind := vars(type(model)).get("_KIND"):  # a subclass does not inherit it
        header |= {
            "kind": kind,
            "config": {key: _plain(value) for key, value in getattr(model, "_config", {}).items()},
        }
    elif type(model) is UnrolledFSD and isinstance(model.steps, Steps) and model.prox is None:
        learn = str(model.steps.learn)
        config = {
            "iterations": model.iterations,
            "block_size": model.block_size,
            "order": model.order,
            "learn": learn,
            "slices": len(model.steps.log_gain) if learn == "slice" else None,
            "relative": bool(model.relative),
        }
        header |= {"kind": "UnrolledFSD", "config": config}
    return header


def _plain(value: Any) -> Any:
    """A NumPy scalar is neither JSON nor safe to unpickle."""
    return value.item() if hasattr(value, "item") else value


def check_version(header: dict[str, Any], source: object, newest: int = FORMAT_VERSION) -> None:
    version = header.get("format_version")
    if not isinstance(version, int):
        raise ValueError(f"{source} is not a torch-fsd model: it has no format version")
    if version > newest:
        raise ValueError(
            f"{source} has format version {version}, newer than this torch-fsd reads "
            f"({newest}): upgrade torch-fsd"
        )


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    model = model.get_submodule("layer") if hasattr(model, "_WRAPS_LAYER") else model
    header = describe(model)
    if header["kind"] is None:
        raise ValueError("a model with parts of your own cannot be rebuilt: save its state_dict")
    weights = {name: value.cpu().contiguous() for name, value in model.state_dict().items()}
    with atomic(Path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(weights, {KEY: json.dumps(header)}))


def handheld_name(name: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """The hand-held twin of a shipped model; any other name as it is."""
    return f"handheld-{name.lower()}" if isinstance(name, str) and name.lower() in SHIPPED else name


def is_handheld(name: str | os.PathLike[str]) -> bool:
    if isinstance(name, str) and name.lower() in SHIPPED + HANDHELD:
        return name.lower() in HANDHELD
    return Path(name).is_file() and _read(Path(name))[0].get("kind") == "HandheldDeblurrer"


def read_model(name: str | os.PathLike[str], kinds: Kinds) -> Any:
    """Build the model in a file, with the constructor that `kinds` has for it."""
    if isinstance(name, str) and name.lower() in SHIPPED + HANDHELD:
        shipped = resources.files("torch_fsd.restoration") / "weights"
        with resources.as_file(shipped / f"{name.lower()}.safetensors") as file:
            return read_model(file, kinds)
    path = Path(name)
    if not path.is_file():
        raise FileNotFoundError(f"model {path} is neither a file nor one of {', '.join(SHIPPED)}")
    header, weights = _read(path)
    check_version(header, path)
    if header.get("kind") is None:
        raise ValueError(
            f"{path} holds a model with custom parts, which only its own code can load"
        )
    if (header["kind"] == "HandheldDeblurrer") != ("HandheldDeblurrer" in kinds):
        other = "Deblurrer" if "HandheldDeblurrer" in kinds else "HandheldDeblurrer"
        need = "needs a kernel" if other == "Deblurrer" else "takes no kernel"
        raise ValueError(f"{path} holds a model that {need}: load it with {other}.pretrained")
    try:
        model = build(kinds, header["kind"], header["config"])
        model.load_state_dict(weights)
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"{path} is a damaged model: {' '.join(str(error).split())[:200]}"
        ) from None
    if not all(value.isfinite().all() for value in weights.values()):
        raise ValueError(f"{path} is a damaged model: some of its weights are not finite")
    return model


def check_resumable(path: Path, model: nn.Module) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"checkpoint {path} does not exist")
    header, _ = _read(path)
    check_version(header, path)
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} has no optimiser state to resume: start from it with --model")
    if header.get("config") != describe(model).get("config"):
        raise ValueError(
            f"{path} is from a run with another model: set trainer.default_root_dir to a new "
            "folder, or resume to false to replace that run"
        )


def build(kinds: Kinds, kind: str, config: dict[str, Any]) -> nn.Module:
    if kind not in kinds:
        raise ValueError(f"unknown kind {kind!r}")
    for key, limit in _LIMITS.items():
        if (config.get(key) or 0) > limit:
            raise ValueError(f"{key} is {config[key]}, past the limit of {limit}")
    with torch.random.fork_rng(devices=[]):  # loading should not move the caller's random stream
        return kinds[kind](**config)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        if zipfile.is_zipfile(path):
            with path.open("rb") as file:
                stored = torch.load(file, map_location="cpu", weights_only=True)
            state = stored["state_dict"].items()
            weights = {k.removeprefix("model."): v for k, v in state if k.startswith("model.")}
            return dict(stored[KEY]), weights
        with safetensors.safe_open(path, "pt") as opened:
            names = opened.keys()
            return dict(json.loads(opened.metadata()[KEY])), {
                k: opened.get_tensor(k) for k in names
            }
    except PermissionError:
        raise
    except Exception:  # the two readers fail on foreign bytes in a dozen ways
        raise ValueError(
            f"{path} is not a torch-fsd model: expected a .safetensors file from Deblurrer.save "
            "or a checkpoint from torch-fsd train"
        ) from None
