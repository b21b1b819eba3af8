"""Features drawn at random in combination, against a dense solve: values and gradients."""

import math
import random
from dataclasses import dataclass

import pytest
import torch
from reference import Rolled, columns, dense_matrix, dense_solve, error

import torch_fsd as fsd

pytestmark = pytest.mark.filterwarnings("error::torch_fsd.ConvergenceWarning")
SEEDS = range(40)


def kernel_tensor(kernel, size):
    """A circular convolution as a tensor, from its definition."""
    A = kernel.new_zeros(*kernel.shape[: -len(size)], size[0], *size)
    taps = kernel.shape[-len(size) :]
    for tap in torch.cartesian_prod(*map(torch.arange, taps)).tolist():
        row, *tube = ((k - w // 2) % n for k, w, n in zip(tap, taps, size, strict=True))
        for j in range(size[0]):
            A[(..., (j + row) % size[0], j, *tube)] += kernel[(..., *tap)]
    return A


@dataclass
class Case:
    """`leaves` are in double precision, and hold whichever of the arguments are drawn."""

    kind: str
    transform: str
    tube_dims: int
    is_single: bool
    leaves: dict
    mask: torch.Tensor | None
    x0: torch.Tensor | None

    def cast(self, tensor):
        if tensor is None or not self.is_single or tensor.dtype == torch.bool:
            return tensor
        return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)

    def arguments(self):
        given = {name: self.cast(leaf) for name, leaf in self.leaves.items()}
        A, B = given["A"], given["B"]
        if self.kind == "blur":
            A = fsd.Blur(A, (B.shape[-2 - self.tube_dims], *B.shape[-self.tube_dims :]))
        elif self.kind == "own":
            A = Rolled(A)
        else:
            A = fsd.Dense(A, transform=given.get("M", self.transform), tube_dims=self.tube_dims)
        if (mask := given.get("weights", self.mask)) is not None:
            A = fsd.Masked(A, mask)
        options = {"x0": self.cast(self.x0), "prior": given.get("prior")}
        return A, B, options | {"damp": given.get("damp", 0.0)}

    def matrix(self):
        A, B, dims = self.leaves["A"], self.leaves["B"], self.tube_dims
        if self.kind == "blur":
            A = kernel_tensor(A, (B.shape[-2 - dims], *B.shape[-dims:]))
        return dense_matrix(A, self.leaves.get("M", self.transform), dims).to(B.dtype)

    def expected(self):
        leaves, dims = self.leaves, self.tube_dims
        matrix, b = self.matrix(), columns(leaves["B"], dims)
        weights = leaves.get("weights", self.mask)
        weights = torch.ones(b.shape[-2:]) if weights is None else columns(weights, dims)
        prior = b.new_zeros(matrix.shape[-1], b.shape[-1])
        prior = columns(leaves["prior"], dims) if "prior" in leaves else prior
        return dense_solve(matrix, b, leaves.get("damp", torch.zeros(())), weights, prior)

    def check(self, X, tolerance, gradients=True):
        actual, expected = columns(X, self.tube_dims), self.expected()
        assert X.dtype == self.cast(self.leaves["B"]).dtype
        assert actual.shape == expected.shape
        items = zip(*(x.reshape(-1, *x.shape[-2:]) for x in (actual, expected)), strict=True)
        assert max(error(*item) for item in items) < tolerance
        if not gradients:
            return
        direction, leaves = torch.randn_like(expected), list(self.leaves.values())
        found, true = (
            torch.autograd.grad((x * direction).real.sum(), leaves) for x in (actual, expected)
        )
        floor = 0.01 * float(direction.norm())  # some gradients vanish
        for name, one, other in zip(self.leaves, found, true, strict=True):
            assert (one - other).norm() < 10 * tolerance * (other.norm() + floor), name


def draw(seed, damps, may_be_wide=False):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    kind = rng.choice(["dense", "dense", "dense", "blur", "own"])
    is_plain = kind == "own"
    tubes = rng.choice([(4,), (5,)] if is_plain else [(4,), (5,), (3, 3)])
    batch = () if is_plain else rng.choice([(), (2,)])
    dtype = torch.float64 if is_plain or rng.random() < 0.7 else torch.complex128
    n1, n2 = (2, 8) if may_be_wide and rng.random() < 0.4 else (12, 2)
    leaves = {}
    if kind == "blur":
        n1 = n2 = 3
        A = 0.05 * torch.randn(*batch, *[2] * (1 + len(tubes)), dtype=dtype)
        A[(..., *[1] * (1 + len(tubes)))] += 1
    else:
        A = torch.randn(*batch, n1, n2, *tubes, dtype=dtype) / math.sqrt(20 * math.prod(tubes))
    leaves["A"] = A.real.clone() if dtype.is_complex and rng.random() < 0.3 else A
    leaves["B"] = torch.randn(*rng.choice([(), batch]), n1, 2, *tubes, dtype=dtype)
    transform = rng.choice(["fft", "dct", "matrix"]) if kind == "dense" else "fft"
    if transform == "matrix":
        rotation = torch.linalg.qr(torch.randn(tubes[0], tubes[0], dtype=torch.float64)).Q
        leaves["M"] = rotation + 0.05 * torch.randn_like(rotation)
    if damp := rng.choice(damps):
        sizes = torch.tensor([damp, 2 * damp] if rng.random() < 0.3 and not is_plain else damp)
        leaves["damp"] = sizes.double()
    masking = rng.choice([None, None, "mask", "weights"])
    if masking == "weights":
        leaves["weights"] = 0.5 + torch.rand(n1, 2, *tubes, dtype=torch.float64)
    may_lose_rank = may_be_wide or damp or kind != "blur"
    mask = torch.rand(n1, 2, *tubes) > 0.2 if masking == "mask" and may_lose_rank else None
    if rng.random() < 0.4:
        leaves["prior"] = torch.randn(n2, 2, *tubes, dtype=dtype)
    x0 = torch.randn(n2, 2, *tubes, dtype=dtype) if rng.random() < 0.4 else None
    for leaf in leaves.values():
        leaf.requires_grad_()
    return rng, Case(kind, transform, len(tubes), rng.random() < 0.4, leaves, mask, x0)


@pytest.mark.parametrize("seed", SEEDS)
def test_implicit_solve(seed):
    rng, case = draw(seed, [0, 0, 1e-6, 1e-4, 1e-2, 0.3], may_be_wide=True)
    A, B, options = case.arguments()
    method = rng.choice(["cgls", "cgls", "auto", "gd"])
    layer = fsd.ImplicitSolve(method, max_iter=300, rtol=None if case.is_single else 1e-10)
    case.check(layer(A, B, **options), 1e-3 if case.is_single else 1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_solve(seed):
    rng, case = draw(1000 + seed, [0, 0.05, 0.3])
    A, B, options = case.arguments()
    methods = [{"method": name} for name in ("cgls", "auto", "gd")]
    methods += [{"accelerate": True, "block_size": size} for size in (1, 3)]
    if "damp" in case.leaves:
        methods += [{"block_size": size} for size in (1, 3)]
    if A.is_t_product and "M" not in case.leaves:
        methods += [{"method": "trgs"}] * 2
    solution = fsd.solve(A, B, **options, **rng.choice(methods))
    assert solution.status in ("converged", "least_squares")
    case.check(solution.x, 1e-3 if case.is_single else 1e-4, gradients=False)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_deep_layer(seed):
    rng, case = draw(2000 + seed, [0.6])
    A, B, options = case.arguments()
    rule = rng.choice([None, None, fsd.rules.Momentum(0.2), fsd.rules.Prox(torch.clone)])
    block_size = rng.choice([2, 3, 99])
    sweeps = 60 if block_size == 99 else 40
    iterations = sweeps * math.ceil(len(A.support) / block_size)
    layer = fsd.UnrolledFSD(iterations, None, block_size, rules=rule, checkpoint=rng.random() < 0.3)
    case.check(layer(A, B, **options), 1e-3)
