"""Finding covariates that were computed from a row's own survival time.

Such a column is a monotone function of the time, perhaps multiplied by another column: "late" for
time > 365, drug × late, or drug × log(time). It invents an effect that changes with time.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, flag, listing
from covpen_utils.extensions.applied.design.outcomes import Response
from covpen_utils.extensions.applied.design.spans import events_at_risk

_FEWEST_ROWS = 12
"""So many rows must follow the order of the times. By chance, 12 do so once in 200 million."""
_IN_ORDER = 0.999
"""The least correlation with the sorted values. It is not 1, since a product that was saved with
four decimals is no longer exactly in order."""


def made_from_the_time(basis: Array, names: list[str], response: Response) -> Iterator[str]:
    """Warn of the columns of `basis`, of shape (n, len(names)), that look made from the time."""
    # Ties are shuffled, so that the order of the table cannot pass for that of the times.
    shuffle = np.random.default_rng(0).random(len(basis))
    order = np.lexsort([shuffle, np.asarray(response.y)])
    suspects = []
    for j, name in enumerate(names):
        for multiplier in _multipliers(basis, j, order):
            with np.errstate(all="ignore"):
                factor = (basis[:, j] / multiplier).astype(np.float32)  # 3x / x may not be 3
            if _is_monotone(factor[order]) and _differs_in_risk_sets(factor, response):
                suspects.append(name)
                break
    if suspects:
        yield (
            f"{listing(suspects)} follows the row's own time, alone or divided by another column. "
            "A term that is made from the outcome invents an effect that changes with time, and "
            "distorts the other ratios and the test of hazards. To let an effect change, split "
            f"each row at the same times, name the starts with {flag('entry')} in a Cox model, "
            "and compute the term from the start of each span."
        )


def _multipliers(basis: Array, j: int, order: Array) -> Iterator[Array]:
    """Yield what a function of time may have been multiplied by, to give column `j`.

    Comparing all pairs of columns in full would be slow, so a few rows rule out most of them.
    """
    column = basis[:, j]
    places = np.flatnonzero(np.abs(column[order]) > 0)
    if len(places) < _FEWEST_ROWS:
        return
    sample = order[places[np.linspace(0, len(places) - 1, 2 * _FEWEST_ROWS).astype(int)]]
    others = np.c_[np.ones(len(sample)), basis[sample]]
    with np.errstate(all="ignore"):
        ratio = (column[sample, None] / others).astype(np.float32)
        lowest, highest = np.fmin.accumulate(ratio), np.fmax.accumulate(ratio)
        rounding = (1 - _IN_ORDER) * np.minimum(np.abs(ratio), highest[-1] - lowest[-1])
        rises = (ratio > lowest + rounding).any(axis=0)
        falls = (ratio < highest - rounding).any(axis=0)
    # A function that is the same on all these rows must be zero before them, or after them.
    is_step = max(places[0], len(order) - 1 - places[-1]) >= _FEWEST_ROWS
    possible = others.all(axis=0) & ((rises != falls) | (is_step & ~rises))
    if possible[0]:
        yield np.ones(len(column))
        yield column != 0  # as when the drug of drug × log(time) is itself left out
    for k in np.flatnonzero(possible[1:]):
        # A product has at least as many values as its factor: drug is not made from drug × log(t).
        if k != j and len(set(basis[sample, k])) <= len(set(column[sample])):
            yield basis[:, k]


def _is_monotone(factor: Array) -> bool:
    """Tell whether values in the order of time rise, or fall. NaN stands for a row to skip."""
    if np.isinf(factor).any():  # the multiplier is zero where the column is not
        return False
    factor = factor[~np.isnan(factor)]
    rising = np.sort(factor)
    if len(factor) < _FEWEST_ROWS or rising[_FEWEST_ROWS - 1] >= rising[-_FEWEST_ROWS]:
        return False
    # Clipped, so that a few extreme rows cannot decide it.
    lines = np.clip([factor, rising, rising[::-1]], rising[_FEWEST_ROWS - 1], rising[-_FEWEST_ROWS])
    return bool(np.corrcoef(lines)[0, 1:].max() > _IN_ORDER)


def _differs_in_risk_sets(factor: Array, response: Response) -> bool:
    """Tell whether a function of time betrays when a span ends.

    In rows that were split properly, it has one value for all who are at risk at an event.
    """
    if response.entry is None:
        return True
    entry, time, event, stratum = response.spans()
    event = event & ~np.isnan(factor)
    if not event.any():
        return False
    first, stop = events_at_risk(entry, time, event, stratum)
    at_event = pd.Series(factor[event]).groupby(stop[event] - 1).mean()
    at_first_event = at_event.reindex(first).to_numpy()
    differs = (first < stop) & (np.abs(factor - at_first_event) > 1e-3 * np.nanstd(factor))
    # A value that follows the starts of the spans, as the current age does, was known in advance.
    ranks = pd.DataFrame({"factor": factor, "entry": entry, "time": time}).dropna().rank()
    agreement = ranks.corr()["factor"].abs()
    return differs.sum() >= _FEWEST_ROWS and not agreement["entry"] >= agreement["time"]
