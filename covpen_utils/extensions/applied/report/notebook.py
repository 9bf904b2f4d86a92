"""The parts of the report, one at a time, for display in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
from IPython.display import HTML
from matplotlib.figure import Figure

from covpen_utils.extensions.applied.inference.joint import JointTest
from covpen_utils.extensions.applied.report import content, figures, terminal
from covpen_utils.extensions.applied.report.page import paragraphs, parts

if TYPE_CHECKING:
    from covpen_utils.extensions.applied.result import Debiased


class _WithText(HTML):
    """HTML with a plain form, which a PDF or a console shows in its place."""

    def __init__(self, html: str, text: str, title: str = "") -> None:
        super().__init__(html)
        self._text = f"{title}\n\n{text}" if title else text

    def __repr__(self) -> str:
        return self._text


def account(result: Debiased, title: str = "") -> HTML:
    """Show the warnings, what was modelled and what was left out."""
    warnings = [f"Warning: {warning}" for warning in result.warnings]
    text = terminal.wrap([*warnings, *content.facts(result), *result.notes])
    return _WithText(parts(result, ["account"], title=title), text, title)


def coefficient_table(
    result: Debiased, level: float = 0.95, title: str = "", tests: Sequence[JointTest] = ()
) -> HTML:
    """Show the coefficients in order of p-value, then the factors' joint tests and `tests`."""
    html = parts(result, ["coefficients"], level, title, tests)
    return _WithText(html, terminal.coefficients(result, level, tests), title)


def assumptions(result: Debiased) -> HTML:
    """Show the assumptions of the method, as they apply to this fit."""
    html = parts(result, ["assumptions"])
    return _WithText(html, terminal.wrap(paragraphs(html), indent=""))


def forest_plot(result: Debiased, level: float = 0.95, most: int = 20, title: str = "") -> Figure:
    """Draw the ratios of the `most` covariates of smallest p-value, each for its `round_change`."""
    figures.draw_forest(figure := plt.figure(), result, level, most, title)
    return figure


def baseline_plot(result: Debiased, title: str = "", level: float = 0.95) -> Figure:
    """Draw the corrected survival curve at the covariates' means, with its confidence band."""
    figures.draw_baseline(figure := plt.figure(), result, title, level)
    return figure


def proportional_hazards_plot(
    result: Debiased, level: float = 0.95, most: int = 3, title: str = ""
) -> Figure:
    """Draw `coef_over_time` as hazard ratios. The dashed line is the fitted, constant one."""
    figures.draw_proportional_hazards(figure := plt.figure(), result, level, most, title)
    return figure


def calibration_plot(result: Debiased, groups: int = 5, title: str = "") -> Figure:
    """Draw the observed outcomes against the leave-one-out predictions, in `groups` of rows."""
    figures.draw_calibration(figure := plt.figure(), result, groups, title)
    return figure
