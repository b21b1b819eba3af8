"""A picture's tags: reading them so that they stay true of new pixels, and what a format loses."""

import re
import struct
from pathlib import Path
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from PIL import Image, PngImagePlugin

from torch_fsd.media.frames import ORIENTATION, Frame
from torch_fsd.media.still import tiff

JPEG = (".jpg", ".jpeg", ".jfif", ".jpe")
HEIF = (".heic", ".heif")
_TAGGED = (".png", *JPEG, *tiff.SUFFIXES, ".webp", ".avif", *HEIF)
_KEEP_EXIF_BYTES = (".png", *JPEG, ".webp")  # a maker's note holds offsets into those bytes
# Each tag in words, and the formats that hold it.
_TAGS = {
    "exif": ("EXIF data", _TAGGED),
    "maker_note": ("maker's note", _KEEP_EXIF_BYTES),
    "icc_profile": ("colour profile", _TAGGED),
    "cicp": ("HDR or wide-gamut tags", (".png", ".mp4", ".m4v", ".mov", ".mkv", ".webm")),
    "xmp": ("XMP data", _TAGGED),
    "iptc": ("IPTC keywords and captions", JPEG),
    "text": ("text", (".png",)),
    "gamma": ("gamma tag", (".png",)),
    "comment": ("comment", JPEG),
}
_EXIF_DIRECTORY = 0x8769
_MAKER_NOTE = 0x927C
_EXIF_PREFIX = b"Exif\0\0"
_ENTRY_BYTES = 12  # of a TIFF directory
_HEAD_BYTES = 1 << 16  # in which a PNG's colour tags are looked for
# XMP properties that describe data after the picture: gain maps, depth maps and clips.
_ATTACHMENT_PROPERTY = re.compile(
    r"(hdrgm|HDRGainMap|G?Container|GDepth|GImage|GAudio):"
    r"|\w+:(MicroVideo|MotionPhoto|HasExtendedXMP)"
)
_ATTACHED_CLIP = re.compile(rb"ftyp(mp4[12]|isom|qt  )|MotionPhoto_Data")


def read_tags(image: Any, path: Path) -> tuple[dict[str, Any], list[str]]:
    """The tags of a picture that Pillow has loaded, for upright pixels; and what is left out."""
    names = ("icc_profile", "dpi", "gamma", "comment")
    tags = {key: image.info[key] for key in names if image.info.get(key)}
    tags |= _exif_tags(image)
    has_attachments = _has_attachments(image, path)
    if xmp := image.info.get("xmp"):
        tags["xmp"] = _without_attachments(xmp)
        has_attachments = has_attachments or tags["xmp"] != xmp
        tags["xmp"] = re.sub(rb'(tiff:Orientation(="|>))\d', rb"\g<1>1", tags["xmp"])
    if iptc := [data for name, data in getattr(image, "applist", ()) if name == "APP13"]:
        tags["iptc"] = iptc
    if text := {k: v for k, v in getattr(image, "text", {}).items() if k != "XML:com.adobe.xmp"}:
        tags["text"] = text
    if image.format == "PNG" and (cicp := read_cicp(path)):
        tags["cicp"] = cicp
    note = f"{path} holds further images, such as a gain map or a clip, which are left out"
    return tags, [note] if has_attachments else []


def read_cicp(path: Path) -> tuple[int, int] | None:
    """A PNG's primaries and transfer curve, as ITU-T H.273 numbers."""
    with path.open("rb") as file:
        found = re.search(rb"\0\0\0\x04cICP(.)(.)", file.read(_HEAD_BYTES), re.S)
    return (found[1][0], found[2][0]) if found else None


def save_options(suffix: str, tags: dict[str, Any]) -> dict[str, Any]:
    """The tags, as Pillow's `save` takes them."""
    options = {key: tags[key] for key in ("exif", "icc_profile", "xmp", "dpi") if tags.get(key)}
    if "maker_note" in tags and suffix not in _KEEP_EXIF_BYTES:
        options["exif"] = _without_maker_note(tags["exif"])
    if suffix in JPEG:
        segments = [
            b"\xff\xed" + (len(data) + 2).to_bytes(2) + data for data in tags.get("iptc", ())
        ]
        options |= {"comment": tags.get("comment"), "extra": b"".join(segments)}
    if suffix == ".png":
        options["pnginfo"] = _png_chunks(tags)
    return options


def lost_tags(suffix: str, frame: Frame) -> list[str]:
    """Warnings for writing `frame` with this suffix."""
    names = [
        words for key, (words, kept) in _TAGS.items() if key in frame.tags and suffix not in kept
    ]
    stored = frame.tags.get("tiff")
    lost = []
    if suffix not in tiff.SUFFIXES:
        # With EXIF, the plain tags travel in that.
        if stored and (
            (stored.extratags and "exif" not in frame.tags)
            or stored.description.startswith(("ImageJ", "<"))
        ):
            names.append("TIFF tags, such as a pixel size")
        if stored and "colormap" in stored.options:
            names.append("colour table")
        if frame.span != (0, 1):
            low, high = frame.span
            lost.append(f"{suffix} has no units, so {low:.4g} to {high:.4g} becomes black to white")
    return lost + [f"{suffix} is written without the input's {', '.join(names)}"] * bool(names)


def _exif_tags(image: Any) -> dict[str, Any]:
    exif = tiff.without_structure(image.getexif()) if image.format == "TIFF" else image.getexif()
    is_turned = exif.pop(ORIENTATION, 1) != 1
    if not exif:
        return {}
    stored = image.info.get("exif")
    if image.format == "TIFF" or not stored or _MAKER_NOTE not in exif.get_ifd(_EXIF_DIRECTORY):
        return {"exif": exif.tobytes()}
    return {"exif": _made_upright(stored) if is_turned else stored, "maker_note": True}


def _made_upright(exif: bytes) -> bytes:
    """With the orientation 1 and no thumbnail, and every other byte in its place."""
    data = bytearray(exif.removeprefix(_EXIF_PREFIX))
    order = "<" if data.startswith(b"II") else ">"
    (directory,) = struct.unpack_from(f"{order}I", data, 4)
    (count,) = struct.unpack_from(f"{order}H", data, directory)
    end = directory + 2 + count * _ENTRY_BYTES
    for entry in range(directory + 2, end, _ENTRY_BYTES):
        if struct.unpack_from(f"{order}H", data, entry) == (ORIENTATION,):
            struct.pack_into(f"{order}HHIHH", data, entry, ORIENTATION, 3, 1, 1, 0)
    struct.pack_into(f"{order}I", data, end, 0)  # the link to the thumbnail's directory
    return _EXIF_PREFIX + data


def _without_maker_note(stored: bytes) -> bytes:
    exif = Image.Exif()
    exif.load(stored)
    del exif.get_ifd(_EXIF_DIRECTORY)[_MAKER_NOTE]
    return exif.tobytes()


def _has_attachments(image: Any, path: Path) -> bool:
    if image.format in ("JPEG", "MPO"):
        return "mp" in image.info or bool(_ATTACHED_CLIP.search(path.read_bytes()))
    has_frames = image.format != "TIFF" and getattr(image, "n_frames", 1) > 1
    return bool(has_frames or image.info.get("depth_images") or image.info.get("aux"))


def _without_attachments(xmp: bytes) -> bytes:
    """Empty if it names some and cannot be parsed."""
    if not _ATTACHMENT_PROPERTY.search(xmp.decode(errors="replace")):
        return xmp
    if b"<!DOCTYPE" in xmp:  # XMP has none, and its entities could fill the memory
        return b""
    try:
        document = minidom.parseString(xmp.strip(b"\0 \n"))
    except ExpatError:
        return b""
    for element in document.getElementsByTagName("*"):
        if _ATTACHMENT_PROPERTY.match(element.tagName) and element.parentNode:
            element.parentNode.removeChild(element)
        for name in list(element.attributes.keys()):
            is_declaration = name.startswith("xmlns:")
            if _ATTACHMENT_PROPERTY.match(f"{name[6:]}:" if is_declaration else name):
                element.removeAttribute(name)
    return "".join(node.toxml() for node in document.childNodes).encode()


def _png_chunks(tags: dict[str, Any]) -> PngImagePlugin.PngInfo:
    chunks = PngImagePlugin.PngInfo()
    for key, text in tags.get("text", {}).items():
        chunks.add_text(key, text)
    if tags.get("xmp"):
        chunks.add_itxt("XML:com.adobe.xmp", tags["xmp"])
    if "gamma" in tags:
        chunks.add(b"gAMA", round(tags["gamma"] * 100_000).to_bytes(4))
    if "cicp" in tags:
        chunks.add(b"cICP", bytes([*tags["cicp"], 0, 1]))  # RGB, of full range
    return chunks
