import numpy as np
import pytest
import torch
from PIL import Image
from reference import same

import torch_fsd as fsd

TAPS = np.array([[0.5, 1.5, 0], [2.25, 4, 1]])
EXPECTED = torch.from_numpy(TAPS / TAPS.sum()).float()


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.5,0\n2.25,4,1",
        "0.5, 1.5, 0,\r\n2.25, 4, 1,\r\n",
        "0,5;1,5;0\r\n2,25;4;1\r\n;;\r\n",
        "Mesuré, 2 x 3 kernel\n\n0,5\t1,5\t0\n\n2,25\t4\t1\n",
        "  0,5   1,5 0\n  2,25  4   1\n",
        "# comment\n5e-1 1.5 0\r2.25 4 1",
        'sep=,\n"0,5","1,5","0"\n"2,25","4","1"',
        "PSF 3\n[[0.5, 1.5, 0],\n [2.25, 4, 1]]",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    same(fsd.load_kernel(tmp_path / "k.csv"), EXPECTED, 1e-7)


def test_arrays_images_and_names(tmp_path):
    np.save(tmp_path / "k.npy", np.asfortranarray(TAPS)[None].astype(">f4"))
    Image.fromarray((TAPS * 60).astype(np.uint8)).convert("RGB").save(tmp_path / "k.png")
    for name in ("k.npy", "k.png"):
        same(fsd.load_kernel(tmp_path / name), EXPECTED, 1e-7)
    assert torch.equal(fsd.load_kernel("Gaussian: 1.6"), fsd.kernels.gaussian(1.6))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("title\n", "no rows"),
        ("0 0\n0 0", "all zero"),
        ("1 nan\n1 1", "not finite"),
        ("#DIV/0!,1\n1,1", "line 1 has the spreadsheet error"),
        ("1 -1", "sum to zero"),
        ("1 2\n3", "line 2 has 1 values"),
        ("1 2 O\n3 4 5", "line 1 has 'O'"),
        ("1,2,3\n3,,5", "line 2 has ''"),
        ("0,1,2\n0.1,0.2,0.1", "column numbers"),
        ("0,25\n0,50\n0,25", "ambiguous"),
    ],
)
def test_bad_tables_name_the_cause(tmp_path, text, words):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        fsd.load_kernel(tmp_path / "k.txt")


@pytest.mark.parametrize("spec", ["gaussian:1,6", "disk:-1", "disk:1e9", "motion:", "gaussian:nan"])
def test_bad_descriptions(spec):
    with pytest.raises(ValueError, match=spec.split(":")[0]):
        fsd.load_kernel(spec)


def test_a_pickle_is_refused(tmp_path):
    np.save(tmp_path / "k.npy", np.array([[1, None]]))
    with pytest.raises(ValueError, match="pickles are refused"):
        fsd.load_kernel(tmp_path / "k.npy")
