"""Models as a user would write them, each with a result that can be worked out by hand."""

import torch
from torch import nn
from torch.nn import functional as F

import torch_fsd as fsd


class Invert(nn.Module):
    def forward(self, video):
        assert video.ndim == 5 and video.shape[2] == 3
        return 1 - video


class Residual(nn.Module):
    def __init__(self, width: int = 4, dropout: float = 0.0):
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv2d(3, width, 3, padding=1), nn.Dropout(dropout), nn.Conv2d(width, 3, 1)
        )

    def forward(self, video):
        return video + 0.1 * self.net(video.flatten(0, 1)).view_as(video)


class TemporalMean(nn.Module):
    needs = fsd.Needs(radius=2)

    def forward(self, video):
        means = [video[:, max(t - 2, 0) : t + 3].mean(1) for t in range(video.shape[1])]
        return torch.stack(means, 1)


class Recurrent(nn.Module):
    """Its state is the last result, of which 0.3 ** 8 is left after the warm-up."""

    needs = fsd.Needs(warm_up=8)

    def __init__(self):
        super().__init__()
        self.share = nn.Parameter(torch.tensor(0.3))

    def forward(self, video, state):
        result = video if state is None else video.lerp(state, self.share)
        return result, result


class Box(nn.Module):
    needs = fsd.Needs(size_multiple=8, tile_overlap=8)

    def forward(self, video):
        assert video.shape[-2] % 8 == video.shape[-1] % 8 == 0
        return F.avg_pool2d(video.flatten(0, 1), 3, 1, 1, count_include_pad=False).view_as(video)


class Solver(nn.Module):
    def __init__(self, radius: int = 0):
        super().__init__()
        self.needs = fsd.Needs(blur="operator", radius=radius)
        self.layer = fsd.UnrolledFSD(6, 1.0, block_size=99)

    def forward(self, video, blur):
        B = video.transpose(-3, -2)
        return self.layer(blur, B, B).transpose(-3, -2)


class Faulty(nn.Module):
    """Spoils the result of frames that are white at their corner."""

    def __init__(self, spoil):
        super().__init__()
        self.spoil = spoil
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, video):
        result = self.gain * video
        return self.spoil(result) if (video[..., 0, 0] == 1).all(-1).any() else result
