"""Users' deblurrers that override `forward` or `kernels` with the signature of version 0.1."""

import inspect
from collections.abc import Callable
from typing import Any


def context_argument(method: Callable[..., Any], context: object) -> dict[str, Any]:
    """`{"context": context}` if `method` takes that keyword, and otherwise nothing."""
    parameters = inspect.signature(method).parameters.values()
    accepts = any(p.name == "context" or p.kind is p.VAR_KEYWORD for p in parameters)
    return {"context": context} if accepts else {}
