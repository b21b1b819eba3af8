"""A loader's forked workers inherit their parent's open videos, but none of its threads."""

import gc
import multiprocessing

import numpy as np
import pytest
import torch
from samples import write_video

from torch_fsd.data.samples.windows import Windows

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]

FRAMES = 40
PATIENCE = 60  # seconds; a worker that has not ended by then is deadlocked


def exit_code_in_a_fork(work):
    """None if the child never ends."""

    def child():
        torch.set_num_threads(1)  # as a loader's worker does
        work()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(PATIENCE)
    code = process.exitcode
    process.kill()
    return code


# A packed layout is also converted by FFmpeg, which has threads of its own for that.
@pytest.fixture(params=[("libx264", "yuv420p"), ("ffv1", "bgr0")], ids=["planar", "packed"])
def video(request, tmp_path):
    """Noise, so that the file is far longer than what FFmpeg reads ahead."""
    noise = np.random.default_rng(0).integers(0, 256, (FRAMES, 96, 128, 3), dtype=np.uint8)
    write_video(tmp_path / "noise.mkv", noise, *request.param)
    return tmp_path / "noise.mkv"


def test_a_worker_can_free_a_video_that_its_parent_left_open(video):
    held = [Windows(video)]
    held[0].read([0, 1])

    def free():
        held.clear()
        gc.collect()

    assert exit_code_in_a_fork(free) == 0


def test_a_worker_and_its_parent_both_read_on_from_an_open_video(video):
    later = range(2, FRAMES)
    expected = Windows(video).read(later)
    windows = Windows(video)
    windows.read([0, 1])

    def read_on():
        assert torch.equal(windows.read(later), expected)

    assert exit_code_in_a_fork(read_on) == 0
    read_on()
