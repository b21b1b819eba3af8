import struct
import zlib

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps
from samples import copy, scene, write_frames

import torch_fsd as fsd


def write_png16(path, array):
    height, width, channels = array.shape
    header = struct.pack(">IIBBBBB", width, height, 16, [0, 4, 2, 6][channels - 1], 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in array)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    return path


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bits_grey_and_alpha_survive_png_and_tiff(tmp_path, channels):
    array = np.random.default_rng(0).integers(0, 65536, (9, 11, channels), np.uint16)
    path = write_png16(tmp_path / "in.png", array)
    for name in ("a.tif", "b.png", "c.tiff"):
        path = copy(path, tmp_path / name)
    assert np.array_equal(tifffile.imread(path).reshape(array.shape), array)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P", "1"])
@pytest.mark.parametrize("name", ["in.png", "in.tif"])
def test_eight_bit_modes(tmp_path, mode, name):
    image = Image.fromarray(scene(1)[0]).convert(mode)
    image.save(tmp_path / name, **({"compression": "tiff_lzw"} if name == "in.tif" else {}))
    result = Image.open(copy(tmp_path / name, tmp_path / "out.png"))
    assert result.mode == {"P": "RGB", "1": "L"}.get(mode, mode)
    assert result.tobytes() == image.convert(result.mode).tobytes()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["in.jpg", "in.tif", "lzw.tif"])
def test_the_kernel_acts_on_the_picture_as_displayed(tmp_path, orientation, name):
    exif, stored = Image.Exif(), Image.fromarray(scene(1)[0])
    exif[0x0112] = orientation
    stored.save(
        tmp_path / name, exif=exif, **({"compression": "tiff_lzw"} if "lzw" in name else {})
    )
    shown = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / name)), float)
    kernel = np.array([[1.0, 0, 0, 3]]) / 4
    fsd.blur_file(tmp_path / name, tmp_path / "out.png", torch.from_numpy(kernel))
    result = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "out.png")))
    expected = scipy.ndimage.convolve(shown, kernel[..., None], mode="mirror")
    assert np.abs(result - expected).max() <= 0.51


def test_the_colour_profile_and_exif_are_kept(tmp_path):
    profile, exif = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), Image.Exif()
    exif[0x010F] = "Maker"
    Image.fromarray(scene(1)[0]).save(tmp_path / "in.jpg", icc_profile=profile, exif=exif)
    result = Image.open(copy(tmp_path / "in.jpg", tmp_path / "out.jpeg"))
    assert (result.info["icc_profile"], result.getexif()[0x010F]) == (profile, "Maker")


def test_folders_sort_as_numbers_and_keep_their_names(tmp_path):
    names = ["кадр 1 %d.png", "кадр 2 %d.PNG", "кадр 10 %d.jpeg"]
    frames = [np.full((8, 8, 3), 50 * k, np.uint8) for k in range(3)]
    source = write_frames(tmp_path / "100% 映像", frames, names)
    for junk in (".DS_Store", "._1.png", "Thumbs.db"):
        (source / junk).write_bytes(b"junk")
    output = copy(source, tmp_path / "new" / "noise-0.003")
    assert {path.name for path in output.iterdir()} == set(names)
    video = copy(output, tmp_path / "concat:100% %03d 映像.mkv", codec="ffv1")
    assert (fsd.read_video(video).mean((1, 2, 3)) * 255).round().tolist() == [0, 50, 100]
