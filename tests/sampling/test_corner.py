import dataclasses

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from circle_problem import shared_result

import blackjax_mfm as bm
from blackjax_mfm.plots.axes import OTHER_COLOUR, Units
from blackjax_mfm.plots.corner_plot import _bandwidths

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def diagonal(figure):
    return figure.axes[:: int(np.sqrt(len(figure.axes))) + 1]


def marks(axis):
    return [line.get_xdata()[0] for line in axis.lines if line.get_color() == OTHER_COLOUR]


def test_an_angle_is_shown_in_one_piece_with_its_truth():
    truths = {"angle": 2 * np.pi - 0.1, "x": 9.0}
    angle, flat, x = diagonal(bm.plots.corner(shared_result(), truths=truths))
    low, high = angle.get_xlim()
    assert high - low < 3 and low < marks(angle)[0] < high
    assert np.cos(marks(angle)[0] + 0.1) == pytest.approx(1)
    np.testing.assert_allclose(flat.get_xlim(), [-1, 1], atol=0.01)
    assert marks(flat) == [] and marks(x) == [9] and x.get_xlim()[1] > 9
    assert x.get_title().startswith(f"x\n${np.median(shared_result().samples['x']):.2f}^")


def test_parameters_are_chosen_by_name_or_else_are_the_first_twelve():
    draws = np.random.default_rng(0).normal(size=(256, 100, 14))
    samples = {"a": draws[..., :2], "b": 0 * draws[..., 0], "c": draws[..., 2:]}
    result = dataclasses.replace(shared_result(), samples=samples, derived={"d": draws[..., 3]})
    titles = [x.get_title().split()[0] for x in diagonal(bm.plots.corner(result, ["a", "d", 4]))]
    assert titles == ["a[0]", "a[1]", "d", "c[1]"]
    assert marks(diagonal(bm.plots.corner(result, ["d"], truths=[0.5]))[0]) == [0.5]
    figure = bm.plots.corner(result)
    assert len(figure.axes) == 12**2 and "the first 12 of 14" in figure.texts[0].get_text()
    for arguments, message in [
        ({"parameters": ["b"]}, "b is constant"),
        ({"parameters": ["e"]}, "parameters must be names"),
        ({"truths": {"e": 1.0}}, "no parameter 'e'"),
    ]:
        with pytest.raises(ValueError, match=message):
            bm.plots.corner(result, **arguments)


@pytest.mark.parametrize(
    ("low", "high", "label"),
    [
        (-3, 40, "t"),
        (2456835.9, 2456836.5, "t − 2456836"),
        (-1126259462.43, -1126259462.39, "t + 1126259462.4"),
        (1e-21, 4e-21, "t / $10^{-21}$"),
    ],
)
def test_offsets_and_exponents_go_in_the_label(low, high, label):
    units = Units.of("t", low, high)
    assert units.label == label and np.abs(units([low, high])).max() < 100


def test_contours_are_smoothed_along_a_flat_direction_and_not_across_a_ridge():
    rng = np.random.default_rng(0)
    pair = np.stack([rng.uniform(-1, 1, 20_000), rng.normal(0, 0.02, 20_000)])
    along, across = _bandwidths(pair, np.array([[-1, 1], [-1, 1]]))
    assert across < 1 and along >= 2
