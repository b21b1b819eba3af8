"""Random expressions of operators, against the matrix that the same expression gives."""

import random

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import torch
from reference import circulant, error, same

import torch_fsd as fsd

N3, WIDTH = 2, 5
SCIPY_MODES = {"circular": "wrap", "zeros": "constant", "reflect": "mirror", "replicate": "nearest"}


@pytest.fixture(autouse=True)
def _in_double():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def matrix_of(function, rows):
    """It acts on `X.flatten()`, for `X` of shape `(rows, N3, WIDTH)`."""
    basis = np.eye(rows * N3 * WIDTH).reshape(-1, rows, N3, WIDTH)
    return torch.from_numpy(np.stack([function(X).flatten() for X in basis], 1))


def leaf(n1, n2, draw):
    kind = draw.choice(["dense", "function", "masked"] + ["blur"] * 2 * (n1 == n2))
    if kind == "function":
        M = torch.randn(n1 * N3 * WIDTH, n2 * N3 * WIDTH) / 4

        def forward(x):
            return (x.flatten(1) @ M.T).unflatten(1, (n1, N3, WIDTH))

        def adjoint(r):
            return (r.flatten(1) @ M).unflatten(1, (n2, N3, WIDTH))

        return fsd.LinearMap(forward, (n2, N3, WIDTH), draw.choice([None, adjoint])), M
    if kind == "blur":
        kernel, padding = torch.rand(3, 2), draw.choice(list(SCIPY_MODES))
        options = {"weights": kernel.numpy()[:, None], "mode": SCIPY_MODES[padding]}
        M = matrix_of(lambda X: scipy.ndimage.convolve(X, **options), n2)
        return fsd.Blur(kernel, (n2, WIDTH), padding), M
    A = torch.randn(n1, n2, WIDTH) / 3

    def product(X):
        stacked = circulant(A) @ np.concatenate(X.transpose(2, 0, 1))
        return np.stack(np.split(stacked, WIDTH), 2)

    if kind == "dense":
        return fsd.Dense(A), matrix_of(product, n2)
    mask = torch.rand(n1, N3, WIDTH) > 0.2
    return fsd.Masked(A, mask), mask.reshape(-1, 1) * matrix_of(product, n2)


def expression(n1, n2, draw, depth):
    kind = draw.choice(["@", "+", "-", "*", "T"] + ["stack"] * (n1 > 1)) if depth else None

    def part(rows, columns):
        return expression(rows, columns, draw, draw.randrange(depth))

    if kind == "@":
        inner = draw.choice([n1, n2, 4])
        (A, M), (B, L) = part(n1, inner), part(inner, n2)
        return A @ B, M @ L
    if kind in ("+", "-"):
        (A, M), (B, L) = part(n1, n2), part(n1, n2)
        return (A + B, M + L) if kind == "+" else (A - B, M - L)
    if kind == "*":
        (A, M), factor = part(n1, n2), draw.choice([-2, np.float32(0.5), torch.tensor([1.5])])
        return factor * A, float(factor) * M
    if kind == "T":
        A, M = part(n2, n1)
        return A.T, M.T
    if kind == "stack":
        top = draw.randrange(1, n1)
        (A, M), (B, L) = part(top, n2), part(n1 - top, n2)
        return fsd.Stack([A, B]), torch.cat([M, L])
    return leaf(n1, n2, draw)


def problem(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    n1, n2 = draw.choice([(4, 4), (6, 3), (3, 4)])
    A, M = expression(n1, n2, draw, depth=3)
    return A, M, torch.randn(2, n2, N3, WIDTH), torch.randn(2, n1, N3, WIDTH)


def times(M, X):
    return (X.flatten(1) @ M.T).reshape(len(X), -1, N3, WIDTH)


@pytest.mark.parametrize("seed", range(40))
def test_products_blocks_and_the_norm_are_the_matrixs(seed):
    A, M, X, R = problem(seed)
    same(A(X), times(M, X), 1e-10)
    same(A.adjoint(R), times(M.T, R), 1e-10)
    fsd.check_adjoint(A, block_size=1 + seed % 3)
    step = fsd.UnrolledFSD(1).step_sizes(A, R).detach()
    assert 0.95 < step.max() * torch.linalg.matrix_norm(M, 2) ** 2 < 1.01


@pytest.mark.parametrize("seed", range(12))
def test_each_solver_reaches_the_matrixs_damped_minimum(seed):
    A, M, Z, B = problem(seed)
    damp = 0.5 * float(torch.linalg.matrix_norm(M, 2))
    inverse = torch.linalg.inv(M.T @ M + damp**2 * torch.eye(M.shape[1]))
    expected = Z + times(inverse @ M.T, A.clear_missing(B) - times(M, Z))
    options = {"damp": damp, "prior": Z}
    assert error(fsd.ImplicitSolve()(A, B, **options), expected) < 1e-5
    assert error(fsd.UnrolledFSD(70, block_size=999)(A, B, **options), expected) < 1e-5
    assert error(fsd.solve(A, B, accelerate=True, **options).x, expected) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_the_layers_gradient_matches_finite_differences(seed):
    A, _, _, B = problem(seed)
    layer = fsd.UnrolledFSD(5, 0.01, rules=fsd.rules.Momentum(0.3))
    assert torch.autograd.gradcheck(lambda B: layer(A, B), B.requires_grad_(), fast_mode=True)


def several_kinds(kernel, factor, weight, tensor):
    """Each of them reaches the operator by another way."""
    pool = fsd.LinearMap(
        lambda x: (weight * x)[..., ::2, :, ::2],
        (4, 1, 6),
        dtype=weight.dtype,
        device=weight.device,
    )
    blur = fsd.Blur(kernel, (4, 6), "reflect")
    return fsd.Stack([pool @ blur, (fsd.Dense(tensor).T + fsd.Blur(kernel, (4, 6))) * factor])


def parts(device="cpu"):
    shapes = [(3, 3), (), (4, 1, 6), (4, 4, 6)]
    return [torch.rand(shape).to(device).requires_grad_() for shape in shapes]


@pytest.mark.parametrize(
    "solver",
    [
        lambda: fsd.UnrolledFSD(4),
        lambda: fsd.UnrolledFSD(20, 0.002, checkpoint=True),
        lambda: fsd.ImplicitSolve(damp=0.5, rtol=1e-13),
        lambda: fsd.ImplicitSolve(rtol=1e-13),
    ],
    ids=["relative", "checkpointed", "implicit", "undamped"],
)
def test_gradients_reach_every_part(solver):
    B, model = torch.rand(2, 6 + 24), solver()
    assert torch.autograd.gradcheck(
        lambda *tensors: model(several_kinds(*tensors), B), parts(), fast_mode=True
    )


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_combination_is_solved_at_any_scale(scale):
    A, X = scale * several_kinds(*parts()), torch.rand(4, 1, 6)
    assert error(fsd.solve(A, A(X), "cgls", rtol=1e-10).x, X) < 1e-6


def test_it_runs_on_meta_and_under_inference_mode():
    tensors = parts("meta")
    X = fsd.UnrolledFSD(4).to("meta")(several_kinds(*tensors), torch.empty(3, 30, device="meta"))
    X.sum().backward()
    assert X.shape == (3, 4, 1, 6)
    assert all(tensor.grad.is_meta for tensor in tensors)
    A, B, layer = several_kinds(*parts()), torch.rand(30), fsd.UnrolledFSD(4)
    with torch.inference_mode():
        result = layer(A, B.clone())
    same(result, layer(A, B).detach(), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("is_made_inside", [False, True])
def test_it_compiles_in_one_graph(is_made_inside):
    tensors, B, layer = parts(), torch.rand(2, 30), fsd.UnrolledFSD(3, 0.01)
    if is_made_inside:  # there, Dynamo takes `*` with any tensor for the tensor's own product
        tensors[1] = 0.7
    made = several_kinds(*tensors)

    def run(B):
        return layer(several_kinds(*tensors) if is_made_inside else made, B)

    torch.compiler.reset()
    results = torch.compile(run, fullgraph=True, backend="aot_eager")(B), run(B)
    same(*results, 1e-10)
    trained = list(filter(torch.is_tensor, tensors))
    same(*(torch.autograd.grad(X.square().sum(), trained) for X in results), 1e-10)


def test_combined_blurs_fuse_and_complex_factors_conjugate():
    first, second = (fsd.Blur(torch.rand(3, 3), (6, 7)) for _ in range(2))
    A, B = (1 + 2j) * (first @ second.T) - first, torch.randn(6, 2, 7, dtype=torch.complex128)
    assert A.can_fuse
    fsd.check_adjoint(A)
    layer = fsd.UnrolledFSD(7)
    same(layer(A, B), layer(A, B, return_iterates=True)[-1], 1e-12)
    streaks = fsd.MotionBlur(torch.rand(2, 6, 7), 3)  # it takes only real frames
    same((1j * streaks)(B), 1j * streaks(B.real) - streaks(B.imag))


def test_the_theory_of_a_stack_is_that_of_ordered_subsets():
    tensors = [torch.randn(rows, 3, 4) for rows in (2, 5, 3)]
    sweep = np.eye(12)
    for M in map(circulant, tensors):
        sweep = (np.eye(12) - 0.02 * M.T @ M) @ sweep
    expected = np.abs(scipy.linalg.eigvals(sweep)).max()
    assert fsd.theory.spectral_radius(fsd.Stack(tensors), 0.02) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "kind", "words"),
    [
        (lambda A, B: A @ B, ValueError, r"\(5, 3, 4\).* and .*\(6, 2, 4\)"),
        (lambda A, B: A + B, ValueError, r"\(5, 3, 4\).* and .*\(6, 2, 4\)"),
        (lambda A, B: fsd.Stack([A, B]), ValueError, r"same X.*\(5, 3, 4\).*\(6, 2, 4\)"),
        (lambda A, B: A @ fsd.LinearMap(abs, (3, 4)), ValueError, r"3, n3, 4.*\.\.\., 3, 4"),
        (lambda A, B: A + fsd.Dense(A.tensor.float()), TypeError, "float64 and torch.float32"),
        (lambda A, B: A + fsd.Dense(A.tensor.to("meta")), ValueError, "cpu and meta"),
        (lambda A, B: A @ B.tensor, TypeError, r"A\(X\) applies"),
        (lambda A, B: A * B, TypeError, "@ composes"),
        (lambda A, B: torch.ones(2) * A, ValueError, "one number"),
        (lambda A, B: float("nan") * A, ValueError, "finite"),
        (lambda A, B: fsd.Stack([]), ValueError, "at least one"),
        (lambda A, B: fsd.Stack(A.tensor), TypeError, "a list"),
    ],
)
def test_what_does_not_fit_is_refused_when_it_is_made(make, kind, words):
    with pytest.raises(kind, match=words):
        make(fsd.Dense(torch.rand(5, 3, 4)), fsd.Dense(torch.rand(6, 2, 4)))


@pytest.mark.parametrize(
    "own", [3, torch.ones(1), torch.nn.Parameter(torch.ones(1)), torch.nn.ReLU()]
)
def test_a_users_operator_keeps_an_attribute_t_of_its_own(own):
    A = fsd.Dense(torch.rand(2, 3, 4))
    if type(own) is torch.Tensor:
        A.register_buffer("T", own)
    A.T = own
    assert A.T is own
    assert ("T" in A.state_dict()) == torch.is_tensor(own)
