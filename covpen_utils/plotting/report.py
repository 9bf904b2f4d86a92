"""The parts of the report on a user's table. The user's text stays text in each of them."""

from html import escape

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython.display import HTML
from matplotlib.figure import Figure

from covpen_utils.inference.result import Debiased
from covpen_utils.plotting.figures import COLORS, WIDTH

_LONGEST_LABEL = 38


def _html(title: str, body: str) -> HTML:
    heading = f"<h3>{escape(title)}</h3>" if title else ""
    return HTML(f'<div class="tex2jax_ignore mathjax_ignore">{heading}{body}</div>')


def account(result: Debiased, title: str = "") -> HTML:
    """Show what was modelled, what was left out, and the warnings."""
    items = [
        f"<li><strong>{escape(line)}</strong></li>"
        if line.startswith("Warning: ")
        else f"<li>{escape(line)}</li>"
        for line in repr(result).splitlines()
    ]
    return _html(title, f"<ul>{''.join(items)}</ul>")


def coefficient_table(result: Debiased, level: float = 0.95, title: str = "") -> HTML:
    """Show every coefficient, the smallest p-value first."""
    table = result.summary(level).sort_values("p_value", kind="stable").reset_index()
    ratio = result.model.ratio_name
    table.columns = [
        *["covariate", f"log {ratio}", "s.e.", "lower", "upper"],
        *["p", "adjusted p", ratio, "lower", "upper"],
    ]
    digits = [str, *["{:.3g}".format] * 6, *["{:.4g}".format] * 3]  # a ratio is often near 1
    text = table.to_html(index=False, border=0, formatters=digits)
    return _html(title, f'<div class="scroll" style="max-height:24em;overflow:auto">{text}</div>')


def forest_plot(result: Debiased, level: float = 0.95, most: int = 20, title: str = "") -> Figure:
    """Draw the `most` coefficients of smallest p-value, each for its `typical_change`."""
    table = result.summary(level).nsmallest(most, "p_value")
    effects = table[["coef", "lower", "upper"]].mul(result.typical_change[table.index], axis=0)
    figure, ax = plt.subplots(figsize=(WIDTH, 1.6 + 0.22 * len(table)), layout="constrained")
    position, found = np.arange(len(table)), (table["p_adjusted"] < 1 - level).to_numpy()
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(position, effects["lower"], effects["upper"], color=COLORS[0])
    for rows, fill, sign in ((found, COLORS[0], "<"), (~found, "white", "≥")):
        label = f"adjusted p {sign} {1 - level:.3g}"
        ax.plot(effects["coef"][rows], position[rows], "o", c=COLORS[0], mfc=fill, label=label)
    ax.set_yticks(position, pd.Series(table.index).map(_shorten), parse_math=False)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xlabel(
        f"Log {result.model.ratio_name} with its {100 * level:g}% interval,\n"
        "for one standard deviation or between two values"
    )
    ax.set_title(_shorten(title), parse_math=False)
    figure.legend(loc="outside lower right", ncols=2)
    return figure


def calibration_plot(result: Debiased, groups: int = 5, title: str = "") -> Figure:
    """Draw outcomes against the predictions that each row gets from all the others."""
    table, time = result.calibration(groups), result.horizon
    figure, ax = plt.subplots(figsize=(4.2, 3.9), layout="constrained")
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=COLORS[0])
    ax.plot(table["predicted"], table["observed"], "o", color=COLORS[0])
    what = "outcome" if time is None else f"survival at time {time:.3g}"
    top = max(1, table[["predicted", "upper"]].max(axis=None))
    limits = -0.03 * top, 1.03 * top
    ax.set(xlabel=f"Predicted {what}", ylabel=f"Observed {what}", xlim=limits, ylim=limits)
    ax.set_title(_shorten(title), parse_math=False)
    return figure


def _shorten(text: str) -> str:
    """Cut from the middle, since a dummy's level stands at the end."""
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"
