"""Video files and Y4M pipes."""

from torch_fsd._compat.imports import old_names

__getattr__ = old_names(__name__)
