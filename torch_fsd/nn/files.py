"""The file format of models and layers. Nothing here unpickles code."""

import json
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_fsd._files import atomic

Kinds = Mapping[str, Callable[..., nn.Module]]
# Version 2 adds the HandheldDeblurrer; `outliers` to a Deblurrer; and `damp`, `rules` and the exact
# unit to a layer. Version 3 adds `outliers` to a HandheldDeblurrer, and `checkpoint` and
# `safe_until` to a layer.
FORMAT_VERSION = 3
KEY = "torch_fsd"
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
MAX_STEPS = 1_000_000  # of a bare layer, where each is only a number


def header_of(kind: str | None, config: dict[str, Any] | None) -> dict[str, Any]:
    """Without a `config`, rebuilding the model takes the user's code, and its `kind` is None."""
    if config is None:
        return {"format_version": FORMAT_VERSION, "kind": None}
    # A NumPy scalar is neither JSON nor safe to unpickle.
    plain = {k: value.item() if hasattr(value, "item") else value for k, value in config.items()}
    return {"format_version": FORMAT_VERSION, "kind": kind, "config": plain}


def check_version(header: dict[str, Any], source: object, newest: int = FORMAT_VERSION) -> None:
    version = header.get("format_version")
    if not isinstance(version, int):
        raise ValueError(f"{source} is not a torch-fsd model: it has no format version")
    if version > newest:
        raise ValueError(
            f"{source} has format version {version}, newer than this torch-fsd reads "
            f"({newest}): upgrade torch-fsd"
        )


def write(model: nn.Module, header: dict[str, Any], path: str | os.PathLike[str]) -> None:
    if header["kind"] is None:
        raise ValueError("a model with parts of your own cannot be rebuilt: save its state_dict")
    weights = {name: value.cpu().contiguous() for name, value in model.state_dict().items()}
    with atomic(Path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(weights, {KEY: json.dumps(header)}))


def read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the weights of a model file, or of a Lightning checkpoint."""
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
            f"{path} is not a torch-fsd model: expected a .safetensors file from a model's save "
            "method, or a checkpoint from torch-fsd train"
        ) from None


def load(path: Path, kinds: Kinds, as_stored: bool = False) -> Any:
    """Build the model in a file. With `as_stored` its weights keep their dtypes."""
    header, weights = read(path)
    check_version(header, path)
    if (kind := header.get("kind")) is None:
        raise ValueError(
            f"{path} holds a model with custom parts, which only its own code can load"
        )
    needs = {"Deblurrer": "needs a kernel", "HandheldDeblurrer": "takes no kernel"}
    needs["UnrolledFSD"] = "is a bare layer"
    if str(kind) in needs and kind not in kinds:
        raise ValueError(f"{path} holds a model that {needs[kind]}: load it with {kind}.pretrained")
    try:
        model = build(kinds, kind, header["config"])
        if as_stored:
            weights = {k: v.to(torch.get_default_device(), copy=True) for k, v in weights.items()}
        model.load_state_dict(weights, assign=as_stored)
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"{path} is a damaged model: {' '.join(str(error).split())[:200]}"
        ) from None
    if not all(value.is_meta or value.isfinite().all() for value in weights.values()):
        raise ValueError(f"{path} is a damaged model: some of its weights are not finite")
    return model


def build(kinds: Kinds, kind: str, config: dict[str, Any]) -> nn.Module:
    if kind not in kinds:
        raise ValueError(f"unknown kind {kind!r}")
    limits = _LIMITS | (
        {"iterations": MAX_STEPS, "safe_until": MAX_STEPS} if kind == "UnrolledFSD" else {}
    )
    for key, limit in limits.items():
        if (config.get(key) or 0) > limit:
            raise ValueError(f"{key} is {config[key]}, past the limit of {limit}")
    with torch.random.fork_rng(devices=[]):  # loading should not move the caller's random stream
        return kinds[kind](**config)
