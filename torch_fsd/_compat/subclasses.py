"""Users' subclasses that were written against an earlier release."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import nn


def accepted(method: Callable[..., Any], *keywords: str) -> tuple[str, ...]:
    """Those of `keywords` that `method` takes. An override from version 0.1 takes fewer."""
    parameters = inspect.signature(method).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return tuple(name for name in keywords if name in parameters)


class OwnAttributeT(nn.Module):
    """Until version 0.2 an operator had no property `T`, so a user's may have its own `T`."""

    def __setattr__(self, name: str, value: Any) -> None:
        if (
            name == "T"
            and not isinstance(value, nn.Parameter | nn.Module)
            and not _store_of_t(self)
        ):
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    # Both would refuse a name that the class has, unless it is in their store already.
    def register_buffer(self, name: str, *args: Any, **kwargs: Any) -> None:
        if name == "T":
            self._buffers[name] = None
        super().register_buffer(name, *args, **kwargs)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name == "T":
            self._parameters[name] = None
        super().register_parameter(name, param)


def own_t(module: nn.Module, otherwise: Callable[[], Any]) -> Any:
    """The `T` that the user gave an `OwnAttributeT`, if any."""
    store = _store_of_t(module) or module.__dict__
    return store["T"] if "T" in store else otherwise()


def _store_of_t(module: nn.Module) -> dict[str, Any]:
    stores: list[Any] = [module._parameters, module._buffers, module._modules]
    return next((store for store in stores if "T" in store), {})
