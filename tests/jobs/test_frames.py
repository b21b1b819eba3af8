"""`deblur_frames`, against `deblur_file` and on sources that never end."""

import gc
import itertools
import threading
from pathlib import Path

import numpy as np
import own_models as own
import pytest
import torch
from reference import same
from samples import as_bytes, handheld, scene, write_frames

import torch_fsd as fsd


@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": "disk:2", "strength": 0.5}, {"shutter": 0.8, "compare": True, "start": 0.1}],
)
def test_it_gives_the_pixels_of_deblur_file(tmp_path, options):
    shaken = handheld(size=(96, 128))[1]
    frames = as_bytes(torch.cat([shaken, fsd.demo_footage(2, (96, 128))]))
    source = write_frames(tmp_path / "in", frames)
    fsd.deblur_file(source, tmp_path / "out", model="fast", **options)
    results = np.stack(list(fsd.deblur_frames(iter(frames), model="fast", **options)))
    assert np.array_equal(results, as_bytes(fsd.read_video(tmp_path / "out")))
    assert not np.array_equal(results, frames)


@pytest.mark.parametrize(
    ("frame", "white"),
    [
        (np.full((6, 8, 3), 5, np.uint8)[:, ::-1], 255),
        (np.full((6, 8), 5, np.uint8), 255),
        (np.full((6, 8, 1), 500, np.uint16), 65535),
        (np.full((6, 8, 3), 0.25), 1),
        (torch.full((3, 6, 8), 5, dtype=torch.uint8), 255),
        (torch.full((1, 6, 8), 0.25, dtype=torch.float16), 1),
        (torch.full((3, 6, 8), 0.25, requires_grad=True), 1),
    ],
)
def test_a_frame_comes_back_as_it_came(frame, white):
    (result,) = fsd.deblur_frames([frame], model=own.Invert())
    assert (type(result), result.dtype, result.shape) == (type(frame), frame.dtype, frame.shape)
    assert (result == white - frame).all()


def test_a_camera_may_reuse_its_buffer_and_the_callers_thread_keeps_its_gradients():
    def camera():
        buffer = np.zeros((4, 4, 3), np.uint8)
        for t in range(40):
            assert threading.current_thread() is threading.main_thread()
            buffer[:] = t
            yield buffer

    for t, result in enumerate(fsd.deblur_frames(camera(), model=own.Invert())):
        assert (result == 255 - t).all() and torch.is_grad_enabled()
    assert t == 39


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "delay"),
    [
        ({"model": own.Invert()}, 0),
        ({"model": own.TemporalMean()}, 2),
        ({"model": "fast", "kernel": "disk:1"}, 120),
        ({"model": "fast"}, 192),
    ],
)
def test_an_endless_source_has_the_stated_delay_and_no_frames_pile_up(options, delay):
    read = itertools.count()
    frame = scene(1, (48, 50))[0]
    position = [0]

    def source():
        for position[0] in read:
            yield frame

    def held():
        tensors = (one for one in gc.get_objects() if type(one) is torch.Tensor)
        return sum(one.shape[-2:] == (48, 50) for one in tensors)

    results = fsd.deblur_frames(source(), chunk=1, **options)
    assert next(read) == 0  # nothing is read before it is asked for
    counts = []
    for t, _ in enumerate(itertools.islice(results, 385), 1):
        assert position[0] - t <= delay
        if t in (193, 385):
            counts.append(held())
    assert counts[1] <= counts[0] + 4


@pytest.mark.parametrize(
    ("frames", "error", "cause"),
    [
        ("clip.mp4", TypeError, "see deblur_file"),
        (Path("clip.mp4"), TypeError, "see deblur_file"),
        ([[1, 2]], TypeError, "frame 0 must be a NumPy array"),
        ([np.zeros((3, 9, 9), np.uint8)], ValueError, r"must be \(H, W, C\)"),
        ([torch.zeros(9, 9, 3)], ValueError, r"must be \(C, H, W\)"),
        ([np.zeros((9, 9, 3), np.int64)], ValueError, "must be uint8"),
        ([torch.full((3, 9, 9), 255.0)], ValueError, "far past 1"),
        ([torch.full((3, 9, 9), torch.nan)], ValueError, "NaN"),
        ([torch.zeros(3, 9, 9), torch.zeros(3, 9, 8)], ValueError, "frame 1 is .* but the first"),
    ],
)
def test_bad_frames_are_named(frames, error, cause):
    with pytest.raises(error, match=cause):
        list(fsd.deblur_frames(frames, model=own.Invert()))


def test_no_frames_give_none_and_alpha_is_kept():
    assert list(fsd.deblur_frames([])) == []
    frame = torch.rand(4, 5, 5).clamp(min=0.1)
    (result,) = fsd.deblur_frames([frame], model=own.Invert())
    same(result, torch.cat([1 - frame[:3], frame[3:]]), 1e-6)
