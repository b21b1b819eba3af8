"""Training runs of checkpoint format 1."""

from typing import Any


def began_from_format_1_model(header: dict[str, Any], shipped: Any) -> bool:
    """Whether a run that names a shipped model began from the one that had that name in format 1.

    It then goes on with the model in its checkpoint, which is narrower and lacks `outliers`.

    Args:
        header: The checkpoint's.
        shipped: The model that has the name now.
    """
    if header.get("kind") != "Deblurrer":
        return False
    config = header["config"]
    return "outliers" not in config and config["stages"] == len(shipped.stages)
