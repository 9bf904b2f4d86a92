"""The ends of a confidence band, for each form of the baseline: see docs/survival.md.

They are Wald intervals for the linear predictor plus the baseline. The error of that sum has two
parts. One is zᵀ(β̂ − β), where z is the row less the weighted mean row at which the baseline is
estimated. The other is the error that the baseline would have if β were known.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from covpen_utils.errors import Array, InputError
from covpen_utils.extensions.applied.design.prepare import Data
from covpen_utils.extensions.applied.inference.influence import sum_by
from covpen_utils.extensions.applied.inference.predictions import NewRows, common_baseline
from covpen_utils.extensions.applied.inference.sandwich import effective_number
from covpen_utils.extensions.applied.inference.uncertainty import Uncertainty
from covpen_utils.extensions.cox.jump_sums import JumpSums, log_hazard_gradient, sum_jumps
from covpen_utils.extensions.cox.outcome import EVENT, LOG_TIME, TIME

NO_BAND = "since all its rows at risk have their event at one time. Merge it with another."
_BLOCK = 500_000  # numbers in a working array
_STEP = 1e-5  # of the numerical derivative in θ
_SCAN_STEP = 0.02
"""The search for a median looks at a band each time that log Λ has grown by this much. So it sees
each of the first 50 events, and any large jump, after which an end of the band can turn back."""


class Grid(NamedTuple):
    """The candidates for a median in one stratum, numbered in the order of time."""

    time: Callable[[Array], Array]
    """Gives the times of the candidates with these numbers."""
    stops: Array
    """Rising numbers, between which the band is taken to be monotone. The last is for infinity."""


class Band:
    """The intervals of r new `rows`, in a model with p coefficients and d parameters in θ.

    A *point* is a time or, in this class for models without times, a predictor.

    Attributes
    ----------
    y, hidden, stratum : ndarray of shape (r,)
        Each row's corrected predictor, the variance that its gaps add, and its stratum.
    X : ndarray of shape (r, 2p)
        Each centred row v, and beside it Vv, where V is the covariance of the coefficients. With
        that, zᵀVz takes p products at each point and not p².
    means : ndarray of shape (d, 2p)
        The same for −∂θ̂/∂β, the mean rows at which θ is estimated.
    variances, widening : ndarray of shape (p,)
        The diagonal of V, and the factors on it that allow for few clusters.
    """

    def __init__(self, data: Data, uncertainty: Uncertainty, level: float, rows: NewRows) -> None:
        self.data = data
        self.calibration = uncertainty.calibration
        self.fit = uncertainty.fit
        self.model: Any = self.fit.model
        self.theta = common_baseline(data, self.calibration)
        self.quantile = (1 + level) / 2
        self.stratum = rows.stratum
        K = self.calibration.K
        self.y = rows.centred @ self.fit.beta / K
        self.hidden = np.broadcast_to(rows.hidden / K**2, self.y.shape)

        covariance = uncertainty.covariance / K**2
        fitted = data.design.X if data.drift is None else data.design.X + data.drift
        means = self.fit.mean_rows(fitted)
        self.X = np.hstack([rows.centred, rows.centred @ covariance])
        self.means = np.hstack([means, means @ covariance])
        self.variances = covariance.diagonal()
        self.widening = self._t_over_normal(uncertainty.df)
        self._clustering = cache(self._measure_clustering)

    def ends(self, which: Array, points: Array) -> Array:
        """Return the ends for the predictor, plus any log Λ, at m rows and points: shape (2, m)."""
        ends = np.empty((2, len(which)))
        for stratum, own in pd.Series(which).groupby(self.stratum[which]).indices.items():
            for block in np.array_split(own, 1 + len(own) * self.X.shape[1] // _BLOCK):
                ends[:, block] = self._ends_in(stratum, which[block], points[block])
        return ends

    def _ends_in(self, stratum: int, which: Array, points: Array) -> Array:
        log_hazard, means, baseline_variance = self._baseline(stratum, points)
        z, covariance_times_z = np.hsplit(self.X[which] - means, 2)
        variance = np.einsum("ij,ij->i", z, covariance_times_z)
        if self.data.cluster is not None:
            shares = z**2 * self.variances + 1e-300
            variance *= shares @ self.widening / shares.sum(axis=1)
            knots, design_effect, covariance = self._clustering(stratum)
            at_knots = np.outer(baseline_variance, design_effect - 1) + 2 * z @ covariance
            position = self._position(stratum, points)
            weights = np.array([np.interp(position, knots, unit) for unit in np.eye(len(knots))])
            variance += np.sum(weights.T * at_knots, axis=1)
        se = np.sqrt(baseline_variance + np.maximum(variance, 0) + self.hidden[which])
        return self.y[which] + log_hazard + np.outer([-1, 1], se * ndtri(self.quantile))

    def _baseline(self, stratum: int, points: Array) -> tuple[Array, Array, Array]:
        """Return any log Λ, the mean row, and the variance for independent rows and a known β."""
        gradient = self._gradient(stratum, points)
        variance = np.sum(gradient * self.fit.coupling.solve(gradient), axis=0)
        return self._log_hazard(points), gradient.T @ self.means, variance

    def _log_hazard(self, points: Array) -> Array:
        return np.zeros(len(points))

    def _curve(self, theta: Array, points: Array) -> Array:
        """Return the quantity through which θ acts at the `points`."""
        return self.model.predict(points, theta, None)

    def _gradient(self, stratum: int, points: Array) -> Array:
        """Return the shift of the predictor that equals a unit step in each θ: shape (d, m)."""
        unit = np.eye(len(self.theta))
        with np.errstate(all="ignore"):
            above = [self._curve(self.theta + step, points) for step in _STEP * unit]
            below = [self._curve(self.theta - step, points) for step in _STEP * unit]
            change = np.subtract(above, below)
            relative = change / change[0]  # θ[0] is the intercept
        return np.where(np.isfinite(relative), relative, unit[:, :1])

    def _knots(self, stratum: int) -> Array:
        """Return the points at which the effect of the clusters is measured."""
        return np.zeros(1)

    def _position(self, stratum: int, points: Array) -> Array:
        """Return the scale on which to interpolate between knots, whatever the clock."""
        return self._log_hazard(points)

    def _measure_clustering(self, stratum: int) -> tuple[Array, Array, Array]:
        """Return each knot's `_position`, the baseline's design effect, its covariance with β̂."""
        assert self.data.cluster is not None
        knots = self._knots(stratum)
        by_row = self.fit.scores_along(self.fit.coupling.solve(self._gradient(stratum, knots)))
        by_cluster = sum_by(self.data.cluster, by_row)
        squares = sum_by(self.data.cluster, by_row**2)
        df = np.maximum(effective_number(squares) - 1, 1)
        design_effect = np.sum(by_cluster**2, axis=0) / (squares.sum(axis=0) + 1e-300)
        design_effect *= (1 + 1 / df) * self._t_over_normal(df)
        sandwich = self.calibration.sandwich
        covariance = sandwich.clusters.half.T @ by_cluster - sandwich.rows.half.T @ by_row
        position = self._position(stratum, knots)
        return position, np.maximum(design_effect, 1), covariance / self.calibration.K

    def _t_over_normal(self, df: Array) -> Array:
        """Return the factor on a variance that turns the normal quantile into that of t."""
        return (stdtrit(df, self.quantile) / ndtri(self.quantile)) ** 2


class SmoothBand(Band):
    """The band of a survival curve whose baseline has a few parameters, as Weibull's has."""

    def survival(self, which: Array, times: Array) -> Array:
        """Return the estimate and its ends, shape (m, 3), for m pairs of a row and a time."""
        log_hazard = self.model.log_cumulative_hazard(self.theta, times, self.stratum[which])
        with np.errstate(over="ignore"):
            curves = np.exp(-np.exp([self.y[which] + log_hazard, *self.ends(which, times)]))
        return np.c_[curves[0], curves.min(axis=0), curves.max(axis=0)]

    def events(self) -> pd.DataFrame:
        """Return the distinct pairs of a stratum's number and an event time, in order."""
        table = pd.DataFrame({"stratum": self.data.stratum, "time": self._observed_times()})
        table = table[self.fit.t[EVENT] > 0].drop_duplicates()
        return table.sort_values(["stratum", "time"], ignore_index=True)

    def grid(self, stratum: int) -> Grid:
        """Return times that are evenly spaced in their logarithm, far beyond those observed."""
        events = self._event_times(stratum)
        size = 2**40
        width = 100  # in log time

        def time(k: Array) -> Array:
            return np.where(k < size, events[-1] * np.exp(width * (k / size - 0.5)), np.inf)

        landmarks = np.r_[events[self._spaced(stratum, events)], self._knots(stratum)]
        shares = np.r_[np.linspace(0, 1, width + 1), np.log(landmarks / events[-1]) / width + 0.5]
        return Grid(time, np.unique(size * shares.clip(0, 1)).astype(np.int64))

    def _event_times(self, stratum: int) -> Array:
        own = (self.data.stratum == stratum) & (self.fit.t[EVENT] > 0)
        return np.unique(self._observed_times()[own])

    def _spaced(self, stratum: int, times: Array) -> Array:
        """Return the positions of the `times` at which log Λ passes a multiple of `_SCAN_STEP`."""
        strata = np.full(len(times), stratum)
        log_hazard = self.model.log_cumulative_hazard(self.theta, times, strata)
        return np.unique(np.floor(log_hazard / _SCAN_STEP), return_index=True)[1]

    def _observed_times(self) -> Array:
        return np.exp(self.fit.t[LOG_TIME])

    def _log_hazard(self, points: Array) -> Array:
        return self._curve(self.theta, points)

    def _curve(self, theta: Array, points: Array) -> Array:
        return self.model.log_cumulative_hazard(theta, points)

    def _knots(self, stratum: int) -> Array:
        times = self.events().groupby("stratum")["time"].get_group(stratum)
        return np.unique(np.quantile(times, [0.1, 0.3, 0.5, 0.7, 0.9], method="nearest"))


class StepBand(SmoothBand):
    """The same for Cox's baseline. It has a parameter for each jump, so sums replace matrices."""

    def __init__(self, data: Data, uncertainty: Uncertainty, level: float, rows: NewRows) -> None:
        super().__init__(data, uncertainty, level, rows)
        self._sums = cache(self._sum_jumps)

    def survival(self, which: Array, times: Array) -> Array:
        curves = super().survival(which, times)
        start = self.data.follow_up.start[self.stratum[which]]
        nobody_at_risk_yet = (times <= start) & (curves[:, 0] == 1)
        curves[nobody_at_risk_yet] = 1
        return curves

    def events(self) -> pd.DataFrame:
        events = super().events()
        return events[events["stratum"].isin(self.model.sets.strata)].reset_index(drop=True)

    def grid(self, stratum: int) -> Grid:
        """Return the stratum's event times."""
        events = self._event_times(stratum)
        stops = np.union1d(self._spaced(stratum, events), [len(events) - 1, len(events)])
        return Grid(np.append(events, np.inf).take, stops)

    def _observed_times(self) -> Array:
        return self.fit.t[TIME]

    def _sum_jumps(self, stratum: int) -> JumpSums:
        if stratum not in self.model.sets.strata:
            assert self.data.strata
            label = self.data.strata.labels[stratum]
            raise InputError(f"The stratum {label!r} has no band, {NO_BAND}")
        theta_variance = self.fit.coupling.solve(np.ones(len(self.theta)))
        return sum_jumps(self.model.sets, stratum, self.theta, self.means, theta_variance)

    def _baseline(self, stratum: int, points: Array) -> tuple[Array, Array, Array]:
        sums = self._sums(stratum)
        jump = sums.position(points)
        return sums.log_hazard[jump], sums.means[jump], sums.variance[jump]

    def _gradient(self, stratum: int, points: Array) -> Array:
        points = np.maximum(points, self._sums(stratum).times[0])
        return log_hazard_gradient(self.model.sets, stratum, self.theta, points)

    def _position(self, stratum: int, points: Array) -> Array:
        return self._sums(stratum).position(points)
