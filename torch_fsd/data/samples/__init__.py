"""Cutting samples from a dataset's clips, for training and for scoring."""

from torch_fsd._compat.imports import old_names

__getattr__ = old_names(__name__)
