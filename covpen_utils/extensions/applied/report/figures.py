"""The report's plots. Each is drawn on a given figure, so that a report never needs pyplot."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from covpen_utils.extensions.applied import numbers
from covpen_utils.extensions.applied.report import scales
from covpen_utils.extensions.applied.report.content import NO_EFFECTS, VERSUS_REFERENCE, effects

if TYPE_CHECKING:
    from covpen_utils.extensions.applied.result import Debiased

_BLUE = "#0173b2"
_LABEL_WIDTH = 24  # characters in a line of a label
_MOST_CURVES = 8
_LARGEST_LOG = 20  # log ratios are clipped here, so that an axis stays finite


def draw_forest(
    figure: Figure, result: Debiased, level: float, most: int = 20, title: str = ""
) -> None:
    """Draw the ratios of the `most` covariates of smallest p-value, each for its round change."""
    table = effects(result, level).sort_values("p_value", kind="stable").head(most)
    if table.empty:
        ax = _axes(figure, 5.4, 1, title)
        ax.text(0.5, 0.5, textwrap.fill(NO_EFFECTS, 40), ha="center", va="center")
        ax.set_axis_off()
        return
    logarithms = table[["effect", "effect_lower", "effect_upper"]].to_numpy().T
    logarithms = logarithms.clip(-_LARGEST_LOG, _LARGEST_LOG)
    middle, lower, upper = np.exp(logarithms)
    left, right = np.exp(scales.forest_limits(*logarithms))
    names = [
        _fold(name) if _drawable(name) else f"row {row} of the table"
        for row, name in enumerate(table.index, 1)
    ]
    row_height = 0.34 if any("\n" in name for name in names) else 0.24
    ax = _axes(figure, 5.4, 1.2 + row_height * len(table), title)
    position, found = np.arange(len(table)), (table["p_adjusted"] < 1 - level).to_numpy()
    ax.axvline(1, color="0.6", linewidth=0.8)
    ax.hlines(position, lower, upper, color=_BLUE)
    for rows, fill, sign in ((found, _BLUE, "<"), (~found, "white", "≥")):
        label = f"adjusted p {sign} {1 - level:.3g}"
        ax.plot(middle[rows], position[rows], "o", c=_BLUE, mfc=fill, label=label)
    for edge, cut, arrow in ((left, lower < left, "<"), (right, upper > right, ">")):
        ax.scatter(np.full(cut.sum(), edge), position[cut], 30, _BLUE, marker=arrow, clip_on=False)
    ax.set_yticks(position, names, parse_math=False, linespacing=1)
    ax.set_ylim(len(table) - 0.4, -0.6)
    beside = {"transform": ax.get_yaxis_transform(), "va": "center", "color": "0.35"}
    for y, change in enumerate(table["change"]):
        text = change if _drawable(change) else VERSUS_REFERENCE
        ax.text(1.04, y, text, beside, parse_math=False)
    ax.set(xscale="log", xlim=(left, right))
    scales.ratio_ticks(ax.xaxis)
    ax.set_xlabel(f"{result.model.ratio_name.capitalize()}, with its {100 * level:g}% interval")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)


def draw_calibration(figure: Figure, result: Debiased, groups: int = 5, title: str = "") -> None:
    """Draw the observed outcomes against the leave-one-out predictions, in `groups` of rows."""
    table, time = result.calibration(groups), result.horizon
    ax = _axes(figure, 4.2, 3.9, title)
    values = table[["predicted", "observed", "lower", "upper"]].to_numpy()
    scales.set_calibration_axes(ax, table["predicted"].to_numpy(), values)
    ax.plot(ax.get_xlim(), ax.get_ylim(), color="0.6", linewidth=0.8)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=_BLUE)
    ax.plot(table["predicted"], table["observed"], "o", color=_BLUE)
    what = "outcome" if time is None else f"survival at time {numbers.short(time, 4)}"
    ax.set(xlabel=f"Predicted {what}", ylabel=f"Observed {what}")


def draw_baseline(figure: Figure, result: Debiased, title: str = "", level: float = 0.95) -> None:
    """Draw the survival curve at the covariates' means and its band, for the first few strata."""
    curve = result._baseline_to_the_end(level).reset_index()
    ax = _axes(figure, 5.4, 3.4, title)
    parts = list(curve.groupby("stratum", sort=False)) if "stratum" in curve else [("", curve)]
    lines = []
    for _, part in parts[:_MOST_CURVES]:
        part = part[:: -1 - len(part) // 2000][::-1]  # more steps than pixels only take time
        times = np.append(min(0, curve["time"].min()), part["time"])
        middle, low, high = (np.append(1, part[name]) for name in ("estimate", "lower", "upper"))
        lines += ax.step(times, middle, where="post")
        ax.fill_between(times, low, high, step="post", fc=lines[-1].get_color(), alpha=0.2)
    ax.set_xlabel(_time_label(result), parse_math=False)
    ax.set(ylabel=f"Survival, with its {100 * level:g}% band", ylim=(-0.03, 1.03))
    if len(parts) > 1:
        names = [
            _shorten(n, _LABEL_WIDTH) if _drawable(n) else f"stratum {k}"
            for k, (n, _) in enumerate(parts, 1)
        ]
        shown = f"{len(lines)} of {len(parts)} strata" if len(lines) < len(parts) else "Stratum"
        legend = figure.legend(
            lines, names[: len(lines)], loc="outside right upper", title=shown, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def draw_proportional_hazards(
    figure: Figure, result: Debiased, level: float = 0.95, most: int = 3, title: str = ""
) -> None:
    """Draw how the hazard ratios of the `most` terms that fail the test worst change with time.

    A coefficient that cannot change alone has no ratio, so it is drawn relative to its fitted one.
    """
    curves, table = result.coef_over_time(most, level), effects(result, level)
    names, steps = curves.index.unique("covariate"), result.round_change
    figure.set_size_inches(5.4, 0.4 + 1.7 * len(names))
    figure.set_layout_engine("constrained", hspace=0.08)
    figure.suptitle(_title(title), parse_math=False)
    for k, name in enumerate(names, 1):
        curve, ax = curves.loc[name], figure.add_subplot(len(names), 1, k)
        logarithms = steps[name] * curve[["estimate", "lower", "upper"]].to_numpy()
        label = _shorten(name, _LABEL_WIDTH)
        if name in table.index:
            fitted, what = table["effect"][name], "Hazard ratio"
            label += f", {table['change'][name]}"
        else:
            logarithms = logarithms - steps[name] * result.coef[name]
            fitted, what = 0, "Relative to the fit"
        middle, *ends = np.exp(logarithms.clip(-_LARGEST_LOG, _LARGEST_LOG)).T
        ax.axhline(1, color="0.6", linewidth=0.8)
        ax.axhline(np.exp(np.clip(fitted, -_LARGEST_LOG, _LARGEST_LOG)), c="k", ls="--")
        ax.plot(x := np.arange(len(curve)), middle, color=_BLUE)
        ax.fill_between(x, *ends, color=_BLUE, alpha=0.2, lw=0)
        ax.set_xticks(x[::5], [numbers.short(time, 2) for time in curve.index[::5]])
        ax.set(yscale="log", ylabel=what, xlim=(0, x[-1]))
        ax.spines[["top", "right"]].set_visible(False)
        scales.ratio_ticks(ax.yaxis)
        label = label if _drawable(label) else f"row {k} of the test"
        label += f" (adjusted p: {numbers.p_value(curve['p_adjusted'].iloc[0])})"
        ax.set_title(label, parse_math=False, loc="left", fontsize="medium")
    ax.set_xlabel(f"{_time_label(result)}, spaced by the number of events", parse_math=False)


def png(draw: Callable[[Figure], None], dpi: int) -> bytes:
    """Return a PNG of what `draw` draws. The user's settings are neither used nor changed."""
    with mpl.rc_context():
        mpl.rcdefaults()
        draw(figure := Figure(dpi=dpi))
        figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
    return buffer.getvalue()


def _axes(figure: Figure, width: float, height: float, title: str) -> Axes:
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(_title(title), parse_math=False)
    return ax


def _title(title: str) -> str:
    """Shorten a title, or leave it out if the font lacks its letters. It may be a file's name."""
    return _shorten(title, 38) if _drawable(title) else ""


def _time_label(result: Debiased) -> str:
    """Name the time axis after the user's column. An array has the name "y"."""
    name = result._data.outcome_name
    telling = name.lower() not in ("y", "time") and _drawable(name)
    return f"Time ({_shorten(name, _LABEL_WIDTH)})" if telling else "Time"


def _drawable(text: str) -> bool:
    """Tell whether the fonts in use have every character. The default font lacks Chinese."""
    paths = (findfont(FontProperties(family=[name])) for name in mpl.rcParams["font.family"])
    fonts = [get_font(path) for path in paths]
    return all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in text)


def _fold(name: str) -> str:
    """Break a long name into two lines: before a dummy's level, or at a word near the middle."""
    if len(name) <= _LABEL_WIDTH:
        return name
    if (cut := name.find("[")) <= 0:
        breaks = [i + 1 for i, letter in enumerate(name[:_LABEL_WIDTH]) if letter in " _.:"]
        cut = min(breaks, key=lambda i: abs(i - len(name) / 2), default=_LABEL_WIDTH)
    return "\n".join(_shorten(part.strip(), _LABEL_WIDTH) for part in (name[:cut], name[cut:]))


def _shorten(text: str, longest: int) -> str:
    """Shorten `text` by cutting out its middle, since the level of a dummy stands at its end."""
    half = longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"
