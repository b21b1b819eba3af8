"""What a job does in other threads, and what it skips, changes none of its frames."""

import contextlib
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from reference import same, shoot
from samples import as_bytes, handheld, pixels, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.estimation.clip import shots
from torch_fsd.estimation.clip.shots import ShotFinder
from torch_fsd.estimation.clip.verdicts import BlurEstimator
from torch_fsd.jobs.restore import workers
from torch_fsd.jobs.restore.dispatch import Dispatcher
from torch_fsd.jobs.restore.kernel import KernelRestorer
from torch_fsd.jobs.stream.chunks import process_chunks
from torch_fsd.jobs.stream.threads import io_threads
from torch_fsd.media.frames import LazyFrame
from torch_fsd.media.video import colour


@pytest.fixture
def cores():
    usual = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(usual)


def test_only_the_reader_and_the_writer_keep_to_one_core(cores):
    cores(3)
    with contextlib.ExitStack() as stack:
        pools = [*io_threads(stack, torch.device("cpu")), stack.enter_context(ThreadPoolExecutor())]
        assert [pool.submit(torch.get_num_threads).result() for pool in pools] == [1, 1, 3]
        assert torch.get_num_threads() == 3


def test_the_scan_keeps_to_two_cores_and_the_model_has_all(cores, monkeypatch):
    cores(4)
    seen = {}
    for owner, name in [(ShotFinder, "stretch_at"), (fsd.HandheldDeblurrer, "_advance")]:

        def watched(*arguments, name=name, real=getattr(owner, name)):  # noqa: B008
            seen[name] = torch.get_num_threads()
            return real(*arguments)

        monkeypatch.setattr(owner, name, watched)
    list(fsd.deblur_frames(fsd.demo_footage(2, (64, 64)), model="fast", shutter=0.5))
    assert seen == {"stretch_at": 2, "_advance": 4}


@pytest.fixture
def blurred(tmp_path, monkeypatch, cores):
    cores(4)
    monkeypatch.setattr(workers, "_MIN_PIXELS", 1)
    frames = shoot(fsd.demo_footage(7, (72, 88)), fsd.kernels.disk(2), 0.004)[1]
    return write_frames(tmp_path / "in", as_bytes(frames))


def test_two_workers_share_the_cores_and_give_the_frames_of_one(tmp_path, monkeypatch, blurred):
    seen = set()
    restore = KernelRestorer._restore

    def watched(self, chunk, factor):
        seen.add((threading.get_ident(), torch.get_num_threads(), torch.is_grad_enabled()))
        return restore(self, chunk, factor)

    fsd.deblur_file(blurred, tmp_path / "one", "disk:2", model="fast", chunk=1, device="cpu")
    monkeypatch.setattr(KernelRestorer, "_restore", watched)
    before = threading.active_count()
    fsd.deblur_file(blurred, tmp_path / "two", "disk:2", model="fast", chunk=4, device="cpu")
    same(fsd.read_video(tmp_path / "two"), fsd.read_video(tmp_path / "one"), 1.01 / 255)
    assert [state[1:] for state in seen] == [(2, False)] * 2
    assert (torch.get_num_threads(), threading.active_count()) == (4, before)


def test_a_worker_that_runs_out_of_memory_leaves_the_frames_to_one(tmp_path, monkeypatch, blurred):
    restore = KernelRestorer._restore

    def cramped(self, chunk, factor):
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError
        return restore(self, chunk, factor)

    monkeypatch.setattr(KernelRestorer, "_restore", cramped)
    assert fsd.deblur_file(blurred, tmp_path / "out", "disk:2", model="fast") == 7


@pytest.fixture
def sharp(tmp_path, monkeypatch):
    """Three stretches of eight frames."""
    monkeypatch.setattr(shots, "STRETCH", 8)
    monkeypatch.setattr(shots, "MARGIN", 4)
    frames = fsd.demo_footage(1, (96, 96)).expand(24, -1, -1, -1)
    return write_video(tmp_path / "in.mkv", as_bytes(frames), "ffv1", "yuv444p")


@pytest.fixture
def judged(monkeypatch):
    """The first frame of each stretch that is judged, and whether that was in the background."""
    log = []
    estimate = BlurEstimator.verdict

    def watched(self, stretch, *rest):
        is_main = threading.current_thread() is threading.main_thread()
        log.append((stretch.frames.start, not is_main))
        return estimate(self, stretch, *rest)

    monkeypatch.setattr(BlurEstimator, "verdict", watched)
    return log


def test_sharp_frames_reach_the_encoder_unconverted(tmp_path, monkeypatch, sharp, judged):
    in_colour = []
    convert = colour.to_rgb

    def watched(frame, device, as_grey, siting):
        in_colour.append(not as_grey and frame.pts)
        return convert(frame, device, as_grey, siting)

    monkeypatch.setattr(colour, "to_rgb", watched)
    monkeypatch.setattr("torch_fsd.estimation.sampling._MAX_KERNEL_FRAMES", 1)
    fsd.deblur_file(sharp, tmp_path / "out.mkv", model="fast", codec="ffv1", chunk=1)
    assert np.array_equal(pixels(tmp_path / "out.mkv"), pixels(sharp))
    assert len(set(in_colour)) < 12  # those read before the first verdict, and the samples
    assert judged == [(0, False), (8, True), (16, True)]


def test_a_preview_judges_no_stretch_past_its_end(tmp_path, sharp, judged):
    fsd.deblur_file(sharp, tmp_path / "out.mkv", model="fast", frames=slice(8))
    assert judged == [(0, False)]


def test_an_error_in_the_background_fails_the_job(tmp_path, monkeypatch, sharp):
    estimate = BlurEstimator.verdict

    def failing(self, stretch, *rest):
        if stretch.frames.start:
            raise ValueError("a bad stretch")
        return estimate(self, stretch, *rest)

    monkeypatch.setattr(BlurEstimator, "verdict", failing)
    with pytest.raises(ValueError, match="a bad stretch"):
        fsd.deblur_file(sharp, tmp_path / "out.mkv", model="fast")
    assert not (tmp_path / "out.mkv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("chunk", [1, 3])
def test_skipping_between_restored_shots_changes_no_frame(tmp_path, monkeypatch, chunk):
    shaken = handheld(size=(96, 128))[1]
    still = fsd.demo_footage(14, (96, 128))
    edit = torch.cat([shaken, still, shaken.flip(-1, -2), still[:3].flip(-2)])
    source = write_video(tmp_path / "in.mkv", as_bytes(edit), "ffv1", "yuv444p")
    fsd.deblur_file(source, tmp_path / "skipped", model="fast", chunk=chunk)
    monkeypatch.setattr(Dispatcher, "skip", lambda self, frames: False)
    fsd.deblur_file(source, tmp_path / "processed", model="fast", chunk=chunk)
    result = fsd.read_video(tmp_path / "skipped")
    same(result, fsd.read_video(tmp_path / "processed"), 0)
    changed = (result - fsd.read_video(source).clamp(0, 1)).abs().amax((1, 2, 3)) > 1 / 255
    assert changed.tolist() == [True] * 5 + [False] * 14 + [True] * 5 + [False] * 3


@pytest.mark.parametrize("seed", range(8))
def test_frames_keep_their_pixels_whichever_chunks_are_skipped(seed):
    random = np.random.default_rng(seed)
    radius, size = random.integers(1, 4, 2).tolist()
    clip = torch.rand(60, 1, 2, 2, generator=torch.Generator().manual_seed(seed))
    expected = clip.clone()

    def process(chunk):
        same(chunk.video, clip[chunk.first :][: len(chunk.video)], 0)
        expected[chunk.first :][chunk.wanted] *= -1
        return -chunk.video[chunk.wanted]

    results = process_chunks(
        (LazyFrame.deferring(frame.clone, 1) for frame in clip),
        process,
        lead=0,
        count=None,
        radius=radius,
        sizes=itertools.repeat(size),
        clock=lambda window: torch.arange(len(window)),
        beside=None,
        skip=lambda numbers: random.random() < 0.5,
    )
    frames = list(results)  # as if the encoder were far behind
    same(torch.stack([frame.pixels for frame in frames]), expected, 0)
    assert [frame.is_unchanged for frame in frames] == (expected > 0)[:, 0, 0, 0].tolist()
