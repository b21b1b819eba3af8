"""`torch-fsd check` on the CPU. `tests/emulated` plants a wrong result on a card."""

import re
import subprocess
import sys

import pytest

from torch_fsd.cli import main
from torch_fsd.cli.check import scenes, table, timings


def statuses(printed):
    return dict(re.findall(r"^\| (.+?) +\| (ok|FAILED|skipped) ", printed, re.M))


@pytest.mark.slow
def test_everything_is_compared_and_timed(monkeypatch, capsys):
    monkeypatch.setattr(timings, "SIZES", {"small": (64, 64)})
    assert main(["check", "--device", "cpu"]) == 0
    printed = capsys.readouterr().out
    rows = statuses(printed)
    assert rows.pop("graph capture") == "skipped"
    assert list(rows.values()) == ["ok"] * 14
    assert "torch 2." in printed and "device cpu" in printed
    assert len(re.findall(r"\d ms, .*peak", printed)) == 5


def test_one_failure_does_not_stop_the_rest_and_sets_the_status(monkeypatch, capsys):
    def broken(name):
        raise RuntimeError("no kernel image | is available\nand more")

    monkeypatch.setattr(scenes, "shipped", broken)
    monkeypatch.setattr(table, "_DEADLINE", 0)
    monkeypatch.delitem(table.COMPARISONS, "file to file")
    assert main(["check", "--device", "cpu"]) == 1
    printed = capsys.readouterr().out
    rows = statuses(printed)
    assert [rows[k] for k in ("model fast", "Lightning", "fast, 720p")] == [
        "FAILED",
        "ok",
        "skipped",
    ]
    assert "| RuntimeError: no kernel image / is available |\n" in printed


BARE = """
import sys
for name in "av PIL tqdm pytorch_lightning torchvision torchmetrics psutil tifffile scipy".split():
    sys.modules[name] = None
from torch_fsd.cli import main
from torch_fsd.cli.check import timings
timings.SIZES = {"small": (64, 64)}
sys.exit(main(["check", "--device", "cpu"]))
"""


@pytest.mark.slow
def test_with_only_torch_it_runs_what_it_can_and_names_the_rest():
    printed = subprocess.check_output([sys.executable, "-c", BARE], text=True)
    skipped = [name for name, status in statuses(printed).items() if status != "ok"]
    assert skipped == ["graph capture", "Lightning", "file to file"]
    assert "pytorch_lightning is not installed" in printed
