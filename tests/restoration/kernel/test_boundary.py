import pytest
import torch
from reference import same, shoot

import torch_fsd as fsd
from torch_fsd.restoration.kernel import boundary


@pytest.mark.parametrize("spec", ["disk:3", "shake:11,1"])
def test_inpainting_only_the_lines_near_the_holes_gives_what_the_whole_frame_does(
    monkeypatch, spec
):
    torch.manual_seed(0)
    kernel = fsd.load_kernel(spec)
    blurred = shoot(fsd.demo_footage(1, (300, 400)), kernel, 0.002)[1]
    holes = torch.zeros_like(blurred[:, :1])
    holes[..., 50:55, 60:66] = holes[..., 200:204, 300:305] = 1
    arguments = blurred * (1 - holes), holes, kernel[None], torch.tensor([0.002]), 8
    sizes = []
    minimise = boundary._minimise
    monkeypatch.setattr(
        boundary, "_minimise", lambda r, *rest: sizes.append(r.numel()) or minimise(r, *rest)
    )
    near = boundary.inpaint(*arguments)
    monkeypatch.setattr(boundary, "_MAX_KEPT_SHARE", 0)
    same(near, boundary.inpaint(*arguments), 2e-3)
    same(near, blurred * holes, 0.1)
    assert sizes[0] < sizes[1] / 4
