"""What a picture keeps besides its pixels: its tags, its quality, or all of its bytes."""

import io
import struct

import av
import numpy as np
import pytest
import tifffile
from PIL import Image, IptcImagePlugin
from samples import as_bytes, copy, defocused, leaves, scene, write_video

import torch_fsd as fsd
from torch_fsd.media.reading import open_source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SOFT = as_bytes(defocused(leaves((72, 96)), [2]))[0]


def restored(source, name):
    fsd.deblur_file(source, output := source.with_name(name), "disk:2", model="fast")
    return output


def xmp(attributes, body=""):
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="r">'
        f'<rdf:Description xmlns:dc="d" dc:title="Zoë" {attributes}>{body}</rdf:Description>'
        "</rdf:RDF></x:xmpmeta>"
    ).encode()


def test_iptc_keywords_are_kept_or_named(tmp_path):
    record = b"\x1c\x02\x19\0\x04moon"
    block = b"Photoshop 3.0\0008BIM\x04\x04\0\0" + len(record).to_bytes(4) + record + b"\0"
    segment = b"\xff\xed" + (len(block) + 2).to_bytes(2) + block
    Image.fromarray(SOFT).save(source := tmp_path / "in.jpg", extra=segment)
    with Image.open(restored(source, "out.jpg")) as image:
        assert IptcImagePlugin.getiptcinfo(image) == {(2, 25): b"moon"}
    with pytest.warns(UserWarning, match="IPTC"):
        restored(source, "out.png")


@pytest.mark.parametrize("orientation", [1, 6])
def test_what_a_makers_note_points_to_stays_in_place(tmp_path, orientation):
    first = struct.pack("<H" + "HHII" * 2 + "I", 2, 0x112, 3, 1, orientation, 0x8769, 4, 1, 90, 0)
    second = struct.pack("<HHHIII", 1, 0x927C, 7, 8, 120, 0)
    exif = (b"II*\0\x08\0\0\0" + first).ljust(90, b"\0") + second.ljust(30, b"\0")
    exif += struct.pack("<II", 128, 9) + b"50mm lens"
    Image.fromarray(SOFT).save(source := tmp_path / "in.jpg", exif=b"Exif\0\0" + exif)
    with Image.open(restored(source, "out.jpg")) as image:
        assert image.info["exif"][6:][128:137] == b"50mm lens"
        assert image.getexif()[0x112] == 1
        assert image.size == ((96, 72) if orientation == 1 else (72, 96))
    with pytest.warns(UserWarning, match="maker's note"):
        output = restored(source, "out.avif")
    with Image.open(output) as image:
        assert 0x927C not in image.getexif().get_ifd(0x8769)


@pytest.mark.parametrize(
    ("tags", "stale"),
    [
        (xmp('xmlns:hdrgm="h" hdrgm:Version="1.0"'), b"hdrgm"),
        (xmp('xmlns:GCamera="g" GCamera:MicroVideoOffset="44"'), b"MicroVideo"),
        (xmp('xmlns:Container="c"', "<Container:Directory>a</Container:Directory>"), b"Container"),
    ],
)
def test_no_tag_points_to_what_is_left_out(tmp_path, tags, stale):
    Image.fromarray(SOFT).save(source := tmp_path / "in.jpg", xmp=tags)
    with pytest.warns(UserWarning, match="gain map or a clip"):
        data = restored(source, "out.jpg").read_bytes()
    assert stale not in data
    assert 'dc:title="Zoë"'.encode() in data


def test_a_clip_that_no_tag_names_is_warned_of(tmp_path):
    Image.fromarray(SOFT).save(picture := io.BytesIO(), "JPEG")
    clip = write_video(tmp_path / "clip.mp4", scene(2)).read_bytes()
    (source := tmp_path / "in.jpg").write_bytes(picture.getvalue() + clip)
    with pytest.warns(UserWarning, match="or a clip"):
        restored(source, "out.jpg")


@pytest.mark.parametrize("name", ["a.jpg", "a.webp", "a.png", "a.avif", "a.tif"])
@pytest.mark.parametrize("options", [{}, {"kernel": "disk:2", "strength": 0}])
def test_a_picture_that_is_left_as_it_is_keeps_its_bytes(tmp_path, name, options):
    Image.fromarray(as_bytes(leaves((128, 128)))[0]).save(tmp_path / name)
    fsd.deblur_file(tmp_path / name, tmp_path / f"out-{name}", model="fast", **options)
    assert (tmp_path / f"out-{name}").read_bytes() == (tmp_path / name).read_bytes()


@pytest.mark.parametrize("quality", [55, 90])
@pytest.mark.parametrize(("first", "second"), [("jpg", "jpg"), ("webp", "webp"), ("jpg", "webp")])
def test_a_lossy_output_has_about_the_inputs_quality(tmp_path, quality, first, second):
    Image.fromarray(SOFT).save(source := tmp_path / f"in.{first}", quality=quality)
    with Image.open(restored(source, "exact.png")) as image:
        image.save(expected := tmp_path / f"expected.{second}", quality=quality)
    size = restored(source, f"out.{second}").stat().st_size
    assert size == pytest.approx(expected.stat().st_size, rel=0.2)


def test_an_ome_stack_names_itself(tmp_path):
    planes = np.stack([SOFT[..., 0]] * 2).astype("u2") * 200
    tifffile.imwrite(source := tmp_path / "in.ome.tif", planes, metadata={"axes": "ZYX"})
    identity = "urn:uuid:01234567-89ab-4def-8123-456789abcdef"
    pointer = f'<UUID FileName="in.ome.tif">{identity}</UUID></TiffData>'
    text = tifffile.tiffcomment(source).replace('PlaneCount="2"/>', f'PlaneCount="2">{pointer}')
    assert pointer in text
    tifffile.tiffcomment(source, text)
    output = restored(source, "out.ome.tif")
    with tifffile.TiffFile(output) as tiff:
        assert 'FileName="out.ome.tif"' in tiff.ome_metadata
        assert identity not in tiff.ome_metadata
        assert np.array_equal(tiff.asarray()[0], tiff.pages[0].asarray())
        assert not np.array_equal(tiff.asarray(), planes)


@pytest.mark.parametrize(("kind", "photometric"), [("u1", 3), ("u2", 3), ("u2", 0)])
def test_values_under_a_colour_table_stay_values(tmp_path, kind, photometric):
    values = SOFT[..., 0].astype(kind) * (np.iinfo(kind).max // 255)
    ramp = np.linspace(0, 65535, np.iinfo(kind).max + 1).astype("u2")
    table = np.stack([0 * ramp, ramp, 0 * ramp]) if photometric else None
    options = {"photometric": photometric, "colormap": table, "resolution": (7, 7)}
    tifffile.imwrite(source := tmp_path / "in.tif", values, **options)
    with tifffile.TiffFile(restored(source, "out.tif")) as tiff:
        page = tiff.pages[0]
        assert (page.photometric, page.dtype, page.resolution) == (photometric, kind, (7, 7))
        assert np.array_equal(page.colormap, table)
        assert page.asarray().mean() == pytest.approx(values.mean(), rel=0.01)
        assert page.asarray().std() > 1.05 * values.std()


def test_a_palette_of_colours_is_still_read_as_colours(tmp_path):
    picture = Image.fromarray(SOFT).quantize(200)
    picture.save(tmp_path / "in.tif")
    assert np.array_equal(as_bytes(fsd.read_video(tmp_path / "in.tif"))[0], picture.convert("RGB"))


def test_hdr_frames_are_tagged_and_come_back_as_hdr(tmp_path):
    def hlg(container, stream):
        context = stream.codec_context
        context.color_primaries, context.color_trc, context.colorspace = 9, 18, 9

    source = write_video(tmp_path / "in.mkv", scene(2), "ffv1", "yuv420p10le", tweak=hlg)
    folder = copy(source, tmp_path / "frames")
    assert b"cICP\x09\x12\x00\x01" in (folder / "000000.png").read_bytes()
    assert open_source(folder).transfer == "hlg"
    with av.open(str(copy(folder, tmp_path / "again.mkv", codec="ffv1"))) as container:
        assert next(container.decode(video=0)).color_trc == 18
    with pytest.warns(UserWarning, match="HDR or wide-gamut tags"):
        copy(folder / "000000.png", tmp_path / "one.tif")


def test_pillows_own_limit_on_size_does_not_apply(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1000)
    Image.fromarray(SOFT).save(tmp_path / "in.png")
    assert fsd.read_video(tmp_path / "in.png").shape == (1, 3, 72, 96)
    assert Image.MAX_IMAGE_PIXELS == 1000


def test_kernel_files_that_are_volumes_or_inverted(tmp_path):
    tifffile.imwrite(tmp_path / "k.tif", np.ones((5, 7, 7), "f4"))
    with pytest.raises(ValueError, match="only 2-D kernels"):
        fsd.load_kernel(tmp_path / "k.tif")
    for kernel in (fsd.kernels.gaussian(1.5), fsd.kernels.shake(15)):
        Image.fromarray((255 - 255 * kernel / kernel.max()).byte().numpy()).save(tmp_path / "k.png")
        with pytest.warns(UserWarning, match="invert it"):
            fsd.load_kernel(tmp_path / "k.png")
