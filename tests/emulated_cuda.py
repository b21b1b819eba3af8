"""CUDA without a GPU: tensors that say `cuda:N`, hold their values on the CPU, and obey its rules.

It shows that no call mixes devices, that each thread is on the job's card, and how a job behaves
when memory runs out. It shows nothing of a GPU's speed, rounding or streams, and runs no backward
pass. `install` patches torch for good, so it needs a process of its own.
"""

import contextlib
import threading
import weakref
from dataclasses import dataclass, field
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
WAITING = {aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default}
INDEXING = {
    aten.index.Tensor,
    aten.index_put.default,
    aten.index_put_.default,
    aten._index_put_impl_.default,
}


@dataclass
class Machine:
    """Two cards. A test sets the first four, and reads the rest."""

    limit: float = float("inf")  # bytes, for both together
    failure: str | None = None  # what running out raises, if not torch's own error
    is_too_old: bool = False
    refuses_capture: bool = False
    replays: int = 0
    opened: set = field(default_factory=set)  # the cards that have a context
    operators: int = 0
    used: int = 0
    peak: int = 0

    def allocate(self, size):
        if self.used + size > self.limit:
            if self.failure:
                raise RuntimeError(self.failure)
            raise torch.OutOfMemoryError("CUDA out of memory")
        self.used += size
        self.peak = max(self.peak, self.used)

    def free(self, key, size):
        _storages.discard(key)
        self.used -= size

    def reset(self):
        vars(self).update(vars(Machine(used=self.used)))
        _thread.card = 0


machine = Machine()
_storages = set()
_thread = threading.local()  # the current card belongs to a thread


def current_card():
    return getattr(_thread, "card", 0)


def set_card(device):
    _thread.card = device if isinstance(device, int) else torch.device(device).index
    machine.opened.add(_thread.card)


def with_index(device):
    device = torch.device(device)
    return torch.device("cuda", current_card() if device.index is None else device.index)


class CudaTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, value, device):
        storage = value.untyped_storage()
        if storage._cdata not in _storages:
            machine.allocate(storage.nbytes())
            _storages.add(storage._cdata)
            weakref.finalize(storage, machine.free, storage._cdata, storage.nbytes())
        machine.opened.add(device.index)
        layout = value.shape, value.stride(), value.storage_offset()
        self = cls._make_wrapper_subclass(cls, *layout, dtype=value.dtype, device=device)
        torch._C._set_conj(self, value.is_conj())
        torch._C._set_neg(self, value.is_neg())
        return self

    def __init__(self, value, device):
        self.value = value

    def __repr__(self):
        return f"CudaTensor({tuple(self.shape)}, {self.device})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.value.data_ptr()

    def untyped_storage(self):
        return self.value.untyped_storage()

    def numpy(self, **_):
        raise TypeError("can't convert a cuda tensor to numpy")

    def record_stream(self, stream):
        assert stream.device == self.device

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs)


class Cuda(TorchDispatchMode):
    """Catches the calls that make a tensor on a card from none that is there."""

    def __enter__(self):
        torch._C._set_only_lift_cpu_tensors(True)
        torch._C._set_multithreading_enabled(False)
        return super().__enter__()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs)


def dispatch(func, args, kwargs):
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
        return run(func, args, dict(kwargs or {}))


def run(func, args, kwargs):
    leaves = tree_leaves([*args, *kwargs.values()])
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    cards = {tensor.device for tensor in tensors if isinstance(tensor, CudaTensor)}
    asked = kwargs.get("device")
    if kwargs.pop("pin_memory", False):
        machine.opened.add(current_card())
    if not cards and (asked is None or asked.type != "cuda"):
        return func(*args, **kwargs)
    if machine.is_too_old:
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")
    if func is not aten.copy_.default:
        check_devices(func, args, leaves, tensors, cards)
    machine.operators += 1
    device = next(iter(cards), None)
    if asked is not None:
        device = with_index(asked) if asked.type == "cuda" else None
        kwargs["device"] = torch.device("cpu")
    args, kwargs = tree_map(value_of, (args, kwargs))
    if func is aten.cudnn_grid_sampler.default:
        func, args = aten.grid_sampler_2d.default, (*args, 0, 0, True)
    written = {id(value_of(tensor)): tensor for tensor in tensors if func._schema.is_mutable}
    results = func(*args, **kwargs)
    if (graph := getattr(_thread, "graph", None)) is not None:
        on_host = device is None or not all(isinstance(one, CudaTensor) for one in tensors)
        graph.record(func, args, kwargs, results, on_host)
    return tree_map(lambda result: placed(result, device, written), results)


# torch's own functions for nested values would take most of the emulation's time.
def tree_leaves(tree):
    if isinstance(tree, dict):
        tree = [*tree.values()]
    if not isinstance(tree, list | tuple):
        return [tree]
    return [leaf for branch in tree for leaf in tree_leaves(branch)]


def tree_map(function, tree):
    if isinstance(tree, dict):
        return {name: tree_map(function, branch) for name, branch in tree.items()}
    if not isinstance(tree, list | tuple):
        return function(tree)
    return type(tree)([tree_map(function, branch) for branch in tree])


def value_of(leaf):
    return leaf.value if isinstance(leaf, CudaTensor) else leaf


def placed(result, device, written):
    if not isinstance(result, torch.Tensor):
        return result
    given = written.get(id(result))
    if given is None:
        return result if device is None else CudaTensor(result, device)
    if (given.shape, given.stride()) != (result.shape, result.stride()):  # it was resized
        with torch._C._DisableTorchDispatch(), torch.no_grad():
            given.data = CudaTensor(result, given.device)
    return given


def check_devices(func, args, leaves, tensors, cards):
    """Only indices, and single numbers in pointwise calls, may come from the host."""
    hosts = [tensor for tensor in tensors if not isinstance(tensor, CudaTensor)]
    if func in INDEXING and isinstance(args[0], CudaTensor):
        hosts = [tensor for tensor in hosts if not any(tensor is index for index in args[1])]
    if torch.Tag.pointwise in func.tags or func in INDEXING or "fill" in func.name():
        hosts = [tensor for tensor in hosts if tensor.ndim]
    writes_host = func._schema.is_mutable and not isinstance(tensors[0], CudaTensor)
    if len(cards) > 1 or (cards and (hosts or writes_host)):
        raise RuntimeError(f"{func} got tensors on {[str(one.device) for one in tensors]}")
    if any(isinstance(leaf, torch.Generator) for leaf in leaves):
        raise RuntimeError(f"{func} got a CPU's generator")


class Stream:
    def __init__(self, device="cuda"):
        self.device = with_index(device)

    def synchronize(self):
        pass

    def wait_stream(self, other):
        assert other.device == self.device


@contextlib.contextmanager
def on_stream(stream):
    before, _thread.card = current_card(), stream.device.index
    try:
        yield
    finally:
        _thread.card = before


class Graph:
    """It repeats its operators on the memory that they had, and knows nothing of Python's."""

    def __init__(self):
        self.calls = []

    def record(self, func, args, kwargs, results, on_host):
        if on_host or func in WAITING or machine.refuses_capture:
            raise RuntimeError(f"CUDA error: {func} is not permitted when stream is capturing")
        self.calls.append((func, args, kwargs, results))

    def replay(self):
        machine.replays += 1
        for func, args, kwargs, results in self.calls:
            if func.is_view or func is aten._unsafe_view.default:
                continue
            again = func(*args, **kwargs)
            for place, value in zip(tree_leaves(results), tree_leaves(again), strict=True):
                if place is not value:
                    place.copy_(value)


@contextlib.contextmanager
def capturing(graph, pool, stream, capture_error_mode):
    assert (stream.device.index, capture_error_mode) == (current_card(), "thread_local")
    _thread.graph = graph
    try:
        yield
    finally:
        _thread.graph = None


def install():
    torch._C._ensureCUDADeviceGuardSet()
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    vars(torch.cuda).update(
        _lazy_init=lambda: None,
        is_available=lambda: True,
        device_count=lambda: 2,
        Stream=Stream,
        current_stream=Stream,
        stream=on_stream,
        CUDAGraph=Graph,
        graph=capturing,
        graph_pool_handle=object,
        current_device=current_card,
        set_device=set_card,
        memory_reserved=lambda card: int(card in machine.opened),
        get_device_properties=lambda _: SimpleNamespace(total_memory=24 << 30, name="emulated"),
    )
    torch._C._cuda_endAllocateToPool = torch._C._cuda_releasePool = lambda card, pool: None
    torch.accelerator.current_accelerator = lambda check_available=False: torch.device("cuda")
    plain_run = threading.Thread.run

    def run_thread(self):  # a dispatch mode belongs to a thread
        torch._C._set_only_lift_cpu_tensors(True)
        torch._C._push_on_torch_dispatch_stack(Cuda())
        try:
            plain_run(self)
        finally:
            torch._C._pop_torch_dispatch_stack(None)

    threading.Thread.run = run_thread
