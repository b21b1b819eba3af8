import re

import numpy as np
import pytest
import torch
from PIL import Image, PngImagePlugin
from reference import film, psnr, same
from samples import as_bytes, leaves, scene, write_frames, write_video
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.media.reading import open_source

DISK = fsd.kernels.disk(3)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(folder, frames):
    return write_frames(folder, as_bytes(frames))


def deblur(words):
    assert main(["deblur", *words.split(), "--model", "fast", "--overwrite"]) == 0
    return fsd.read_video(words.split()[1])


def test_no_kernel_is_needed_and_the_saved_one_gives_the_same(tmp_path, capsys):
    sharp, blurred = film(leaves(), DISK)
    save(tmp_path / "in", blurred)
    restored = deblur("in out --save-kernel k.npy")
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 3
    line = r"found defocus \(a disk of radius 3.0 px\), gamma 2.2, noise (0.00\d+); pixels changed"
    noise = re.search(line, capsys.readouterr().out)[1]
    assert psnr(deblur(f"in again --kernel k.npy --noise {noise}"), restored) > 50


@pytest.mark.parametrize("suffix", [".npy", ".txt", ".csv", ".png", ".tif"])
@pytest.mark.parametrize("spec", ["shake:9,1", "motion:5,90", "motion:5,0", "motion:1"])
def test_a_saved_kernel_reads_back(tmp_path, spec, suffix):
    write_frames(tmp_path / "in", scene(1, (20, 20)))
    deblur(f"in out --kernel {spec} --save-kernel k{suffix}")
    same(fsd.load_kernel(f"k{suffix}"), fsd.load_kernel(spec), 1e-5)


@pytest.mark.parametrize("options", ["", "--kernel gaussian", "--kernel motion:1 --noise 0"])
def test_sharp_footage_comes_back_as_it_was(tmp_path, capsys, options):
    save(tmp_path / "in", fsd.demo_footage(2, (100, 120)))
    same(deblur(f"in out {options}"), fsd.read_video("in"), 0)
    assert "left as it is" in capsys.readouterr().out


def test_a_blur_that_is_not_explained_is_left_with_a_warning(tmp_path, capsys):
    save(tmp_path / "in", film(leaves(), fsd.kernels.motion(15))[1])
    same(deblur("in out --kernel disk --quiet"), fsd.read_video("in"), 0)
    printed = capsys.readouterr()
    assert (printed.out, "no disk kernel explains" in printed.err) == ("", True)


def test_a_sharp_frame_among_soft_ones_is_left_whatever_the_chunk(tmp_path, capsys):
    sharp, blurred = film(leaves(), DISK)
    frames = blurred.repeat(12, 1, 1, 1)
    frames[4] = sharp[0]  # not among those that are sampled
    save(tmp_path / "in", frames)
    restored = deblur("in out --kernel disk --chunk 5")
    same(restored[4], fsd.read_video("in")[4], 0)
    assert psnr(restored[[3, 5]], sharp) > psnr(blurred, sharp) + 3
    assert "1 of 12 frames are sharper" in capsys.readouterr().err
    same(deblur("in part --kernel disk --chunk 1 --frames 3:6"), restored[3:6], 1.01 / 255)


def test_bars_come_back_and_cost_nothing_and_a_full_shot_is_restored_whole(tmp_path):
    sharp, blurred = film(leaves((120, 140)), DISK)
    inner = blurred[..., 20:-10, :-30].repeat(3, 1, 1, 1)
    save(tmp_path / "inner", inner)
    save(tmp_path / "in", torch.cat([F.pad(inner, (0, 30, 20, 10), value=0.8), blurred]))
    restored = deblur("in out --kernel disk:3 --gamma 2.2")
    alone = deblur("inner alone --kernel disk:3 --gamma 2.2")
    same(restored[:3], F.pad(alone, (0, 30, 20, 10), value=0.8), 1e-6)
    assert (
        psnr(restored[3, :, :20], sharp[0, :, :20])
        > psnr(blurred[..., :20, :], sharp[..., :20, :]) + 2
    )


@pytest.mark.parametrize(("transfer", "gamma"), [(18, "hlg"), (16, "pq"), (8, "1"), (1, "2.2")])
def test_tags_name_the_curve(tmp_path, capsys, transfer, gamma):
    def tag(container, stream):
        stream.codec_context.color_trc = transfer

    save(tmp_path / "sharp", 0.1 + 0.7 * leaves((166, 166)))
    words = ["sharp", "soft", "--kernel", "disk:3", "--gamma", gamma, "--noise", "0.002", "--quiet"]
    assert main(["blur", *words]) == 0
    write_video(
        tmp_path / "in.mkv", [np.array(Image.open("soft/0000.png"))], "ffv1", "yuv444p", tweak=tag
    )
    for kernel in ("disk", "disk:3"):
        deblur(f"in.mkv out --kernel {kernel}")
        assert f"gamma {gamma}," in capsys.readouterr().out


def test_a_png_can_say_that_it_is_linear(tmp_path):
    tags = PngImagePlugin.PngInfo()
    tags.add(b"gAMA", (100_000).to_bytes(4))
    Image.fromarray(scene(1)[0]).save("in.png", pnginfo=tags)
    assert open_source("in.png").transfer == 1


def test_blur_takes_a_gamma(tmp_path):
    save(tmp_path / "in", leaves((60, 60)))
    assert main(["blur", "in", "out", "--kernel", "disk:3", "--gamma", "2.2"]) == 0
    expected = film(fsd.read_video("in"), DISK, noise=0)[1]
    same(fsd.read_video("out")[..., 3:-3, 3:-3], expected, 1.01 / 255)


@pytest.mark.parametrize("spacing", [10, 1000])
def test_a_long_video_is_sampled_all_along(tmp_path, spacing):
    def keyframes(container, stream):
        stream.codec_context.gop_size = spacing
        stream.codec_context.options |= {"sc_threshold": "0"}

    levels = np.arange(200, dtype=np.uint8)[:, None, None, None]
    write_video(tmp_path / "in.mp4", np.tile(levels, (1, 16, 16, 3)), tweak=keyframes)
    sampled = [
        255 * float(frame.pixels.mean()) for frame in open_source("in.mp4").sample([21, 100, 179])
    ]
    assert sampled == pytest.approx([21, 100, 179], abs=3)
