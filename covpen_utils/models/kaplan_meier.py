"""Kaplan and Meier's estimates for real data: of survival, and of the censoring to redraw."""

from typing import Any

import numpy as np

from covpen_utils.errors import Array


def _hazards(time: Array, ends: Array, entry: Array | None) -> tuple[Array, Array]:
    """Return the distinct times of the rows in the mask `ends`, and the hazard at each."""
    times, counts = np.unique(time[ends], return_counts=True)
    entered = len(time) if entry is None else np.sort(entry).searchsorted(times)
    return times, counts / (entered - np.sort(time).searchsorted(times))


def kaplan_meier(time: Array, event: Array, at: Any, entry: Array | None = None) -> float:
    """Return the Kaplan–Meier estimate of the probability of surviving past the time `at`."""
    # SciPy has this too, but without entry, and its import would double the cost of a report.
    times, hazards = _hazards(time, event > 0, entry)
    return float(np.prod(1 - hazards[times <= at]))


def draw_censoring(
    time: Array, event: Array, rng: np.random.Generator, entry: Array | None = None
) -> Array:
    """Return a censoring time for each row: its own, or for an event a draw from the later ones.

    This is the conditional bootstrap of Davison and Hinkley (1997). A row may get infinity.
    """
    times, hazards = _hazards(time, event == 0, entry)
    total = np.append(0, np.cumsum(-np.log1p(-np.minimum(hazards, 1 - 1e-12))))
    reached = total[times.searchsorted(time)] + rng.standard_exponential(len(time))
    drawn = np.append(times, np.inf)[total[1:].searchsorted(reached)]
    return np.where(event > 0, drawn, time)
