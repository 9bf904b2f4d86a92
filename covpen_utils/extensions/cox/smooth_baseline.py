"""A baseline hazard of any smooth shape: Cox's model in the limit of many rows."""

from typing import NamedTuple, NoReturn

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.extensions.cox.outcome import EVENT, LOG_TIME
from covpen_utils.models.base import built_in
from covpen_utils.models.hazards import ProportionalHazards
from covpen_utils.models.nuisance_hessian import NuisanceHessian

LANDMARKS = {f"Lambda({time:g})": time for time in (0.25, 0.5, 1.0)}
"""The times at which a baseline curve is reported as named numbers."""


_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_PANEL_WIDTH = 0.2  # the widest panel, in z, of the quadrature that integrates the hazard
_TAIL = 25.0  # the integral starts this far below the first knot
_OVERFLOW = 2000.0  # this far above the last knot, Λ is infinite in floating point


@built_in
class SmoothBaseline(ProportionalHazards):
    """A Weibull hazard, times a smooth factor whose logarithm is a spline in log time.

    With z = a + b log T, the hazard is dΛ/dz = exp(z + θ·B(z)). The basis B holds 1, z and, for
    each knot, a ramp with a rounded corner (a softplus). So θ = 0 is the Weibull model, and the
    likelihood is concave in θ.

    Parameters
    ----------
    knots : ndarray of shape (k,)
        The knots, as increasing log times. θ has the length k + 2.
    line : ndarray of shape (2,)
        The intercept a and the slope b of the Weibull's log cumulative hazard.
    """

    roughness = 50.0
    prediction_notes = (
        "The log loss is that of the smooth curve to which the fitted baseline tends. The steps of "
        "one fit give a new time no density, unless they are smoothed.",
    )

    def __init__(self, knots: Array, line: Array) -> None:
        self.line = line
        self.knots = line[0] + line[1] * knots
        self.softness = 0.7 * np.gradient(self.knots)
        self._last: tuple[Array, _Quadrature | None] = np.empty(0), None

    @property
    def theta(self) -> Array:
        return np.zeros(2 + len(self.knots))

    def _basis(self, z: Array) -> Array:
        ramps = self.softness * np.logaddexp(0, (z[..., None] - self.knots) / self.softness)
        return np.concatenate([np.ones((*z.shape, 1)), z[..., None], ramps], axis=-1)

    def _quadrature(self, log_time: Array) -> "_Quadrature":
        """Return the quadrature that integrates the hazard up to each of these log times."""
        last, grid = self._last
        if grid is None or not np.array_equal(log_time, last):  # reuse it for the same times
            start = self.knots[0] - _TAIL
            z = np.clip(self.line[0] + self.line[1] * log_time, start, self.knots[-1] + _OVERFLOW)
            ends = np.union1d(z, np.arange(start - _PANEL_WIDTH, z.max(), _PANEL_WIDTH))
            half = np.diff(ends)[:, None] / 2
            nodes = ends[1:, None] + half * (_POINTS - 1)
            grid = _Quadrature(
                panel=ends[1:].searchsorted(z),
                log_weibull=nodes + np.log(half * _WEIGHTS),
                basis=self._basis(nodes),
                basis_at_end=self._basis(ends[1:]),
            )
            self._last = log_time, grid
        return grid

    def log_exposure(self, t: Array, theta: Array) -> Array:
        grid = self._quadrature(t[LOG_TIME])
        return np.log(grid.hazard(theta).sum(axis=1).cumsum())[grid.panel]

    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        grid = self._quadrature(t[LOG_TIME])
        log_rate = (grid.basis_at_end @ (theta + np.eye(len(theta))[1]))[grid.panel]
        of_event = t[EVENT] * (y + log_rate + np.log(self.line[1]))
        return of_event - np.exp(y + self.log_exposure(t, theta))

    def _cross(self, t: Array, y: Array, theta: Array) -> Array:
        """Return −∂² log p/∂θ∂y = eʸ∫B dΛ, with θ's axis last."""
        grid = self._quadrature(t[LOG_TIME])
        integral = np.einsum("pk,pkd->pd", grid.hazard(theta), grid.basis).cumsum(axis=0)
        return np.exp(y)[..., None] * integral[grid.panel]

    def nuisance_score(self, t: Array, y: Array, theta: Array) -> Array:
        grid = self._quadrature(t[LOG_TIME])
        of_event = t[EVENT][..., None] * grid.basis_at_end[grid.panel]
        return np.moveaxis(of_event - self._cross(t, y, theta), -1, 0)

    def coupling(
        self, t: Array, y: Array, theta: Array, weight: Array | None = None
    ) -> NuisanceHessian:
        grid = self._quadrature(t[LOG_TIME])
        d = len(theta)
        if weight is None:
            weight = np.ones(len(y))
        risk = np.exp(y) * weight
        panel = np.broadcast_to(grid.panel, risk.shape).ravel()
        events = np.bincount(panel, (weight * t[EVENT]).ravel())
        at_risk = np.bincount(panel, risk.ravel())[::-1].cumsum()[::-1]
        expected = (at_risk[:, None] * grid.hazard(theta)).ravel()
        basis = grid.basis.reshape(-1, d)
        cross = np.broadcast_to(self._cross(t, y, theta), (*risk.shape, d)).reshape(-1, d)
        return NuisanceHessian(
            score=events @ grid.basis_at_end - expected @ basis,
            cross=cross.T,
            curvature=basis.T * expected @ basis,
        )

    def damping(self, step: Array) -> float:
        """Limit the change in log hazard at the knots: Newton's method overshoots in the tails."""
        return 1.5 / max(1.5, np.abs(self._basis(self.knots) @ step).max())

    def nuisance(self, theta: Array) -> dict[str, float]:
        with np.errstate(over="ignore"):
            values = np.exp(self.log_cumulative_hazard(theta, np.array([*LANDMARKS.values()])))
        return dict(zip(LANDMARKS, values.tolist(), strict=True))

    def sample(self, y: Array, rng: np.random.Generator) -> NoReturn:
        raise NotImplementedError("A SmoothBaseline can be fitted, but cannot generate data.")

    def outcome_grid(self, reach: float, step: float) -> NoReturn:
        raise NotImplementedError("A SmoothBaseline can be fitted, but cannot generate data.")


def bending_baseline(t: Array, line: Array) -> SmoothBaseline | None:
    """Return a baseline that may bend away from a Weibull's `line`; None if the times are few."""
    knots = np.quantile(t[LOG_TIME][t[EVENT] > 0], [0.15, 0.5, 0.85])
    return SmoothBaseline(knots, line) if np.diff(knots).all() else None


class _Quadrature(NamedTuple):
    """Gauss–Legendre panels in z, placed so that every outcome's time is the end of a panel.

    Attributes
    ----------
    panel : ndarray of int
        For each outcome, the panel that ends at its time.
    log_weibull : ndarray of shape (panels, 3)
        The logarithm of each node's contribution to Λ at θ = 0.
    basis : ndarray of shape (panels, 3, len(θ))
        The basis B at the nodes.
    basis_at_end : ndarray of shape (panels, len(θ))
        The basis at the end of each panel.
    """

    panel: Array
    log_weibull: Array
    basis: Array
    basis_at_end: Array

    def hazard(self, theta: Array) -> Array:
        """Return each node's contribution to Λ."""
        return np.exp(self.log_weibull + self.basis @ theta)
