"""What a GPU needs, as far as `meta`, fake tensors and stand-ins for CUDA can show it."""

import contextlib
import itertools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from quick_meta import QuickMeta
from reference import psnr, same
from samples import as_bytes, decode, defocused, handheld, pixels, scene, trained, write_video
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fsd as fsd
from torch_fsd import _devices
from torch_fsd.cli import main
from torch_fsd.estimation.clip import verdicts
from torch_fsd.jobs.analysis import clip
from torch_fsd.jobs.memory import OutOfMemoryFallback, memory_plan
from torch_fsd.jobs.stream.chunks import Chunk, process_chunks
from torch_fsd.media.frames import Frame
from torch_fsd.media.reading import open_source
from torch_fsd.media.video import chroma, colour

aten = torch.ops.aten
PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.addmm_}


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.calls.append((func, args, result, torch.backends.cuda.matmul.fp32_precision))
        return result


@pytest.fixture
def _plain_products():
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("_plain_products")
@pytest.mark.parametrize("by_name", [True, False])
def test_products_keep_full_precision_whatever_the_setting(by_name):
    A = torch.randn(20, 4, 5, requires_grad=True)
    B = fsd.tprod(A, torch.randn(4, 2, 5)).detach()
    if by_name:
        torch.set_float32_matmul_precision("high")
    else:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    with Watch() as watch:
        for method in ("fsd", "cgls", "trk"):
            fsd.solve(A, B, method)
        fsd.UnrolledFSD(3)(A, B), fsd.ImplicitSolve()(A, B), fsd.tprod(A, A[:4, :2])
    assert {call[3] for call in watch.calls if call[0].overloadpacket in PRODUCTS} == {"ieee"}
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert not by_name or torch.get_float32_matmul_precision() == "high"


def test_convolutions_that_must_cancel_the_brightness_do_without_tf32():
    seen = []

    class Convolutions(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func is aten.convolution.default and args[1].sum((-2, -1)).abs().max() < 1e-5:
                seen.append(
                    (torch.backends.cudnn.allow_tf32, torch.backends.cudnn.conv.fp32_precision)
                )
            return func(*args, **(kwargs or {}))

    with Convolutions(), torch.no_grad():
        fsd.Deblurrer.pretrained()(torch.rand(1, 3, 24, 24), fsd.kernels.disk(1))
        fsd.HandheldDeblurrer.pretrained("fast")(torch.rand(2, 3, 48, 48), 0.5)
    assert set(seen) == {(False, "ieee")}
    assert torch.backends.cudnn.allow_tf32


def test_another_default_device_is_not_met_by_a_cpu_generator(tmp_path):
    A, X = torch.randn(30, 4, 5), torch.randn(4, 2, 5)
    B = fsd.tprod(A, X)
    with torch.device("meta"):
        for options in ({}, {"order": "leverage"}, {"method": "trk", "order": "shuffled"}):
            same(fsd.solve(A, B, **options).x, X, 1e-3)
        fsd.check_adjoint(fsd.Dense(A))
        assert fsd.kernels.shake(9, generator=torch.Generator()).is_meta
        assert fsd.load_kernel("shake:9,1").shape == (9, 9)
        assert fsd.demo_footage(2, (16, 16)).is_meta
        layer = fsd.UnrolledFSD(4, order="uniform")
        assert layer(A.to("meta"), B.to("meta")).is_meta


def test_deterministic_mode_takes_no_median_along_an_axis():
    video, kernel = torch.rand(2, 3, 40, 50), fsd.kernels.disk(2)
    expected = fsd.estimate_noise(video, kernel)
    torch.use_deterministic_algorithms(True)
    try:
        with Watch() as watch:
            same(fsd.estimate_noise(video, kernel), expected, 0)
    finally:
        torch.use_deterministic_algorithms(False)
    assert aten.median.dim not in [call[0] for call in watch.calls]


def test_a_mac_uses_its_cpu_and_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("mps"))
    with pytest.warns(UserWarning, match="MPS .* the CPU is used"):
        assert _devices.best_device(None).type == "cpu"
    monkeypatch.undo()
    available = "pytorch_lightning.accelerators.MPSAccelerator.is_available"
    monkeypatch.setattr(available, staticmethod(lambda: True))
    words = ["--trainer.max_steps=1", "--data.batches=1", "--data.crop=32", "--model=fast"]
    assert main(["train", *words, f"--trainer.default_root_dir={tmp_path}"]) == 0
    assert "the CPU is used" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "kind"), [("yuv420p", torch.uint8), ("yuv422p10le", torch.uint16)]
)
def test_frames_go_up_once_as_integer_planes(tmp_path, name, kind):
    source = open_source(write_video(tmp_path / "in.mkv", scene(3), "ffv1", name))
    source.device = torch.device("meta")
    with Watch() as watch:
        assert all(frame.pixels.is_meta for frame in source.frames())
    copies = [call[1:3] for call in watch.calls if call[0] is aten._to_copy.default]
    uploads = [args[0] for args, result in copies if result.is_meta and args[0].is_cpu]
    assert [plane.dtype for plane in uploads] == [kind] * 9


@pytest.mark.parametrize("factors", [(2, 2), (1, 2), (2, 1)])
def test_centred_chroma_is_enlarged_as_by_torchs_bicubic(factors):
    planes = torch.rand(2, 10, 12)
    expected = torch.nn.functional.interpolate(planes[None], None, factors, "bicubic")[0]
    same(chroma.enlarged(planes, factors, chroma.CENTRE), expected, 1e-5)


@pytest.mark.parametrize("name", ["yuv420p", "yuv444p10le"])
def test_a_frame_as_grey_is_the_mean_of_its_channels(tmp_path, name):
    noise = np.random.default_rng(0).integers(0, 255, (1, 19, 23, 3), np.uint8)
    (frame,) = decode(write_video(tmp_path / "in.mkv", noise, "ffv1", name))
    same(colour.to_rgb(frame, as_grey=True)[0], colour.to_rgb(frame)[0].mean(0)[None], 1e-6)


def test_copies_are_pinned_and_wait_only_for_their_own_stream(monkeypatch):
    log = []

    class Stream:
        def synchronize(self):
            log.append("wait for the copy")

        def wait_stream(self, other):
            log.append(f"queue behind {other}")

    class Planes:
        is_cpu = is_cuda = True
        device = torch.device("cuda")

        def copy_(self, other, non_blocking=False):
            log.append(f"copy, {non_blocking=}")
            return self

        def to(self, device, non_blocking=False):
            log.append(f"send, {non_blocking=}")
            return self

        def record_stream(self, stream):
            log.append(f"lend to {stream}")

    @contextlib.contextmanager
    def using(stream):
        log.append("side stream")
        yield

    monkeypatch.setattr(_devices, "_pinned_like", lambda _: log.append("pin") or Planes())
    monkeypatch.setattr(_devices, "_copy_stream", lambda *_: Stream())
    monkeypatch.setattr(torch.cuda, "stream", using)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: "the solve")
    _devices.upload(Planes(), torch.device("cuda"))
    _devices.download(Planes())
    assert log == [
        *("pin", "copy, non_blocking=False", "side stream", "send, non_blocking=True"),
        *("wait for the copy", "lend to the solve"),
        *("pin", "queue behind the solve", "side stream", "copy, non_blocking=True"),
        "wait for the copy",
    ]


@torch.no_grad()
def test_the_operators_that_other_devices_use_give_the_same(monkeypatch):
    video, kernel = handheld()[1], fsd.kernels.disk(3)
    video = video.clone().index_fill_(-1, torch.arange(40, 90, 4), 1.0)  # lettering, and clipped
    steady, moving = fsd.Deblurrer.pretrained(), fsd.HandheldDeblurrer.pretrained("fast")
    clips, shutters = torch.stack([video, video.flip(0)]), torch.tensor([0.8, 0.5])

    def both():
        return steady(video[:2], kernel), moving(clips, shutters, frames=slice(1, 3))

    expected = both()
    for module in ("imaging.filters", "restoration.handheld.model"):
        monkeypatch.setattr(f"torch_fsd.{module}.prefers_fewer_launches", lambda _: True)
    for ours, theirs in zip(both(), expected, strict=True):
        assert psnr(ours, theirs) > 60


@torch.no_grad()
@pytest.mark.parametrize("kind", [fsd.Deblurrer, fsd.HandheldDeblurrer])
def test_more_frames_cost_a_windowed_model_few_more_launches(kind):
    model = kind.pretrained("fast") if kind is fsd.Deblurrer else trained("windowed")
    model, counts = model.to("meta"), []
    second = torch.ones(5, 5, device="meta") if kind is fsd.Deblurrer else 0.5
    for frames in (1, 4):
        with QuickMeta(), Watch() as watch:
            model(torch.empty(8, 3, 720, 1280, device="meta"), second, frames=slice(frames))
        counts.append(len(watch.calls))
    assert counts[1] < 1.2 * counts[0]


@torch.no_grad()
def test_a_recurrent_model_measures_the_motion_of_many_frames_at_once():
    model, counts = fsd.HandheldDeblurrer(1, 2, 2, 1, recurrent=True).to("meta"), []
    for frames in (1, 4):
        with QuickMeta(), Watch() as watch:
            model(torch.empty(4, 3, 128, 128, device="meta"), 0.5, frames=slice(frames))
        counts.append(sum(call[0] is aten._linalg_solve_ex.default for call in watch.calls))
    assert counts[0] == counts[1] > 0


@torch.no_grad()
def test_a_second_call_that_estimates_the_shutter_copies_nothing_from_the_host():
    model = fsd.HandheldDeblurrer(1, 1, 2, 1).to("meta")
    for _ in range(2):
        with QuickMeta(), Watch() as watch:
            model(torch.empty(2, 1, 64, 64, device="meta"), frames=slice(1))
    copies = [call for call in watch.calls if call[0] is aten._to_copy.default]
    assert not [args for _, args, result, _ in copies if args[0].is_cpu and result.is_meta]


def test_a_batch_suits_the_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    frames = []
    for gigabytes in (2, 8, 80):
        card = type("Card", (), {"total_memory": gigabytes << 30})
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _, card=card: card)
        pixels = [
            _devices.pixels_per_batch(torch.device("cuda"), relative_memory=k) for k in (1, 2)
        ]
        frames.append([count // (720 * 1280) for count in pixels])
    assert frames == [[1, 0], [6, 3], [18, 18]]


@pytest.mark.parametrize(("room", "tiled"), [(2 * 300 * 400, False), (260 * 260, True)])
def test_running_out_of_memory_shrinks_the_batch_and_then_the_tile(
    tmp_path, monkeypatch, recwarn, room, tiled
):
    source = write_video(tmp_path / "in.mp4", scene(5, (300, 400)))
    options = {"kernel": "disk:2", "model": "fast", "chunk": 5, "codec": "ffv1"}
    fsd.deblur_file(source, tmp_path / "whole.mkv", **options)
    real = fsd.Deblurrer._solve

    def cramped(self, system, noise_map):
        if system.y[:, 0].numel() > room:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return real(self, system, noise_map)

    monkeypatch.setattr(fsd.Deblurrer, "_solve", cramped)
    assert fsd.deblur_file(source, tmp_path / "out.mkv", **options) == 5
    assert np.abs(pixels(tmp_path / "out.mkv") - pixels(tmp_path / "whole.mkv")).mean() < 0.2
    assert tiled == any(re.search("memory ran out", str(one.message)) for one in recwarn)


def test_a_model_that_takes_whole_frames_is_not_said_to_use_tiles(monkeypatch, recwarn):
    def cramped(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(fsd.HandheldDeblurrer, "_advance", cramped)
    with pytest.raises(torch.OutOfMemoryError):
        list(fsd.deblur_frames(scene(2, (64, 300)), model="fast", shutter=0.8, device="cpu"))
    assert not [one for one in recwarn if "tiles" in str(one.message)]


@pytest.mark.parametrize("step", ["find_picture", "estimate_exposure", "estimate_at_scales"])
def test_a_look_that_runs_out_of_memory_is_taken_on_the_cpu(tmp_path, monkeypatch, step):
    soft = defocused(fsd.demo_footage(2, (96, 96)), [2, 2])  # so that a kernel is looked for
    source = write_video(tmp_path / "in.mp4", as_bytes(soft))
    fsd.deblur_file(source, tmp_path / "plain.mkv", model="fast", device="cpu")
    module = clip if step == "find_picture" else verdicts
    real, failures = getattr(module, step), [torch.OutOfMemoryError] * 2

    def cramped(*arguments):
        if failures:
            raise failures.pop()
        return real(*arguments)

    monkeypatch.setattr(module, step, cramped)
    with pytest.raises(torch.OutOfMemoryError):  # the CPU has nothing to give way to
        fsd.deblur_file(source, tmp_path / "out.mkv", model="fast", device="cpu")
    monkeypatch.setattr("torch_fsd._devices.CPU", torch.device("cpu", 0))
    with pytest.warns(UserWarning, match="looked for on the CPU"):
        fsd.deblur_file(source, tmp_path / "out.mkv", model="fast", device="cpu")
    assert np.array_equal(pixels(tmp_path / "out.mkv"), pixels(tmp_path / "plain.mkv"))


@pytest.mark.parametrize(("size", "smaller"), [((1080, 1920), False), ((2160, 3840), True)])
def test_large_frames_get_smaller_tiles(size, smaller):
    asked = []
    chunk = Chunk(torch.zeros(1, 1, *size), slice(0, 1), torch.zeros(1))
    OutOfMemoryFallback(torch.device("cpu"), memory_plan(size))(
        lambda part: asked.append(part.tile) or part.video, chunk, can_tile=True
    )
    assert ((asked[0] or 1280) < 1280) == smaller


@pytest.mark.parametrize("sizes", [[1], [2, 5], [7, 1, 3]])
def test_a_sliding_window_holds_the_right_frames_and_results_outlive_it(sizes):
    video = torch.rand(23, 3, 4, 5)

    def process(chunk):
        same(chunk.video, video[chunk.first :][: len(chunk.video)], 0)
        return chunk.video[chunk.wanted]

    options = {"lead": 1, "count": None, "radius": 2, "clock": len, "beside": None}
    frames = (Frame(frame.clone()) for frame in video)
    results = list(process_chunks(frames, process, sizes=itertools.cycle(sizes), **options))
    same(torch.stack([frame.pixels for frame in results]), video[1:], 0)


@pytest.mark.slow
@pytest.mark.skipif(torch.version.cuda is None, reason="the emulation needs a build with CUDA")
@pytest.mark.skipif(torch.cuda.is_available(), reason="the emulation would meet a real card")
def test_whole_jobs_on_emulated_cards():
    tests = Path(__file__).with_name("emulated")
    subprocess.run([sys.executable, "-m", "pytest", "-q", "--emulate-cuda", tests], check=True)
