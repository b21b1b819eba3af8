"""Whether `DeblurData` keeps up with a small network of the user's.

The network has five convolutions of 32 channels, and trains with AdamW on batches of eight crops
of 96 pixels. The datasets are 720p, made from the package's photograph with noise. The loader has
no worker processes. Target: it makes a batch in less time than the network takes to train on it.
"""

import itertools
import tempfile
import time
from pathlib import Path

import torch
from common import best_times, parser, table, verdict
from torch import nn
from torch.nn import functional as F
from torchvision.transforms.functional import to_pil_image

import torch_fsd as fsd
from torch_fsd.lightning import DeblurData

BATCH = {"batch_size": 8, "crop": 96}
BATCHES = 100  # an epoch, which includes filling the pool
FRAMES = 12


def write_datasets(root):
    sharp = root / "frames/train/a/sharp"
    sharp.mkdir(parents=True)
    frames = F.interpolate(fsd.demo_footage(FRAMES, (270, 480)), (720, 1280), mode="bicubic")
    for t, frame in enumerate(frames + 0.01 * torch.randn_like(frames)):
        to_pil_image(frame.clamp(0, 1)).save(sharp / f"{t}.png")
    fsd.blur_file(sharp, sharp.with_name("blur"), "motion:9,30", noise=0.01)
    for side in ("sharp", "blur"):
        (folder := root / "videos/train" / side).mkdir(parents=True)
        fsd.blur_file(sharp.with_name(side), folder / "a.mp4", torch.ones(1, 1))


def step_time(device):
    widths = itertools.pairwise([3, 32, 32, 32, 32, 3])
    layers = [part for pair in widths for part in (nn.Conv2d(*pair, 3, padding=1), nn.ReLU())]
    network = nn.Sequential(*layers[:-1]).to(device)
    optimizer = torch.optim.AdamW(network.parameters())
    crops = torch.rand(BATCH["batch_size"], 3, BATCH["crop"], BATCH["crop"], device=device)

    def step():
        optimizer.zero_grad()
        F.l1_loss(network(crops), crops).backward()
        optimizer.step()

    return best_times(device, step)[0]


def batch_time(root, pairs):
    loader = DeblurData(root, pairs=pairs, batches=BATCHES, **BATCH).train_dataloader()
    start = time.perf_counter()
    count = sum(1 for _ in loader)
    return (time.perf_counter() - start) / count


def main():
    step = step_time(parser(__doc__).parse_args().device)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write_datasets(Path(folder))
        for name, root, pairs in [
            ("Pairs of PNG frames", "frames", True),
            ("Pairs of H.264 videos", "videos", True),
            ("Sharp PNG frames, blurred by random kernels", "frames", False),
        ]:
            batch = batch_time(Path(folder, root), pairs)
            rows.append([name, f"{1e3 * batch:.0f}", f"{batch / step:.2f}", verdict(batch < step)])
    title = f"A batch from the loader, beside a training step of {1e3 * step:.0f} ms"
    table(title, ["Dataset", "ms", "Over the step", "Target of 1"], rows)


if __name__ == "__main__":
    main()
