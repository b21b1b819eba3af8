"""Reading a source for the estimators, and putting their verdicts to the test."""

from torch_fsd._compat.imports import old_names

__getattr__ = old_names(__name__)
