"""The command line's grammar and help."""

import argparse
import functools
from pathlib import Path
from typing import Any, NoReturn

from torch_fsd import __version__

_HELP_COLUMN = 24
_DEVICE = "cpu, cuda, cuda:1, ... (the best one present)"
_KERNELS = """kernels: gaussian:SIGMA, disk:RADIUS, motion:LENGTH,DEGREES or shake:SIZE,SEED,
  in pixels; a .npy file, an image or a table of numbers;"""
_FOUND = """ or what to look for:
  auto, handheld, gaussian, disk, motion or shake
"""
_FILMED = """ or handheld[:SPEED],
  which films a picture with a shaking camera
"""
_EXAMPLES = {
    "deblur": """examples:
  torch-fsd deblur shaky.mp4 sharp.mp4 --start 1:30 --end 1:32 --compare
  torch-fsd deblur shaky.mp4 --report shots.html --save-plan shots.toml
  torch-fsd deblur holiday/ restored/
  ffmpeg -i IN -f yuv4mpegpipe - | torch-fsd deblur - - | ffmpeg -i - OUT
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
  torch-fsd evaluate --data.root GOPRO_Large --outputs their_results --csv theirs.csv
""",
}
_SUMMARIES = {
    "demo": "restore a hand-held clip, and train steps on built-in footage",
    "deblur": "restore a video, a picture or a whole folder",
    "blur": "blur and add noise, to make test footage",
    "train": "train a model, from a YAML recipe with overrides",
    "evaluate": "score a model, or another method's results, on a dataset",
    "check": "compare a GPU with the CPU, and time it, in under two minutes",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-fsd: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": functools.partial(
            argparse.RawDescriptionHelpFormatter, max_help_position=_HELP_COLUMN
        ),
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
        found = _KERNELS + _FOUND + "\n"
        kernels = {"deblur": found, "evaluate": found, "blur": _KERNELS + _FILMED + "\n"}
        epilog = kernels.get(name, "") + _EXAMPLES.get(name, "")
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, **style
        )
        if name == "demo":
            command.add_argument(
                "--output", type=Path, default=Path("demo"), help="a folder (demo)"
            )
            command.add_argument("--overwrite", action="store_true", help="replace an earlier demo")
        elif name == "check":
            command.add_argument("--device", help=_DEVICE)
        elif name.endswith("blur"):
            _add_job_options(command, name)
        else:
            _add_recipe_options(command, name)
    return parser


def _add_recipe_options(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument
    help_ = "a recipe; --a.b VALUE overrides it"
    add("--config", "-c", action="append", default=[], metavar="YAML", help=help_)
    add("--help-all", action="store_true", help="list every setting")
    if name == "evaluate":
        add("--outputs", metavar="FOLDER", help="score another method's results, not a model")
        add("--csv", metavar="FILE", help="for each clip's scores (scores.csv in the run's folder)")
        _add_blur_options(command.add_argument_group("the blur, as for deblur"), kernel=None)


def _add_job_options(command: argparse.ArgumentParser, name: str) -> None:
    command.usage = "%(prog)s IN OUT [options]"
    add = command.add_argument
    add("source", metavar="IN", help="a video, a picture, a folder, or - for Y4M")
    help_ = "the same; the suffix picks the format"
    output = add("output", metavar="OUT", help=help_)
    # With nargs="?", an option between IN and OUT would leave OUT unrecognised.
    output.required = name != "deblur"
    add("--device", help=_DEVICE)
    add("--chunk", type=int, metavar="FRAMES", help="how many to solve at once (by frame size)")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--quiet", action="store_true", help="print only warnings and errors")
    if name == "deblur":
        add("--model", help="quality, fast or a file (quality)")
        add("--config", type=Path, metavar="YAML", help="the recipe that names your model's class")
        group = command.add_argument_group("the blur, estimated unless given")
        _add_blur_options(group, kernel="auto")
        help_ = "write it as .npy, .txt, .csv, .png or .tif"
        group.add_argument("--save-kernel", metavar="FILE", help=help_)
    else:
        _add_blurring_options(command.add_argument_group("the blur"))

    add = command.add_argument_group("previews").add_argument
    add("--start", metavar="TIME", help="from this time, such as 90 or 1:30.5")
    add("--end", metavar="TIME", help="to before this time")
    add("--frames", type=_frames, metavar="A:B", help="or frames A to B - 1, counted from 0")
    add("--compare", action="store_true", help="write before and after side by side")
    if name == "deblur":
        add("--draw-kernels", action="store_true", help="the same, with the kernels drawn")
        add("--report", metavar="HTML", help="a page that previews each shot; OUT may be left out")
        add = command.add_argument_group("parts of the video").add_argument
        add("--save-plan", metavar="TOML", help="list the shots, to edit; OUT may be left out")
        add("--plan", metavar="TOML", help="take each shot's settings from that file")
        add("--region", metavar="X,Y,W,H", help="change only this rectangle; or a mask picture")

    add = command.add_argument_group("video output").add_argument
    add("--codec", help="h264, hevc, av1, vp9, prores, ffv1, or an encoder")
    add("--crf", type=int, help="quality; lower is better (visually lossless)")
    add("--fps", type=float, help="the rate of a video made from pictures (25)")


_GAMMA = "it happened in value ** G; or hlg or pq"
_NOISE = "the noise's standard deviation; white is 1"
_SHUTTER = "the exposure, as a share of the frame time"


def _add_blur_options(group: Any, kernel: str | None) -> None:
    add = group.add_argument
    add(
        "--strength",
        type=float,
        default=1.0,
        metavar="SHARE",
        help="how much to remove, 0 to 1 (1)",
    )
    add("--kernel", default=kernel, metavar="SPEC", help="see below (auto)")
    add("--shutter", type=float, metavar="SHARE", help=_SHUTTER)
    add("--gamma", default="auto", metavar="G", help=_GAMMA)
    add("--noise", type=float, metavar="SIGMA", help=_NOISE)


def _add_blurring_options(group: Any) -> None:
    add = group.add_argument
    add("--kernel", required=True, metavar="SPEC", help="see below")
    add("--shutter", type=float, metavar="SHARE", help=f"{_SHUTTER} (0.5)")
    add("--gamma", default=1.0, metavar="G", help=f"{_GAMMA} (1)")
    add("--noise", type=float, default=0.0, metavar="SIGMA", help=f"{_NOISE} (0)")
    add("--seed", type=int, default=0, help="of the noise and the camera (0)")


def _frames(text: str) -> slice:
    start, colon, stop = text.partition(":")
    try:
        if not colon:
            return slice(int(start), int(start) + 1)
        return slice(int(start or 0), int(stop) if stop else None)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write START:STOP or one number, not {text}") from None
