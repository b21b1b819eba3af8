"""Reading a recipe, and building the model that it names. Only this imports a user's class."""

import re
import sys
import warnings
from pathlib import Path

from jsonargparse import ArgumentError, ArgumentParser, get_loader
from torch import nn

from torch_fsd.media.text import decode
from torch_fsd.nn.files import check_version
from torch_fsd.restoration.registry import load_weights, needs_own_code

FORMAT_VERSION = 1


def readable(path: Path) -> str:
    """The file's name, or its text if the parser would misread the file."""
    data = path.read_bytes()
    text, known = decode(data)
    lines = [
        (k, re.sub(r"(^|\s)#.*", "", line)) for k, line in enumerate(re.split(r"\r\n?|\n", text), 1)
    ]
    if not any(line.strip() for _, line in lines):
        raise ValueError(f"the recipe {path} is empty")
    if not known:
        if odd := [number for number, line in lines if not line.isascii()]:
            raise ValueError(
                f"line {odd[0]} of {path} has letters of an unknown code page: save it as UTF-8"
            )
        return "\n".join(line for _, line in lines) + "\n"
    return str(path) if data.isascii() and b"\0" not in data else text + "\n"


def allow_imports(folder: Path) -> None:
    """Let a `class_path` name a module in that folder. Installed packages come first."""
    if (name := str(folder.resolve())) not in sys.path:
        sys.path.append(name)


def model_of(recipe: Path, weights: str | None) -> nn.Module | str:
    """For `deblur`: the recipe's model, with those weights or with the ones that it starts from."""
    if weights is not None and not needs_own_code(weights):
        return weights
    section = _model_section(recipe)
    allow_imports(Path.cwd())
    allow_imports(recipe.parent)
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--restorer", type=nn.Module | str)
    try:
        model = parser.instantiate(parser.parse_object({"restorer": section["restorer"]})).restorer
    except ArgumentError as error:
        raise ValueError(f"{recipe}: {error}") from None
    if isinstance(model, str):
        return weights or model
    if (start := weights or section.get("start")) is None:
        warn_if_untrained(model)
    else:
        load_weights(str(start), model)
    built: nn.Module = model
    return built


def warn_if_untrained(model: nn.Module) -> None:
    if any(parameter.requires_grad for parameter in model.parameters()):
        warnings.warn(
            f"the recipe's {type(model).__name__} runs as it was built, before any training: add "
            "--model with the file that train wrote",
            stacklevel=1,
        )


def _model_section(recipe: Path) -> dict[str, object]:
    text = readable(recipe)
    try:
        settings = get_loader("yaml")(text if text.endswith("\n") else recipe.read_text("ascii"))
    except Exception as error:  # whichever the loader's library raises
        raise ValueError(f"the recipe {recipe} is not YAML: {error}") from None
    section = settings.get("model") if isinstance(settings, dict) else None
    if not isinstance(section, dict) or not section.get("restorer"):
        raise ValueError(f"the recipe {recipe} names no model: give it model.restorer.class_path")
    version = {"format_version": settings.get("format_version", FORMAT_VERSION)}
    check_version(version, "the recipe", FORMAT_VERSION)
    return section
