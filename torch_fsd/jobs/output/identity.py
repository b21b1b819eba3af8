"""The identity of a job: a hash of all that its frames depend on."""

import contextlib
import dataclasses
import hashlib
import inspect
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_fsd import __version__

FORMAT_VERSION = 1  # of an unfinished job
_HASHED_BYTES = 1 << 16  # from each end of an input, since a copy can keep the size and the time
_ADDRESS = re.compile(r" at 0x\w+")  # in a repr; it differs from run to run
_MODULE_INTERNALS = vars(nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}


def fingerprint(files: Iterable[Path], settings: object) -> str:
    """Changes with any input, option or model, and with the version of this package."""
    digest = hashlib.sha256(f"{FORMAT_VERSION} {__version__}".encode())
    for file in files:
        status = file.stat()
        digest.update(repr((str(file.resolve()), status.st_size, status.st_mtime_ns)).encode())
        with file.open("rb") as opened:
            digest.update(opened.read(_HASHED_BYTES))
            opened.seek(max(status.st_size - _HASHED_BYTES, 0))
            digest.update(opened.read())
    for part in _as_bytes(settings, seen=set()):
        digest.update(part + b"\0")
    return digest.hexdigest()


def _as_bytes(value: object, seen: set[nn.Module]) -> Iterator[bytes]:
    """A module counts by its code, its tensors and its other attributes."""
    parts: Iterable[object] = ()
    if isinstance(value, Tensor):
        parts = value.dtype, tuple(value.shape)
        values = value.detach().to_dense().cpu().flatten().contiguous()
        yield values.view(torch.uint8).numpy().tobytes()
    elif isinstance(value, nn.Module):
        if value not in seen:
            seen.add(value)
            own = {name: one for name, one in vars(value).items() if name not in _MODULE_INTERNALS}
            parts = _source_of(type(value)), own, dict(value.named_parameters(recurse=False))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    elif isinstance(value, dict | list | tuple):
        parts = value.items() if isinstance(value, dict) else value
    else:
        text = repr(sorted(map(repr, value))) if isinstance(value, set) else repr(value)
        yield _ADDRESS.sub("", text).encode(errors="backslashreplace")
    for part in parts:
        yield from _as_bytes(part, seen)


def _source_of(cls: type) -> str:
    """The version stands for this package's code, and PyTorch's does not change results."""
    if not cls.__module__.startswith(("torch.", "torch_fsd.")):
        with contextlib.suppress(OSError, TypeError):
            return inspect.getsource(cls)
        code = getattr(cls.forward, "__code__", None)  # type: ignore[attr-defined]
        if code is not None:  # a class from a notebook has no source file
            return f"{cls.__qualname__} {code.co_code!r} {code.co_consts!r} {code.co_names}"
    return cls.__qualname__
