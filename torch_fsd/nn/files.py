"""The file format of models and layers. Nothing here unpickles code."""

import json
import os
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_fsd._files import atomic

Config = dict[str, Any]
# Version 2 adds the HandheldDeblurrer; `outliers` to a Deblurrer; and `damp`, `rules` and the exact
# unit to a layer. Version 3 adds `outliers` to a HandheldDeblurrer, and `checkpoint` and
# `safe_until` to a layer. Version 4 adds `recurrent` to a HandheldDeblurrer; and to a
# layer, three more rules and the name of each.
FORMAT_VERSION = 4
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


class _Kind(NamedTuple):
    cls: type[nn.Module]
    config_of: Callable[[Any], Config | None]
    build: Callable[..., nn.Module]


_KINDS: dict[str, _Kind] = {}


def register(
    cls: type[nn.Module],
    config_of: Callable[[Any], Config | None],
    build: Callable[..., nn.Module] | None = None,
) -> None:
    """Let files rebuild models of exactly this class. Its name is their `kind`.

    Args:
        cls: The class.
        config_of: Gives a model's arguments as plain data, or None if it has parts of the user's.
        build: Takes those as keywords; by default the class itself does.
    """
    _KINDS[cls.__name__] = _Kind(cls, config_of, build or cls)


def header_of(model: nn.Module) -> dict[str, Any]:
    """Its `kind` is None where rebuilding the model takes the user's code."""
    configs = [kind.config_of(model) for kind in _KINDS.values() if kind.cls is type(model)]
    if not configs or configs[0] is None:
        return {"format_version": FORMAT_VERSION, "kind": None}
    # A NumPy scalar is neither JSON nor safe to unpickle.
    plain = {k: v.item() if hasattr(v, "item") else v for k, v in configs[0].items()}
    return {"format_version": FORMAT_VERSION, "kind": type(model).__name__, "config": plain}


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
    """As `write`, for a file that must open without the user's code."""
    header = header_of(model)
    if header["kind"] is None:
        raise ValueError("a model with parts of your own cannot be rebuilt: save its state_dict")
    write(model, header, path)


def write(model: nn.Module, header: dict[str, Any], path: str | os.PathLike[str]) -> None:
    # Copies, since safetensors refuses weights that are tied.
    weights = {
        name: value.to("cpu", copy=True).contiguous()
        for name, value in model.state_dict().items()
        if isinstance(value, Tensor)  # a module's extra state is kept only in checkpoints
    }
    with atomic(Path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(weights, {KEY: json.dumps(header)}))


def read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the weights of a model file, or of a Lightning checkpoint."""
    try:
        if zipfile.is_zipfile(path):
            with path.open("rb") as file:
                stored = torch.load(file, map_location="cpu", weights_only=True)
            state = stored["state_dict"].items()
            weights = {
                name.removeprefix("model.").removeprefix("_orig_mod."): value  # of torch.compile
                for name, value in state
                if name.startswith("model.")
            }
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


def checked(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """As `read`, for a file that is neither too new nor damaged."""
    header, weights = read(path)
    check_version(header, path)
    tensors = (value for value in weights.values() if isinstance(value, Tensor))
    if not all(value.is_meta or value.isfinite().all() for value in tensors):
        raise ValueError(f"{path} is a damaged model: some of its weights are not finite")
    return header, weights


def load(path: Path, kinds: Collection[str] | None = None, as_stored: bool = False) -> Any:
    """Build the model in a file, if it is of those `kinds`.

    With `as_stored` its weights keep their dtypes.
    """
    header, weights = checked(path)
    if (kind := header.get("kind")) is None:
        raise ValueError(
            f"{path} holds a model with custom parts, which only its own code can load: name its "
            "class in a recipe and add --config RECIPE, or load the file into an instance"
        )
    if kinds is not None and str(kind) not in kinds:
        raise ValueError(f"{path} holds another kind of model: load it with {kind}.pretrained")
    try:
        model = build(kind, header["config"])
        if as_stored:
            weights = {k: v.to(torch.get_default_device(), copy=True) for k, v in weights.items()}
        model.load_state_dict(weights, assign=as_stored)
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged model: {summarised(error)}") from None
    return model


def summarised(error: Exception) -> str:
    """On one line, since `load_state_dict` lists every key."""
    return " ".join(str(error).split())[:200]


def build(kind: str, config: Config) -> nn.Module:
    if kind not in _KINDS:
        raise ValueError(f"unknown kind {kind!r}")
    limits = _LIMITS | (
        {"iterations": MAX_STEPS, "safe_until": MAX_STEPS} if kind == "UnrolledFSD" else {}
    )
    for key, limit in limits.items():
        if (config.get(key) or 0) > limit:
            raise ValueError(f"{key} is {config[key]}, past the limit of {limit}")
    with torch.random.fork_rng(devices=[]):  # loading should not move the caller's random stream
        return _KINDS[kind].build(**config)
