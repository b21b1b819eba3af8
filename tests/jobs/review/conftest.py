import pytest
import torch
from samples import as_bytes, handheld, write_video

import torch_fsd as fsd


@pytest.fixture(scope="session")
def reviewed(tmp_path_factory):
    """A folder with a sharp and a shaken shot in `in.mkv`, and its result, plan and report."""
    folder = tmp_path_factory.mktemp("reviewed")
    shaken = handheld()[1]
    clip = torch.cat([fsd.demo_footage(3, shaken.shape[-2:]), shaken])
    source = write_video(folder / "in.mkv", as_bytes(clip), "ffv1", "bgr0")
    files = {"save_plan": folder / "plan.toml", "report": folder / "report.html"}
    fsd.deblur_file(source, folder / "out", model="fast", **files)
    return folder
