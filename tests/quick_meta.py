"""torch works out most shapes on `meta` in Python, which takes longer than a small real call."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_known = {}


class QuickMeta(TorchDispatchMode):
    """Asks torch once for each operator and each set of shapes, and remembers the answer."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.ops.aten.grid_sampler_2d.default and args[0].is_meta:
            return _sampled(*args[:2])  # torch runs a whole decomposition for this
        if func.is_view or func._schema.is_mutable or not _is_meta(args):
            return func(*args, **kwargs)
        key = func, _signature(args), _signature([*kwargs.items()])
        if key in _known:
            shape, strides, dtype = _known[key]
            return torch.empty_strided(shape, strides, dtype=dtype, device="meta")
        result = func(*args, **kwargs)
        if isinstance(result, torch.Tensor) and result.is_meta:
            _known[key] = result.shape, result.stride(), result.dtype
        return result


def _sampled(image, grid):
    assert (grid.device, grid.dtype) == (image.device, image.dtype)
    assert (image.ndim, grid.ndim, len(grid), grid.shape[-1]) == (4, 4, len(image), 2)
    return image.new_empty(*image.shape[:2], *grid.shape[1:3])


def _is_meta(value):
    if isinstance(value, list | tuple):
        return any(map(_is_meta, value))
    return isinstance(value, torch.Tensor) and value.is_meta


def _signature(value):
    if isinstance(value, torch.Tensor):
        return value.shape, value.stride(), value.dtype, value.device
    if isinstance(value, list | tuple):
        return tuple(map(_signature, value))
    return type(value), value
