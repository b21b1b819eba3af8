"""Whole jobs on emulated cards. `pytest --emulate-cuda tests/emulated` runs them."""

import gc

import emulated_cuda
import pytest
import torch
from card_jobs import FRAME_OPTIONS, JOBS, JOBS_SHORT_OF_MEMORY, agree, on_cpu, run, write_inputs
from reference import psnr
from samples import as_bytes, handheld, plan_without_the_check, write_frames

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.cli.check import table, timings


@pytest.fixture(scope="module", autouse=True)
def _inputs(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("jobs"))
        write_inputs()
        emulated_cuda.install()
        with emulated_cuda.Cuda():
            yield


@pytest.fixture
def machine():
    gc.collect()
    emulated_cuda.machine.reset()
    return emulated_cuda.machine


@pytest.mark.parametrize("job", JOBS)
def test_a_job_on_the_second_card_opens_only_that_and_matches_the_cpu(job, machine, capsys):
    expected = on_cpu(job)
    assert not machine.opened
    assert agree(run(job, f"card-{list(JOBS).index(job)}", "--device", "cuda:1"), expected)
    assert machine.opened == {1}
    assert machine.operators > 20
    assert "working on cuda:1 (emulated)" in capsys.readouterr().err


def test_the_callers_current_card_is_taken_and_left_current(machine):
    torch.cuda.set_device(1)
    fsd.deblur_file("soft.mkv", "current.mp4", "disk:2", model="fast")
    assert machine.opened == {1}
    fsd.deblur_file("frames", "other.mp4", "disk:2", model="fast", device="cuda:0")
    assert torch.cuda.current_device() == 1


@pytest.mark.parametrize("options", FRAME_OPTIONS)
def test_frames_on_a_card_are_restored_there_and_stay_there(machine, options):
    clip = handheld(size=(96, 128))[1][:3]
    expected = torch.stack(list(fsd.deblur_frames(clip, device="cpu", **options)))
    results = list(fsd.deblur_frames(iter(clip.to("cuda:1")), **options))
    assert {frame.device for frame in results} == {torch.device("cuda:1")}
    assert machine.opened == {1}
    assert agree(torch.stack(results).cpu(), expected)
    (back,) = fsd.deblur_frames(as_bytes(clip), device="cuda:1", end=0.01, **options)
    assert agree(torch.from_numpy(back).permute(2, 0, 1) / 255, expected[0])


def test_a_card_that_is_too_old_gives_way_to_the_cpu(machine, capsys):
    expected = on_cpu("stack")
    machine.is_too_old = True
    assert torch.equal(run("stack", "old"), expected)
    assert "no kernel image" in capsys.readouterr().err


FAILURES = [None, "cuFFT error: CUFFT_INTERNAL_ERROR", "CUDNN_STATUS_DEVICE_ALLOCATION_FAILED"]


@pytest.mark.parametrize("job", JOBS_SHORT_OF_MEMORY)
def test_a_job_ends_under_any_limit_on_memory(job, machine):
    expected = on_cpu(job)
    floor = machine.used
    run(job, f"room-{list(JOBS).index(job)}")
    needed = machine.peak - floor
    for k, share in enumerate([0.6, 0.2, 0.03, 0.005, 1e-4]):
        gc.collect()
        machine.limit = machine.used + share * needed
        machine.failure = FAILURES[k % len(FAILURES)]
        assert agree(run(job, f"room-{list(JOBS).index(job)}"), expected), share


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_job_replays_the_recurrent_step_or_says_why_not(machine, tmp_path, recwarn, is_refused):
    clip = handheld(size=(96, 128))[1]
    write_frames(tmp_path / "in", as_bytes(clip))
    plan = plan_without_the_check(tmp_path / "in")
    model = fsd.HandheldDeblurrer.pretrained("fast")
    with torch.no_grad():
        expected = model.to("cuda:1")(clip.to("cuda:1"), 0.8).cpu()
    machine.refuses_capture = is_refused
    options = {"model": "fast", "shutter": 0.8, "gamma": 2.2, "device": "cuda:1", "plan": plan}
    assert psnr(torch.stack(list(fsd.deblur_frames(clip, **options))), expected) > 80
    assert machine.replays == (0 if is_refused else len(clip))
    assert sum("CUDA graph" in str(one.message) for one in recwarn) == is_refused


def test_the_check_of_a_device_passes_and_fails_on_a_planted_error(machine, monkeypatch, capsys):
    plain = emulated_cuda.run

    def slightly_wrong(func, args, kwargs):
        result = plain(func, args, kwargs)
        is_chosen = func is torch.ops.aten._fft_c2r.default and result.is_cuda
        return emulated_cuda.CudaTensor(1.05 * result.value, result.device) if is_chosen else result

    monkeypatch.setattr(timings, "SIZES", {})
    # These cards have no backward pass.
    names = "layer, forward", "graph capture", "model fast", "file to file"
    monkeypatch.setattr(table, "COMPARISONS", {name: table.COMPARISONS[name] for name in names})
    assert main(["check", "--device", "cuda:1"]) == 0
    printed = capsys.readouterr().out
    assert "cuda:1 (emulated)" in printed and "4 ok, 0 failed" in printed
    assert machine.replays > 0
    monkeypatch.setattr(emulated_cuda, "run", slightly_wrong)
    assert main(["check", "--device", "cuda:1"]) == 1
    assert "0 ok, 4 failed" in capsys.readouterr().out
