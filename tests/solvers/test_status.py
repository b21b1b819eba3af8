"""A status of success is true of every batch item, at that item's own scale."""

import pytest
import torch
from reference import error, randn, ridge

import torch_fsd as fsd

pytestmark = pytest.mark.filterwarnings("error::torch_fsd.ConvergenceWarning")


def test_an_easy_item_does_not_end_the_run_of_a_hard_one():
    A = randn(2, 18, 9, 3)
    A[1] *= torch.logspace(0, -1.5, 9)[:, None]
    B = randn(2, 18, 2, 3)
    solution = fsd.solve(A.float(), B.float(), accelerate=True)
    assert solution.status == "least_squares"
    assert all(error(solution.x[k], ridge(A[k], B[k], 0)) < 1e-3 for k in range(2))


@pytest.mark.parametrize("seed", range(12))
def test_mixing_finds_the_minimum_of_a_small_damped_system(seed):
    torch.manual_seed(seed)
    A, B = randn(4, 4, 2), randn(4, 1, 2)
    solution = fsd.solve(A.float(), B.float(), accelerate=True, damp=0.04)
    assert error(solution.x, ridge(A, B, 0.04)) < 1e-2


@pytest.mark.parametrize("method", ["cgls", "auto", "gd", "trgs", "implicit"])
def test_items_of_very_different_scales(method):
    A = randn(3, 10, 3, 4) * torch.tensor([1e-13, 1, 1e13]).view(3, 1, 1, 1)
    B = randn(3, 10, 2, 4) * torch.tensor([1, 1e-12, 1e5]).view(3, 1, 1, 1)
    system = A.float(), B.float()
    X = fsd.ImplicitSolve()(*system) if method == "implicit" else fsd.solve(*system, method).x
    assert all(error(X[k].double(), ridge(A[k], B[k], 0)) < 1e-3 for k in range(3))


def test_the_start_does_not_move_the_damped_minimum():
    A, B = randn(8, 3, 4), randn(8, 2, 4)
    solution = fsd.solve(A, B, "cgls", x0=5 * randn(3, 2, 4), damp=2.0)
    assert error(solution.x, ridge(A, B, 2.0)) < 1e-5
