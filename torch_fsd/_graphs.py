"""Replaying a function in a CUDA graph, which spares Python the launch of each operator."""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only

_MAX_GRAPHS = 2  # each keeps its temporaries; frames at two scales may take turns
_WARM_UP_CALLS = 2  # in which cuFFT makes its plans and cuDNN picks its algorithms


class _Captured(NamedTuple):
    graph: torch.cuda.CUDAGraph
    inputs: list[Tensor]
    result: Any


class Graphs:
    """Calls functions that have static shapes and never wait for the device, without gradients.

    On CUDA a call is captured once, and then replayed. Whatever else the function reads, such as
    its weights, must stay where it is. If a capture fails, all calls run as usual from then on.
    """

    def __init__(self) -> None:
        self.captured: dict[Hashable, _Captured] = {}  # the least recently used comes first
        self.has_failed = False

    def __call__(self, function: Callable[..., Any], *args: Any) -> Any:
        leaves = tree_flatten(args)[0]
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        if self.has_failed or not _can_capture(tensors[0]):
            return function(*args)
        key = function, *((x.shape, x.dtype) if isinstance(x, Tensor) else x for x in leaves)
        captured = self.captured.pop(key, None)
        if captured is None:
            while len(self.captured) >= _MAX_GRAPHS:
                del self.captured[next(iter(self.captured))]
            try:
                captured = _capture(function, args)
            except RuntimeError as error:
                self.has_failed = True
                self.captured.clear()
                reason = str(error).strip().partition("\n")[0]
                message = f"the model cannot run in a CUDA graph ({reason}), so it runs more slowly"
                warnings.warn(message, stacklevel=2)
        if captured is None:
            return function(*args)
        self.captured[key] = captured
        for place, tensor in zip(captured.inputs, tensors, strict=True):
            place.copy_(tensor)
        captured.graph.replay()
        return tree_map_only(Tensor, torch.clone, captured.result)  # the next replay overwrites it


def _can_capture(tensor: Tensor) -> bool:
    return tensor.is_cuda and not torch.is_grad_enabled()


def _capture(function: Callable[..., Any], args: tuple[Any, ...]) -> _Captured:
    args = tree_map_only(Tensor, torch.clone, args)
    for _ in range(_WARM_UP_CALLS):
        function(*args)
    graph = torch.cuda.CUDAGraph()
    pool = torch.cuda.graph_pool_handle()
    try:
        with _capturing(graph, pool):
            result = function(*args)
    except RuntimeError:
        _end_failed_capture(pool)
        raise
    inputs = [leaf for leaf in tree_flatten(args)[0] if isinstance(leaf, Tensor)]
    return _Captured(graph, inputs, result)


@contextlib.contextmanager
def _capturing(graph: torch.cuda.CUDAGraph, pool: Any) -> Iterator[None]:
    # PyTorch stays on the capture's stream after a failure, so the outer block restores ours.
    # Other threads go on copying frames meanwhile, which the default mode forbids. The default
    # stream for captures is made once, on whichever card was current then.
    with (
        torch.cuda.stream(torch.cuda.current_stream()),
        torch.cuda.graph(graph, pool, torch.cuda.Stream(), capture_error_mode="thread_local"),
    ):
        yield


def _end_failed_capture(pool: Any) -> None:
    """PyTorch's allocator would otherwise never free its cache, and random draws would raise."""
    card = torch.cuda.current_device()
    with contextlib.suppress(RuntimeError):  # the allocator has ended it already
        torch._C._cuda_endAllocateToPool(card, pool)
        torch._C._cuda_releasePool(card, pool)
    # Only a capture that succeeds resets the generator.
    with contextlib.suppress(RuntimeError), _capturing(torch.cuda.CUDAGraph(), None):
        torch.zeros(1, device=torch.device("cuda", card))
