"""Slow, plain NumPy versions that share no code with the package, and small helpers."""

import numpy as np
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
    seen, pulls, iterates = [x] * len(blocks), [0 * x] * len(blocks), []
    for t, step in enumerate(steps):
        i = t % len(blocks) if visits is None else visits[t % len(visits)]
        seen[i] = x
        r = b - sum(M @ v for M, v in zip(blocks, seen, strict=True))
        pulls[i] = blocks[i].T @ r
        proposal = x + step * ((sum(pulls) - damp**2 * x) / len(blocks) if damp else pulls[i])
        x = rule(t, x, r, proposal) if rule else proposal
        if prox and ((t + 1) % len(blocks) == 0 or t + 1 == len(steps)):
            x = prox(x)
        iterates.append(unstacked(x, A))
    return torch.stack(iterates)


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
    M, b, columns = circulant(A), stacked(B), []
    known = np.ones(b.shape, bool) if mask is None else stacked(mask.expand_as(B))
    for rows, column in zip(known.T, b.T, strict=True):
        tall = np.vstack([M[rows], damp * np.eye(M.shape[1])])
        columns.append(np.linalg.lstsq(tall, np.r_[column[rows], np.zeros(M.shape[1])], 1e-12)[0])
    return unstacked(np.stack(columns, 1), A)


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
