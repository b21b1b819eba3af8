"""Text files, in whichever encoding an editor saved them."""

import codecs


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding is known. An unknown one is read as Latin-1."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) * 3 > len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
        known = True
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # ASCII is the same in every legacy code page
        known = False
    return text.rstrip("\0\x1a"), known
