"""The forms that `A` can take: dense, on disk, a blur, or the user's own."""

import torch_fsd.operators.combining.arithmetic  # noqa: F401  (it gives `Operator` its arithmetic)
