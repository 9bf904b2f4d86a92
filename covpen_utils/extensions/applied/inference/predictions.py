"""Predictions that allow for the noise in the coefficients, for new and for fitted rows."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from covpen_utils.errors import Array, CovpenWarning, InputError, check_array, check_number, listing
from covpen_utils.extensions.applied.design.new_rows import new_basis
from covpen_utils.extensions.applied.design.prepare import Data
from covpen_utils.extensions.applied.design.times import snap_times
from covpen_utils.extensions.applied.inference.calibration import Calibration
from covpen_utils.models import Model

_NODES = np.linspace(-7, 7, 141)
_NORMAL = np.array([_NODES, softmax(-(_NODES**2) / 2)])
_MANY_ALIKE = 0.01
"""A smaller share of equal rows cannot move a fifth's observed rate by more than about 0.01."""


def common_baseline(data: Data, calibration: Calibration, share: float = 1.0) -> Array:
    """Return θ for rows that have one centre in each stratum, and not one in each period.

    A predictor that keeps only a `share` of its distance from the centre needs that much less.
    """
    if data.drift is None:
        return calibration.theta
    fit = calibration.fit
    at_each_jump = fit.mean_rows(data.drift @ fit.beta)
    return calibration.theta - share * at_each_jump / calibration.K


def _average(
    model: Model, theta: Array, prior: tuple[Array, Array], stratum: Array, time: float | None
) -> Array:
    """Average the model's prediction over the `prior` of each row's true predictor."""
    centre, spread = prior
    options = {"strata": stratum} if stratum.any() else {}
    total = np.zeros(len(centre))
    for z, weight in np.array_split(_NORMAL, 1 + min(len(centre) // 10_000, 140), axis=1):
        y = centre + spread * z[:, None]
        total += weight @ model.predict(y, theta, time, **options)
    return total


class NewRows(NamedTuple):
    """r new rows, coded as the fitted ones were. `centred` is (r, p), and the others (r,)."""

    centred: Array
    """The covariates less their stratum's means, with any gaps filled."""
    stratum: Array
    s2: Array
    """How far each row lies from the fitted ones: see `Leverage`."""
    hidden: Array | float
    """The variance of each fitted predictor that the row's gaps leave unknown."""
    labels: pd.Index | None


def new_rows(data: Data, calibration: Calibration, X: Any, strata: Any) -> NewRows:
    """Check and code a user's new rows, and warn of any that lie far from the fitted ones."""
    terms = data.terms
    imputation = data.imputation
    basis = new_basis(terms, X, gaps=imputation is not None)
    stratum = np.zeros(len(basis), int)
    if data.strata:
        stratum = data.strata.of_new_rows(X, strata, len(basis))
    elif strata is not None:
        raise InputError("This fit has no strata.")
    matrix = imputation.fill(terms, basis, stratum) if imputation else terms.multiply(basis)
    hidden = imputation.hidden(terms, basis, stratum, calibration.fit.beta) if imputation else 0.0
    centred = matrix - data.means - data.offsets[stratum]
    s2 = calibration.leverage.row_scale(centred)
    if (far := s2 > 25 * calibration.leverage.s2.max()).any():
        text = (
            f"{far.sum()} of the new rows lie over five times as far from the centre as any fitted "
            "row, so their predictions mean little. Check their values and units."
        )
        warnings.warn(text, CovpenWarning, stacklevel=4)
    index = X.index if isinstance(X, pd.DataFrame | pd.Series) and len(X) == len(basis) else None
    return NewRows(centred, stratum, s2, hidden, index)


def curve_cautions(data: Data) -> Iterator[str]:
    """Yield each reason why a survival curve is not the share of people without an event."""
    if data.recurrent:
        yield (
            "With recurrent events the curve is exp(−the mean number of events so far). That is "
            "below the share with no event yet, if some people are prone to events, and its median "
            "is too early. For the time to the first event, keep each person's rows up to that "
            "event, and fit again."
        )
    if data.competing:
        yield (
            f"The status {listing(data.competing)} counts as censored. If it is a competing event, "
            "1 − survival overstates the risk: it is the risk if that event could not happen. For "
            "the share who have the event, use a cumulative incidence (Aalen–Johansen)."
        )


def warn_of_curves(data: Data, stacklevel: int) -> None:
    for text in curve_cautions(data):
        warnings.warn(text, CovpenWarning, stacklevel)


def check_times(data: Data, calibration: Calibration, times: Array, stratum: Array) -> Array:
    """Check the times at which to predict for rows in these strata, and undo their rounding."""
    model = calibration.fit.model
    warn_of_curves(data, 5)
    times = snap_times(times, data.follow_up.times)
    ends = np.maximum(model.follow_up(stratum), data.follow_up.end[stratum])
    end = ends.min(initial=np.inf)
    if times.max() > end:
        text = f"Follow-up ends at {end:g}. Past it the curve stays flat, so it is too high."
        warnings.warn(text, CovpenWarning, stacklevel=4)
    return np.array([check_number("A time", t, signed=model.takes_time_zero) for t in times])


def predict(
    data: Data, calibration: Calibration, X: Any, times: Any, strata: Any
) -> pd.Series | pd.DataFrame:
    """Return what `Debiased.predict` does."""
    centred, stratum, s2, hidden, index = new_rows(data, calibration, X, strata)
    prior = calibration.left_out.prior(calibration.K, centred @ calibration.fit.beta, s2, hidden)
    theta = common_baseline(data, calibration, calibration.left_out.reliability)
    average = partial(_average, calibration.fit.model, theta, prior, stratum)
    if times is None:
        return pd.Series(average(None), index, name="prediction")
    times = check_array("times", np.atleast_1d(times), 1)  # these label the columns, unrounded
    checked = check_times(data, calibration, times, stratum)
    curves = [average(time) for time in checked]
    return pd.DataFrame(np.transpose(curves), index, pd.Index(times, name="time"))


def compare(calibration: Calibration, time: float | None, groups: int) -> pd.DataFrame:
    """Return what `Debiased.calibration` does."""
    left_out = calibration.left_out
    model = calibration.fit.model
    prior = left_out.prior(
        calibration.K, left_out.predictor, calibration.leverage.s2, left_out.hidden
    )
    predicted = _average(model, calibration.theta, prior, model.strata(left_out.t), time)
    # Among rows with equal covariates, the left-out predictor falls with the row's own outcome.
    # A cut through many such rows would part their outcomes, so they are put in a random order.
    keys = pd.DataFrame({"predictor": left_out.predictor, "predicted": predicted})
    fitted = calibration.fit.xi[calibration.leverage.informative]
    alike = keys.groupby([model.strata(left_out.t), fitted.round(10)])
    many = alike["predictor"].transform("size") > max(_MANY_ALIKE * len(keys), 2)
    keys[many] = alike.transform("mean")[many]
    order = np.lexsort([np.random.default_rng(0).random(len(keys)), *keys.round(12).to_numpy().T])
    cluster = calibration.sandwich.cluster
    rng = np.random.default_rng(0)
    table = []
    for rows in np.array_split(order, min(groups, len(order))):
        units = rows if cluster is None else cluster[calibration.leverage.informative][rows]
        observed = model.observed(left_out.t[..., rows], time)
        resampled = [model.observed(left_out.t[..., i], time) for i in _resamples(rows, units, rng)]
        bounds = np.quantile(resampled, [0.025, 0.975])
        table.append([len(rows), predicted[rows].mean(), observed, *bounds])
    return pd.DataFrame(table, columns=["rows", "predicted", "observed", "lower", "upper"])


def _resamples(rows: Array, units: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield bootstrap samples of the `rows`, in which those of one unit stay together."""
    unit, distinct = pd.factorize(units)
    for _ in range(200):
        drawn = rng.integers(len(distinct), size=len(distinct))
        counts = np.bincount(drawn, minlength=len(distinct))
        yield np.repeat(rows, counts[unit])
