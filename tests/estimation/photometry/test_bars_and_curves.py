import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import film, same
from samples import captioned, leaves
from torch.nn import functional as F

import torch_fsd as fsd
from torch_fsd.data.simulate.camera import h264, jpeg
from torch_fsd.estimation.photometry.bars import find_picture
from torch_fsd.imaging.curves import TransferCurve
from torch_fsd.imaging.filters import dilate

PICTURE = film(leaves((110, 130)), fsd.kernels.disk(3))[1]
WIDTHS = st.sampled_from([0, 1, 6, 21, 60])


def barred(colour, left, right, top, bottom):
    planes = [F.pad(PICTURE[:, c], (left, right, top, bottom), value=colour[c]) for c in range(3)]
    return torch.stack(planes, 1), (slice(top, top + 104), slice(left, left + 124))


@given(st.tuples(*[st.floats(0, 1)] * 3), WIDTHS, WIDTHS, WIDTHS, WIDTHS)
def test_bars_of_any_colour_on_any_side(colour, left, right, top, bottom):
    frames, box = barred(colour, left, right, top, bottom)
    assert find_picture(frames) == box


@pytest.mark.parametrize("compress", [lambda x: jpeg(x, 80), lambda x: h264(x, 23)])
def test_compressed_bars_with_subtitles_in_them(compress):
    frames, box = barred((0, 0, 0), 0, 0, 21, 45)
    rows, columns = find_picture(compress(captioned(frames, (10, 140))))
    assert (rows.start, rows.stop, columns) == (
        pytest.approx(21, abs=1),
        pytest.approx(125, abs=1),
        box[1],
    )


def test_a_flat_sky_is_no_bar():
    scene = leaves()
    scene[..., :50, :] = 1
    for kernel in (fsd.kernels.gaussian(1.5), fsd.kernels.disk(3)):
        assert find_picture(film(scene, kernel)[1])[0].start == 0


@pytest.mark.parametrize("gamma", [0.5, 2.2, torch.tensor(2.6), "hlg", "pq"])
def test_a_curve_rises_and_inverts_everywhere(gamma):
    values, curve = torch.linspace(-0.5, 2, 501, dtype=torch.float64), TransferCurve(gamma)
    assert (curve.to_linear(values).diff() > 0).all()
    same(curve.to_encoded(curve.to_linear(values)), values, 1e-6)


def test_curves_meet_their_standards():
    def light(gamma, value):
        return float(TransferCurve(gamma).to_linear(torch.tensor(value)))

    assert light(2.2, 0.5) == pytest.approx(0.5**2.2)
    assert [light("hlg", v) for v in (0.5, 0.75, 1.0)] == pytest.approx(
        [1 / 12, 0.265, 1], rel=1e-3
    )
    assert [light("pq", v) for v in (0.5081, 0.7518, 1.0)] == pytest.approx([0.1, 1, 10], rel=1e-3)


@given(st.integers(0, 9), st.integers(1, 14))
def test_dilation_is_a_maximum_filter(reach, side):
    image = torch.rand(1, 1, side, 11)
    expected = scipy.ndimage.maximum_filter(image[0, 0], 2 * reach + 1, mode="nearest")
    same(dilate(image, reach)[0, 0], torch.from_numpy(expected), 0)
