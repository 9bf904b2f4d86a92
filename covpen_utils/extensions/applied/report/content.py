"""The sentences and tables that the terminal, the notebooks and the HTML page all show."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from covpen_utils.errors import listing
from covpen_utils.extensions.applied import numbers
from covpen_utils.extensions.applied.inference.bands import skipped_strata
from covpen_utils.extensions.applied.inference.joint import JointTest
from covpen_utils.extensions.applied.inference.predictions import curve_cautions
from covpen_utils.extensions.applied.inference.proportional_hazards import REMEDIES
from covpen_utils.models.hazards import ProportionalHazards

if TYPE_CHECKING:
    from covpen_utils.extensions.applied.result import Debiased

_LONGEST_LEVEL = 10  # a longer reference level is shown as "ref.", and named in the account
VERSUS_REFERENCE = "vs ref."
WHY_NOT_WALD = (
    "coef/se does not give the p-value: se includes the uncertainty of the scale that all "
    "coefficients share, while p needs no scale and follows the shape of the likelihood."
)
_ROBUST = (
    "The errors are robust: they widen where the model fits badly, so intervals and p-values can "
    "exceed those of other software. For the classical ones, pass --errors model (in Python, "
    "errors='model')."
)
_ROBUST_FOR_CLUSTERS = "The errors are robust, and allow for the clusters."
_PENALTIES = {
    "empirical": "the spread of the fitted predictor among the rows",
    "oracle": "the spread of the predictor under the known covariance",
}
NO_EFFECTS = "No coefficient can change alone, so none has a ratio of its own."


def facts(result: Debiased) -> list[str]:
    """Return sentences on what was modelled, and how."""
    n, p = len(result.index), len(result.coef)
    zeta = p / len(result._data.index)  # spans that were joined count once
    lines = [
        result.description,
        f"{n} rows and {p} covariate{'s' * (p > 1)} (p/n = {numbers.short(zeta, 2)}). "
        f"Coefficients are log {result.model.ratio_name}s.",
        f"Signal strength S = {result.S:.2f}: the standard deviation of {_predictor(result)} "
        "among the rows.",
        f"The fit, with the {result.penalty} penalty {result.strength:.3g}, was divided by "
        f"K = {result.K:.2f}. That penalty is on {_PENALTIES[result.penalty]}, so it shrinks the "
        "coefficients by about one factor.",
    ]
    if result.formula:
        lines.insert(1, f"Formula: {result.formula}")
    if isinstance(baseline := result.baseline_at_means, dict) and baseline:
        values = (f"{name} {numbers.number(value, 4)}" for name, value in baseline.items())
        lines.append(f"At the means of the covariates: {', '.join(values)}.")
    if result._uncertainty.robust:
        lines.append(_ROBUST_FOR_CLUSTERS if result.clusters else _ROBUST)
    lines += [f"The reference level of {k!r} is {v!r}." for k, v in result.reference.items()]
    return [*lines, *_knots(result)]


def _predictor(result: Debiased) -> str:
    """Name the true linear predictor, on the scale of S."""
    known: dict[tuple[str, float], str] = {
        ("odds ratio", 2): "half the true log odds",
        ("hazard ratio", 1): "the true log hazard",
    }
    model = result.model
    return known.get((model.ratio_name, model.coefficient_scale), "the true linear predictor")


def _knots(result: Debiased) -> Iterator[str]:
    """Yield a sentence for each spline of the formula."""
    formula = result._data.terms.formula
    for factor in formula.factors.values() if formula else ():
        if knots := "; ".join(numbers.short(knot, 5) for knot in factor.knots):
            text = f"The knots of {factor.name} are {knots}."
            if factor.name.startswith(("cr(", "cc(")) and "constraints" not in factor.name:
                text += " Its coefficient [k] compares the k-th knot with the first."
            yield text


def joint_tests(result: Debiased, tests: Sequence[JointTest] = ()) -> list[str]:
    """Return a sentence for each of `tests`, and for each term that no single ratio describes.

    A main effect is tested along with the terms made from it. Alone, it depends on their coding.
    """
    main_effects = result._data.terms.main_effects
    factors = result.factor_tests().drop(main_effects, errors="ignore").to_dict("index")
    own = [JointTest((name,), **row) for name, row in factors.items()]
    found = {test.names: test for test in [*result._shared_column_tests, *own, *tests]}
    return [*map(repr, found.values()), *_single_terms(result, main_effects)]


def _single_terms(result: Debiased, main_effects: list[str]) -> Iterator[str]:
    """Yield the test of each term with one coefficient and no ratio, such as a square."""
    terms = result._data.terms
    single = {terms.names[j]: group for group, (j, *more) in terms.groups.items() if not more}
    names = [name for name in terms.inseparable if name in single]
    if names := [name for name in names if single[name] not in main_effects]:
        for name, row in result.summary().loc[names].iterrows():
            yield (
                f"Test of {name!r}, beside the other terms: coef {numbers.number(row['coef'])}, "
                f"se {numbers.number(row['se'])}, p {_equals(numbers.p_value(row['p_value']))}."
            )


def _equals(p_value: str) -> str:
    return p_value.replace("<", "< ") if "<" in p_value else f"= {p_value}"


def proportional_hazards(table: pd.DataFrame) -> dict[str, list[str]]:
    """Format the `table` of `test_proportional_hazards` by term, in order of p-value."""
    table = table.sort_values("p_value", kind="stable")
    return {
        term: [f"{statistic:.2f}", str(df), *map(numbers.p_value, p_values)]
        for term, statistic, df, *p_values in table.itertuples()
    }


def has_hazards(result: Debiased) -> bool:
    """Tell whether the model has proportional hazards to test."""
    return isinstance(result._fitted, ProportionalHazards)


def failing_terms(result: Debiased, level: float) -> list[str]:
    """Return the terms that fail the test of proportional hazards, the worst first."""
    if not has_hazards(result):
        return []
    table = result.test_proportional_hazards().sort_values("p_value", kind="stable")
    return list(table.index[table["p_adjusted"] < 1 - level])


def failing_coefficients(result: Debiased, level: float) -> list[str]:
    """Return the names of all the coefficients of the `failing_terms`."""
    terms = result._data.terms
    return [terms.names[j] for term in failing_terms(result, level) for j in terms.groups[term]]


def hazards_verdict(result: Debiased, level: float) -> str:
    """Say which terms fail the test of proportional hazards."""
    alpha = 1 - level
    if failing := failing_terms(result, level):
        return (
            f"The test of proportional hazards fails for {listing(failing, 10)} (adjusted p below "
            f"{alpha:.3g})."
        )
    return (
        f"No term fails the test of proportional hazards at {alpha:.3g}, after the adjustment. "
        "With few events, the test can miss a real change."
    )


def hazards_paragraph(result: Debiased, level: float) -> str:
    """Return the verdict, and the remedies if a term fails; nothing for a model without times."""
    if not has_hazards(result):
        return ""
    verdict = hazards_verdict(result, level)
    advised = any(REMEDIES in warning for warning in result.warnings)
    return f"{verdict} {REMEDIES}" if failing_terms(result, level) and not advised else verdict


def account(result: Debiased) -> str:
    """Return the facts, the tests of factors, the notes and the warnings, a line each."""
    warnings = [f"Warning: {warning}" for warning in result.warnings]
    return "\n".join([*facts(result), *joint_tests(result), *result.notes, *warnings])


def effects(result: Debiased, level: float) -> pd.DataFrame:
    """Return the summary, with each covariate's `round_change` and the log ratio for that change.

    It adds ``change``, in words, and ``effect``, ``effect_lower`` and ``effect_upper``. It
    leaves out the coefficients that cannot change alone.
    """
    table = result.summary(level)
    steps = result.round_change
    changes = {name: f"+{numbers.short(step)}" for name, step in steps.items()}
    changes.update(_two_values(result))
    changes.update((name, _versus(level)) for name, level in result.compared_with.items())
    table["change"] = pd.Series(changes)
    scaled = table[["coef", "lower", "upper"]].mul(steps, axis=0)
    table[["effect", "effect_lower", "effect_upper"]] = scaled.to_numpy()
    return table.drop(result._data.terms.inseparable)


def _two_values(result: Debiased) -> Iterator[tuple[str, str]]:
    """Yield the change for each term that has two values, such as "1 vs 0", unless it is long."""
    data = result._data
    for j in np.flatnonzero(numbers.two_valued(data.centred)):
        column = data.centred[:, j] + data.means[j]
        low, high = np.round([np.nanmin(column), np.nanmax(column)], 9) + 0  # no -0 or 1e-17
        text = f"{high:.10g} vs {low:.10g}"
        if low < high and len(text) <= len("vs ") + _LONGEST_LEVEL:
            yield data.terms.names[j], text


def _versus(level: str) -> str:
    return f"vs {level}" if len(level) <= _LONGEST_LEVEL else VERSUS_REFERENCE


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """Format a table of `effects` as strings."""
    lower, upper = (table[f"effect_{end}"].map(numbers.ratio) for end in ("lower", "upper"))
    intervals = [f"{low} to {high}" for low, high in zip(lower, upper, strict=True)]
    columns = {
        "change": table["change"],
        "ratio": table["effect"].map(numbers.ratio),
        "interval": intervals,
        "p": table["p_value"].map(numbers.p_value),
        "adjusted": table["p_adjusted"].map(numbers.p_value),
        "coef": table["coef"].map(numbers.number),
        "se": table["se"].map(numbers.number),
    }
    return pd.DataFrame(columns)


def headings(result: Debiased, level: float) -> dict[str, str]:
    """Return the heading of each column of `cells`."""
    return {
        "change": "change",
        "ratio": result.model.ratio_name,
        "interval": f"{100 * level:g}% interval",
        "p": "p",
        "adjusted": "adj. p",
        "coef": "coef",
        "se": "se",
    }


def curve_notes(result: Debiased) -> str:
    """Say where the baseline curve is not the share of people without an event, or is missing."""
    skipped = skipped_strata(result._data, result._uncertainty)
    return " ".join([*curve_cautions(result._data), *skipped])


def legend(result: Debiased) -> str:
    """Explain the columns of the table of coefficients."""
    name = result.model.ratio_name
    return (
        f"The {name} and its interval are for the change shown, with the other covariates held "
        f"fixed. coef is the log {name} for one unit, and se its standard error."
    )


def without_ratios(result: Debiased) -> str:
    """Name the terms that `effects` leaves out, and say how to read them; or return nothing."""
    terms = result._data.terms
    inseparable = set(terms.inseparable)
    if not (groups := list(dict.fromkeys(t.column for t in terms if t.name in inseparable))):
        return ""
    return (
        f"No {result.model.ratio_name} is shown for {listing(groups, 12)}: the coefficients of a "
        "spline, or of terms that share a column, cannot change one at a time. Their tests follow. "
        "For the size of such an effect, compare the predictions for rows of your choice, with "
        "predict_interval in Python. summary() and the CSV have every coefficient."
    )
