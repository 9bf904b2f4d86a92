"""The style, the grid of panels, theory against simulation, and saving."""

import io
import logging
import os
import warnings
from collections.abc import Iterable, Mapping
from itertools import cycle, product
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from covpen_utils.errors import CovpenWarning, check_choice, listing
from covpen_utils.runtime.files import to_csv, write_files

__all__ = [
    "COLORS",
    "PENALTY_TITLES",
    "ZETA",
    "legend_above",
    "panel_row",
    "panels",
    "plain_log_ticks",
    "plot_comparison",
    "reference_line",
    "save_figure",
    "use_style",
]

COLORS = [sns.color_palette("colorblind")[i] for i in (0, 3, 2, 4, 1, 7, 9)]
"""The colours of the figures, from seaborn's palette for colour-blind readers."""
WIDTH = 7.2
_MARKERS = "xos^Dv+"
ZETA = r"$\zeta = p/n$"
"""The label of an axis of ζ."""
PENALTY_TITLES = {"oracle": "Oracle penalty", "empirical": "Empirical penalty"}
"""A panel's title for each kind of penalty, to pass to `panels` as its columns."""


def use_style() -> None:
    """Apply the project's style: a journal's page width, and no text below 9 points.

    It starts from Matplotlib's own defaults, so that no figure depends on a user's matplotlibrc.
    """
    plt.style.use("default")
    sns.set_theme("paper", "ticks", COLORS, font="DejaVu Sans", font_scale=1.1)
    plt.style.use(Path(__file__).with_name("covpen.mplstyle"))


def panels(
    rows: Mapping[Any, str],
    columns: Mapping[Any, str],
    xlabel: str = ZETA,
    *,
    log: Any = (),
    height: float = 2.6,
    sharex: Any = True,
    sharey: Any = "row",
) -> tuple[Figure, dict[tuple[Any, Any], Axes]]:
    """Return a figure of lettered panels, and a dict of its axes by (row key, column key).

    Parameters
    ----------
    rows, columns : mapping
        From each row's key to its y label, and from each column's key to its title.
    xlabel : str
    log : collection
        The keys of the rows that get a logarithmic y axis.
    height : float
        The height of a row, in inches.
    sharex, sharey
        As in `matplotlib.pyplot.subplots`.
    """
    size = WIDTH, height * len(rows) + 0.5
    figure, grid = plt.subplots(
        len(rows), len(columns), figsize=size, sharex=sharex, sharey=sharey, squeeze=False
    )
    axes = dict(zip(product(rows, columns), grid.flat, strict=True))
    for letter, ((row, column), ax) in zip(ascii_lowercase, axes.items(), strict=False):
        title = columns[column] if len(columns) > 1 or ax in grid[0] else ""
        ax.set_title(f"({letter}) {title}" if len(axes) > 1 else title)
        ax.set_xlabel(xlabel if ax in grid[-1] else "")
        ax.set_ylabel(rows[row] if ax in grid[:, 0] else "")
        if row in log:
            ax.set_yscale("log")
            plain_log_ticks(ax.yaxis)
    return figure, axes


def panel_row(
    titles: str | Iterable[str] = "",
    xlabel: str = ZETA,
    ylabel: str = "",
    *,
    width: float = WIDTH,
    height: float = 2.6,
    log: bool = False,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a figure with one row of lettered panels, and a list of its axes.

    Parameters
    ----------
    titles : str or iterable of str
        A title for each panel. A single string gives one panel, without a letter.
    xlabel, ylabel : str
        Every panel gets the x label, and the first gets the y label.
    width, height : float
        The width of the figure and the height of the row, in inches.
    log : bool
        Whether the y axes are logarithmic.
    sharex, sharey : bool
        Whether the panels have the same range in x, and in y.
    """
    columns = dict(enumerate([titles] if isinstance(titles, str) else titles))
    figure, axes = panels(
        {"row": ylabel},
        columns,
        xlabel,
        log=["row"] if log else [],
        height=height,
        sharex=sharex,
        sharey=sharey,
    )
    figure.set_figwidth(width)
    return figure, list(axes.values())


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 0.1, 0.2, 0.5, 1, … rather than in powers of ten."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def reference_line(ax: Axes, y: float) -> None:
    """Draw a grey line across `ax` at the height `y`, to mark an ideal method's value."""
    ax.axhline(y, color="0.75", linewidth=0.8, zorder=0)


def plot_comparison(
    ax: Axes,
    table: pd.DataFrame,
    by: str | None = None,
    label: str = "{}",
    *,
    x: str = "zeta",
    **where: Any,
) -> None:
    """Draw a `compare` table against `x`: markers for means, bars for quartiles, dashes for theory.

    Keywords such as ``quantity="K"`` select the rows to draw on `ax`. With `by`, each value of that
    column gets a colour, a marker and the legend ``label.format(value)``.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> from covpen_utils import plotting as plot
    >>> theory = cp.rs_table("logit", zeta=[0.1, 0.3], S=1, penalty="oracle", strength=0.5)
    >>> runs = cp.sweep("logit", theory, n=200, replicates=50, n_jobs=1)
    >>> figure, [ax] = plot.panel_row(ylabel="Inflation")
    >>> plot.plot_comparison(ax, cp.compare(runs, theory, {"K": "K"}))
    >>> figure.savefig("inflation.png")
    """
    table = _selected(table, where)
    groups = list(table.groupby(by, sort=False, dropna=False)) if by else [(None, table)]
    if by:
        ax.plot([], [], "--", color="0.2", label="Theory")
    for color, marker, (value, rows) in zip(cycle(COLORS), cycle(_MARKERS), groups):
        names = ("", label.format(value)) if by else ("Theory", "Simulation: mean and quartiles")
        ax.plot(rows[x], rows["theory"], "--", color=color if by else "0.2", label=names[0])
        ax.vlines(rows[x], rows["q1"], rows["q3"], color=color, lw=1.0)
        ax.plot(rows[x], rows["mean"], marker, color=color, ms=4.5, mfc="none", label=names[1])


def _selected(table: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """Return the rows that have these values. A mistyped one would leave the panel empty."""
    rows = table
    for column, value in where.items():
        present = table[check_choice("column", column, table.columns)].unique().tolist()
        if column == "penalty" and value not in present:
            check_choice("penalty", value, dict.fromkeys([*PENALTY_TITLES, *map(str, present)]))
        if value not in present:
            message = f"No row has {column} = {value!r}. The table has {listing(present)}."
            warnings.warn(message, CovpenWarning, stacklevel=3)
        rows = rows[rows[column] == value]
    return rows


def legend_above(figure: Figure, columns: int = 4) -> None:
    """Collect the labels of all panels in one legend above them, with so many `columns`."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


def save_figure(figure: Figure, name: str, numbers: pd.DataFrame, folder: str | Path = "") -> None:
    """Write `figure` to ``name.png`` and ``name.pdf``, and the `numbers` in it to ``name.csv``.

    Without a `folder`, or one in the environment variable COVPEN_OUTPUT_DIR, nothing is written.
    """
    if not (folder := folder or os.environ.get("COVPEN_OUTPUT_DIR", "")):
        return
    logging.getLogger("fontTools").setLevel(logging.ERROR)  # it warns about dates in TeX's fonts
    contents = {f"{name}.csv": to_csv(numbers).encode()}
    engine = figure.get_layout_engine()
    try:
        for kind, metadata in {"png": {}, "pdf": {"CreationDate": None}}.items():
            figure.savefig(buffer := io.BytesIO(), format=kind, metadata=metadata)
            contents[f"{name}.{kind}"] = buffer.getvalue()
            figure.set_layout_engine("none")  # layout is slow, so reuse the PNG's for the PDF
    finally:
        figure.set_layout_engine(engine or "none")
    write_files(folder, contents)
