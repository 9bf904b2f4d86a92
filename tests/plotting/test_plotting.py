"""The figures' style and helpers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from covpen_utils import CovpenWarning, InputError, plotting

TABLE = pd.DataFrame(
    {"strength": [1, 1, 2, 2], "zeta": [0.1, 0.95] * 2, "mean": [1, 2, 3, 4], "theory": 2.0}
).assign(q1=0.0, q3=5.0)


def draw(folder):
    plotting.use_style()
    figure, axes = plotting.panels({"K": "$K$ & 5%"}, {"oracle": "Oracle"})
    plotting.plot_comparison(axes["K", "oracle"], TABLE, "strength")
    plotting.save_figure(figure, "figure", TABLE, folder)
    plt.close(figure)
    return axes["K", "oracle"]


@pytest.mark.parametrize(
    "settings",
    [
        plt.style.library["dark_background"],
        {"text.usetex": True, "savefig.transparent": True, "savefig.bbox": "tight"},
        {"font.weight": "bold", "lines.marker": "o", "mathtext.fontset": "cm"},
    ],
)
def test_saved_figures_ignore_the_users_matplotlibrc(tmp_path, settings):
    for name, own in (("plain", {}), ("own", settings)):
        with plt.rc_context(own):
            draw(tmp_path / name)
    for file in ("figure.png", "figure.pdf"):
        assert (tmp_path / "own" / file).read_bytes() == (tmp_path / "plain" / file).read_bytes()


def test_each_mean_is_drawn_at_its_zeta_with_its_strengths_marker(tmp_path):
    with plt.rc_context():
        ax = draw(tmp_path)
    means = [line for line in ax.lines if line.get_linestyle() == "None"]
    assert len({line.get_marker() for line in means}) == 2
    for line in means:
        drawn = line.get_transform().transform(line.get_xydata())
        assert np.allclose(ax.transData.inverted().transform(drawn)[:, 0], [0.1, 0.95])


def test_a_row_of_panels_is_lettered_labelled_and_as_wide_as_asked():
    with plt.rc_context():
        plotting.use_style()
        figure, axes = plotting.panel_row(["Same", "Same"], "x", "y", width=5, log=True)
        alone, [ax] = plotting.panel_row("Alone")
    plt.close("all")
    assert [ax.get_title("left") for ax in axes] == ["(a) Same", "(b) Same"]
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes] == [("x", "y"), ("x", "")]
    assert [ax.get_yscale() for ax in axes] == ["log", "log"]
    assert figure.get_figwidth() == 5 < alone.get_figwidth()
    assert ax.get_title("left") == "Alone"


def test_a_selection_that_draws_nothing_is_named():
    table = TABLE.assign(penalty="oracle", quantity="K")
    ax = Figure().subplots()
    with pytest.raises(InputError, match="Did you mean 'oracle'"):
        plotting.plot_comparison(ax, table, penalty="oracel")
    with pytest.raises(InputError, match="Did you mean 'penalty'"):
        plotting.plot_comparison(ax, table, penatly="oracle")
    for absent in ({"penalty": "empirical"}, {"quantity": "V"}, {"strength": 3}):
        with pytest.warns(CovpenWarning, match="No row has"):
            plotting.plot_comparison(ax, table, **absent)
    plotting.plot_comparison(ax, table.assign(penalty="mine"), penalty="mine", strength=2)
    assert list(ax.lines[-1].get_ydata()) == [3, 4]
