import json
import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch
from reference import psnr, same, shoot
from samples import handheld

import torch_fsd as fsd
from torch_fsd.data.simulate.camera import h264
from torch_fsd.estimation.motion.estimate import MotionEstimate, align_window
from torch_fsd.estimation.motion.windows import window_at

pytestmark = pytest.mark.usefixtures("no_grad")
KERNEL = fsd.kernels.shake(13, generator=torch.Generator().manual_seed(4))


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield


@pytest.fixture(params=["fast", "quality"])
def model(request):
    return fsd.Deblurrer.pretrained(request.param)


@pytest.mark.parametrize(
    "kernel", [KERNEL, fsd.kernels.disk(3), torch.tensor([[1.0, 0, 0, 2]]) / 3]
)
@pytest.mark.parametrize("channels", [1, 3])
def test_it_restores_up_to_the_edges(model, kernel, channels, device):
    sharp, blurred = shoot(fsd.demo_footage(2, (140, 150))[:, :channels], kernel, 0.005)
    for noise in (0.005, None):
        restored = model.to(device)(blurred.to(device), kernel.to(device), noise).cpu()
        assert psnr(restored, sharp) > psnr(blurred, sharp) + 3
        assert psnr(restored[..., :6], sharp[..., :6]) > psnr(blurred[..., :6], sharp[..., :6])


@pytest.mark.parametrize("size", [(1, 1), (2, 9), (17, 33)])
@pytest.mark.parametrize("noise", [None, 0.0, 0.05])
def test_flat_frames_come_back(model, size, noise):
    video = torch.tensor([0, 1, 0.5, 0.51])[:, None, None, None].repeat(1, 3, *size)
    video[2, 0] = 0.2
    same(model(video, KERNEL, noise), video, 1e-3)


def test_each_frame_can_have_its_own_kernel(model):
    scene, kernels = fsd.demo_footage(2, (80, 80)), torch.stack([KERNEL, KERNEL.T])
    shots = [shoot(scene[t : t + 1], kernels[t], 0.003) for t in range(2)]
    sharp, blurred = (torch.cat(side) for side in zip(*shots, strict=True))
    right, wrong = (psnr(model(blurred, k, 0.003), sharp) for k in (kernels, KERNEL))
    assert right > wrong + 3


def test_neighbours_help_and_leave_no_ghost_across_a_cut():
    model, scene = fsd.Deblurrer.pretrained(), fsd.demo_footage(5, (110, 110))
    sharp, blurred = shoot(scene, KERNEL, 0.02)
    alone = model(blurred[2:3], KERNEL, 0.02)
    together = model(blurred, KERNEL, 0.02, frames=slice(2, 3))
    assert psnr(together, sharp[2:3]) > psnr(alone, sharp[2:3]) + 0.3
    for other in (blurred.flip(-1, -2), blurred.roll(45, -1)):
        other[2] = blurred[2]
        across = model(other, KERNEL, 0.02, frames=slice(2, 3))
        assert psnr(across, sharp[2:3]) > psnr(alone, sharp[2:3]) - 0.1
        assert psnr(across, alone) > 40


def test_tiles_leave_no_seams(model):
    _, blurred = shoot(fsd.demo_footage(2, (290, 330)), KERNEL, 0.01)
    gap = model(blurred, KERNEL, tile=150) - model(blurred, KERNEL)
    assert 0 < gap[..., 30:-30, 30:-30].abs().max() < 1 / 255
    assert gap.abs().mean() < 0.2 / 255


def test_a_long_clip_is_solved_in_groups_with_the_same_gradients(model, monkeypatch):
    video, results = shoot(fsd.demo_footage(4, (40, 40)), KERNEL, 0.01)[1].double(), []
    for pixels in (1, 1 << 20):
        monkeypatch.setattr("torch_fsd._devices._CPU_BATCH_PIXELS", pixels)
        with torch.enable_grad():
            out = model.double()(video.requires_grad_(), KERNEL)
            results.append((out, *torch.autograd.grad(out.square().sum(), video)))
    same(*results, 1e-8)


@pytest.mark.parametrize("kernel", [KERNEL, fsd.kernels.gaussian(1.6), fsd.kernels.disk(4)])
@pytest.mark.parametrize("noise", [0.004, 0.04])
def test_the_noise_estimate(kernel, noise):
    _, blurred = shoot(0.2 + 0.6 * fsd.demo_footage(2), kernel, noise)
    assert fsd.estimate_noise(blurred, kernel).tolist() == pytest.approx([noise] * 2, rel=0.25)


def test_compression_counts_as_noise(model):
    kernel = fsd.kernels.disk(4)
    sharp, blurred = shoot(fsd.demo_footage(4, (160, 200)), kernel)
    encoded = h264(blurred, 23)
    # Told that there is no noise, `fast` still gains 1 dB on the input, where `quality` loses 1.6.
    # So the estimate has less to add to it: 0.8 dB, against 4.1.
    least = 1 if model.priors else 0.5
    assert psnr(model(encoded, kernel), sharp) > psnr(model(encoded, kernel, 0.0), sharp) + least
    assert psnr(model(encoded, kernel), sharp) > psnr(encoded, sharp) + 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"video": torch.ones(2, 8, 8, 3)}, r"C of 1 or 3 .* \(2, 8, 8, 3\)"),
        ({"video": torch.full((2, 3, 8, 8), torch.nan)}, "video holds NaN"),
        ({"kernel": torch.ones(3, 3, 3)}, r"\(2, 3, 8, 8\) and kernel has shape \(3, 3, 3\)"),
        ({"kernel": torch.zeros(3, 3)}, "positive sum"),
        ({"kernel": torch.ones(3, 3, device="meta")}, "kernel is on meta"),
        ({"noise": -1.0}, "noise must be"),
        ({"noise": torch.tensor([0.1, -1.0])}, "noise must be"),
    ],
)
def test_bad_arguments_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        fsd.Deblurrer()(**{"video": torch.ones(2, 3, 8, 8), "kernel": torch.ones(3, 3)} | change)


def test_saving_keeps_the_architecture(model, tmp_path):
    model.save(tmp_path / "m.safetensors")
    video = fsd.demo_footage(2, (24, 24))
    same(
        fsd.Deblurrer.pretrained(tmp_path / "m.safetensors")(video, KERNEL), model(video, KERNEL), 0
    )


def test_shipped_weights_are_small():
    files = list(Path(fsd.__file__).parent.rglob("*.safetensors"))
    assert len(files) == 8  # four models, two estimators, the critic and the model of its trials
    assert sum(file.stat().st_size for file in files) < 5e6


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_files_are_refused_without_running_them(tmp_path):
    path, trap = tmp_path / "model", Trap(tmp_path / "sprung")
    writers = [
        lambda: path.write_bytes(b""),
        lambda: path.write_bytes(pickle.dumps(trap)),
        lambda: torch.save({"state_dict": trap}, path),
        lambda: safetensors.torch.save_file({"w": torch.ones(1)}, path),
    ]
    for write in writers:
        write()
        with pytest.raises(ValueError, match="not a torch-fsd model"):
            fsd.Deblurrer.pretrained(path)
    assert not trap.path.exists()
    safetensors.torch.save_file({}, path, {"torch_fsd": json.dumps({"format_version": 99})})
    with pytest.raises(ValueError, match="version 99, newer"):
        fsd.Deblurrer.pretrained(path)


@pytest.mark.parametrize("name", ["deblurrer-v1.safetensors", "layer-v1.ckpt"])
def test_stored_models_give_what_they_gave(name):
    folder = Path(__file__).parents[2] / "stored"
    outputs = safetensors.torch.load_file(folder / "outputs.safetensors")
    model = fsd.Deblurrer.pretrained(folder / name)
    same(model(outputs["video"], fsd.kernels.disk(2), 0.01), outputs[name], 1e-4)


@torch.no_grad()
def check_stored_handheld(model, version):
    """Under the motion that its release found, it gives what it gave. Under today's, no less."""
    folder = Path(__file__).parents[2] / "stored"
    shaky, outputs, motion = (
        safetensors.torch.load_file(folder / f"{name}.safetensors")
        for name in ("outputs-v2", f"outputs-{version}", "motion-0.2")
    )
    found = MotionEstimate(*(motion.get(f"{version}.{name}") for name in MotionEstimate._fields))
    window = align_window(window_at(shaky["shaky"][None] / 255, 1), found, 2.2)
    assert psnr(model.restore_aligned(window).clamp(0, 1), outputs[f"handheld-{version}"]) > 55
    sharp, blurred = handheld()
    assert psnr(model(blurred, 0.8), sharp) > motion[f"{version}.psnr"] - 0.05


@pytest.mark.parametrize("pickled", [False, True])
def test_stored_models_of_version_2_give_what_they_gave(pickled):
    folder = Path(__file__).parents[2] / "stored"
    outputs = safetensors.torch.load_file(folder / "outputs-v2.safetensors")
    clipped = safetensors.torch.load_file(folder / "outputs.safetensors")["clipped"]
    steady = fsd.Deblurrer.pretrained(folder / "deblurrer-v2.safetensors")
    moving = fsd.HandheldDeblurrer.pretrained(folder / "handheld-v2.safetensors")
    if pickled:
        steady, moving = torch.load(folder / "deblurrers-v2.pickle", weights_only=False)
    same(steady(clipped, fsd.kernels.disk(2), gamma=2.2), outputs["deblurrer-v2"], 1e-4)
    check_stored_handheld(moving, "v2")


def test_stored_models_of_version_3_give_what_they_gave():
    folder = Path(__file__).parents[2] / "stored"
    outputs = safetensors.torch.load_file(folder / "outputs-v3.safetensors")
    moving = fsd.HandheldDeblurrer.pretrained(folder / "handheld-v3.safetensors")
    check_stored_handheld(moving, "v3")
    layer = fsd.UnrolledFSD.pretrained(folder / "layer-v3.safetensors")
    same(layer(outputs["A"], outputs["B"]), outputs["layer-v3"], 1e-5)


def test_version_1_fits_clipped_pixels_as_it_did_from_a_file_and_from_a_pickle():
    folder = Path(__file__).parents[2] / "stored"
    outputs = safetensors.torch.load_file(folder / "outputs.safetensors")
    pickled = torch.load(folder / "deblurrer-v1.pickle", weights_only=False)
    for model in (fsd.Deblurrer.pretrained(folder / "deblurrer-v1.safetensors"), pickled):
        same(model(outputs["clipped"], fsd.kernels.disk(2)), outputs["clipped deblurrer-v1"], 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_fast_exports_to_onnx_and_takes_other_frames_and_kernels():
    pytest.importorskip("onnxruntime")
    model, video = fsd.Deblurrer.pretrained("fast"), fsd.demo_footage(1, (48, 64))
    exported = torch.onnx.export(model, (video, fsd.kernels.disk(2)), dynamo=True, verbose=False)
    clipped = (1.4 * video.flip(-1)).clamp(max=1)
    kernel = torch.ones(5, 5).tril() / 15
    same(exported(clipped, kernel)[0], model(clipped, kernel), 2e-4)
