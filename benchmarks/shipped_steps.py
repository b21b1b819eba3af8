"""The shipped models' learned steps, against fixed ones put in their place.

The footage is the built-in photograph, which no model was trained on. The networks stay as they
are, and they were trained beside the learned steps, which favours those.
"""

import copy

import torch
from common import parser, table
from peers import psnr

import torch_fsd as fsd
from torch_fsd.data.simulate.footage import photograph
from torch_fsd.data.simulate.handheld_camera import HandheldCamera, RandomMotion
from torch_fsd.operators.convolution import convolve_valid, crop_valid
from torch_fsd.restoration.kernel.noise_conditioning import NoiseSteps

CONSTANTS = (1.0, 1.5, 1.9, 2.1)  # in units of 1 / ‖A‖²
CLIPS = 4
SIZE = (192, 256)
FRAMES = 7
SCORED = slice(2, 5)
SPEED = 14  # pixels a frame
SHUTTER = 0.8
GAMMA = 2.2
NOISE = 0.004
KERNELS = ("gaussian:1.6", "disk:4", "motion:15,30", "shake:21,7")


def shaken(seed):
    motion = RandomMotion(SPEED, 0.5, torch.Generator().manual_seed(seed))
    camera = HandheldCamera(photograph() ** GAMMA, SIZE, motion)
    blurred, sharp = (
        torch.stack([camera.expose(t, shutter) for t in range(FRAMES)]).clamp(min=0) ** (1 / GAMMA)
        for shutter in (SHUTTER, 0)
    )
    return blurred + NOISE * torch.randn_like(blurred), SHUTTER, sharp


def under_kernel(name):
    kernel, sharp = fsd.load_kernel(name), fsd.demo_footage(FRAMES, SIZE)
    blurred = convolve_valid(sharp**GAMMA, kernel).clamp(min=0) ** (1 / GAMMA)
    return blurred + NOISE * torch.randn_like(blurred), kernel, crop_valid(sharp, kernel)


def with_steps(model, constant=None):
    """A copy with that constant; or else with the Chebyshev steps that training started from."""
    model = copy.deepcopy(model)
    for steps in (part for part in model.modules() if isinstance(part, NoiseSteps)):
        for parameter in steps.parameters():
            parameter.zero_()
        if constant is not None:
            steps.register_forward_hook(lambda _, __, steps: torch.full_like(steps, constant))
    return model


def gain(model, cases, device):
    total = 0
    for blurred, blur, sharp in cases:
        blur = blur.to(device) if isinstance(blur, torch.Tensor) else blur
        restored = model(blurred.to(device), blur, gamma=GAMMA, frames=SCORED).cpu()
        total += psnr(restored, sharp[SCORED]) - psnr(blurred[SCORED], sharp[SCORED])
    return total / len(cases)


@torch.no_grad()
def main():
    device = parser(__doc__).parse_args().device
    torch.manual_seed(0)
    kinds = {
        "one kernel": (fsd.Deblurrer, [under_kernel(name) for name in KERNELS]),
        "hand-held": (fsd.HandheldDeblurrer, [shaken(seed) for seed in range(CLIPS)]),
    }
    rows = []
    for kind, (cls, cases) in kinds.items():
        for name in ("fast", "quality"):
            model = cls.pretrained(name).to(device)
            best, step = max((gain(with_steps(model, a), cases, device), a) for a in CONSTANTS)
            others = (f"{gain(one, cases, device):.2f}" for one in (with_steps(model), model))
            rows.append([f"{kind}, `{name}`", f"{best:.2f} (α={step})", *others])
    table("Gain in dB", ["", "best constant", "Chebyshev", "learned"], rows)


if __name__ == "__main__":
    main()
