"""Simulation beside theory: summaries, and the check that they agree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

_INCONCLUSIVE = 0.1
"""A tolerance above this share of theory's value could hide a bias of the size we are after."""


def compare(
    runs: pd.DataFrame, theory: pd.DataFrame, quantities: Mapping[str, str]
) -> pd.DataFrame:
    """Summarise a `sweep` of some or all rows of `theory`, beside theory's values.

    Parameters
    ----------
    runs, theory : DataFrame
        The results of `sweep` and of `rs_table`. Or `theory` holds points made by hand, as they
        were given to `sweep`, with a column for each prediction.
    quantities : mapping
        For each column of `runs`, the column of `theory` that predicts it, as in ``{"V": "v"}``.

    Returns
    -------
    DataFrame
        A row for each quantity and point: ``mean``, the quartiles ``q1`` and ``q3``, the Monte
        Carlo ``error`` of the mean, the number of successful ``fits``, ``theory``, and the size
        ``n`` of the data sets, if they have one size. Rows that were not simulated have
        ``theory`` alone. If the points have no ``penalty`` or ``strength``, those follow from
        ``eta`` and ``tau``; with both penalties they are "both" and NaN.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> theory = cp.rs_table("logit", zeta=[0.1, 0.3], S=1, penalty="oracle", strength=0.5)
    >>> runs = cp.sweep("logit", theory, n=200, replicates=50, n_jobs=1)
    >>> cp.compare(runs, theory, {"K": "K"})[["zeta", "mean", "error", "theory"]].round(2)
       zeta  mean  error  theory
    0   0.1  0.89   0.02    0.91
    1   0.3  0.74   0.02    0.73
    """
    theory = pd.DataFrame(theory)
    labels = _labels(theory)
    tables = []
    for quantity, predicted in quantities.items():
        values = runs.groupby("point")[quantity]
        summary = {
            "quantity": quantity,
            "mean": values.mean(),
            "q1": values.quantile(0.25),
            "q3": values.quantile(0.75),
            "error": values.sem(),
            "fits": values.count(),
            "theory": theory[predicted],
        }
        tables.append(labels.assign(**summary))
    sizes = runs["n"].unique() if "n" in runs else []  # stored runs may have none
    return pd.concat(tables, ignore_index=True).assign(n=sizes[0] if len(sizes) == 1 else np.nan)


def _labels(points: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that name each point, and supply those that `points` lacks."""
    named = ["penalty", "strength", "S", "zeta"]
    if {"penalty", "strength"} <= set(points):
        return points.assign(S=points.get("S", 1.0))[named]
    given = points.reindex(columns=["eta", "tau"]).astype(float).fillna(0.0)
    oracle = given["eta"] > 0
    empirical = given["tau"] > 0
    both = oracle & empirical
    labels = given.assign(
        penalty=np.select([both, oracle, empirical], ["both", "oracle", "empirical"], "none"),
        strength=given.sum(axis="columns").mask(both),
        S=1.0,
    )
    return labels.assign(**points.filter(named))[[*named, "eta", "tau"]]


def monte_carlo_margin(error: Any, replicates: Any) -> Any:
    """Return four times a mean's standard `error`, widened by a t quantile on `replicates`."""
    return error * stdtrit(np.maximum(replicates - 1, 1), ndtr(4))


def tolerance(
    table: pd.DataFrame, *, n: int, allowance: float = 1.5, strict: bool = False
) -> pd.Series:
    """Return how far each mean in a `compare` table may lie from theory, at the sample size `n`.

    That is the `monte_carlo_margin` plus a finite-size allowance: for V, the fraction
    allowance · (1/p + 1/m) of theory's value; for other quantities allowance · (1/n + 1/m) of
    that value or of 1, whichever is larger. Here m is n for the oracle penalty, and n − p for
    the empirical one, which degenerates as p nears n.

    That is lax where K is small or p is near n. The `strict` allowance, which suits ``K_exact``,
    is the fraction allowance · 2/n of theory's value everywhere.
    """
    p = np.round(table["zeta"] * n)
    m = (n - p).where((table["penalty"] != "oracle") & (p < n), n)
    size = table["theory"].abs()
    is_noise = table["quantity"].str.startswith("V")
    finite_size = np.where(is_noise, (1 / p + 1 / m) * size, (1 / n + 1 / m) * size.clip(lower=1))
    if strict:
        finite_size = 2 / n * size
    return monte_carlo_margin(table["error"], table["fits"]) + allowance * finite_size


def check_agreement(
    table: pd.DataFrame, *, n: int, allowance: float = 1.5, strict: bool = False
) -> str:
    """Assert that each mean in a `compare` table is within its `tolerance`; return a summary.

    The arguments are those of `tolerance`. Points without a theory value or with fewer than two
    fits are counted, not judged. The summary says how large an error the check would miss, as a
    share of theory's value, and calls a point inconclusive where that is above 10%.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> theory = cp.rs_table("logit", zeta=[0.1, 0.3], S=1, penalty="oracle", strength=0.5)
    >>> runs = cp.sweep("logit", theory, n=200, replicates=50, n_jobs=1)
    >>> summary = cp.check_agreement(cp.compare(runs, theory, {"K_exact": "K"}), n=200)
    >>> print(summary.split(". ")[0])
    Simulation agrees with theory at all 2 points
    """
    table = table[table["fits"].notna()]
    judged = table[table["theory"].notna() & (table["fits"] > 1)]
    if judged.empty:
        raise AssertionError("No point has both a theory value and two successful fits.")
    allowed = tolerance(judged, n=n, allowance=allowance, strict=strict)
    used = (judged["mean"] - judged["theory"]).abs() / allowed
    if used.max() > 1:
        worst = judged.loc[used.idxmax()]
        raise AssertionError(
            f"Theory misses {(used > 1).sum()} of {len(judged)} points. The worst is "
            f"{worst['quantity']} at zeta = {worst['zeta']:g} ({worst['penalty']} penalty): "
            f"simulation {worst['mean']:.3f}, theory {worst['theory']:.3f}."
        )
    size = judged["theory"].abs()
    share = allowed / size.where(size > 1e-6, 1)  # where theory gives zero, the error is absolute
    return _summary(share, unjudged=len(table) - len(judged))


def _summary(shares: pd.Series, unjudged: int) -> str:
    """Word a check that passed, from its tolerances as `shares` of theory's values."""
    total = len(shares)
    inconclusive = int((shares > _INCONCLUSIVE).sum())
    everywhere = f"all {total} points" if total > 1 else "the one point"
    if not inconclusive:
        verdict = f"Simulation agrees with theory at {everywhere}."
    elif inconclusive == total:
        verdict = f"The comparison with theory is inconclusive at {everywhere}."
    else:
        verdict = (
            f"Simulation agrees with theory at {total - inconclusive} of {total} points, "
            f"and is inconclusive at {inconclusive}."
        )
    if unjudged:
        verdict += f" {unjudged} more could not be judged."
    least = _per_cent(shares.min())
    most = _per_cent(shares.max())
    missed = most if least == most else f"{least}–{most}"
    return f"{verdict} This check would miss errors below {missed}%."


def _per_cent(share: float) -> str:
    """Give two significant digits."""
    return np.format_float_positional(100 * share, precision=2, fractional=False, trim="-")
