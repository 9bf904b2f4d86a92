"""A baseline hazard of any smooth shape: Cox's model in the limit of many rows."""

from typing import NoReturn

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.models.coupling import Coupling
from covpen_utils.models.hazards import ProportionalHazards

LANDMARKS = {f"Lambda({time:g})": time for time in (0.25, 0.5, 1.0)}
"""The times at which a baseline curve is reported as named numbers."""


class SmoothBaseline(ProportionalHazards):
    """log Λ as a line in log T that may change its slope, softly, at each of the `knots`.

    The likelihood is concave in θ, which holds the `line`'s two terms and the changes of slope.
    """

    def __init__(self, knots: Array, line: Array) -> None:
        self.knots, self.softness, self.line = knots, 0.7 * np.gradient(knots), line
        self._last: tuple[Array, Array, Array] = (np.empty(0),) * 3

    @property
    def theta(self) -> Array:
        return np.append(self.line, np.zeros(len(self.knots)))

    def _basis(self, log_time: Array) -> tuple[Array, Array]:
        """Return the terms of log Λ and their slopes, on a last axis."""
        if not np.array_equal(log_time, self._last[0]):  # each step asks several times
            distinct, position = np.unique(log_time, return_inverse=True)
            s, ones = distinct[:, None], np.ones((len(distinct), 1))
            bent = np.logaddexp(0, (s - self.knots) / self.softness)
            terms = np.hstack([ones, s, bent * self.softness])
            slopes = np.hstack([0 * ones, ones, -np.expm1(-bent)])
            self._last = log_time, terms[position], slopes[position]
        return self._last[1:]

    def log_exposure(self, t: Array, theta: Array) -> Array:
        return self._basis(t[0])[0] @ theta

    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        log_hazard, slope = y + self.log_exposure(t, theta), self._basis(t[0])[1] @ theta
        return t[1] * (log_hazard + np.log(np.where(t[1], slope, 1))) - np.exp(log_hazard)

    def nuisance_derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array, Array]:
        score, hazard = self.derivatives(t, y, theta)
        terms, rates = (
            np.moveaxis(np.broadcast_to(part, (*score.shape, len(theta))), -1, 0)
            for part in self._terms_and_rates(t, theta)
        )
        cross = hazard * terms
        return score * terms + rates, cross, cross * terms[:, None] + rates * rates[:, None]

    def _terms_and_rates(self, t: Array, theta: Array) -> tuple[Array, Array]:
        terms, slopes = self._basis(t[0])
        return terms, slopes * (t[1] / (slopes @ theta))[..., None]

    def coupling(self, t: Array, y: Array, theta: Array, weight: Array | None = None) -> Coupling:
        if y.ndim > 1 or weight is None:
            return super().coupling(t, y, theta, weight)
        # The same without an array of every node's curvature, which would take most of a solve.
        (score, hazard), (terms, rates) = (
            self.derivatives(t, y, theta),
            self._terms_and_rates(t, theta),
        )
        cross, weighted = terms.T * hazard, rates.T * weight
        total = (weight * score) @ terms + weighted.sum(axis=1)
        return Coupling(total, cross, (cross * weight) @ terms + weighted @ rates)

    def nuisance(self, theta: Array) -> dict[str, float]:
        values = np.exp(self.log_cumulative_hazard(theta, np.array([*LANDMARKS.values()])))
        return dict(zip(LANDMARKS, values.tolist(), strict=True))

    def sample(self, y: Array, rng: np.random.Generator) -> NoReturn:
        raise NotImplementedError("This form is only ever fitted.")

    def outcome_grid(self, reach: float, step: float) -> NoReturn:
        raise NotImplementedError("This form is only ever fitted.")
