import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from samples import scene, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORT = ["--trainer.max_steps=2", "--data.batches=2", "--data.crop=32"]


def blocks(page):
    return re.findall(
        r'^```(python|bash|yaml)(?: title="(.+?)")?\n(.*?)^```',
        page.read_text("utf-8"),
        re.S | re.M,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "training", "training")
    frames = scene(8, (64, 80))
    Path("my_videos").mkdir()
    for name in ("blurred.mp4", "shaky.mp4", "my_videos/a.mp4", "my_videos/b.mp4"):
        write_video(tmp_path / name, frames)
    for side in ("sharp", "blur"):
        write_frames(tmp_path / "my_pairs/train/a" / side, frames)
    write_frames(tmp_path, frames[:1], ["photo.jpg"])
    names = {}
    monkeypatch.syspath_prepend(tmp_path)
    for language, file, code in blocks(page):
        if file:
            Path(file).write_text(code, "utf-8")
            importlib.invalidate_caches()
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in code.splitlines():
            if language == "bash" and line.startswith("torch-fsd"):
                words = shlex.split(line, comments=True)[1:]
                assert main(words + SHORT * (words[0] == "train")) == 0, line


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_hold_their_pictures_and_run(path, tmp_path):
    notebook = nbformat.read(path, 4)

    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    committed = pictures()
    for cell in notebook.cells:  # a mean over fewer random systems runs the same code
        cell.source = cell.source.replace("SYSTEMS = 20", "SYSTEMS = 2")
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures() == committed > 0


def test_the_site_builds_without_warnings_and_lists_every_name(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    page = (tmp_path / "api/index.html").read_text("utf-8")
    assert [name for name in fsd.__all__ if f'id="torch_fsd.{name}"' not in page] == []
