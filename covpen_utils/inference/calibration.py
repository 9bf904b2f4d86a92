"""The RS order parameters, estimated from the rows of one fit."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from covpen_utils.errors import Array, ConvergenceError, InputError
from covpen_utils.fitting.design import Design, cholesky, gram, inverse_diagonal, leverages
from covpen_utils.fitting.optimiser import maximise
from covpen_utils.inference.latent import Posterior, fit_nuisance
from covpen_utils.models import Model

_ISOLATED = 0.99
"""A row of higher leverage fixes a coefficient by itself, and says nothing about the rest."""
_LARGEST_S = 5.0
"""Ŝ stops here, or at twice the fitted signal if that is more."""


class Geometry:
    """What the covariates alone determine. `design` must be centred.

    Attributes
    ----------
    leverage : array
        The hat diagonal, with the intercept; zero where the covariance is known.
    informative : array of bool
        The rows that calibrate the fit.
    zeta : float
        p/n, less one coefficient and one row for each isolated row.
    precision : array
        The estimate of the diagonal of A₀⁻¹, over p.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        n, p = design.X.shape
        self.leverage = np.zeros(n)
        if design.covariance is None:
            self.leverage = leverages(design.X, design.gram_factor) + 1 / n
        self.informative = self.leverage < _ISOLATED
        dimensions = p - np.count_nonzero(~self.informative)
        if dimensions < 1 or self.informative.sum() < 10:
            raise InputError(
                "Nearly every coefficient rests on a single row. Drop covariates or merge rare "
                "levels, or add rows."
            )
        self.zeta = dimensions / self.informative.sum()
        if design.covariance is None:
            hat = self.leverage[self.informative] - 1 / n
            self._odds = hat / (1 - hat)
            self.precision = inverse_diagonal(design.gram_factor) * (n - p) / dimensions
        else:
            self._odds = np.ones(n)
            self.precision = inverse_diagonal(design.covariance.factor) / p

    def row_scale(self, X: Array | None = None) -> Array:
        """Return s², of mean one over the informative rows: for those, or for centred new `X`."""
        if X is None:
            odds = self._odds
        elif self.design.covariance is None:
            odds = leverages(X, self.design.gram_factor)
        else:
            odds = np.ones(len(X))
        return np.maximum(odds / self._odds.mean(), 1e-12)


class Cavity(NamedTuple):
    """The informative rows, each as the fit without it would see it."""

    t: Array
    x: Array
    """Leave-one-out predictors."""
    s2: Array
    u: Array
    g: Array
    h: Array
    w: float
    noise: float
    """ṽ, the standard deviation of the noise in x at s = 1."""
    v: float
    """The pooled estimate of the noise, which standard errors use."""

    @property
    def reliability(self) -> float:
        """w²/r², the share of signal in the variance of x."""
        return self.w**2 / (self.w**2 + self.noise**2)

    def prior(self, K: float, x: Array, s2: Array) -> tuple[Array, Array]:
        """Return the mean and standard deviation of a true predictor, given a fitted one."""
        spread = np.sqrt(self.reliability * s2) * self.noise / K
        return self.reliability * x / K, np.maximum(spread, 1e-9)


@dataclass(frozen=True)
class Calibration:
    """A fit `beta`, and the estimates that turn it into an unbiased one."""

    beta: Array
    cavity: Cavity
    K: float
    theta: Array
    runaway: bool
    scale_variance: float
    """The relative variance that all coefficients share, beyond their own noise."""

    @property
    def S(self) -> float:
        """The root mean square of the true predictor over the rows; w/K if they are Gaussian."""
        centre, spread = self.cavity.prior(self.K, self.cavity.x, self.cavity.s2)
        return float(np.sqrt(np.mean(centre**2 + spread**2))) if self.cavity.w else 0.0


def calibrate(model: Model, geometry: Geometry, t: Array, strength: float) -> Calibration:
    """Fit with the oracle penalty if the covariance is known, else the empirical; estimate K."""
    eta, tau = (0.0, strength) if geometry.design.covariance is None else (strength, 0.0)
    beta, theta = maximise(model, geometry.design, t, eta, tau)
    with np.errstate(all="ignore"):
        cavity = _leave_one_out(model, geometry, t, beta, theta, eta, tau)
        try:
            K, runaway, theta, latent = _inflation(model, cavity, geometry.zeta, theta)
        except np.linalg.LinAlgError:
            raise ConvergenceError(
                "The calibration failed. Check that no covariate was derived from the outcome."
            ) from None
    variance = _scale_variance(model, cavity, geometry.zeta, theta, latent)
    return Calibration(beta, cavity, K, theta, runaway, variance)


def _leave_one_out(
    model: Model, geometry: Geometry, t: Array, beta: Array, theta: Array, eta: float, tau: float
) -> Cavity:
    X, keep, zeta = geometry.design.X, geometry.informative, geometry.zeta
    xi, ridge = X @ beta, tau * X.shape[1] / len(X)
    score, curvature = model.derivatives(t, xi, theta)
    g, h = (score - ridge * xi)[keep], (curvature + ridge)[keep]

    def gap(log_u2: float) -> float:
        u2 = np.exp(log_u2)
        return np.mean(u2 * h / (1 + u2 * h)) - zeta * (1 - u2 * eta)

    u2 = np.exp(brentq(gap, -60, 60))
    if eta:
        u = np.full(len(g), u2)
    else:
        factor, _ = cholesky(gram(X * np.sqrt(curvature + ridge)[:, None]))
        q = leverages(X, factor)[keep]
        u = q / (1 - q * h)
    x, s2 = xi[keep] - u * g, geometry.row_scale()
    noise2 = np.mean((u * g) ** 2 / s2) / zeta
    w = np.sqrt(max(np.mean(x**2 / s2) - noise2, 0))
    v = u2 * np.sqrt(np.mean(g**2) / zeta)
    return Cavity(t[..., keep], x, s2, u, g, h, float(w), float(np.sqrt(noise2)), float(v))


def _inflation(
    model: Model, cavity: Cavity, zeta: float, start: Array
) -> tuple[float, bool, Array, Posterior]:
    """Estimate K; return it, whether Ŝ ran away, θ and the posterior."""
    t, u, theta = cavity.t, cavity.u, start
    share = u * cavity.h / (1 + u * cavity.h)  # of the degrees of freedom; its mean is about ζ

    def settle(K: float) -> Posterior:
        nonlocal theta
        theta, latent = fit_nuisance(model, t, *cavity.prior(K, cavity.x, cavity.s2), theta)
        return latent

    @cache
    def excess(K: float) -> float:
        latent = settle(K)
        score, curvature = model.derivatives(t, latent.y, theta)
        terms = u * cavity.g * latent.mean(score)  # the third RS equation: their mean is ζK
        # Bartlett's identity gives a control variate of mean zero. Without it K would be noisy
        # even at small ζ, where it is 1 + O(ζ).
        control = u * latent.mean(score**2 - curvature)
        slope = np.cov(terms - K * share, control)[0, 1] / (np.var(control, ddof=1) + 1e-300)
        equation = float(np.mean(terms - slope * control)) / (zeta * K) - 1
        if not cavity.w:
            return equation
        # Under a strong, clear signal that equation holds for almost any K, while the likelihood
        # of S is at its sharpest; under a faint one it is the other way round.
        scores, trust = _signal_scores(model, t, theta, latent), cavity.reliability**2
        return (1 - trust) * equation - trust * scores.sum() / (scores @ scores)

    floor = max(min(cavity.w / _LARGEST_S, 0.5), 1e-3)
    high = 1.0
    while excess(high) > 0 and high < 1e3:
        high *= 1.5
    low = high
    while excess(low) <= 0 and low > floor:  # the largest root is the one of least signal
        high, low = low, max(low / 1.5, floor)
    runaway = not excess(low) > 0 >= excess(high)
    K = low if runaway else brentq(excess, low, high, xtol=1e-9)
    latent = settle(K)
    return K, runaway, theta, latent


def _scale_variance(
    model: Model, cavity: Cavity, zeta: float, theta: Array, latent: Posterior
) -> float:
    """Return the relative variance of the coefficients' common scale."""
    if not cavity.w:
        return 0.0
    scores = _signal_scores(model, cavity.t, theta, latent)
    shared = cavity.w**2 / (scores @ scores) - cavity.v**2 / (zeta * len(scores))
    # Var Ŝ grows like r²/w² as the signal fades, while K, which is flat in S there, ceases to
    # depend on it. The taper cancels that growth, and leaves a clear signal alone.
    taper = min(1, 3 * cavity.reliability)
    # Past 100% the first-order formula means nothing; it gets there as Ŝ runs away.
    return float(np.clip(shared / (cavity.w**2 + cavity.noise**2) * taper, 0, 1))


def _signal_scores(model: Model, t: Array, theta: Array, latent: Posterior) -> Array:
    """Return each row's score for log S, less the part that the nuisance parameters explain."""
    signal = latent.mean(model.derivatives(t, latent.y, theta)[0] * latent.y)
    nuisance = latent.mean(model.nuisance_derivatives(t, latent.y, theta)[0])
    return signal - np.linalg.lstsq(nuisance.T, signal)[0] @ nuisance
