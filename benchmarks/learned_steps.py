"""Learned steps against the best constant, on a clip that they were not trained on."""

import tempfile
from pathlib import Path

import torch
from common import parser, table, verdict

import torch_fsd as fsd
from torch_fsd.cli import main as command
from torch_fsd.data.simulate.built_in import held_out

RECIPE = Path(__file__).parents[1] / "training" / "steps.yaml"


def main():
    options = parser(__doc__)
    options.add_argument(
        "--clip", type=Path, help="a video to score on; by default built-in footage"
    )
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as run:
        settings = [f"--trainer.default_root_dir={run}", "--trainer.enable_progress_bar=false"]
        settings += [f"--trainer.accelerator={args.device.type}", "--trainer.devices=1"]
        assert command(["train", "--config", str(RECIPE), *settings]) == 0
        learned = fsd.Deblurrer.pretrained(Path(run) / "last.ckpt").layer
    clip = fsd.read_video(args.clip, slice(0, 12)) if args.clip else held_out(12)
    X = clip.transpose(1, 2).to(args.device)
    blur = fsd.Blur(fsd.kernels.gaussian(1.6).to(args.device), clip.shape[-2:])
    torch.manual_seed(0)
    B = blur(X) + 0.002 * torch.randn_like(X)

    @torch.no_grad()
    def psnr(layer):
        result = B if layer is None else layer.to(args.device)(blur, B)
        return float(-10 * (result.clamp(0, 1) - X).square().mean((1, 2, 3)).log10().mean())

    constant, step = max(
        (psnr(fsd.UnrolledFSD(45, a)), a) for a in (0.5 * 1.04**k for k in range(70))
    )
    gain = psnr(learned) - constant
    rows = [
        [
            f"{psnr(None):.2f}",
            f"{constant:.2f} (α={step:.2f})",
            f"{psnr(learned):.2f}",
            f"{gain:.2f}",
        ]
    ]
    title = f"PSNR after 45 single-slice iterations; target gain 1.2 dB: {verdict(gain >= 1.2)}"
    table(title, ["input", "best constant", "learned", "gain"], rows)


if __name__ == "__main__":
    main()
