"""Each plot's axes suit what it has to show."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import covpen_utils as cp
from covpen_utils import plotting
from covpen_utils.extensions.applied.report.scales import forest_limits

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_rare_level_does_not_stretch_the_forest_plot():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(0, 2, (600, 3)), columns=["a", "b", "c"])
    died = rng.random(600) < expit(X["a"] - 2)
    X["rare"] = X.index == died.idxmin()
    result = cp.debias("logit", X, died)
    ends = result.summary()[["ratio_lower", "ratio_upper"]]
    ax = plotting.forest_plot(result).axes[0]
    left, right = ax.get_xlim()
    assert right / left < 100 < ends.iloc[-1, 1] / ends.iloc[-1, 0]
    assert ends.iloc[:3].stack().between(left, right).all()
    row = [label.get_text() for label in ax.get_yticklabels()].index(ends.index[-1])
    arrows = np.vstack([arrow.get_offsets() for arrow in ax.collections[1:]])
    assert_allclose(arrows, [[left, row], [right, row]])


@pytest.mark.parametrize(
    ("rows", "least", "most"),
    [
        ([(0, -1, 1), (0, -0.5, 0.5), (6, 3, 19)], (-1, 3), (-1.5, 4)),  # the near end is seen
        ([(0, -1, 1), (0, -9, 9), (0, -9, 9)], (-1, 1), (-1.5, 1.5)),  # most rows are wide
        ([(2, -9, 9), (0, -8, 8)], (-9, 9), (-10, 10)),  # all are
        ([(0, -0.1, 0.1), (0, -0.1, 0.1), (0, -1, 1)], (-1, 1), (-1.5, 1.5)),  # none is
    ],
)
def test_the_range_of_the_forest_plot(rows, least, most):
    low, high = forest_limits(*np.transpose(rows))
    assert most[0] < low < least[0]
    assert least[1] < high < most[1]


def test_the_baseline_runs_to_the_end_of_each_stratums_follow_up():
    rng = np.random.default_rng(0)
    X, death = rng.normal(size=(200, 1)), rng.exponential(size=200)
    ward = np.resize(["a", "b"], 200)
    time = np.where(death < 1, death, np.where(ward == "a", 3, 5))
    result = cp.debias("cox", X, time, event=death < 1, strata=ward)
    lines = plotting.baseline_plot(result).axes[0].lines
    last = result.baseline_interval().groupby("stratum")["estimate"].last()
    assert_allclose([line.get_xydata()[-1] for line in lines], np.c_[[3, 5], last])

    result = cp.debias("weibull", X, time, event=death < 1)
    shape, scale = (result.baseline_at_means[name] for name in ("shape", "scale"))
    times, survival = plotting.baseline_plot(result).axes[0].lines[0].get_data()
    assert times[-1] == pytest.approx(5)
    assert_allclose(survival, np.exp(-((times / scale) ** shape)))


@pytest.mark.parametrize(("intercept", "slope"), [(-6, 2.5), (6, 2.5), (-3.5, 0.5), (0, 1)])
def test_the_calibration_plot_keeps_its_dots_apart_and_its_bars_whole(intercept, slope):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 1))
    result = cp.debias("logit", X, rng.random(3000) < expit(intercept + slope * X[:, 0]))
    table = result.calibration()
    ax = plotting.calibration_plot(result).axes[0]
    on_axes = (ax.transData + ax.transAxes.inverted()).transform
    across = on_axes(table[["predicted", "observed"]].to_numpy())[:, 0]
    assert np.ptp(across) > 0.4
    assert np.diff(across).min() > 0.02
    bars = on_axes(table[["lower", "upper"]].to_numpy())
    assert ((bars > 0) & (bars < 1)).all()
    assert_allclose(on_axes(ax.lines[0].get_xydata()), [[0, 0], [1, 1]], atol=1e-9)


def test_a_title_that_the_font_lacks_is_left_out():
    X = np.random.default_rng(0).normal(size=(100, 2))
    result = cp.debias("logit", X[:, :1], X.sum(axis=1) > 0)
    assert plotting.forest_plot(result, title="wards.csv").axes[0].get_title() == "wards.csv"
    assert plotting.forest_plot(result, title="病棟.csv").axes[0].get_title() == ""
