"""`HandheldDeblurrer`, the model for the blur of each frame's own motion, and its parts."""

from torch_fsd._compat.imports import old_names

__getattr__ = old_names(__name__)
