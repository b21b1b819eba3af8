"""The choice of a shutter under doubt."""

import pytest
import torch

from torch_fsd.estimation.motion.shutter import least_loss_shutter
from torch_fsd.estimation.motion.shutter_features import shutter_grid

GRID = shutter_grid(torch.ones(1))


def test_a_sure_shutter_is_taken_as_it_is():
    assert least_loss_shutter(torch.eye(len(GRID))) == pytest.approx(GRID.clamp(max=1), abs=0.011)


@pytest.mark.parametrize("gap", [2, 3, 8])
def test_of_two_shutters_the_shorter_wins_though_it_is_a_little_less_likely(gap):
    posterior = torch.zeros(1, len(GRID))
    posterior[0, 5], posterior[0, 5 + gap] = 0.45, 0.55
    assert GRID[5] - 0.011 < least_loss_shutter(posterior) < (GRID[5] * GRID[5 + gap]).sqrt()


def test_a_small_doubt_does_not_shorten_it_much():
    posterior = torch.zeros(1, len(GRID))
    posterior[0, 0], posterior[0, 12] = 0.05, 0.95
    assert least_loss_shutter(posterior) > 0.95 * GRID[12]
