import numpy as np
import pytest
from samples import write_frames, write_video

from torch_fsd.data.layouts import find_splits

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
