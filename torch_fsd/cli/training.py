"""`torch-fsd train` and `torch-fsd evaluate`, through LightningCLI."""

import os
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import Callback
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torch_fsd._devices import warn_if_unsupported
from torch_fsd.cli.signals import TerminatedError
from torch_fsd.data.layouts import find_splits
from torch_fsd.lightning import DeblurData, DeblurModule
from torch_fsd.lightning.folders import local_copy
from torch_fsd.lightning.runs import fit, silence_lightning, starting_point
from torch_fsd.media.text import decode
from torch_fsd.nn.files import check_version
from torch_fsd.restoration.model_files import is_handheld


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


class _StopScoringOnSigterm(Callback):
    """Lightning takes that signal, and heeds it only while it trains."""

    def on_test_batch_end(self, trainer: Any, *_: Any, **__: Any) -> None:
        if trainer.received_sigterm:
            raise TerminatedError


class _Cli(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({"model.restorer": "auto"})
        parser.add_argument("--format_version", type=int, default=1, help="Of this recipe.")
        parser.add_argument(
            "--resume",
            type=bool | str,
            default=True,
            help="Whether train goes on from last.ckpt, or another checkpoint to go on from.",
        )

    def before_instantiate_classes(self) -> None:
        check_version({"format_version": self.config.format_version}, "the recipe", newest=1)
        trainer = self.config.trainer
        if (
            trainer.accelerator == "auto"
            and MPSAccelerator.is_available()
            and warn_if_unsupported("mps")
        ):
            trainer.accelerator = "cpu"
        if self.config.model.restorer == "auto":
            self.config.model.restorer = "handheld-quality" if self._is_blind() else "quality"

    def _is_blind(self) -> bool:
        """Whether the data is paired, and no setting or earlier run calls for a kernel."""
        data = self.config.data
        model = self.config.model
        resume = self.config.resume
        if data.root is None or not data.pairs or model.learn_kernel:
            return False
        if earlier := starting_point(str(self.config.trainer.default_root_dir), resume):
            with local_copy(earlier) as path:
                return is_handheld(path)
        if model.start is not None:
            return is_handheld(model.start)
        splits = find_splits(Path(data.root), 0, data.gamma, data.sharp, data.blurred).values()
        paired = any(clip.blurred for clips in splits for clip in clips)
        return paired and model.kernel_size == self.parser.get_default("model.kernel_size")


def _recipe(path: Path) -> str:
    """The file's name, or its text if the parser would misread the file."""
    data = path.read_bytes()
    text, known = decode(data)
    lines = [
        (k, re.sub(r"(^|\s)#.*", "", line)) for k, line in enumerate(re.split(r"\r\n?|\n", text), 1)
    ]
    if not any(line.strip() for _, line in lines):
        raise ValueError(f"the recipe {path} is empty")
    if not known:
        if odd := [number for number, line in lines if not line.isascii()]:
            raise ValueError(
                f"line {odd[0]} of {path} has letters of an unknown code page: save it as UTF-8"
            )
        return "\n".join(line for _, line in lines) + "\n"
    return str(path) if data.isascii() and b"\0" not in data else text + "\n"


def _trainer_defaults(command: str) -> dict[str, Any]:
    """One device, unless a launcher has started a process for each."""
    is_launched = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1
    return {
        "default_root_dir": f"runs/{command}",
        "log_every_n_steps": 10,
        "devices": "auto" if is_launched else 1,
    }


def run_trainer(command: str, words: list[str]) -> None:
    silence_lightning()
    # `--model NAME_OR_FILE` means here what it does for deblur.
    words = [re.sub(r"^--model(?=$|=)", "--model.restorer", word) for word in words]
    words = [
        part
        for word in words
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    for k, word in enumerate(words[:-1]):
        if word in ("--config", "-c") and os.path.isfile(words[k + 1]):  # noqa: PTH113
            words[k + 1] = _recipe(Path(words[k + 1]))
    argv = sys.argv
    sys.argv = argv[:1]  # LightningCLI warns of two sets of arguments
    try:
        cli = _Cli(
            DeblurModule,
            DeblurData,
            args=words,
            run=False,
            seed_everything_default=0,
            trainer_defaults=_trainer_defaults(command),
            save_config_kwargs={"overwrite": True},
            parser_class=_Parser,
            parser_kwargs={"prog": f"torch-fsd {command}"},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
    finally:
        sys.argv = argv  # DDP starts its other processes from this
    if command == "evaluate":
        cli.trainer.callbacks.append(_StopScoringOnSigterm())  # type: ignore[attr-defined]
        cli.trainer.test(cli.model, datamodule=cli.datamodule)
        return
    settings = {f"data.{key}": str(value) for key, value in cli.config.data.items()}
    settings |= {"model.lr": str(cli.model.lr), "seed_everything": str(cli.config.seed_everything)}
    for key in ("workers", "memory", "eval_windows", "eval_crop"):  # they change no weights
        del settings[f"data.{key}"]
    try:
        fit(cli.trainer, cli.model, cli.datamodule, cli.config.resume, settings)
    except SIGTERMException:
        stop = TerminatedError()
        if cli.trainer.checkpoint_callbacks:
            stop.add_note(
                f"step {cli.trainer.global_step} is kept in {cli.trainer.default_root_dir}/"
                "last.ckpt, and the same command goes on from there"
            )
        raise stop from None
    cli.trainer.print(f"wrote the model and its checkpoints to {cli.trainer.default_root_dir}")
