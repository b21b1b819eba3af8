import numpy as np
import pytest
import scipy.signal
import torch
from reference import film, psnr, same, shoot
from samples import scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.data.layouts.splits import find_splits
from torch_fsd.estimation.kernel.pairs import fit_kernels
from torch_fsd.lightning import DeblurData

# Sharp and blurred folders, the first frame's name, and the splits to make.
LAYOUTS = {
    "GoPro": ("{split}/{seq}/sharp", "{split}/{seq}/blur", "{:06d}.png", 47, ["train", "test"]),
    "DVD": (
        "quantitative_datasets/{seq}/GT",
        "quantitative_datasets/{seq}/input",
        "{:05d}.jpg",
        0,
        ["train"],
    ),
    "REDS": ("{split}_sharp/{seq}", "{split}_blur/{seq}", "{:08d}.png", 0, ["train", "val"]),
    "BSD": (
        "{split}/{seq}/Sharp/RGB",
        "{split}/{seq}/Blur/RGB",
        "{:08d}.png",
        0,
        ["train", "valid", "test"],
    ),
}


def make_tree(root, layout):
    """The "blurred" frames are the sharp ones at half brightness, so a mismatch shows."""
    sharp, blurred, name, first, splits = LAYOUTS[layout]
    frames, names = scene(4), [name.format(first + t) for t in range(4)]
    for split in splits:
        for seq in ("000", "001", "002"):
            write_frames(root / sharp.format(split=split, seq=seq), frames, names)
            write_frames(root / blurred.format(split=split, seq=seq), frames // 2, names)
    return root / blurred.format(split="train", seq="001") / names[1]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_are_paired_split_by_clip_and_augmented_alike(tmp_path, layout):
    make_tree(tmp_path, layout)
    splits = find_splits(tmp_path, 0.1)
    clips = [clip for part in splits.values() for clip in part]
    assert len(set(clips)) == len(clips) == 3 * len(LAYOUTS[layout][-1])
    assert splits["train"] and splits["val"]
    data = DeblurData(tmp_path, frames=3, crop=24, batches=4)
    for batch in [*data.train_dataloader(), *data.test_dataloader()]:
        assert batch["sharp"].shape[1:3] == (3, 3)
        assert psnr(batch["blurred"], batch["sharp"] / 2) > 32
    assert "kernel" in next(iter(DeblurData(tmp_path, ["disk:2"], pairs=False).val_dataloader()))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_missing_twin_is_named(tmp_path, layout):
    frame = make_tree(tmp_path, layout)
    frame.unlink()
    with pytest.raises(ValueError, match=f"pairs do not match.*{frame.stem} is in only one"):
        DeblurData(tmp_path)


def test_no_layout_and_small_frames_are_explained(tmp_path):
    with pytest.raises(ValueError, match="no dataset layout fits"):
        DeblurData(tmp_path)
    write_frames(tmp_path / "a", scene())
    with pytest.raises(ValueError, match=r"64x48.*lower crop"):
        next(iter(DeblurData(tmp_path).train_dataloader()))


def test_video_windows_are_consecutive_and_blurred_by_their_kernel(tmp_path):
    steps = np.arange(40, dtype=np.uint8)[:, None, None, None] * 3
    write_video(tmp_path / "a.mkv", scene(1) // 2 + steps, "ffv1", "bgr0")
    data = DeblurData(
        tmp_path, max_kernel=9, noise=0, frames=3, crop=32, batches=8, eval_windows=None
    )
    assert len(data.test_dataloader()) == 40
    for batch in data.train_dataloader():
        sharp, blurred, kernel = (batch[key][0] for key in ("sharp", "blurred", "kernel"))
        rises = sharp.mean((1, 2, 3)).diff() * 255
        assert 1.7 < rises.min() <= rises.max() < 3.1
        expected = scipy.signal.convolve(sharp, kernel[None, None], "valid")
        same(blurred[..., 4:-4, 4:-4], torch.from_numpy(expected), 0.51 / 255)


@pytest.mark.filterwarnings("ignore")
def test_workers_and_epochs_draw_different_blurs_and_a_seed_repeats():
    def kernels(loader):
        return [float(k.square().sum()) for batch in loader for k in batch["kernel"]]

    data = DeblurData(kernels=["shake"], crop=16, batches=3, batch_size=2, workers=2)
    loader = data.train_dataloader()
    first, second = kernels(loader), kernels(loader)
    assert len(set(first + second)) == 12
    assert kernels(data.train_dataloader()) == first


def test_a_kernel_is_fitted_to_a_pair():
    kernel = fsd.kernels.shake(9)
    sharp, blurred = shoot(fsd.demo_footage(1, (100, 100)), kernel, 0.003)
    assert (fit_kernels(sharp[None], blurred[None], 9)[0] - kernel).norm() < 0.05 * kernel.norm()


def test_a_camera_blurs_light_and_clips_it():
    data = DeblurData(kernels=["disk:3"], noise=0, camera=1, crop=40, batches=24, batch_size=1)
    exact = 0
    for batch in data.train_dataloader():
        sharp, blurred, gamma = batch["sharp"][0], batch["blurred"][0], float(batch["gamma"])
        gap = blurred[..., 3:-3, 3:-3] - film(sharp, fsd.kernels.disk(3), gamma, noise=0)[1]
        assert gamma > 1.5 and gap.min() > -1.1 / 255  # light past white can only add
        exact += bool(gap.max() < 1.1 / 255)
    assert 8 < exact < 24


def test_samples_come_with_the_estimates_of_their_kernels(tmp_path):
    true, told = fsd.kernels.disk(4), fsd.kernels.gaussian(1.3)
    np.save(tmp_path / "pairs.npy", torch.stack([true, told])[None])
    options = {"kernels": ["disk:4"], "noise": 0, "kernel_error": 1, "crop": 24, "batches": 1}
    (batch,) = DeblurData(
        estimates=tmp_path / "pairs.npy", batch_size=12, **options
    ).train_dataloader()
    estimated = (batch["kernel"] - told).abs().amax((1, 2)) < 1e-6
    assert estimated.sum() > 6 and (batch["noise"][estimated] >= 0.004).all()
    np.save(tmp_path / "pairs.npy", true)
    with pytest.raises(ValueError, match=r"\(N, 2, side, side\)"):
        DeblurData(estimates=tmp_path / "pairs.npy")
