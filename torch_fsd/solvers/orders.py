"""Which block each iteration visits."""

import operator
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

RANDOM = ("shuffled", "uniform", "leverage")
NAMES = ("cyclic", *RANDOM)
Order = str | Sequence[int]


def checked_order(order: Order) -> str | tuple[int, ...]:
    if isinstance(order, str):
        if order in NAMES:
            return order
    else:
        try:
            visits = tuple(operator.index(i) for i in order)
        except TypeError:
            visits = ()
        if visits and min(visits) >= 0:
            return visits
    raise ValueError(
        f"order must be one of {', '.join(NAMES)} or a sequence of block numbers, not {order!r}"
    )


class Visits:
    """Draws sweeps on the host, so that indexing a block never waits for a device."""

    def __init__(
        self,
        order: Order,
        blocks: int,
        weights: Callable[[], Tensor],
        generator: torch.Generator | None,
    ) -> None:
        self.order = order
        self.blocks = blocks
        self.generator = generator
        if not isinstance(order, str) and max(order) >= blocks:
            raise ValueError(
                f"order names block {max(order)}, but the blocks are 0 to {blocks - 1}"
            )
        self.device = torch.device("cpu") if generator is None else generator.device
        if order == "leverage":
            norms = weights().detach().to(self.device)
            self.weights = norms if norms.sum() > 0 else torch.ones_like(norms)

    def sweep(self) -> list[int]:
        """As many visits as there are blocks, or an explicit sequence once."""
        n = self.blocks
        generator = self.generator
        device = self.device
        if not isinstance(self.order, str):
            return list(self.order)
        if self.order == "cyclic":
            return list(range(n))
        if self.order == "shuffled":
            return torch.randperm(n, generator=generator, device=device).tolist()
        if self.order == "uniform":
            return torch.randint(n, (n,), generator=generator, device=device).tolist()
        return torch.multinomial(self.weights, n, True, generator=generator).tolist()

    def take(self, count: int) -> list[int]:
        visits: list[int] = []
        while len(visits) < count:
            visits += self.sweep()
        return visits[:count]
