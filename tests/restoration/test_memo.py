import pytest
import torch
from reference import same, shoot

import torch_fsd as fsd
from torch_fsd.restoration.memo import Memo


@pytest.mark.parametrize("name", ["fast", "quality"])
@torch.no_grad()
def test_what_a_job_keeps_changes_no_result_when_noise_and_size_change(name):
    model, kernel = fsd.Deblurrer.pretrained(name), fsd.kernels.disk(2)
    memo = Memo(by_noise=True, rounds=False)
    for size, noise in [((48, 64), 0.002), ((48, 64), 0.03), ((80, 56), 0.03), ((48, 64), 0.002)]:
        _, frame = shoot(fsd.demo_footage(1, size), kernel, noise)
        expected = model(frame, kernel, noise)
        with memo.lent():
            same(model(frame, kernel, noise), expected, 1e-5)
    assert memo.kept
