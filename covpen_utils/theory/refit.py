"""A model fitted to endlessly many rows with a few covariates, by Newton's method."""

import math
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.models import Model
from covpen_utils.theory.quadrature import Nodes

_MOST_STEPS = 200
_MOST_HALVINGS = 40
_FLAT = 1e-15
"""A curvature below this share of the largest is none, as when θ repeats a constant column."""


class ExpectedLikelihood(NamedTuple):
    """E log p(T | offset + coefficients · columns, θ), over the rows of `nodes`.

    `columns` has the shape (k, *rows), where k may be 0. A `point` holds the k coefficients, and
    then θ.
    """

    model: Model
    nodes: Nodes
    columns: Array
    offset: Array | float = 0.0

    def value(self, point: Array) -> float:
        """Return the expected log likelihood, or −∞ where there is none."""
        y, theta = self._predictors_and_theta(point)
        with np.errstate(all="ignore"):
            value = np.sum(self.nodes.weight * self.model.log_density(self.nodes.t, y, theta))
        return float(value) if np.isfinite(value) else -math.inf

    def climb(self, point: Array, enough: float) -> tuple[Array, Array | None]:
        """Go uphill until a maximum is near, and Newton's next step would gain less than `enough`.

        Returns the last point, and that next step; or None for the step, if no maximum was found.
        """
        for _ in range(_MOST_STEPS):
            gradient, hessian = self._derivatives(point)
            if not np.isfinite(hessian).all():
                break
            curvatures, axes = np.linalg.eigh(hessian)
            curved = np.abs(curvatures) > _FLAT * np.abs(curvatures).max()
            curvatures = curvatures[curved]
            axes = axes[:, curved]
            step = axes @ (gradient @ axes / np.abs(curvatures))  # uphill, even where it is convex
            if (curvatures > 0).all() and gradient @ step / 2 < enough:
                return point, step
            level = self.value(point)
            trials = (point + step / 2**halvings for halvings in range(_MOST_HALVINGS))
            better = next((trial for trial in trials if self.value(trial) >= level), None)
            if better is None:
                break
            point = better
        return point, None

    def _predictors_and_theta(self, point: Array) -> tuple[Array, Array]:
        k = len(self.columns)
        return self.offset + np.tensordot(point[:k], self.columns, 1), point[k:]

    def _derivatives(self, point: Array) -> tuple[Array, Array]:
        """Return the gradient, and minus the Hessian."""
        _, t, weight, _ = self.nodes
        y, theta = self._predictors_and_theta(point)
        columns = self.columns.reshape(len(self.columns), weight.size)
        score, curvature = self.model.derivatives(t, y, theta)
        gradient = columns @ (weight * score).ravel()
        hessian = (columns * (weight * curvature).ravel()) @ columns.T
        if not len(theta):
            return gradient, hessian
        in_theta = self.model.coupling(t, y, theta, weight)
        cross = (in_theta.cross * weight.ravel()) @ columns.T
        whole = np.block([[hessian, cross.T], [cross, in_theta.curvature]])
        return np.append(gradient, in_theta.score), whole
