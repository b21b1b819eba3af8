"""Plans, as a user writes and edits them."""

import shutil
import tomllib
from pathlib import Path

import pytest
import torch
from reference import same
from samples import as_bytes, handheld, write_video

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.jobs.plan import read_plan


@pytest.fixture(autouse=True)
def _in_a_copy(reviewed, tmp_path, monkeypatch):
    shutil.copytree(reviewed, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def edit(old, new):
    """The last such line, which is the shaken shot's."""
    before, found, after = Path("plan.toml").read_text().rpartition(old)
    assert found
    Path("plan.toml").write_text(before + new + after, "utf-8")
    return before.count("\n") + 1


def planned(*words, source="in.mkv"):
    command = ["deblur", source, "--model", "fast", "new", "--plan", "plan.toml", "--overwrite"]
    assert main([*command, *words]) == 0
    return fsd.read_video("new")


def test_analysis_alone_writes_the_same_plan_and_nothing_else(capsys):
    before = set(Path().iterdir())
    assert main(["deblur", "in.mkv", "--save-plan", "again.toml"]) == 0
    assert set(Path().iterdir()) - before == {Path("again.toml")}
    text = Path("again.toml").read_text()
    assert text == Path("plan.toml").read_text()
    assert [shot["frames"] for shot in tomllib.loads(text)["shot"]] == [[0, 3], [3, 8]]
    assert "# 0:00.120 to 0:00.320\n# found motion blur (shutter 0." in text
    assert capsys.readouterr().out == "wrote the plan of 2 shots to again.toml\n"


def test_an_unedited_plan_changes_no_pixel():
    same(planned(), fsd.read_video("out"), 0)


def test_a_shot_takes_its_own_shutter_and_the_other_stays():
    edit('shutter = "auto"', "shutter = 0.5")
    fsd.deblur_file("in.mkv", "all", model="fast", shutter=0.5, frames=slice(3, None))
    same(planned(), torch.cat([fsd.read_video("out")[:3], fsd.read_video("all")]), 1.01 / 255)


def test_a_shot_can_be_split_and_left_alone_or_weakened():
    edit("frames = [3, 8]", "frames = [3, 6]\nstrength = 0\n[[shot]]\nframes = [6, 8]")
    whole, given = planned(), fsd.read_video("in.mkv")
    same(whole[:6], given[:6], 0)
    assert (whole - given)[6:].abs().max() > 0.1
    edit("strength = 1.0", "strength = 0.5")
    same(planned(), (given + whole) / 2, 1.01 / 255)


def test_a_sharp_shot_can_be_given_a_focus(capsys):
    text = Path("plan.toml").read_text().replace('focus = "auto"', "focus = 3", 1)
    Path("plan.toml").write_text(text)
    assert (planned("--frames", ":3") - fsd.read_video("in.mkv")[:3]).norm() > 1
    assert "found defocus (a radius of 3.0 to 3.0 px)" in capsys.readouterr().out


def test_a_shot_can_be_spared_the_check():
    write_video(Path("in.mkv"), as_bytes(handheld()[0]), "ffv1", "bgr0")
    fsd.deblur_file("in.mkv", None, save_plan="plan.toml", overwrite=True)
    edit('shutter = "auto"', "shutter = 1.0")
    checked = (planned() - fsd.read_video("in.mkv")).norm()
    edit("check = true", "check = false")
    assert (planned() - fsd.read_video("in.mkv")).norm() > 2 * checked + 1


def test_a_plan_serves_frames_in_memory_too():
    edit("strength = 1.0", "strength = 0")
    clip = fsd.read_video("in.mkv")
    same(torch.stack([*fsd.deblur_frames(iter(clip), plan="plan.toml", model="fast")]), clip, 0)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_an_editors_encoding_changes_nothing(encoding, newline):
    edit('shutter = "auto"', "shutter = 0.5  # 180°")
    text = Path("plan.toml").read_text("utf-8")
    Path("saved.toml").write_text(text, encoding, newline=newline)
    assert read_plan(Path("saved.toml")) == read_plan(Path("plan.toml"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('shutter = "auto"', "shuter = 0.5", "'shuter' is unknown here: write shutter"),
        ('shutter = "auto"', "shutter = 0,5", "write numbers as 0.5"),
        ('shutter = "auto"', "shutter = 180", "from 0 to 1"),
        ('shutter = "auto"', "shutter = nan", "from 0 to 1"),
        ('focus = "auto"', "focus = “auto”", "plain quotes"),
        ("strength = 1.0", "strength = true", "must be a number"),
        ("check = true", 'check = "no"', "true or false"),
        ("frames = [3, 8]", "frames = [2, 8]", "before the last shot's end, 3"),
        ("frames = [3, 8]", "frames = [3, 9]", "from 0 to 8"),
        ("frames = [3, 8]", 'frames = "3:8"', "two whole numbers"),
        ("[[shot]]", "[[shots]]", "'shots' is unknown here: write shot"),
        ("format_version = 1", "format_version = 2", "upgrade"),
        ("width = 192", "width = 190", "another video: in.mkv has width = 192"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, words):
    line = edit(old, new)
    with pytest.raises(ValueError, match=f"plan.toml, line {line}, .*{words}"):
        fsd.deblur_file("in.mkv", "new", plan="plan.toml", model="fast")
    assert not Path("new").exists()


def test_a_plan_fits_a_copy_of_its_video_and_no_other():
    frames = as_bytes(fsd.read_video("in.mkv"))
    planned("--frames", "0", source=str(write_video(Path("copy.mp4"), frames)))
    for other, words in ((frames[::-1], "shows other pictures"), (frames[:7], "has frames = 7")):
        with pytest.raises(ValueError, match=f"made for another video: other.mp4 {words}"):
            fsd.deblur_file(write_video(Path("other.mp4"), other), "no", plan="plan.toml")


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("in.mkv", "nothing to write"),
        ("in.mkv new --save-plan plan.toml", "pass --overwrite"),
        ("in.mkv new --plan plan.toml --save-plan plan.toml --overwrite", "is an input"),
        ("in.mkv new --report r.pdf", "end its name in .html"),
        ("in.mkv new --report missing/r.html", "does not exist"),
        ("in.mkv new --plan in.mkv", "is not a plan"),
        ("in.mkv new --plan plan.toml --kernel disk:2", 'shutter must be "auto"'),
        (". new --plan plan.toml", "is not one clip"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(words, problem, capsys):
    edit('shutter = "auto"', "shutter = 0.5")
    assert main(["deblur", *words.split(), "--model", "fast"]) == 1
    assert problem in capsys.readouterr().err
    assert not Path("new").exists()
