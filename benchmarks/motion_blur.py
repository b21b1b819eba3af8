"""Things that move: the flow against OpenCV's DIS, and learned steps on a `MotionBlur`.

The flow is measured on discs that cross the built-in photograph, blurred and compressed.

The steps of training/motion.yaml learn on `--root`, and are scored on its test clips; by default on
the built-in footage. Two single-slice sweeps cost as many warps as two iterations of one block or
of CGLS. The constant step and CGLS's best depth are chosen on the scored frames themselves.
"""

import math
import tempfile
import warnings
from pathlib import Path

import cv2
import numpy as np
import torch
import yaml
from common import parser, table, verdict
from peers import psnr

import torch_fsd as fsd
from torch_fsd.cli import main as command
from torch_fsd.data.samples.batches import FlowBatch
from torch_fsd.data.simulate import camera
from torch_fsd.data.simulate.footage import photograph
from torch_fsd.data.simulate.handheld_camera import HandheldCamera, RandomMotion
from torch_fsd.estimation.motion.window_flow import WindowFlow, estimate_velocity
from torch_fsd.estimation.motion.windows import window_at
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.pyramids import upsample
from torch_fsd.imaging.tiles import CELL
from torch_fsd.lightning import DeblurData
from torch_fsd.lightning.restoring import restore_along_flow
from torch_fsd.restoration.bare_layer import LayerModel

RECIPE = Path(__file__).parents[1] / "training" / "motion.yaml"
SIZE, RADIUS, SPEED, DISCS = (256, 320), 30, 20, 16
FOLLOWED = 2  # pixels of error, under which a disc counts as followed
STEPS = [0.5 * 1.25**k for k in range(12)]
DEPTHS = (1, 2, 3, 4, 6, 8, 12, 16)


def crossing(k):
    """Five lumas of a disc that moves before a still camera, its velocity, and its middle."""
    generator, curve = torch.manual_seed(k), TransferCurve(2.2)
    scene = curve.to_linear(photograph())
    top, left = (
        int(torch.randint(whole - side, ()))
        for whole, side in zip(scene.shape[1:], SIZE, strict=True)
    )
    skin = scene.flip(1)[:, top : top + SIZE[0], left : left + SIZE[1]]
    rows, columns = (torch.arange(n) - (n - 1) / 2 for n in SIZE)
    distance = torch.hypot(rows[:, None], columns)
    disc = torch.cat([skin, (RADIUS - distance).clamp(0, 1)[None]])
    angle = 2 * math.pi * k / DISCS
    velocity = SPEED * torch.tensor([math.cos(angle), math.sin(angle)])
    motion = RandomMotion(0, 0, generator, tuple((-velocity).tolist()))
    filming = HandheldCamera(scene, SIZE, RandomMotion(0, 0, generator), objects=((disc, motion),))
    frames = camera.sensor_noise(
        torch.stack([filming.expose(t, 0.7) for t in range(-2, 3)]), curve, 0.003
    )
    return camera.h264(camera.quantise(frames), 20).mean(1), velocity, distance < RADIUS - CELL


def flow_errors(device):
    def ours(lumas, search):
        window = window_at(lumas[None, :, None].to(device), 2)
        smooth = WindowFlow.of(window).flow[:, 2]
        flow = estimate_velocity(window) if search else smooth
        return upsample(flow, CELL, lumas)[0].cpu()

    def dis(lumas):
        solver = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        pixels = (lumas[2:4].clamp(0, 1) * 255).round().byte().numpy()
        return torch.from_numpy(solver.calc(*pixels, None)).permute(2, 0, 1)

    methods = {
        "coarse to fine": lambda lumas: ours(lumas, search=False),
        "DIS, medium": dis,
        "with patch search": lambda lumas: ours(lumas, search=True),
    }
    cases, rows, followed = [crossing(k) for k in range(DISCS)], [], {}
    for name, method in methods.items():
        errors = [
            float((method(lumas)[:, inside] - velocity[:, None]).norm(dim=0).median())
            for lumas, velocity, inside in cases
        ]
        followed[name] = sum(error < FOLLOWED for error in errors)
        rows.append([name, f"{np.median(errors):.2f}", f"{followed[name]} of {DISCS}"])
    met = verdict(followed["with patch search"] >= followed["DIS, medium"])
    table(
        f"Flow on discs; target, as many as DIS: {met}", ["", "median error (px)", "followed"], rows
    )


def trained(root, device, *overrides):
    with tempfile.TemporaryDirectory() as run:
        words = [f"--trainer.default_root_dir={run}", "--trainer.enable_progress_bar=false"]
        words += [f"--trainer.accelerator={device.type}", "--trainer.devices=1"]
        words += ["--trainer.limit_val_batches=0", *overrides]
        words += [f"--data.root={root}"] if root else []
        assert command(["train", "--config", str(RECIPE), *words]) == 0
        return fsd.UnrolledFSD.pretrained(Path(run) / "model.safetensors").to(device)


def cgls(depth):
    def solve(A, B, x0):
        return fsd.solve(A, B, "cgls", x0=x0, max_iter=depth, rtol=0).x

    return solve


def learned_steps(root, device):
    settings = yaml.safe_load(RECIPE.read_text())["data"]
    learned = trained(root, device)
    one_block = ["iterations=2", f"block_size={settings['moments']}", "order=cyclic", "step=[1, 3]"]
    learned_block = trained(root, device, *(f"--model.restorer.{word}" for word in one_block))
    loader = DeblurData(root, **settings, eval_windows=6).test_dataloader()
    batches = [FlowBatch.from_dict({k: v.to(device) for k, v in one.items()}) for one in loader]

    @torch.no_grad()
    def gain(solver):
        model = LayerModel(solver, starts_blurred=True, moments=settings["moments"])
        each = [restore_along_flow(model, batch, training=False) for batch in batches]
        return np.mean([psnr(x[0], truth[0]) - psnr(y[0], truth[0]) for x, truth, y in each])

    def constant(step):
        return fsd.UnrolledFSD(learned.iterations, step, order=learned.order).to(device)

    best_constant, step = max((gain(constant(step)), step) for step in STEPS)
    best_cgls, depth = max((gain(cgls(depth)), depth) for depth in DEPTHS)
    row = {
        "CGLS": f"{gain(cgls(2)):.2f}",
        "one block, learned": f"{gain(learned_block):.2f}",
        "single slices, best constant": f"{best_constant:.2f} (α={step:.2f})",
        "single slices, learned": f"{gain(learned):.2f}",
        "CGLS at its best depth": f"{best_cgls:.2f} ({depth} iterations)",
    }
    table(f"Gain in dB on {len(batches)} frames, at equal warps", list(row), [row.values()])


def main():
    options = parser(__doc__)
    options.add_argument("--root", type=Path, help="a dataset, of sharp clips or of pairs")
    args = options.parse_args()
    warnings.simplefilter("ignore", fsd.ConvergenceWarning)
    flow_errors(args.device)
    learned_steps(args.root, args.device)


if __name__ == "__main__":
    main()
