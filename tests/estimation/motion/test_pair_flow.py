import pytest
import torch
from reference import same
from samples import crossing, handheld, swaying
from torch.nn import functional as F

from torch_fsd.estimation.motion.pair_flow import composed, measure_pairs
from torch_fsd.estimation.motion.window_flow import WindowFlow
from torch_fsd.estimation.motion.windows import OFFSETS, small_lumas, window_at
from torch_fsd.imaging.tiles import CELL


def test_flows_compose_as_their_matrices_do():
    points = CELL * torch.stack(torch.meshgrid(*[torch.arange(-8.0, 9)] * 2, indexing="xy"))
    first, second = torch.eye(2) + 0.05 * torch.randn(2, 2, 2)

    def flow_of(matrix):
        return (torch.einsum("ab,bhw->ahw", matrix, points) - points)[None]

    inner = (..., slice(4, -4), slice(4, -4))
    same(composed(flow_of(first), flow_of(second))[inner], flow_of(second @ first)[inner], 1e-4)


def test_the_flow_to_each_neighbour_is_the_cameras_shift():
    flow = WindowFlow.of(window_at(handheld(shutter=0.3, size=(192, 320))[1][None], 2)).flow
    for found, offset in zip(flow[0], OFFSETS[1:], strict=True):
        shift = torch.tensor(swaying(offset) - swaying(0)).flip(0)
        assert (found[:, 4:-4, 4:-4] - shift[:, None, None]).norm(dim=0).median() < 1


@pytest.mark.parametrize("velocity", [(24, 0), (-16, 16)])
def test_the_flow_back_has_a_thing_where_it_went(velocity):
    _, blurred, disc = crossing(velocity)
    back = measure_pairs(small_lumas(blurred[None, 1:3]).half)[0, 0, 1, 1].movedim(0, -1)
    inside = F.avg_pool2d(disc[None].float(), CELL)[0] == 1
    errors = (back[inside] + torch.tensor(velocity)).norm(dim=1)
    assert errors.quantile(0.8) < 2
