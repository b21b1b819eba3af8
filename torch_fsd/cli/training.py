"""`torch-fsd train` and `torch-fsd evaluate`, through LightningCLI."""

import argparse
import os
import re
import signal
import sys
import threading
from pathlib import Path
from typing import Any, NoReturn

from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import Callback
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torch_fsd._devices import warn_if_unsupported
from torch_fsd.cli import recipes
from torch_fsd.cli.signals import TerminatedError
from torch_fsd.data.layouts.splits import find_splits
from torch_fsd.lightning import DeblurData, DeblurModule, evaluate
from torch_fsd.lightning.folders import local_copy
from torch_fsd.lightning.runs import fit, silence_lightning, starting_point
from torch_fsd.media.kernels.files import load_kernel
from torch_fsd.nn.files import check_version
from torch_fsd.restoration.base import shipped_name
from torch_fsd.restoration.contract import needs_of
from torch_fsd.restoration.registry import load_any, needs_own_code


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


class _StopScoringOnSigterm(Callback):
    """Lightning takes that signal, and heeds it only while it trains."""

    def on_test_start(self, trainer: Any, module: Any) -> None:
        def stop(*_: object) -> NoReturn:
            raise TerminatedError

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, stop)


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
        check_version(
            {"format_version": self.config.format_version}, "the recipe", recipes.FORMAT_VERSION
        )
        trainer = self.config.trainer
        if (
            trainer.accelerator == "auto"
            and MPSAccelerator.is_available()
            and warn_if_unsupported("mps")
        ):
            trainer.accelerator = "cpu"
        model = self.config.model
        if isinstance(model.restorer, str) and model.start and needs_own_code(model.start):
            load_any(model.start)  # its error says how to name the class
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
                return _is_handheld(path)
        if model.start is not None:
            return _is_handheld(model.start)
        splits = find_splits(Path(data.root), 0, data.gamma, data.sharp, data.blurred).values()
        paired = any(clip.blurred for clips in splits for clip in clips)
        return paired and model.kernel_size == self.parser.get_default("model.kernel_size")


def _is_handheld(name: str | Path) -> bool:
    is_ours = shipped_name(name) or (Path(name).is_file() and not needs_own_code(str(name)))
    return bool(is_ours) and needs_of(load_any(name)).blur == "shutter"


def _trainer_defaults(command: str) -> dict[str, Any]:
    """One device, unless a launcher has started a process for each."""
    is_launched = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1
    return {
        "default_root_dir": f"runs/{command}",
        "log_every_n_steps": 10,
        "devices": "auto" if is_launched else 1,
    }


def _in_order(words: list[str]) -> list[str]:
    """With the recipes first, so that every option wins over them wherever it stands."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config", "-c", action="append", default=[])
    parser.add_argument("--model", "--model.restorer", dest="model")
    try:
        known, rest = parser.parse_known_args(words)
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    recipes.allow_imports(Path.cwd())
    first = []
    for config in known.config:
        is_file = os.path.isfile(config)  # noqa: PTH113
        first += ["--config", recipes.readable(Path(config)) if is_file else config]
        if is_file:
            recipes.allow_imports(Path(config).parent)
    return [*first, *([] if known.model is None else _model_words(known.model)), *rest]


def _model_words(name: str) -> list[str]:
    """`--model` means what it does for deblur, or names a class."""
    if needs_own_code(name):
        return ["--model.start", name]
    if os.path.isfile(name):  # noqa: PTH113
        name = str(Path(name).absolute())  # the parser would try to import a name such as a.b
    elif not shipped_name(name):
        return ["--model.restorer", name]
    return ["--model.restorer", name, "--model.start", "null"]


def run_trainer(command: str, words: list[str], scoring: dict[str, Any]) -> None:
    """`words` are for LightningCLI, and `scoring` has the keywords of `evaluate`."""
    silence_lightning()
    words = _in_order(words)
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
    try:
        if command == "evaluate":
            _evaluate(cli, scoring)
        else:
            _train(cli)
    except (SIGTERMException, KeyboardInterrupt) as error:
        if cli.trainer.local_rank > 0:
            return  # on any other status, Lightning kills the first process before it can exit
        if isinstance(error, KeyboardInterrupt):
            raise
        stop = TerminatedError()
        stop.__notes__ = getattr(error, "__notes__", [])
        raise stop from None
    except SystemExit as error:  # Lightning's answer to a Ctrl-C that it has caught
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise


def _train(cli: _Cli) -> None:
    settings = {f"data.{key}": str(value) for key, value in cli.config.data.items()}
    settings |= {"model.lr": str(cli.model.lr), "seed_everything": str(cli.config.seed_everything)}
    for key in ("loss", "optimizer", "scheduler"):
        settings[f"model.{key}"] = re.sub(r" at 0x\w+", "", str(cli.config.model[key]))
    for key in ("workers", "memory", "eval_windows", "eval_crop"):  # they change no weights
        del settings[f"data.{key}"]
    fit(cli.trainer, cli.model, cli.datamodule, cli.config.resume, settings)
    cli.trainer.print(f"wrote the model and its checkpoints to {cli.trainer.default_root_dir}")


def _evaluate(cli: _Cli, scoring: dict[str, Any]) -> None:
    settings = cli.config.model
    folder = cli.trainer.default_root_dir
    model = cli.model.model
    if isinstance(settings.restorer, str) and settings.start is None:
        model = settings.restorer  # a shipped name stands for two models
    elif settings.start is None and scoring["outputs"] is None:
        recipes.warn_if_untrained(model)
    if settings.learn_kernel and scoring["kernel"] is None:
        with local_copy(f"{folder}/kernel.npy") as path:
            scoring["kernel"] = load_kernel(path) if path.is_file() else None
    scoring["csv"] = scoring["csv"] or f"{folder}/scores.csv"
    cli.trainer.callbacks.append(_StopScoringOnSigterm())  # type: ignore[attr-defined]
    evaluate(cli.datamodule, model, trainer=cli.trainer, **scoring)
    cli.trainer.print(f"wrote each clip's scores to {scoring['csv']}")
