"""The command line's grammar and help."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from torch_fsd import __version__

_KERNELS = """kernels:
  gaussian:1.6   soft focus; the standard deviation in pixels
  disk:4         defocus; the radius
  motion:15,30   a straight streak; its length, and degrees anticlockwise
  shake:21,7     random camera shake; its size and a seed
  FILE           .npy, an image, or a table of numbers as text
"""
_FOUND = """  auto           find it in the footage, and leave sharp footage alone
  disk           fit only this family; also gaussian, motion and shake
  handheld       only the blur of each frame's own motion
"""
_FILMED = """  handheld:12    film a picture with a shaking camera; its pixels a frame, optionally
"""
_EXAMPLES = {
    "deblur": """examples:
  torch-fsd deblur shaky.mp4 sharp.mp4
  torch-fsd deblur shaken.jpg sharp.jpg
  torch-fsd deblur soft.mp4 sharp.mp4 --kernel disk --save-kernel lens.png
  torch-fsd deblur in.mov preview.mp4 --kernel disk:4 --frames 100:130 --compare
  torch-fsd deblur frames/ restored/ --kernel psf.png --model fast
""",
    "blur": """examples:
  torch-fsd blur sharp.mp4 soft.mkv --kernel gaussian:1.6 --noise 0.002 --codec ffv1
  torch-fsd blur photo.jpg shaky.mp4 --kernel handheld --shutter 0.8 --gamma 2.2
""",
    "train": """examples:
  torch-fsd train --data.root GOPRO_Large
  torch-fsd train --config training/steps.yaml --data.root my_videos
  torch-fsd train --config training/quality.yaml --trainer.devices 2

A run that was stopped resumes from its last checkpoint when started again.
""",
    "evaluate": """examples:
  torch-fsd evaluate --data.root GOPRO_Large
  torch-fsd evaluate --model fast --data.root my_videos
  torch-fsd evaluate --config training/steps.yaml --model runs/steps/last.ckpt
""",
}
_SUMMARIES = {
    "demo": "restore a hand-held clip, and train steps on built-in footage",
    "deblur": "restore a video, a picture or a folder of frames",
    "blur": "blur and add noise, to make test footage",
    "train": "train a model, from a YAML recipe with overrides",
    "evaluate": "score a model on a dataset",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-fsd: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # or a new option could break someone's script
    }
    parser = _Parser(
        prog="torch-fsd",
        description="Video deblurring by Frontal Slice Descent.",
        epilog=_EXAMPLES["deblur"] + "  torch-fsd demo",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"torch-fsd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _SUMMARIES.items():
        kernels = {"deblur": _KERNELS + _FOUND + "\n", "blur": _KERNELS + _FILMED + "\n"}
        epilog = kernels.get(name, "") + _EXAMPLES.get(name, "")
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, **style
        )
        if name == "demo":
            command.add_argument(
                "--output", type=Path, default=Path("demo"), help="a folder (demo)"
            )
            command.add_argument("--overwrite", action="store_true", help="replace an earlier demo")
        elif name.endswith("blur"):
            _add_job_options(command, name)
        else:
            command.add_argument(
                "--config", metavar="YAML", help="a recipe; --a.b VALUE overrides it"
            )
            command.add_argument("--help-all", action="store_true", help="list every setting")
    return parser


def _add_job_options(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument
    add("source", metavar="IN", help="a video, a picture or a folder of frames")
    add("output", metavar="OUT", help="the same; the suffix picks the format")
    noise = "the noise's standard deviation, with white as 1"
    gamma = "the blur happened in value ** G; or hlg or pq"
    shutter = "the exposure of hand-held video, as a share of the frame time"
    if name == "deblur":
        add("--kernel", default="auto", metavar="SPEC", help="the blur; see below (auto)")
        add("--save-kernel", metavar="FILE", help="write it as .npy, .txt, .csv, .png or .tif")
        add("--gamma", default="auto", metavar="G", help=f"{gamma} (auto)")
        add("--noise", type=float, metavar="SIGMA", help=f"{noise} (estimated)")
        add("--shutter", type=float, metavar="SHARE", help=f"{shutter} (estimated)")
        add("--draw-kernels", action="store_true", help="--compare, with the kernels drawn")
        add(
            "--model",
            default="quality",
            metavar="NAME_OR_FILE",
            help="quality, fast or a file (quality)",
        )
    else:
        add("--kernel", required=True, metavar="SPEC", help="the blur; see below")
        add("--gamma", default=1.0, metavar="G", help=f"{gamma}; a camera has 2.2 (1)")
        add("--noise", type=float, default=0.0, metavar="SIGMA", help=f"{noise} (0)")
        add("--shutter", type=float, metavar="SHARE", help=f"{shutter} (0.5)")
        add("--seed", type=int, default=0, help="of the noise and the camera (0)")
    add("--frames", type=_frames, metavar="START:STOP", help="only these, from 0, without STOP")
    add("--compare", action="store_true", help="write before and after side by side")
    add("--codec", help="h264, hevc, av1, vp9, prores, or the lossless ffv1 (by container)")
    add("--crf", type=int, help="quality; lower is better (visually lossless)")
    add("--fps", type=float, help="the rate of a video made from pictures (25)")
    add("--chunk", type=int, metavar="FRAMES", help="how many to solve at once (by frame size)")
    add("--device", help="cpu, cuda, cuda:1, ... (the best one present)")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _frames(text: str) -> slice:
    start, colon, stop = text.partition(":")
    try:
        if not colon:
            return slice(int(start), int(start) + 1)
        return slice(int(start or 0), int(stop) if stop else None)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write START:STOP or one number, not {text}") from None
