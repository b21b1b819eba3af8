"""The `torch-fsd` command. Nothing heavy loads until the arguments have been parsed."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch_fsd.cli.arguments import build_parser
from torch_fsd.cli.signals import TerminatedError

# A shell's statuses for SIGINT, SIGPIPE and SIGTERM.
_INTERRUPTED = 130
_PIPE_CLOSED = 141
_TERMINATED = 143


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):  # a legacy code page lacks the letters of some names
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    args, rest = parser.parse_known_args(words)
    if rest and args.command not in ("train", "evaluate"):
        parser.error(f"unrecognised arguments: {' '.join(rest)}")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if args.command == "check":
                from torch_fsd.cli.check.table import run_check

                return 0 if run_check(args.device) else 1
            _run(vars(args), rest)
    except KeyboardInterrupt as error:
        print(_line("torch-fsd: interrupted", error), file=sys.stderr)
        return _INTERRUPTED
    except TerminatedError as error:
        print(_line("torch-fsd: terminated", error), file=sys.stderr)
        return _TERMINATED
    except BrokenPipeError:  # the reader has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it at exit
        return _PIPE_CLOSED
    except (OSError, ValueError, ArithmeticError, MemoryError, RuntimeError) as error:
        if _is_our_fault(error):
            raise  # its traceback is wanted
        print(_line(f"torch-fsd: error: {str(error) or 'out of memory'}", error), file=sys.stderr)
        return 1
    return 0


def _is_our_fault(error: BaseException) -> bool:
    if not isinstance(error, RuntimeError):
        return False
    from torch_fsd._devices import is_out_of_memory

    return not is_out_of_memory(error)


def _line(text: str, error: BaseException) -> str:
    return " ".join("; ".join([text, *getattr(error, "__notes__", ())]).split())


def _run(args: dict[str, Any], words: list[str]) -> None:
    command = args.pop("command")
    if command in ("train", "evaluate"):
        from torch_fsd.cli.training import run_trainer

        configs = [word for config in args.pop("config") for word in ("--config", config)]
        run_trainer(command, [*configs, *words, *["--help"] * args.pop("help_all")], args)
    elif command == "demo":
        from torch_fsd.cli.demo import FILES, run_demo

        scores = run_demo(args["output"], args["overwrite"], sys.stdout.isatty())
        print(f"{'':28} PSNR (dB)   SSIM")
        for row, (psnr, ssim) in scores.items():
            print(f"{row:28} {psnr:9.2f} {ssim:6.3f}")
        print(f"wrote {', '.join(FILES)} to {args['output']}")
    else:
        from torch_fsd.jobs.blur import blur_file
        from torch_fsd.jobs.deblur import deblur_file
        from torch_fsd.jobs.messages import say
        from torch_fsd.jobs.ranks import join_ranks

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
        quiet = args.pop("quiet")
        with join_ranks((command, args | {"device": None})) as ranks:
            quiet = quiet or not ranks.is_first
            run: Callable[..., int] = blur_file
            if command == "deblur":
                run = deblur_file
                args["model"] = _model(args["model"], args.pop("config"))
            count = run(**args, progress=not quiet, ranks=ranks, is_command=True)
        if not quiet and args["output"] is not None:
            is_piped = args["output"] == "-"
            name = "standard output" if is_piped else args["output"]
            say(f"wrote {count} frame{'s' * (count != 1)} to {name}", to_stderr=is_piped)


def _model(name: str | None, recipe: Path | None) -> Any:
    if recipe is None:
        return name or "quality"
    from torch_fsd.cli.recipes import model_of

    return model_of(recipe, name)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    line = f"torch-fsd: warning: {message}"
    if bars := sys.modules.get("tqdm"):
        bars.tqdm.write(line, sys.stderr)  # above any progress bar
    else:
        print(line, file=sys.stderr)
