"""The two small networks of a hand-held stage."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fsd._tensors import full_precision
from torch_fsd.estimation.tracking import CELL
from torch_fsd.restoration.prior import Residual

_CUES = 12
_MAPS = 11
_NOTES = 8
_GATE_WIDTH = 16
_SCALE = 0.05  # a typical difference, in the file's values
Carried = tuple[Tensor, Tensor]  # a stage's features, and its notes for the next gate


class Gate(nn.Module):
    """Weighs each cell of each frame, and says how noisy the system is there."""

    def __init__(self) -> None:
        super().__init__()
        self.each = nn.Conv2d(_CUES + _NOTES, _GATE_WIDTH, 3, padding=1)
        self.pooled = nn.Conv2d(_GATE_WIDTH, _GATE_WIDTH, 3, padding=2, dilation=2)
        self.mix = nn.Conv2d(_GATE_WIDTH, _GATE_WIDTH, 3, padding=1)
        self.verdict = nn.Conv2d(_GATE_WIDTH, 2, 1)
        nn.init.zeros_(self.verdict.weight)
        nn.init.zeros_(self.verdict.bias)  # type: ignore[arg-type]

    def forward(self, cues: Tensor, carried: Carried | None) -> tuple[Tensor, Tensor]:
        """From `(N, F, cues, h, w)`, logits `(N, F, h, w)` and a log factor `(N, 1, h, w)`."""
        cues, batch = cues.to(self.each.weight.dtype), cues.shape[:2]
        notes = torch.zeros_like(cues[:, 0, :_NOTES]) if carried is None else carried[1]
        inputs = torch.cat([cues, notes[:, None].expand(*batch, -1, -1, -1).to(cues.dtype)], 2)
        each = F.silu(self.each(_channels_last(inputs.flatten(0, 1))))
        pooled = self.pooled(each.unflatten(0, batch).mean(1))
        mixed = F.silu(self.mix(each).unflatten(0, batch) + pooled[:, None])
        logits, doubt = self.verdict(mixed.flatten(0, 1)).unflatten(0, batch).unbind(2)
        return logits + 2, doubt[:, :1].tanh()


class Mender(nn.Module):
    """A three-level U-Net that keeps what a step restored, and takes back its ripples."""

    def __init__(self, width: int, last: bool) -> None:
        super().__init__()
        widths = width, 2 * width, 3 * width
        self.head = nn.Conv2d(3, width, 6, stride=2, bias=False)
        self.changes = nn.Conv2d(8, width, 2, stride=2, bias=False)
        self.maps = nn.Conv2d(_MAPS, widths[2], 1)
        self.gains = nn.Conv2d(_MAPS, widths[1], 1)
        self.encode = nn.ModuleList(Residual(w) for w in widths)
        self.decode = Residual(width)
        self.mix = nn.Conv2d(widths[1], widths[1], 3, padding=1, bias=False)
        self.down = nn.ModuleList(nn.Conv2d(widths[k], widths[k + 1], 2, 2) for k in range(2))
        self.up = nn.ModuleList(nn.Conv2d(widths[k + 1], 4 * widths[k], 1) for k in range(2))
        self.tail = nn.Conv2d(width, 16, 3, padding=1, bias=False)
        self.notes = None if last else nn.Conv2d(widths[2], _NOTES, 1)
        nn.init.zeros_(self.tail.weight)

    def forward(
        self,
        x: Tensor,
        frame: Tensor,
        step: Tensor,
        others: Tensor,
        maps: Tensor,
        carried: Carried | None,
    ) -> tuple[Tensor, Carried]:
        """`others` is how the trusted neighbours differ from `frame`; `maps` has one for a cell."""
        H, W = x.shape[-2:]
        dtype = self.head.weight.dtype
        change = x - frame
        right = -W % CELL
        bottom = -H % CELL
        changes = F.pad(torch.cat([change, step, others], 1), (0, right, 0, bottom))
        with full_precision(x.device):  # the filters cancel the brightness only if exact
            filters = self.head.weight.to(x.dtype)
            padded = _channels_last(F.pad(x, (2, right + 2, 2, bottom + 2), mode="replicate"))
            seen = F.conv2d(padded, filters - filters.mean((-2, -1), keepdim=True), stride=2)
        fine = (seen.to(dtype) + self.changes(_channels_last(changes.to(dtype)))) / _SCALE
        fine = self.encode[0](fine if carried is None else torch.add(fine, carried[0], alpha=0.5))
        maps = _channels_last(maps.to(dtype))
        gains = F.interpolate(2 * self.gains(maps).sigmoid(), scale_factor=2, mode="bilinear")
        middle = self.encode[1](self.down[0](fine) * gains)
        coarse = self.encode[2](self.down[1](middle) + self.maps(maps))
        middle = middle + F.pixel_shuffle(self.up[1](coarse), 2)
        middle = middle + self.mix(F.silu(middle))
        fine = self.decode(fine + F.pixel_shuffle(self.up[0](middle), 2))
        out = F.pixel_shuffle(self.tail(fine), 2)[..., :H, :W].to(x.dtype)
        notes = coarse if self.notes is None else self.notes(coarse)
        return torch.addcmul(_SCALE * out[:, :3], change, (0.5 * out[:, 3:]).tanh()), (fine, notes)


def _channels_last(image: Tensor) -> Tensor:
    """Which convolves faster, spelled in the one way that vmap accepts."""
    return image.movedim(1, -1).contiguous().movedim(-1, 1)
