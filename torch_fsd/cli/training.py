"""`torch-fsd train` and `torch-fsd evaluate`, through LightningCLI."""

import re
import sys
from typing import NoReturn

from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torch_fsd.lightning import DeblurData, DeblurModule
from torch_fsd.lightning.runs import fit, hush
from torch_fsd.restoration.model_files import check_version


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


class _Cli(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--format_version", type=int, default=1, help="Of this recipe.")
        parser.add_argument(
            "--resume",
            type=bool | str,
            default=True,
            help="Whether train goes on from last.ckpt, or another checkpoint to go on from.",
        )

    def before_instantiate_classes(self) -> None:
        check_version({"format_version": self.config.format_version}, "the recipe", newest=1)


def run_trainer(command: str, words: list[str]) -> None:
    hush()
    # `--model NAME_OR_FILE` means here what it does for deblur.
    words = [re.sub(r"^--model(?=$|=)", "--model.restorer", word) for word in words]
    argv, sys.argv = sys.argv, sys.argv[:1]  # LightningCLI warns of two sets of arguments
    try:
        cli = _Cli(
            DeblurModule,
            DeblurData,
            args=words,
            run=False,
            seed_everything_default=0,
            trainer_defaults={"default_root_dir": f"runs/{command}", "log_every_n_steps": 10},
            parser_class=_Parser,
            parser_kwargs={"prog": f"torch-fsd {command}"},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
    finally:
        sys.argv = argv  # DDP starts its other processes from this
    if command == "evaluate":
        cli.trainer.test(cli.model, datamodule=cli.datamodule)
        return
    fit(cli.trainer, cli.model, cli.datamodule, cli.config.resume)
    cli.trainer.print(f"wrote the model and its checkpoints to {cli.trainer.default_root_dir}")
