"""Confidence intervals for a row's probability, survival and median time: see docs/survival.md."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, CovpenWarning, InputError, check_array, listing
from covpen_utils.extensions.applied.design.prepare import Data
from covpen_utils.extensions.applied.inference.band_errors import (
    NO_BAND,
    Band,
    Grid,
    SmoothBand,
    StepBand,
)
from covpen_utils.extensions.applied.inference.predictions import (
    NewRows,
    check_times,
    new_rows,
    warn_of_curves,
)
from covpen_utils.extensions.applied.inference.uncertainty import Uncertainty
from covpen_utils.extensions.cox.step_baseline import StepBaseline
from covpen_utils.models.hazards import ProportionalHazards

_COLUMNS = ["estimate", "lower", "upper"]
_LATER_TIMES = 300  # about one for each pixel of a plot
_PAIRS = 100_000  # of a row and a time, at which a band is evaluated in one call


def _survival_band(uncertainty: Uncertainty) -> type[SmoothBand]:
    """Choose the class of band that suits the model's baseline."""
    model = uncertainty.fit.model
    if not isinstance(model, ProportionalHazards):
        raise InputError("Only a proportional hazards model has a band for its survival curve.")
    return StepBand if isinstance(model, StepBaseline) else SmoothBand


def interval(
    data: Data, uncertainty: Uncertainty, level: float, X: Any, times: Any, strata: Any
) -> pd.DataFrame:
    """Return what `Debiased.predict_interval` does."""
    rows = new_rows(data, uncertainty.calibration, X, strata)
    row_numbers = np.arange(len(rows.stratum))
    if times is None:
        band = Band(data, uncertainty, level, rows)
        predict = partial(band.model.predict, theta=band.theta, time=None)
        estimate = predict(band.y)
        ends = np.sort([predict(end) for end in band.ends(row_numbers, band.y)], axis=0)
        return pd.DataFrame(np.c_[estimate, ends.T], rows.labels, _COLUMNS)

    curves = _survival_band(uncertainty)(data, uncertainty, level, rows)
    asked = check_array("times", np.atleast_1d(times), 1)
    checked = check_times(data, uncertainty.calibration, asked, rows.stratum)
    which = row_numbers.repeat(len(checked))
    times = np.tile(checked, len(row_numbers))
    table = curves.survival(which, times)
    row_labels = pd.Index(which) if rows.labels is None else rows.labels[which]
    time_labels = pd.Index(np.tile(asked, len(row_numbers)), name="time")
    return pd.DataFrame(table, row_labels, _COLUMNS).set_index(time_labels, append=True)


def baseline(
    data: Data, uncertainty: Uncertainty, level: float, to_the_end: bool = False
) -> pd.DataFrame:
    """Return the band at the covariates' means, for each stratum's number and event time.

    `to_the_end` adds times between each stratum's first event and the end of its follow-up.
    """
    strata = np.arange(len(data.offsets))
    mean_rows = NewRows(-data.offsets, strata, s2=np.zeros(len(strata)), hidden=0.0, labels=None)
    band = _survival_band(uncertainty)(data, uncertainty, level, mean_rows)
    warn_of_curves(data, 4)
    for text in skipped_strata(data, uncertainty):
        warnings.warn(text, CovpenWarning, 3)
    table = band.events()
    if to_the_end and np.isfinite(data.follow_up.end).all():
        table = _with_later_times(table, data.follow_up.end)
    table[_COLUMNS] = band.survival(table["stratum"].to_numpy(), table["time"].to_numpy())
    return table


def _with_later_times(events: pd.DataFrame, ends: Array) -> pd.DataFrame:
    """Add evenly spaced times up to each stratum's end. Weibull's curve falls between events."""
    parts = [events]
    for stratum, first in events.groupby("stratum")["time"].min().items():
        if ends[stratum] > first:
            times = np.linspace(first, ends[stratum], _LATER_TIMES + 1)[1:]
            parts.append(pd.DataFrame({"stratum": stratum, "time": times}))
    return pd.concat(parts).sort_values(["stratum", "time"], ignore_index=True)


def skipped_strata(data: Data, uncertainty: Uncertainty) -> Iterator[str]:
    """Name the strata in which Cox's baseline has no jump, so that `baseline` skips them."""
    model = uncertainty.fit.model
    if data.strata and isinstance(model, StepBaseline):
        skipped = np.delete(data.strata.labels, model.sets.strata)
        if len(skipped):
            yield f"The stratum {listing(skipped)} is left out of the baseline, {NO_BAND}"


def median(data: Data, uncertainty: Uncertainty, level: float, X: Any, strata: Any) -> pd.DataFrame:
    """Return the first times at which the estimate and the band's ends are a half or less."""
    band_class = _survival_band(uncertainty)
    warn_of_curves(data, 4)
    rows = new_rows(data, uncertainty.calibration, X, strata)
    band = band_class(data, uncertainty, level, rows)
    medians = np.empty((len(rows.stratum), len(_COLUMNS)))
    for stratum in np.unique(rows.stratum):
        own = np.flatnonzero(rows.stratum == stratum)
        grid = band.grid(stratum)
        for curve, stop in enumerate(_first_stops(band, own, grid).T):
            medians[own, curve] = _bisect(band, own, curve, grid, stop)
    return pd.DataFrame(medians, rows.labels, _COLUMNS)


def _first_stops(band: SmoothBand, rows: Array, grid: Grid) -> Array:
    """Return the first of the grid's stops at which each curve is a half or less: shape (r, 3).

    Bisection alone could miss it. An end of the band rises again where the error shrinks faster
    than the hazard grows, as it does after the first events, most of all with clusters.
    """
    times = grid.time(grid.stops[:-1])
    never = len(times)
    first = np.full((len(rows), len(_COLUMNS)), never)
    step = 1 + _PAIRS // len(rows)
    for start in range(0, len(times), step):
        waiting = np.flatnonzero((first == never).any(axis=1))
        if not len(waiting):
            break
        block = times[start : start + step]
        curves = band.survival(rows[waiting].repeat(len(block)), np.tile(block, len(waiting)))
        fallen = curves.reshape(len(waiting), len(block), -1) <= 0.5
        found = np.where(fallen.any(axis=1), start + fallen.argmax(axis=1), never)
        first[waiting] = np.minimum(first[waiting], found)
    return first


def _bisect(band: SmoothBand, rows: Array, curve: int, grid: Grid, stop: Array) -> Array:
    """Return the time at which each row's `curve` falls to a half, just before its `stop`."""
    too_early = np.append(-1, grid.stops)[stop]
    late_enough = grid.stops[stop]
    while (unsettled := np.flatnonzero(late_enough - too_early > 1)).size:
        middle = (too_early + late_enough)[unsettled] // 2
        fallen = band.survival(rows[unsettled], grid.time(middle))[:, curve] <= 0.5
        late_enough[unsettled[fallen]] = middle[fallen]
        too_early[unsettled[~fallen]] = middle[~fallen]
    return grid.time(late_enough)
