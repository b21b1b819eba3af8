"""Reading a source for the estimators, and telling the user what they found."""

from torch_fsd._compat.imports import old_names

__getattr__ = old_names(__name__)
