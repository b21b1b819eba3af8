import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, PngImagePlugin
from reference import film, psnr, shoot
from samples import as_bytes, copy, leaves, scene

import torch_fsd as fsd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("scale", "offset", "kind"),
    [(4000, 0, "f4"), (1e-4, 0, "f8"), (3000, -1000, "i2"), (1e6, 0, "u4")],
)
def test_a_tiff_is_restored_in_its_own_units(tmp_path, scale, offset, kind):
    sharp, blurred = (x[0, 0].double() for x in shoot(leaves((90, 90)), fsd.kernels.disk(2), 0.003))
    scores = []
    for k, (a, b, dtype) in enumerate([(1, 0, "f4"), (scale, offset, kind)]):
        tifffile.imwrite(tmp_path / "in.tif", (blurred.numpy() * a + b).astype(dtype))
        fsd.deblur_file(tmp_path / "in.tif", tmp_path / f"{k}.tif", "disk:2", model="fast")
        result = tifffile.imread(tmp_path / f"{k}.tif")
        assert result.dtype == dtype
        scores.append(psnr(sharp.new_tensor((result.astype(float) - b) / a), sharp))
    assert scores[1] > max(scores[0] - 0.3, psnr(blurred, sharp) + 2)
    with pytest.warns(UserWarning) as caught:
        shown = fsd.read_video(copy(tmp_path / "in.tif", tmp_path / "out.png"))
    assert any("has no units" in str(one.message) for one in caught)
    assert 0.2 < shown.mean() < 0.6


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 2, 9, 11), {"imagej": True, "metadata": {"axes": "ZCYX", "Labels": list("abcdef")}}),
        ((7, 9, 11), {"imagej": True, "truncate": True}),
        ((7, 9, 11), {"truncate": True}),
        ((5, 9, 11), {"photometric": "minisblack", "planarconfig": "separate"}),
        ((9, 11, 2), {"photometric": "minisblack", "planarconfig": "contig", "extrasamples": [0]}),
        ((9, 11, 5), {"photometric": "rgb", "extrasamples": [0, 0], "planarconfig": "contig"}),
        ((4, 9, 11, 3), {"photometric": "rgb", "byteorder": ">"}),
        ((2, 5, 9, 11), {"ome": True, "photometric": "minisblack"}),
    ],
)
def test_a_stack_keeps_its_shape_and_every_plane_is_restored_alone(tmp_path, shape, options):
    array = RANDOM.integers(20000, 40000, shape, np.uint16)
    tifffile.imwrite(source := tmp_path / "in.tif", array, **options)
    with (
        tifffile.TiffFile(source) as old,
        tifffile.TiffFile(copy(source, tmp_path / "a.tif")) as new,
    ):
        assert np.array_equal(new.asarray(), array)
        assert (new.series[0].axes, new.imagej_metadata) == (
            old.series[0].axes,
            old.imagej_metadata,
        )
    count = fsd.deblur_file(source, tmp_path / "b.tif", "disk:1", 0.01, gamma=1)
    alone = fsd.Deblurrer.pretrained()(fsd.read_video(source)[:, None], fsd.kernels.disk(1), 0.01)
    assert count == len(alone) > 1
    assert (fsd.read_video(tmp_path / "b.tif") - alone[:, 0]).abs().max() < 1e-3


def test_a_pixel_size_is_kept_or_named(tmp_path):
    options = {"imagej": True, "resolution": (9.25, 4), "metadata": {"unit": "um"}}
    tifffile.imwrite(tmp_path / "in.tif", scene(1)[0, ..., 0], **options)
    with tifffile.TiffFile(copy(tmp_path / "in.tif", tmp_path / "out.tif")) as tiff:
        assert (tiff.pages[0].resolution, tiff.imagej_metadata["unit"]) == ((9.25, 4), "um")
    with pytest.warns(UserWarning, match="pixel size"):
        copy(tmp_path / "in.tif", tmp_path / "out.png")


def test_exif_passes_through_tiff(tmp_path):
    exif = Image.Exif()
    exif.update(
        {0x010F: "Maker", 0x8769: {0x829A: 0.25, 0x9003: "2020:05:06 07:08:09"}, 0x8825: {1: "N"}}
    )
    Image.fromarray(scene(1)[0]).save(path := tmp_path / "in.jpg", exif=exif)
    for name in ("a.tif", "b.tif", "c.png"):
        with Image.open(path := copy(path, tmp_path / name)) as image:
            found = image.getexif()
            kept = found[0x010F], found.get_ifd(0x8769)[0x829A], found.get_ifd(0x8825)[1]
        assert kept == ("Maker", 0.25, "N")
    with pytest.warns(UserWarning, match="without the input's EXIF"):
        copy(path, tmp_path / "d.bmp")


@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
def test_a_pngs_text_and_gamma_are_kept(tmp_path, kind):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Author", "Zoë")
    chunks.add(b"gAMA", (100_000).to_bytes(4))
    Image.fromarray(scene(1)[0, ..., 0].astype(kind)).save(tmp_path / "in.png", pnginfo=chunks)
    with Image.open(copy(tmp_path / "in.png", tmp_path / "out.png")) as image:
        assert (image.text, image.info["gamma"]) == ({"Author": "Zoë"}, 1)


def test_premultiplied_alpha_a_float_predictor_and_deep_pgm(tmp_path):
    half = np.full((8, 8, 4), (64, 64, 64, 128), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", half, extrasamples=["assocalpha"])
    assert Image.open(copy(tmp_path / "a.tif", tmp_path / "a.png")).getpixel((0, 0))[0] in (
        127,
        128,
    )
    assert np.array_equal(tifffile.imread(copy(tmp_path / "a.tif", tmp_path / "b.tif")), half)
    floats = RANDOM.random((8, 8), np.float32)
    tifffile.imwrite(tmp_path / "c.tif", floats, compression="zlib", predictor=3)
    assert np.array_equal(fsd.read_video(tmp_path / "c.tif")[0, 0], floats)
    for peak in (65535, 4095):
        samples = (floats * peak).astype(">u2")
        (tmp_path / "d.pgm").write_bytes(b"P5 8 8 %d\n" % peak + samples.tobytes())
        result = fsd.read_video(copy(tmp_path / "d.pgm", tmp_path / f"{peak}.pgm"))
        assert np.abs(result[0, 0].numpy() - samples / peak).max() < 2e-5


def test_a_tiled_heic_is_read_whole_and_others_by_their_content(tmp_path):
    picture = Image.fromarray(scene(1, (150, 280))[0])
    pillow_heif.from_pillow(picture).save(tmp_path / "a.heic", quality=95, tile_size=128)
    assert b"grid" in (tmp_path / "a.heic").read_bytes()
    for name in ("b.jfif", "c.unknown"):
        picture.save(tmp_path / name, "JPEG", quality=95)
    for name in ("a.heic", "b.jfif", "c.unknown"):
        result = Image.open(copy(tmp_path / name, tmp_path / f"{name}.png"))
        assert np.abs(np.asarray(result, float) - picture).mean() < 3


@pytest.mark.parametrize(
    ("name", "words"), [("a.exr", "OpenEXR"), ("a.DPX", "DPX"), ("a.fits", "FITS")]
)
def test_an_unsupported_format_is_named(tmp_path, name, words):
    (tmp_path / name).write_bytes(b"SIMPLE")
    with pytest.raises(ValueError, match=f"{words} file, a format that is not supported"):
        fsd.read_video(tmp_path / name)


def test_photographs_of_mixed_sizes_are_restored_each_on_its_own(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/other.exr").touch()
    shots = {"a.png": ((150, 190), 2), "b.avif": ((190, 150), 4)}
    pairs = {name: film(leaves(size), fsd.kernels.disk(r)) for name, (size, r) in shots.items()}
    for name, (_, blurred) in pairs.items():
        Image.fromarray(as_bytes(blurred)[0]).save(tmp_path / "in" / name, quality=100)
    with pytest.warns(UserWarning, match="other.exr; they are left out"):
        assert fsd.deblur_file(tmp_path / "in", tmp_path / "out", "disk", model="fast") == 2
    for name, (sharp, blurred) in pairs.items():
        assert psnr(fsd.read_video(tmp_path / "out" / name), sharp) > psnr(blurred, sharp) + 2


def test_a_kernel_that_was_not_prepared_is_warned_of(tmp_path):
    clean = np.pad(fsd.kernels.gaussian(1.5).numpy(), 8)
    for taps, words in [
        (clean + 0.03 * clean.max(), "background"),
        (np.fft.ifftshift(clean), "corner"),
    ]:
        np.save(tmp_path / "k.npy", taps)
        with pytest.warns(UserWarning, match=words):
            fsd.load_kernel(tmp_path / "k.npy")
    for taps in (clean, clean[10:-10, 10:-10], np.ones((9, 9)), np.eye(9), fsd.kernels.disk(4)):
        np.save(tmp_path / "k.npy", taps)
        assert fsd.load_kernel(tmp_path / "k.npy").shape == taps.shape


@pytest.mark.parametrize("table", ["3\t1,250\t3", "300;1.250;300", '3,"1,250",3', "0.5 1,250 0.5"])
def test_a_mark_that_may_group_thousands_is_refused(tmp_path, table):
    (tmp_path / "k.txt").write_text(table)
    with pytest.raises(ValueError, match="may be decimal or group thousands"):
        fsd.load_kernel(tmp_path / "k.txt")


def test_twelve_bits_in_a_16_bit_file_gain_as_much_as_sixteen(tmp_path):
    sharp, blurred = (x[0, 0].double() for x in shoot(leaves((90, 90)), fsd.kernels.disk(2), 0.002))
    scores = []
    for white in (65535, 4095):
        tifffile.imwrite(tmp_path / "in.tif", (blurred.numpy() * white).round().astype("u2"))
        fsd.deblur_file(tmp_path / "in.tif", tmp_path / f"{white}.tif", "disk:2", model="fast")
        scores.append(
            psnr(sharp.new_tensor(tifffile.imread(tmp_path / f"{white}.tif") / white), sharp)
        )
    assert scores[1] > max(scores[0] - 0.1, psnr(blurred, sharp) + 2)


@pytest.mark.parametrize("kind", ["u2", "f4"])
def test_a_sharpened_star_may_outshine_the_input(tmp_path, kind):
    star = np.pad(fsd.kernels.gaussian(2).numpy(), 30)
    tifffile.imwrite(tmp_path / "in.tif", (100 + 3000 * star / star.max()).astype(kind))
    fsd.deblur_file(tmp_path / "in.tif", tmp_path / "out.tif", "gaussian:2", model="fast")
    assert (
        tifffile.imread(tmp_path / "out.tif").max() > 4500
    )  # past 12 bits, and 1.3 times the peak


def test_different_scenes_of_one_size_are_restored_each_on_its_own(tmp_path):
    (tmp_path / "in").mkdir()
    views = {"a.png": (leaves(), 2), "b.png": (leaves().flip(2, 3), 4)}
    pairs = {name: film(view, fsd.kernels.disk(r)) for name, (view, r) in views.items()}
    for name, (_, blurred) in pairs.items():
        Image.fromarray(as_bytes(blurred[..., :180, :180])[0]).save(tmp_path / "in" / name)
    assert fsd.deblur_file(tmp_path / "in", tmp_path / "out", "disk", model="fast") == 2
    for name, pair in pairs.items():
        sharp, blurred = (side[..., :180, :180] for side in pair)
        assert psnr(fsd.read_video(tmp_path / "out" / name), sharp) > psnr(blurred, sharp) + 2
