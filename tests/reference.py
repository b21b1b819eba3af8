"""Slow, plain versions that share no code with the package, and small helpers."""

import functools

import numpy as np
import scipy.fft
import scipy.signal
import torch

import torch_fsd as fsd


def circulant(A):
    A = A.detach().cpu().numpy()
    n = A.shape[2]
    return np.block([[A[:, :, (i - j) % n] for j in range(n)] for i in range(n)])


def stacked(X):
    return np.concatenate(list(X.detach().cpu().numpy().transpose(2, 0, 1)))


def unstacked(M, like):
    return torch.from_numpy(np.stack(np.split(M, like.shape[2]), 2)).to(like.device)


def fsd_iterates(
    A, B, steps, block_size=1, visits=None, x0=None, support=None, prox=None, damp=0, rule=None
):
    """FSD on block-circulant matrices, with the delayed residual summed afresh at each step.

    `rule(t, x, residual, proposal)` replaces the next iterate.
    """
    slices = list(support or range(A.shape[2]))
    blocks = []
    for start in range(0, len(slices), block_size):
        part = torch.zeros_like(A)
        chosen = slices[start : start + block_size]
        part[:, :, chosen] = A[:, :, chosen]
        blocks.append(circulant(part))
    b = stacked(B)
    x = np.zeros((blocks[0].shape[1], b.shape[1])) if x0 is None else stacked(x0)
    m, seen, iterates = len(blocks), [x] * len(blocks), []
    gradients = [M.T @ (b - sum(blocks) @ x) for M in blocks]
    penalty, miss = (np.sum(v**2) for v in (damp**2 * x, sum(gradients) - damp**2 * x))
    controls = [penalty / (penalty + miss) * gradient for gradient in gradients]
    for t, step in enumerate(steps):
        i = t % len(blocks) if visits is None else visits[t % len(visits)]
        seen[i] = x
        r = b - sum(M @ v for M, v in zip(blocks, seen, strict=True))
        gradient = blocks[i].T @ r
        proposal = x + step * (gradient - controls[i] + (sum(controls) - damp**2 * x) / m)
        rate = 1 / (4 + 1 / (1000 * step * damp**2)) if damp else 0
        controls[i] = (1 - rate) * controls[i] + rate * gradient
        x = rule(t, x, r, proposal) if rule else proposal
        if prox and ((t + 1) % len(blocks) == 0 or t + 1 == len(steps)):
            x = prox(x)
        iterates.append(unstacked(x, A))
    return torch.stack(iterates)


def tube_matrix(transform, sizes):
    """The complex matrix that transforms a tube whose axes are flattened."""
    named = {"fft": np.fft.fft, "dct": functools.partial(scipy.fft.dct, norm="ortho")}
    if isinstance(transform, str):
        each = [torch.from_numpy(named[transform](np.eye(n), axis=0)) for n in sizes]
    else:
        each = [transform] * len(sizes)
    return functools.reduce(torch.kron, [M.to(torch.complex128).contiguous() for M in each])


def dense_matrix(A, transform="fft", tube_dims=1):
    """The matrix from `X` to `A * X`, each as its `columns`. It is differentiable."""
    M = tube_matrix(transform, A.shape[-tube_dims:])
    slices = torch.einsum("kt,...ijt->...kij", M, A.flatten(-tube_dims).to(M.dtype))
    matrix = torch.einsum("sk,...kij,kt->...sitj", M.inverse(), slices, M)
    matrix = matrix.flatten(-2).flatten(-3, -2)
    is_complex = A.is_complex() or (torch.is_tensor(transform) and transform.is_complex())
    return matrix if is_complex else matrix.real


def columns(X, tube_dims=1):
    return X.flatten(-tube_dims).movedim(-1, -3).flatten(-3, -2)


def dense_solve(matrix, b, damp, weights, prior):
    """Minimise `‖weights ⊙ (matrix x - b)‖² + damp² ‖x - prior‖²`, for a matrix of full rank.

    Each column takes the smaller of its two normal equations, which needs no damping to be regular.
    """
    solved = []
    for w, rest in zip(weights.mT, (b - matrix @ prior).unbind(-1), strict=True):
        M, rest = (w[:, None] * matrix)[..., w != 0, :], (w * rest)[..., w != 0, None]
        ridge = damp[..., None, None] ** 2 * torch.eye(min(M.shape[-2:]))
        if M.shape[-2] < M.shape[-1]:
            solved.append(M.mH @ (M @ M.mH + ridge).inverse() @ rest)
        else:
            solved.append((M.mH @ M + ridge).inverse() @ M.mH @ rest)
    return prior + torch.cat(solved, -1)


def error(actual, expected):
    return float((actual - expected).detach().norm() / expected.detach().norm())


class Rolled(fsd.Operator):
    """A user's operator, written from the definition."""

    def __init__(self, A, sign=-1):
        super().__init__(A.shape, dtype=A.dtype, device=A.device)
        self.A, self.sign = A, sign

    def apply_block(self, X, block):
        return sum(torch.einsum("ij,jkn->ikn", self.A[..., j], X).roll(j, -1) for j in block)

    def adjoint_block(self, R, block):
        parts = (torch.einsum("ji,jkn->ikn", self.A[..., j], R) for j in block)
        return sum(part.roll(self.sign * j, -1) for j, part in zip(block, parts, strict=True))


class ByContext(torch.nn.Module):
    """A user's step module."""

    def __init__(self, iterations):
        super().__init__()
        self.linear = torch.nn.Linear(1, iterations)

    def forward(self, visits, context):
        return self.linear(context).sigmoid().movedim(-1, 0)


def ridge(A, B, damp, mask=None):
    """The least-squares solution by NumPy, for one lateral slice at a time."""
    M, b, solved = circulant(A), stacked(B), []
    known = np.ones(b.shape, bool) if mask is None else stacked(mask.expand_as(B))
    for rows, column in zip(known.T, b.T, strict=True):
        tall = np.vstack([M[rows], damp * np.eye(M.shape[1])])
        solved.append(np.linalg.lstsq(tall, np.r_[column[rows], np.zeros(M.shape[1])], 1e-12)[0])
    return unstacked(np.stack(solved, 1), A)


def randn(*shape, device="cpu", grad=False):
    return torch.randn(*shape, dtype=torch.float64).to(device).requires_grad_(grad)


def system(n1=30, n2=6, n3=3, n=5, device="cpu"):
    A, X = randn(n1, n2, n, device=device), randn(n2, n3, n, device=device)
    return A, unstacked(circulant(A) @ stacked(X), A), X


def same(actual, expected, tolerance=1e-12):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def shoot(scene, kernel, noise=0.0):
    """Sharp and blurred `(T, C, H, W)` frames, with a camera's edges."""
    blurred = scipy.signal.fftconvolve(scene, kernel[None, None], "valid", axes=(2, 3))
    (h, w), (H, W) = kernel.shape, blurred.shape[-2:]
    top, left = (h - 1) // 2, (w - 1) // 2
    blurred = torch.from_numpy(blurred).float() + noise * torch.randn(blurred.shape)
    return scene[..., top : top + H, left : left + W], (blurred.clamp(0, 1) * 255).round() / 255


def film(scene, kernel, gamma=2.2, noise=0.003):
    """The same, with the blur in light. Values above 1 in `scene` are highlights."""
    light = scipy.signal.fftconvolve(scene.double() ** gamma, kernel[None, None], "valid", (2, 3))
    blurred = torch.from_numpy(light).float().clamp(0, 1) ** (1 / gamma)
    return shoot(scene, kernel)[0].clamp(0, 1), shoot(blurred, torch.ones(1, 1), noise)[1]


def psnr(frames, truth):
    return float(-10 * (frames.detach() - truth).square().mean().log10())
