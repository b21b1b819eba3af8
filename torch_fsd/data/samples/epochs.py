"""What every kind of random training samples shares: its seeds, and its share of an epoch."""

from dataclasses import dataclass
from typing import Any

from torch.utils.data import IterableDataset, get_worker_info


@dataclass(eq=False)
class RandomSamples(IterableDataset[dict[str, Any]]):
    """An epoch has `batches` for each rank. Its seeds are `keys`, and the `step` it began at."""

    batch_size: int
    batches: int
    keys: tuple[int, ...]
    step: int = 0

    def seeds(self) -> list[tuple[int, ...]]:
        """The keys for `seeded`, of each sample that this loader process makes."""
        info = get_worker_info()
        worker, workers = (0, 1) if info is None else (info.id, info.num_workers)
        count = len(range(worker, self.batches, workers)) * self.batch_size
        return [(*self.keys, self.step, worker, k) for k in range(count)]
