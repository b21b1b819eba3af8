"""Training and evaluation through PyTorch Lightning."""

from torch_fsd.lightning.data import DeblurData
from torch_fsd.lightning.module import DeblurModule

__all__ = ["DeblurData", "DeblurModule"]
