"""Training runs that began from a shipped model which has since changed its design."""

from typing import Any

# For each kind, the argument that every shipped model has today, and that earlier ones lacked.
_ADDED_ARGUMENTS = {"Deblurrer": "outliers", "HandheldDeblurrer": "recurrent"}


def began_from_earlier_model(header: dict[str, Any], shipped: dict[str, Any]) -> bool:
    """Whether a run that names a shipped model began from one that had that name before.

    It then goes on with the model in its checkpoint.

    Args:
        header: The checkpoint's.
        shipped: The header of the model that has the name now.
    """
    kind = header.get("kind")
    if kind not in _ADDED_ARGUMENTS or kind != shipped.get("kind"):
        return False
    earlier, now = header["config"], shipped["config"]
    lacks_it = _ADDED_ARGUMENTS[kind] in now.keys() - earlier.keys()
    return lacks_it and earlier["stages"] == now["stages"]
