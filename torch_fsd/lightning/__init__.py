"""Training and evaluation through PyTorch Lightning."""

from torch_fsd.lightning.data import DeblurData
from torch_fsd.lightning.evaluation import evaluate
from torch_fsd.lightning.module import DeblurModule
from torch_fsd.lightning.systems import SystemModule

__all__ = ["DeblurData", "DeblurModule", "SystemModule", "evaluate"]
