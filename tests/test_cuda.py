"""What only a real card can show. Other tests run on one too, through the `device` fixture."""

import contextlib
import gc
import warnings

import pytest
import torch
from card_jobs import FRAME_OPTIONS, JOBS, JOBS_SHORT_OF_MEMORY, agree, on_cpu, run, write_inputs
from reference import error, psnr, same
from safetensors.torch import load_file
from samples import as_bytes, handheld, plan_without_the_check, write_frames

import torch_fsd as fsd
from torch_fsd._graphs import Graphs
from torch_fsd.cli import main
from torch_fsd.cli.check import scenes

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
CARD = "cuda"


@pytest.fixture(scope="module", autouse=True)
def _inputs(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("jobs")):
        write_inputs()
        yield


@contextlib.contextmanager
def memory_limit(size):
    """Of PyTorch's allocator in this process, in bytes."""
    total = torch.cuda.get_device_properties(CARD).total_memory
    torch.cuda.set_per_process_memory_fraction(size / total)
    try:
        yield
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


def reserved():
    gc.collect()
    torch.cuda.empty_cache()
    return torch.cuda.memory_reserved()


@pytest.mark.parametrize("job", JOBS)
def test_a_job_matches_the_cpu(job, capsys):
    expected = on_cpu(job)
    assert agree(run(job, f"card-{list(JOBS).index(job)}"), expected)
    said = capsys.readouterr().err
    assert torch.cuda.get_device_name() in said and "CUDA graph" not in said


@pytest.mark.parametrize("job", JOBS_SHORT_OF_MEMORY)
def test_a_job_ends_under_any_limit_on_memory(job):
    expected, name = on_cpu(job), f"room-{list(JOBS).index(job)}"
    floor = reserved()
    torch.cuda.reset_peak_memory_stats()
    run(job, name)
    needed = torch.cuda.max_memory_reserved() - floor
    for share in (0.6, 0.2, 0.03):
        with memory_limit(reserved() + share * needed):
            assert agree(run(job, name), expected), share


@pytest.mark.parametrize("options", [*FRAME_OPTIONS, {"model": "quality"}])
def test_frames_on_the_card_stay_there(options):
    clip = handheld()[1]
    expected = torch.stack(list(fsd.deblur_frames(clip, device="cpu", **options)))
    results = torch.stack(list(fsd.deblur_frames(iter(clip.to(CARD)), **options)))
    assert results.device.type == CARD
    assert agree(results.cpu(), expected)


@pytest.mark.filterwarnings("error:.*CUDA graph")
@torch.no_grad()
def test_a_job_that_replays_the_recurrent_step_equals_the_model(tmp_path):
    clip = handheld()[1]
    plan = plan_without_the_check(write_frames(tmp_path / "in", as_bytes(clip)))
    expected = fsd.HandheldDeblurrer.pretrained("fast").to(CARD)(clip.to(CARD), 0.8)
    options = {"model": "fast", "shutter": 0.8, "gamma": 2.2, "device": CARD, "plan": plan}
    assert psnr(torch.stack(list(fsd.deblur_frames(clip, **options))), expected.cpu()) > 80


@pytest.mark.parametrize("model", ["fast", "quality"])
def test_a_job_repeats_exactly_and_its_chunk_and_range_change_only_rounding(model):
    clip = handheld(times=tuple(range(-6, 6)))[1]

    def restored(**options):
        return torch.stack(list(fsd.deblur_frames(clip, model=model, device=CARD, **options)))

    whole = restored()
    same(restored(), whole, 0)
    assert psnr(restored(chunk=1, start=5 / 25), whole[5:]) > 60


@torch.no_grad()
def test_the_card_works_on_after_a_capture_has_failed():
    x, stream = torch.rand(4, device=CARD), torch.cuda.current_stream()
    with pytest.warns(UserWarning, match="cannot run in a CUDA graph"):
        result = Graphs()(lambda x: x * float(x.sum()), x)
    same(result, x * x.sum(), 1e-6)
    assert torch.cuda.current_stream() == stream
    assert torch.rand(100, device=CARD).std() > 0
    floor = reserved()
    torch.empty(1 << 26, device=CARD)
    assert reserved() == floor
    with warnings.catch_warnings(action="error"):
        same(Graphs()(torch.sin, x), x.sin(), 0)


@pytest.mark.parametrize("name", scenes.MODELS)
@torch.no_grad()
def test_a_shipped_model_never_waits_for_the_card(name):
    model, video = scenes.shipped(name).to(CARD), handheld()[1].to(CARD)
    blur = None if "handheld" in name else fsd.kernels.disk(2).to(CARD)
    expected = model(video, blur)
    torch.cuda.set_sync_debug_mode("error")
    try:
        result = model(video, blur)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    same(result, expected, 0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", scenes.MODELS)
@torch.no_grad()
def test_a_shipped_model_under_autocast(name, dtype):
    model, video = scenes.shipped(name), handheld()[1]
    blur = 0.8 if "handheld" in name else fsd.kernels.disk(2)
    expected = model(video, blur)
    with torch.autocast(CARD, dtype):
        result = model.to(CARD)(video.to(CARD), torch.as_tensor(blur).to(CARD))
    assert psnr(result.cpu(), expected) > 45


@pytest.mark.parametrize("name", scenes.MODELS)
def test_a_shipped_models_gradients_match_the_cpus(name):
    def gradient(device):
        model = scenes.shipped(name).to(device)
        sharp, video = (side[:3].to(device) for side in handheld())
        blur = 0.8 if "handheld" in name else fsd.kernels.disk(2).to(device)
        (model(video, blur) - sharp).square().mean().backward()
        return torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])

    assert error(gradient(CARD).cpu(), gradient("cpu")) < 0.03


@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
@pytest.mark.parametrize("name", scenes.MODELS)
def test_a_shipped_model_trains(name, precision, tmp_path):
    for side, frames in zip(("sharp", "blur"), handheld(), strict=True):
        write_frames(tmp_path / "pairs/train/a" / side, as_bytes(frames))
    words = [f"--model.restorer={name}", f"--trainer.precision={precision}"]
    words += ["--trainer.max_steps=4", "--data.batches=4", "--data.crop=64"]
    words += [f"--data.root={tmp_path / 'pairs'}"] * ("handheld" in name)
    assert main(["train", *words, f"--trainer.default_root_dir={tmp_path}"]) == 0
    (file,) = tmp_path.rglob("model.safetensors")
    before, after = scenes.shipped(name).state_dict(), load_file(file)
    assert all(value.isfinite().all() for value in after.values())
    assert any(not torch.equal(before[key], after[key]) for key in before)
