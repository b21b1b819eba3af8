import re

import numpy as np
import pytest
from reference import psnr
from samples import as_bytes, defocused, leaves, write_frames, write_video

from torch_fsd.cli import main
from torch_fsd.data.layouts.splits import find_splits

# The sharp and the blurred folder of a clip, and other folders that circulate with them.
FORMS = {
    "VRT": ("{split}_GT/{seq}", "{split}_GT_blurred/{seq}"),
    "REDS in full": (
        "{split}/{split}_sharp/{seq}",
        "{split}/{split}_blur/{seq}",
        "{split}/{split}_blur_jpeg/{seq}",
        "{split}/{split}_sharp_bicubic/X4/{seq}",
    ),
    "REDS by zip": (
        "{split}_sharp/{split}/{split}_sharp/{seq}",
        "{split}_blur/{split}/{split}_blur/{seq}",
    ),
    "GoPro": ("{split}/{seq}/sharp", "{split}/{seq}/blur", "{split}/{seq}/blur_gamma"),
    "MPRNet": ("{split}/target/{seq}", "{split}/input/{seq}"),
    "lower case": ("{split}/gt/{seq}", "{split}/blur/{seq}"),
    "BSD": (
        "BSD_2ms16ms/{split}/{seq}/Sharp/RGB",
        "BSD_2ms16ms/{split}/{seq}/Blur/RGB",
        "BSD_2ms16ms/{split}/{seq}/Blur/RAW",
    ),
    "suffixes": ("{split}-clips/{seq}-sharp", "{split}-clips/{seq}-blurry"),
}


def make(root, *folders):
    for k, folder in enumerate(folders):
        write_frames(root / folder, np.full((2, 8, 8, 3), len(list(root.rglob("*"))) + k, np.uint8))
    return root


def names(splits, root):
    return {
        split: [
            tuple(str(path.relative_to(root)) for path in (c.sharp, c.blurred) if path)
            for c in clips
        ]
        for split, clips in splits.items()
        if clips
    }


@pytest.mark.parametrize("case", [str, str.upper, str.title])
@pytest.mark.parametrize("form", FORMS)
def test_the_forms_that_circulate_are_paired_and_split(tmp_path, form, case):
    def folders(split, seq):
        return tuple(case(folder.format(split=split, seq=seq)) for folder in FORMS[form])

    clips = {split: [folders(split, seq) for seq in ("000", "001")] for split in ("train", "test")}
    make(tmp_path, *(folder for part in clips.values() for clip in part for folder in clip))
    found = find_splits(tmp_path, 0)
    assert names(found, tmp_path) == {k: [clip[:2] for clip in part] for k, part in clips.items()}
    assert "2 train, 0 val, 2 test" in found.summary
    assert ("Not used" in found.summary) == (len(FORMS[form]) > 2)


def test_a_test_folder_is_all_test(tmp_path):
    make(
        tmp_path,
        *(
            f"{k}/{n}/{side}"
            for k in ("train", "Test")
            for n in "abc"
            for side in ("blur", "sharp")
        ),
    )
    assert [len(part) for part in find_splits(tmp_path / "Test", 0.1).values()] == [0, 0, 3]
    assert [len(part) for part in find_splits(tmp_path / "Test/a", 0.1).values()] == [0, 0, 1]
    assert [len(part) for part in find_splits(tmp_path / "train", 0.1).values()] == [2, 1, 0]


def test_dvd_holds_its_test_clips_out_and_passes_over_those_without_truth(tmp_path):
    sides = [
        f"quantitative_datasets/{n}/{side}"
        for n in ("IMG_0001", "IMG_0030")
        for side in ("GT", "input")
    ]
    found = find_splits(make(tmp_path, *sides, "qualitative_datasets/bike/input"), 0)
    assert names(found, tmp_path) == {"train": [tuple(sides[:2])], "test": [tuple(sides[2:])]}


def test_a_test_clip_that_is_also_among_the_training_ones_does_not_train(tmp_path):
    make(tmp_path, *(f"train_{side}/{n}" for side in ("sharp", "blur") for n in ("000", "001")))
    for side in ("sharp", "blur"):
        (tmp_path / f"test_{side}").mkdir()
        (tmp_path / f"test_{side}/000").symlink_to(tmp_path / f"train_{side}/000")
    assert [clip.sharp.name for clip in find_splits(tmp_path, 0)["train"]] == ["001"]


def test_videos_pair_by_name_and_other_names_mean_nothing(tmp_path):
    for name in ("a/x-blur", "a/x-sharp", "b/sharp_knife", "b/blurry cat", "b/test"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_video(tmp_path / f"{name}.mp4", np.zeros((2, 16, 16, 3), np.uint8))
    assert names(find_splits(tmp_path / "a", 0), tmp_path) == {
        "train": [("a/x-sharp.mp4", "a/x-blur.mp4")]
    }
    assert [clip.blurred for clip in find_splits(tmp_path / "b", 0)["train"]] == [None] * 3


@pytest.mark.parametrize(
    ("folders", "root", "words"),
    [
        (["train_blur/000"], "", "no sharp clip"),
        (["train_blur/000", "train_sharp/000"], "train_blur", "no sharp clip"),
        (["clean/a", "blur_strong/a"], "", "may hold blurred frames"),
        (["a/blur", "a/input", "a/sharp"], "", "could each be half"),
        (["train/test/a"], "", "both train and test"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, folders, root, words):
    with pytest.raises(ValueError, match=f"{words}.*data.sharp"):
        find_splits(make(tmp_path, *folders) / root, 0)


def test_folders_can_be_named_outright(tmp_path):
    make(
        tmp_path,
        *(f"{k}_{side}/a" for k in ("train", "val") for side in ("clean", "smear", "blur")),
    )
    found = find_splits(tmp_path, 0, sharp="*_Clean", blurred="*_smear")
    assert names(found, tmp_path) == {
        k: [(f"{k}_clean/a", f"{k}_smear/a")] for k in ("train", "val")
    }
    assert names(find_splits(tmp_path, 0, sharp="val_clean"), tmp_path) == {
        "val": [("val_clean/a",)]
    }
    with pytest.raises(ValueError, match="no clips under a folder named gone"):
        find_splits(tmp_path, 0, sharp="gone")


def photograph_pairs(root, sharp, blurred, shrink=1):
    """Three unrelated scenes in each folder, under the same names."""
    scenes = leaves((64, 192))[0].unflatten(-1, (3, 64)).movedim(2, 0)
    write_frames(root / sharp, as_bytes(scenes))
    write_frames(root / blurred, as_bytes(defocused(scenes, [2] * 3)[..., ::shrink, ::shrink]))
    return root


@pytest.mark.parametrize(
    ("sharp", "blurred", "shrink"),
    [
        ("train_c/target", "train_c/source", 1),
        ("HR", "LR", 2),
        ("clean/seq", "degraded/seq", 1),
        ("b", "a", 1),
    ],
)
def test_a_blurred_copy_is_never_the_truth_whatever_it_is_called(tmp_path, sharp, blurred, shrink):
    photograph_pairs(tmp_path, sharp, blurred, shrink)
    with pytest.raises(ValueError, match=f"{blurred} shows the same as .*{sharp} with less detail"):
        find_splits(tmp_path, 0)


def test_the_advice_for_a_blurred_copy_works(tmp_path):
    photograph_pairs(tmp_path, "train_c/one", "train_c/two")
    photograph_pairs(tmp_path, "test_c/one", "test_c/two")
    with pytest.raises(ValueError, match="perhaps as one and two"):
        find_splits(tmp_path, 0)
    assert names(find_splits(tmp_path, 0, sharp="one", blurred="two"), tmp_path) == {
        split: [(f"{split}_c/one", f"{split}_c/two")] for split in ("train", "test")
    }


def test_sharp_clips_may_share_their_frames_names_and_even_their_scene(tmp_path):
    picture = as_bytes(leaves((64, 128)))
    for name, left in (("beach", 0), ("beach again", 1), ("city", 64)):
        write_frames(tmp_path / name, picture[:, :, left : left + 63])
    assert len(find_splits(tmp_path, 0)["train"]) == 3


def test_halves_under_each_others_names_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"is named as the truth, but .* is sharper"):
        find_splits(photograph_pairs(tmp_path, "blur", "sharp"), 0)


@pytest.mark.parametrize(
    "folders",
    [("train_sharp_plus_val/a", "test_sharp_plus_val/a"), ("big_train/a", "test_2019/a")],
)
def test_a_split_is_read_from_a_longer_name(tmp_path, folders):
    found = names(find_splits(make(tmp_path, *folders), 0), tmp_path)
    assert found == {"train": [folders[:1]], "test": [folders[1:]]}


@pytest.mark.slow
def test_pairs_of_mixed_sizes_are_each_scored(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sharp = [leaves(size) for size in ((48, 64), (64, 48), (56, 56))]
    blurred = [defocused(one, [2]) for one in sharp]
    for side, pictures in (("target", sharp), ("input", blurred)):
        write_frames(tmp_path / "pairs/test" / side, [as_bytes(one)[0] for one in pictures])
    expected = np.mean([psnr(*pair) for pair in zip(blurred, sharp, strict=True)])
    for model in ("handheld-fast", "fast"):
        assert main(["evaluate", "--data.root", "pairs", "--model", model]) == 0
        found = re.search(r"test/input_psnr\W+([\d.]+)", capsys.readouterr().out)[1]
        assert float(found) == pytest.approx(expected, abs=0.01)
