"""The penalised fit, with the scores and the Hessian from which errors and tests are made."""

from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from covpen_utils.errors import Array, ConvergenceError
from covpen_utils.fitting.design import Design, cholesky
from covpen_utils.fitting.optimiser import maximise
from covpen_utils.models import Model
from covpen_utils.models.base import Profiled
from covpen_utils.models.nuisance_hessian import NuisanceHessian

_OUTLYING_SD = 3.0
_OUTLYING_LOG_RATIO = 4.0
"""A predictor is outlying past so many standard deviations, and past this log ratio. With no limit,
one count of 400 biases its coefficient by two errors; a lower one downweights ordinary rows."""
_SETTLED = 0.1
"""Refit until new weights would change the penalty by less than this share. It saves time: with
a lognormal covariate on 2000 × 300, iterating to the end takes 2.5 times as long."""


class PenalisedFit:
    """One fit, with the oracle penalty if `design` has a covariance and else the empirical one.

    With `weights` for the rows, the empirical penalty is the weighted sum of the squared
    predictors about their weighted mean.

    Attributes
    ----------
    beta, theta : ndarray of shape (p,) and (d,)
        The estimates.
    xi : ndarray of shape (n,)
        The fitted predictors ξ = Xβ̂.
    ridge : ndarray of shape (n,)
        Each row's curvature from the empirical penalty: its weight times τ′p/n.
    score, curvature : ndarray of shape (n,)
        Each row's ∂ log p/∂y and −∂² log p/∂y² at ξ.
    g, h : ndarray of shape (n,)
        The same with the row's part of the empirical penalty: ρ′ and −ρ″.
    """

    def __init__(
        self, model: Model, design: Design, t: Array, strength: float, weights: Array | float = 1.0
    ) -> None:
        self.model, self.t = model.on_data(t, exact=True)
        self.design = design
        self.strength = strength
        self.weights = weights
        self.eta = 0.0 if design.covariance is None else strength
        tau = strength if design.covariance is None else 0.0
        n, p = design.X.shape
        self.ridge = np.broadcast_to(weights * tau * p / n, n)
        self._centre = np.zeros(p)
        recentred = design
        if np.ndim(weights):
            self._centre = np.average(design.X, axis=0, weights=weights)
            recentred = Design(design.X - self._centre)
            recentred.gram_factor = design.gram_factor  # it serves as a preconditioner only
        self.beta, self.theta = maximise(self.model, recentred, self.t, self.eta, tau, weights)
        self.xi = design.X @ self.beta
        self._middle = float(self._centre @ self.beta)  # the weighted mean of ξ
        if self._middle:
            self.theta = add_to_intercept(self.model, self.t, self.theta, -self._middle)
        self.score, self.curvature = self.model.derivatives(self.t, self.xi, self.theta)
        self.g, self.h = self._penalised(self.xi, self.score, self.curvature)

    def _penalised(self, y: Array, score: Array, curvature: Array) -> tuple[Array, Array]:
        return score - self.ridge * (y - self._middle), curvature + self.ridge

    def put_back(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Return g and h for rows that each rejoin, alone, a fit which predicts `x` for them."""
        stretch = 1 + self.ridge * u
        target = (x + u * self.ridge * self._middle) / stretch
        y = self.model.prox(self.t, target, u / stretch, self.theta)
        return self._penalised(y, *self.model.derivatives(self.t, y, self.theta))

    def penalty_gradient(self, beta: Array) -> Array:
        if self.design.covariance is None:
            return self.ridge * (self.design.X @ beta - self._centre @ beta) @ self.design.X
        return self.eta * len(beta) * (self.design.covariance.matrix @ beta)

    @property
    def objective(self) -> float:
        """The penalised log likelihood at its maximum."""
        likelihood = self.model.log_density(self.t, self.xi, self.theta).sum()
        return float(likelihood - self.beta @ self.penalty_gradient(self.beta) / 2)

    @cached_property
    def hessian(self) -> Array:
        """Minus the objective's Hessian in β at fixed θ, in the lower triangle."""
        hessian = self.design.hessian(self.h, self.eta * len(self.beta))
        if self._middle:
            hessian -= np.outer(self.ridge.sum() * self._centre, self._centre)
        return hessian

    @cached_property
    def coupling(self) -> NuisanceHessian:
        return self.model.coupling(self.t, self.xi, self.theta)

    def mean_rows(self, X: Array) -> Array:
        """Return the weighted means of `X` that each θ absorbs: shape (n, k) to (d, k).

        For the design that is −∂θ̂/∂β. In a Cox model they are the means of the risk sets.
        """
        return self.coupling.solve(self.coupling.gather(X))

    def scores_along(self, directions: Array) -> Array:
        """Return each row's score along the k `directions` of θ: shape (d, k) to (n, k)."""
        if isinstance(self.model, Profiled):
            return self.model.scores_along(self.t, self.xi, self.theta, directions).T
        return self.model.nuisance_score(self.t, self.xi, self.theta).T @ directions

    @cached_property
    def profile_factor(self) -> Array:
        """The lower Cholesky factor of H, which is the `hessian` with θ profiled out."""
        factor, broken = cholesky(self.hessian - self.coupling.absorbed(self.design.X), 1e-15)
        if broken is not None:
            raise ConvergenceError(
                f"The outcomes say nothing about covariate number {broken + 1}. Drop it."
            )
        return factor

    def dispersion(self, s2: Array, zeta: float) -> float:
        """Return v²/u²: Var β̂ is this multiple of the inverse Hessian.

        It solves the first two RS equations on the rows, each with u² times its own scale `s2`.
        A row whose scale is zero is left out.
        """
        h = s2 * self.h
        n = np.count_nonzero(s2)

        def gap(log_u2: float) -> float:
            u2 = np.exp(log_u2)
            return np.sum(u2 * h / (1 + u2 * h)) / n - zeta * (1 - u2 * self.eta)

        return float(np.exp(brentq(gap, -60, 60)) * (s2 @ self.g**2) / (n * zeta))


def add_to_intercept(model: Model, t: Array, theta: Array, shift: float) -> Array:
    """Return θ with `shift` added to the intercept of every stratum."""
    return model.shifted(theta, np.full(model.strata(t).max() + 1, shift))


def fit_with_bounded_penalty(
    model: Model, design: Design, t: Array, strength: float
) -> PenalisedFit:
    """Fit, and refit while rows with an outlying predictor carry much of the empirical penalty.

    Such a row says almost nothing, yet its penalty ξ² would shrink the one coefficient that puts
    it so far out. Past the limit c it gets the weight (c/ξ)⁴. The weights depend on the predictors
    alone, so the fit stays equivariant.
    """
    fit = PenalisedFit(model, design, t, strength)
    if design.covariance is not None:
        return fit
    for _ in range(20):
        weights = fit.weights * np.ones(len(fit.xi))
        distance = np.abs(fit.xi - np.average(fit.xi, weights=weights))
        spread = np.sqrt(np.average(distance**2, weights=weights))
        limit = max(_OUTLYING_SD * spread, _OUTLYING_LOG_RATIO / model.coefficient_scale)
        weights = (limit / np.maximum(distance, limit)) ** 4
        if not np.abs(weights - fit.weights) @ distance**2 > _SETTLED * (weights @ distance**2):
            break
        try:
            fit = PenalisedFit(model, design, t, strength, weights)
        except ConvergenceError:  # hazard ratios too large for floating point: keep the last fit
            break
    return fit
