"""What any layer of `torch.nn` does, asked of `tprod`, `UnrolledFSD` and the deblurrers."""

import contextlib
import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from quick_meta import QuickMeta
from reference import error, same
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fsd as fsd
from torch_fsd._tf32 import exact_convolutions


class Product(nn.Module):
    def forward(self, X, A):
        return fsd.tprod(A, X)


class Solver(nn.Module):
    def __init__(self, block_size, blur=False, **options):
        super().__init__()
        self.layer, self.blur = fsd.UnrolledFSD(4, block_size=block_size, **options), blur

    def forward(self, B, A):
        return self.layer(fsd.Blur(A, (6, 7)) if self.blur else A, B)


def deblurrer(kind=fsd.Deblurrer, **options):
    model = kind(stages=2, iterations=3, edge_iterations=2, width=4, **options)
    for prior in model.priors:
        nn.init.normal_(prior.tail.weight, std=0.02)  # it starts at zero, which would hide it
    return model


class Camera(fsd.Deblurrer):
    def forward(self, video, kernel):
        return super().forward(video, kernel, gamma=2.2)


class Varying(Solver):
    def forward(self, B, kernels):
        return self.layer(fsd.VaryingBlur(kernels, (6, 7)), B)


class Moving(Solver):
    def forward(self, B, flow):
        return self.layer(fsd.MotionBlur(flow, moments=2), B)


class Gaps(Solver):
    def forward(self, B, A):
        return self.layer(fsd.Masked(A, A[:, :2] > -0.5), B)


class Transformed(Solver):
    """Two tube axes, under the DCT or under a matrix that trains."""

    def __init__(self, transform, **options):
        super().__init__(5, **options)
        self.transform = transform

    def forward(self, B, A):
        return self.layer(fsd.Dense(A, transform=self.transform, tube_dims=2), B)


class Volumes(Solver):
    def forward(self, B, kernel):
        return self.layer(fsd.Blur(kernel, (4, 3, 5)), B, damp=kernel.mean(), prior=B.flip(-1))


class Complex(Solver):
    def forward(self, B, A):
        B, A = (part.to(torch.promote_types(part.dtype, torch.float32)) for part in (B, A))
        X = self.layer(torch.complex(A, A.flip(0)), torch.complex(B, B.flip(-1)))
        return (X.real + X.imag).to(self.layer.steps.log_gain.dtype)


def slight(value):
    return nn.Parameter(torch.full((), value))


class Handheld(fsd.HandheldDeblurrer):
    def __init__(self):
        super().__init__(stages=2, iterations=3, width=2, passes=1)
        for stage in self.stages:
            for last in (stage.mender.tail, stage.gate.verdict):
                nn.init.normal_(last.weight, std=0.02)

    def forward(self, video, gamma):
        return super().forward(video, 0.8, gamma=1 + gamma.mean(), frames=slice(1))


class Recurrent(fsd.HandheldDeblurrer):
    def __init__(self):
        super().__init__(stages=2, iterations=3, width=2, passes=1, recurrent=True)
        for stage in self.stages:
            for last in (stage.unet.tail, stage.gate.output):
                nn.init.normal_(last.weight, std=0.02)

    def forward(self, video, gamma):
        return super().forward(video, 0.8, gamma=1 + gamma.mean())


def panning():
    scene = torch.stack([fsd.demo_footage(1, (40, 52), seed=seed)[0] for seed in range(3)])
    return torch.stack([scene[..., :48], scene[..., 4:]], 1)


def clips():
    return fsd.demo_footage(2, (18, 22)) + 0.02 * torch.randn(3, 2, 3, 18, 22)


# Each gives a module, a batch of three for its first argument, and its second argument.
CASES = {
    "tprod": lambda: (Product(), torch.randn(3, 4, 2, 7), torch.randn(6, 4, 7)),
    "gemm": lambda: (Solver(1), torch.randn(3, 6, 2, 7), torch.randn(6, 4, 7)),
    "fourier": lambda: (Solver(4), torch.randn(3, 6, 2, 7), torch.randn(6, 4, 7)),
    "fused": lambda: (Solver(1, True), torch.randn(3, 6, 2, 7), torch.rand(3, 3)),
    "prox": lambda: (
        Solver(2, True, prox=nn.Linear(7, 7)),
        torch.randn(3, 6, 2, 7),
        torch.rand(3, 3),
    ),
    "fused momentum": lambda: (
        Solver(1, True, damp=slight(0.3), rules=fsd.rules.Momentum([0.2, 0.4])),
        torch.randn(3, 6, 2, 7),
        torch.rand(3, 3),
    ),
    "feedback": lambda: (
        Solver(4, step=0.01, rules=[fsd.rules.Feedback(), fsd.rules.Prox(nn.Linear(7, 7, False))]),
        torch.randn(3, 6, 2, 7),
        torch.randn(6, 4, 7),
    ),
    "masked": lambda: (Gaps(2, step=0.01), torch.randn(3, 6, 2, 7), torch.randn(6, 4, 7)),
    "dct": lambda: (Transformed("dct"), torch.randn(3, 6, 2, 3, 3), torch.randn(6, 4, 3, 3)),
    "learned transform": lambda: (
        Transformed(nn.Parameter(torch.eye(3) + 0.1 * torch.rand(3, 3)), step=0.02),
        torch.randn(3, 6, 2, 3, 3),
        torch.randn(6, 4, 3, 3),
    ),
    "volumes with a prior": lambda: (Volumes(2), torch.randn(3, 4, 2, 3, 5), torch.rand(2, 2, 3)),
    "complex": lambda: (Complex(4), torch.randn(3, 6, 2, 7), torch.randn(6, 4, 7)),
    "linear deblurrer": lambda: (deblurrer(), clips(), 0.1 + torch.rand(3, 3)),
    "full deblurrer": lambda: (deblurrer(priors=2, radius=1), clips(), 0.1 + torch.rand(3, 3)),
    "camera deblurrer": lambda: (
        deblurrer(Camera, priors=1, outliers=True),
        0.75 + 0.3 * clips(),
        0.1 + torch.rand(3, 3),
    ),
    "varying": lambda: (Varying(2), torch.randn(3, 6, 2, 7), torch.rand(2, 2, 3, 3)),
    "moving": lambda: (Moving(1, step=0.8), torch.randn(3, 6, 2, 7), 3 * torch.randn(2, 6, 7)),
    "hand-held deblurrer": lambda: (Handheld(), panning(), torch.rand(2, 2)),
    "recurrent hand-held deblurrer": lambda: (Recurrent(), panning(), torch.rand(2, 2)),
}


@pytest.fixture(params=CASES)
def case(request, device):
    return [part.to(device) for part in CASES[request.param]()]


def gradients(model, function, x, a):
    x, a = x.clone().requires_grad_(), a.clone().requires_grad_()
    out = function(x, a)
    return out, *torch.autograd.grad(out.square().mean(), [x, a, *model.parameters()])


def test_forward_and_backward_on_meta(case):
    shape = case[0](*case[1:]).shape
    model, x, a = (part.to("meta") for part in case)
    with QuickMeta():
        out, grad, *_ = gradients(model, model, x, a)
    assert (out.shape, grad.shape, grad.device.type) == (shape, x.shape, "meta")


class OnDeviceOnly(TorchDispatchMode):
    """Fails on a read of a value, and on any tensor that is made on the host."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func not in (
            torch.ops.aten._local_scalar_dense.default,
            torch.ops.aten.nonzero.default,
        )
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.ndim and result.numel():
            assert not result.is_cpu, func
        return result


def test_forward_neither_reads_values_nor_touches_the_host(case):
    model, x, a = (part.to("meta") for part in case)
    with QuickMeta(), OnDeviceOnly():
        assert model(x, a).is_meta


@pytest.mark.slow
def test_forward_on_fake_cuda(case):
    model, x, a = case
    shape, state = model(x, a).shape, dict([*model.named_parameters(), *model.named_buffers()])
    with FakeTensorMode(), torch.no_grad():
        fake = {k: torch.empty(v.shape, dtype=v.dtype, device="cuda") for k, v in state.items()}
        inputs = torch.empty(x.shape, device="cuda"), torch.empty(a.shape, device="cuda")
        out = torch.func.functional_call(model, fake, inputs)
    assert (out.device.type, out.shape) == ("cuda", shape)


@torch.no_grad()
def test_cuda_graph_capture(case):
    model, x, a = case
    if not x.is_cuda:
        pytest.skip("needs a GPU")
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        model(x, a)  # plans the FFTs
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        out = model(x, a)
    x.mul_(0.5)
    graph.replay()
    same(out, model(x, a), 1e-4)


@pytest.mark.slow
def test_compile_in_one_graph(case, request):
    model, x, a = case
    # Generating code for these takes minutes, so only `pytest --inductor` does that.
    large = isinstance(model, fsd.Deblurrer | fsd.HandheldDeblurrer | Varying | Gaps | Moving)
    quick = large and not request.config.getoption("--inductor")
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager" if quick else "inductor")
    same(gradients(model, compiled, x, a), gradients(model, model, x, a), 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_inductor_compiles_blocks_of_a_blur_of_the_usual_size(padding, device):
    layer = fsd.UnrolledFSD(2, 0.01, block_size=5, prox=torch.tanh).to(device)
    kernel = torch.rand(9, 9, device=device, requires_grad=True)
    B = torch.rand(64, 3, 64, device=device)

    def solve(kernel):
        return layer(fsd.Blur(kernel, 64, padding), B)

    torch.compiler.reset()
    results = [function(kernel) for function in (torch.compile(solve, fullgraph=True), solve)]
    assert error(*results) < 1e-5
    assert error(*(torch.autograd.grad(X.square().sum(), kernel)[0] for X in results)) < 1e-4


@pytest.mark.slow
def test_export(case):
    model, x, a = case
    exported = torch.export.export(model, (x, a)).module()
    with exact_convolutions(contextlib.nullcontext()):  # a program holds no TF32 settings
        same(exported(x.flip(0), a * 0.9), model(x.flip(0), a * 0.9), 1e-5)


def test_func_transforms(case):
    model, x, a = (part.double() for part in case)
    same(torch.func.vmap(model, (0, None))(x, a), model(x, a), 1e-9)
    with torch.no_grad():
        same(
            torch.func.vmap(model, (None, 0))(x[0], torch.stack([a, a + 1]))[1],
            model(x[0], a + 1),
            1e-9,
        )
    grad = torch.func.grad(lambda x: model(x, a).square().mean())(x)
    same(grad, gradients(model, model, x, a)[1], 1e-9)
    direction = torch.randn_like(x)
    out, tangent = torch.func.jvp(lambda x: model(x, a), (x,), (direction,))
    same((2 * out * tangent).mean(), (grad * direction).sum(), 1e-9)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(case, dtype):
    model, x, a = case
    expected = model(x, a)
    with torch.autocast(x.device.type, dtype):
        out, *grads = gradients(model, model, x, a)
    same(out, expected, 0.05)
    assert all(grad.isfinite().all() for grad in grads)
    out = model.to(dtype)(x.to(dtype), a.to(dtype))
    assert out.dtype == dtype
    same(out.float(), expected, 0.1)


def test_batches_equal_their_items(case):
    model, x, a = case
    x[1] *= 1e6
    x[2] = 0
    for result, item in zip(model(x, a), x, strict=True):
        alone = model(item, a)
        assert (result - alone).abs().max() <= 2e-4 * alone.abs().max()
    assert all(grad.isfinite().all() for grad in gradients(model, model, x[::2], a))
    same(model(x[:1], a)[0], model(x[0], a), 1e-5)
    empty = model(x[:0].requires_grad_(), a)
    assert empty.shape == (0, *alone.shape)
    empty.sum().backward()


@torch.no_grad()
def test_inputs_may_be_strided_and_are_not_changed(case):
    model, x, a = case
    for item in (x, x[0]):
        before, expected = (item.clone(), a.clone()), model(item, a)
        strided = [t.transpose(-1, 0).contiguous().transpose(-1, 0) for t in (item, a)]
        same(model(*strided), expected, 1e-4)
        same((item, a, *strided), before * 2, 0)


def test_nothing_goes_stale(case):
    model, x, a = case
    with torch.inference_mode():
        first = model(x, a)
    state = copy.deepcopy(model.state_dict())
    model(x.requires_grad_(), a).square().mean().backward()
    if state:
        torch.optim.Adam(model.parameters(), 0.05).step()
        assert not torch.allclose(model(x, a), first, atol=1e-5)
        model.load_state_dict(state)
    same(model(x, a), first, 1e-5)
    a[0] += 1
    same(model(x, a), copy.deepcopy(model)(x, a.clone()), 1e-6)
    assert not torch.allclose(model(x, a), first, atol=1e-5)
    assert model.double()(x.double(), a.double()).dtype == torch.float64


def test_a_blur_follows_its_kernel():
    blur, X = fsd.Blur(nn.Parameter(torch.rand(3, 3)), (5, 6)), torch.rand(5, 1, 6)
    first = blur(X)
    with torch.no_grad():
        blur.kernel.mul_(2)
    same(blur(X), 2 * first, 1e-5)
    assert blur.double().dense().dtype == torch.float64
    assert blur.to("meta")(X.to("meta")).is_meta


def test_round_trips(case, request):
    model, x, a = case
    for parameter in model.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)
    fresh = CASES[request.node.callspec.params["case"]]()[0].to(x.device)
    fresh.load_state_dict(safetensors.torch.load(safetensors.torch.save(model.state_dict())))
    # A card sums scattered values in any order, so even one model's calls differ in rounding.
    for twin in (fresh, pickle.load(io.BytesIO(pickle.dumps(model)))):
        same(twin(x, a), model(x, a), 1e-6 * x.is_cuda)
