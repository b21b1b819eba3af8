"""Finding the clips of a dataset."""

from torch_fsd._compat.imports import old_names

__getattr__ = old_names(__name__)
