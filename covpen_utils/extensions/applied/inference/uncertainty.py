"""Each coefficient's own error, interval and p-value, on the scale of the fit."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotri
from scipy.special import ndtr, ndtri_exp, stdtr, stdtrit

from covpen_utils.errors import Array
from covpen_utils.extensions.applied.inference.calibration import Calibration

_STEPS = np.array([1, 2, 3, 5, 10, 30.0])
"""The distances from an estimate, in standard errors, at which the objective is evaluated."""
_FINE_STEPS = np.geomspace(0.01, _STEPS[-1], 80)
"""The same where it is too far from a parabola to interpolate, as for a level without events."""
_QUADRATIC = 0.003
"""Below this `sparseness` the objective is taken for a parabola, which only saves time."""
_MOST_OVER_WALD = 1.2
"""A z-score from the likelihood is at most this multiple of Wald's. Without the cap, a null dummy
on a few rows without events is rejected most of the time."""
_BLOCK = 250_000  # numbers in a working array


def _capped_z(loss: Array, steps: Array) -> Array:
    """Return the root of twice the loss, as in a profile likelihood, but not far above Wald's z."""
    return np.fmin(np.sqrt(2 * loss), _MOST_OVER_WALD * steps)


def _ratio_z(loss: Array) -> Array:
    """Return the z-score whose p-value is the likelihood ratio itself, exp(−loss).

    For a level without events that is the exact mid-p value, while Wald's z tends to zero.
    """
    return -ndtri_exp(-np.minimum(loss, 700) - np.log(2))


class Uncertainty:
    """The noise in a calibrated fit β̂.

    Attributes
    ----------
    noise : ndarray of shape (p, p)
        The model's covariance (v²/u²) H⁻¹, where H is the objective's Hessian with θ profiled out.
    corrected : ndarray of shape (p, p)
        The same with the clusters' design effects, and widened by the sandwich if `robust`.
    rotation : ndarray of shape (p,)
        The allowance for the bias of each coefficient. Over Gaussian designs the penalty does not
        rotate the fit, but on any one design it does a little, most where rows say least.
    null_se : ndarray of shape (p,)
        The errors from these last two: all but the uncertainty of the common scale.
    df : ndarray of shape (p,)
        The degrees of freedom of each coefficient's t test; infinite without clusters.
    """

    def __init__(self, calibration: Calibration, robust: bool) -> None:
        self.calibration = calibration
        self.fit = fit = calibration.fit
        self.robust = robust
        self.df = calibration.sandwich.df
        inverse = dpotri(fit.profile_factor, lower=1)[0]
        inverse += np.tril(inverse, -1).T
        self.noise = calibration.dispersion * inverse
        self.corrected = calibration.sandwich.covariance(self.noise, robust)
        # b·_along is the multiple of β̂ in b, projected in the metric H, where each row counts by
        # its information. In the metric XᵀX one far row would decide it.
        whitened = fit.beta @ fit.profile_factor
        self._along = fit.profile_factor @ whitened / (whitened @ whitened + 1e-300)
        moved = self.displacement(fit.beta)
        self.rotation = moved - fit.beta * (self._along @ moved)
        self.null_se = np.sqrt(self.corrected.diagonal() + self.rotation**2)

    def displacement(self, beta: Array) -> Array:
        """Return how far the penalty would move a fit at `beta`."""
        return self.noise @ self.fit.penalty_gradient(beta) / self.calibration.dispersion

    @property
    def se(self) -> Array:
        return np.sqrt(self.null_se**2 + self.scale_variance * self.fit.beta**2)

    @property
    def covariance(self) -> Array:
        """The covariance of the estimates, with the uncertainty of their common scale."""
        parts = np.array([self.rotation, self.scale_variance**0.5 * self.fit.beta])
        return self.corrected + parts.T @ parts

    @property
    def noise_in_scale(self) -> float:
        """The relative variance of the common scale that the coefficients' own noise causes."""
        return float(self._along @ self.corrected @ self._along)

    @cached_property
    def scale_variance(self) -> float:
        """The relative variance that all coefficients share, beyond their own noise."""
        left_out = self.calibration.left_out
        if not left_out.reliability:
            return 0.0
        # K follows log Ŝ with a slope of about R: as the signal fades, it ceases to depend on it.
        shared = left_out.reliability**2 / self.calibration.signal_information - self.noise_in_scale
        # Past 100% the first-order formula means nothing; it gets there as Ŝ runs away.
        return float(np.clip(shared, 0, 1))

    def _shifts(self, columns: Array) -> Array:
        """Return how the rows' predictors move as each coefficient rises by one standard error.

        The other coefficients and θ follow it; a change of θ counts as the equivalent shift.
        """
        fit = self.fit
        moved = fit.design.X @ (self.noise[:, columns] / np.sqrt(self.noise[columns, columns]))
        absorbed = fit.coupling.scatter(fit.mean_rows(moved))
        return (moved - absorbed / np.maximum(fit.curvature, 1e-200)[:, None]).T

    def _losses(self, shifts: Array, steps: Array) -> Array:
        """Return the loss in the objective at `steps` along each of m `shifts`: (m, *steps.shape).

        It is the parabola's loss, plus what the likelihood loses beyond its own parabola.
        """
        fit = self.fit
        beyond = np.empty((len(shifts), *steps.shape))
        top = fit.model.log_density(fit.t, fit.xi, fit.theta).sum()
        slope = shifts @ fit.score
        bend = shifts**2 @ fit.curvature
        for index, step in np.ndenumerate(steps):
            with np.errstate(over="ignore"):
                moved = fit.model.log_density(fit.t, fit.xi + step * shifts, fit.theta).sum(axis=-1)
            beyond[:, *index] = top + step * slope - step**2 * bend / 2 - moved
        return np.maximum(steps**2 / 2 + beyond / self.calibration.dispersion, 1e-12 * steps**2)

    @cached_property
    def _profile(self) -> tuple[Array, list[list[tuple[Array, Array]]]]:
        """Return the `sparseness`, and for each side of each estimate some steps and z-scores."""
        n, p = self.fit.design.X.shape
        sparseness = np.empty(p)
        curves = [[(_STEPS, _STEPS)] * 2 for _ in range(p)]  # under a parabola, z is the step
        for columns in np.array_split(np.arange(p), min(p, 1 + n * p // _BLOCK)):
            shifts = self._shifts(columns)
            sparseness[columns] = (shifts**2) ** 2 @ self.fit.curvature
            sparseness[columns] /= self.calibration.dispersion
            rough = np.flatnonzero(sparseness[columns] > _QUADRATIC)
            if not len(rough):
                continue
            losses = self._losses(shifts[rough], np.array([-_STEPS, _STEPS]))
            for k, (below, above) in zip(rough, losses, strict=True):
                curves[columns[k]] = [self._curve(-shifts[k], below), self._curve(shifts[k], above)]
        return sparseness, curves

    def _curve(self, shift: Array, loss: Array) -> tuple[Array, Array]:
        """Return steps along one `shift`, and their z-scores, given the `loss` at `_STEPS`."""
        z = _capped_z(loss, _STEPS)
        if not (_ratio_z(loss) > z)[:2].any():
            return _STEPS, np.maximum.accumulate(z)
        loss = self._losses(shift[None], _FINE_STEPS)[0]
        z = np.fmax(_capped_z(loss, _FINE_STEPS), _ratio_z(loss))
        return _FINE_STEPS, np.maximum.accumulate(z)

    @property
    def sparseness(self) -> Array:
        """For each coefficient, about one over the number of events on which it rests."""
        return self._profile[0]

    def _evidence(self, j: int, side: int) -> tuple[Array, Array]:
        """Return distances below (0) or above (1) estimate `j`, and the z-score against each."""
        steps, z = self._profile[1][j][side]
        distance = np.concatenate([[0], steps, [1e12 * steps[-1]]]) * self.null_se[j]
        return distance, np.concatenate([[0], z, [1e12 * z[-1]]])

    def p_values(self) -> Array:
        """Test each coefficient against zero, which needs no knowledge of the common scale."""
        z = np.empty(len(self.fit.beta))
        for j, beta in enumerate(self.fit.beta):
            z[j] = np.interp(abs(beta), *self._evidence(j, side=int(beta < 0)))
        return 2 * stdtr(self.df, -z)

    def interval(self, z: float) -> Array:
        """Return the intervals' ends, of the shape (2, p), at the level of the normal quantile `z`.

        An interval excludes zero exactly when the p-value is significant at that level.
        """
        beta = self.fit.beta
        t = -stdtrit(self.df, ndtr(-z))
        margins = np.empty((2, len(beta)))  # below and above, if the common scale were known
        for side, j in np.ndindex(margins.shape):
            distances, scores = self._evidence(j, side)
            margins[side, j] = np.interp(t[j], scores, distances)
        from_scale = self.scale_variance * z**2
        below, above = np.sqrt(margins**2 + from_scale * beta**2)
        return beta * np.sqrt(1 + from_scale) + np.array([-below, above])
