"""Turning off TF32, the reduced precision of a GPU's matrix products and convolutions.

PyTorch has an older setting for each of the two, and a newer one for each backend. It refuses to
read the older where they disagree, so both are set.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch


class _SharedSetting:
    """A context for a setting of the whole process. The last thread to leave puts it back."""

    def __init__(self, change: Callable[[contextlib.ExitStack], None]) -> None:
        self.change = change
        self.undo = contextlib.ExitStack()
        self.lock = threading.Lock()
        self.users = 0

    @contextlib.contextmanager
    def __call__(self, inner: contextlib.AbstractContextManager[Any]) -> Iterator[None]:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self.change(self.undo)
        try:
            with inner:
                yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.undo.close()


@_SharedSetting
def exact_products(undo: contextlib.ExitStack) -> None:
    backends: Any = torch.backends
    older = torch.get_float32_matmul_precision, torch.set_float32_matmul_precision
    _set([backends.cuda.matmul, backends.mkldnn.matmul], *older, "highest", undo)


@_SharedSetting
def exact_convolutions(undo: contextlib.ExitStack) -> None:
    cudnn: Any = torch.backends.cudnn
    older = lambda: cudnn.allow_tf32, functools.partial(setattr, cudnn, "allow_tf32")
    _set([cudnn.conv, cudnn.rnn], *older, False, undo)


def _set(
    backends: list[Any],
    get_older: Callable[[], Any],
    set_older: Callable[[Any], None],
    exact: Any,
    undo: contextlib.ExitStack,
) -> None:
    precisions = [backend.fp32_precision for backend in backends]
    if set(precisions) <= {"ieee", "none"}:
        return
    _use_up_notice()
    for backend, precision in zip(backends, precisions, strict=True):
        undo.callback(_put_back, backend, precision)
    with contextlib.suppress(RuntimeError):  # they disagreed already
        undo.callback(set_older, get_older())
        set_older(exact)
    for backend in backends:
        backend.fp32_precision = "ieee"


@functools.cache
def _use_up_notice() -> None:
    """PyTorch 2.9 calls the older settings deprecated, once, which is no concern of the user's."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
        torch.get_float32_matmul_precision()
        _ = torch.backends.cudnn.allow_tf32


def _put_back(backend: Any, precision: str) -> None:
    """A backend without a setting of its own reads as the global one, and must go on doing so."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision
