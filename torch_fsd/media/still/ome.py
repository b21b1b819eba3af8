"""OME-XML, the description of a microscope's TIFF. It names the file that holds each plane."""

import re
import uuid
from xml.sax.saxutils import quoteattr

_FILE = re.compile(r"""(?:FileName|MetadataFile)=(["'])(.*?)\1""")
_UUID = re.compile(r"urn:uuid:[\da-fA-F-]{36}")


def is_ome(description: str) -> bool:
    return description.rstrip().endswith("OME>")


def renamed(description: str, old: str, new: str) -> str | None:
    """For a copy with new pixels. None if it is part of a set of files, which cannot be renamed."""
    files = {match[2] for match in _FILE.finditer(description)}
    if len(files) > 1 or "MetadataFile" in description:
        return description if old == new else None

    def new_uuid(match: re.Match[str]) -> str:
        return uuid.uuid5(uuid.NAMESPACE_URL, match[0] + new).urn

    return _UUID.sub(new_uuid, _FILE.sub(lambda _: f"FileName={quoteattr(new)}", description))
