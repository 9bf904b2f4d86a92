"""What every proportional hazards model shares, whatever the form of its baseline."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.special import expit, wrightomega

from covpen_utils.errors import Array, InputError, check_array
from covpen_utils.models.base import Model
from covpen_utils.models.censoring import censored_grid
from covpen_utils.models.kaplan_meier import kaplan_meier

LOG_TIME, EVENT = 0, 1
"""The first two rows of a survival model's encoded outcomes."""
_BEND = 1.5
"""The spacing of a grid changes by a factor of e over this many steps of 1."""


class ProportionalHazards(Model):
    """A model whose log likelihood is δy − Λeʸ, plus terms without y (compare equation 42).

    Λ is the cumulative baseline hazard, the paper's H. The first two rows of `t` are log T and δ,
    which is 1 for an event and 0 for a censored time.
    """

    has_intercept = True
    outcome_kind = "time"
    ratio_name = "hazard ratio"

    @abstractmethod
    def log_exposure(self, t: Array, theta: Array) -> Array:
        """Return log Λ over each row's time at risk, with the shape (n,)."""

    def derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array]:
        hazard = np.exp(y + self.log_exposure(t, theta))
        return t[EVENT] - hazard, hazard

    def prox(self, t: Array, x: Array, u2: float | Array, theta: Array) -> Array:
        """Return the proximal map in closed form, by Lambert's W(eᶻ), which is Wright's ω(z)."""
        top = x + u2 * t[EVENT]
        return top - wrightomega(top + np.log(u2) + self.log_exposure(t, theta))

    def log_cumulative_hazard(self, theta: Array, times: Array, strata: Array | int = 0) -> Array:
        with np.errstate(divide="ignore"):
            return self.log_exposure(np.log(times)[None], theta)

    def predict(self, y: Array, theta: Array, time: float | None, strata: Array | int = 0) -> Array:
        if time is None:
            raise InputError("A survival model predicts at given times: pass times=[...].")
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(y + self.log_cumulative_hazard(theta, np.array([time]), strata)))

    def observed(self, t: Array, time: float | None) -> float:
        """Return the Kaplan–Meier estimate of survival past `time`."""
        return kaplan_meier(np.exp(t[LOG_TIME]), t[EVENT], time)

    def horizon(self, t: Array) -> float:
        return float(np.median(np.exp(t[LOG_TIME])))

    def unbounded(self, t: Array) -> Array:
        return t[EVENT] - 1


def survival_grid(
    centre: float, scale: float, rate: float, reach: float, step: float
) -> tuple[Array, Array]:
    """Return the `outcome_grid` of log T = centre + scale · (log E − y), for a unit exponential E.

    The times are censored at exponential times of this `rate`, whose logarithms have the scale 1.
    """
    # The density of log E is negligible above 3.5. Its left tail is long and smooth.
    knee = -3 - 0.7 * reach
    top = 3.5 + reach
    if not rate:
        nodes, widths = _thinning_nodes(knee, top, step)
        return censored_grid(scale * nodes + centre, scale * widths, rate)

    # From here on, log times count from the events' knee.
    origin = centre + scale * knee
    censoring = -np.log(rate) - origin
    last = min(scale * (top - knee), censoring + 3.6)  # nobody outlives the censoring by more
    fine = min(scale, 1.0)
    first = min(0.0, censoring + fine * knee - 3 * (1 - fine)) + _BEND * np.log(fine)
    nodes, widths = _thinning_nodes(first, max(last, last / fine) + 3, step, max(scale, 1.0))
    # Events of a small scale need close nodes, but only from their knee on: squeeze those.
    ramp = np.log(fine) - nodes / _BEND
    nodes = fine * nodes - (1 - fine) * _BEND * np.logaddexp(0, ramp)
    widths = widths * (fine + (1 - fine) * expit(ramp))
    needed = nodes < last
    return censored_grid(origin + nodes[needed], widths[needed], rate)


def _thinning_nodes(knee: float, top: float, step: float, tail: float = 1.0) -> tuple[Array, Array]:
    """Return nodes and widths: even up to `top`, and ever sparser for 21 · `tail` below `knee`."""
    even = np.arange(knee - 4.6 - _BEND * np.log(tail), top, step)
    extra = np.exp((knee - even) / _BEND)
    return even - extra, step * (1 + extra / _BEND)


def baseline_hazard(model: Model, theta: Array, count: int, times: Any, stratum: Any = 0) -> Array:
    """Return the cumulative hazard at y = 0 and these `times`, in one of `count` strata."""
    if np.asarray(stratum).dtype.kind not in "iu" or not np.isin(stratum, range(count)).all():
        raise InputError(f"There is no stratum {stratum!r}: the numbers run from 0 to {count - 1}.")
    flat = check_array("times", np.ravel(times), 1)
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.exp(model.log_cumulative_hazard(theta, flat, stratum))
    return np.where(np.isnan(values), 0, values).reshape(np.shape(times))[()]  # none before time 0


def no_baseline(times: Any, stratum: int = 0) -> Array:
    raise InputError("This result has no baseline hazard.")
