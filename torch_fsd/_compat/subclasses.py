"""Users' deblurrers that override `forward` or `kernels` with the signature of version 0.1."""

import inspect
from collections.abc import Callable
from typing import Any


def accepted(method: Callable[..., Any], *keywords: str) -> tuple[str, ...]:
    """Those of `keywords` that `method` takes."""
    parameters = inspect.signature(method).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return tuple(name for name in keywords if name in parameters)
