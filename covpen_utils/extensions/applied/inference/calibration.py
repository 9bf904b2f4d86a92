"""The RS order parameters, estimated from the rows of one fit."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from covpen_utils.errors import Array, ConvergenceError
from covpen_utils.extensions.applied.inference.influence import sum_by
from covpen_utils.extensions.applied.inference.leave_one_out import LeftOut, leave_one_out
from covpen_utils.extensions.applied.inference.leverage import Leverage
from covpen_utils.extensions.applied.inference.penalised_fit import PenalisedFit, add_to_intercept
from covpen_utils.extensions.applied.inference.posterior import Posterior, fit_nuisance
from covpen_utils.extensions.applied.inference.sandwich import Sandwich
from covpen_utils.extensions.cox.outcome import EVENT
from covpen_utils.models import Model

_LARGEST_S = 5.0
"""Ŝ stops here, or at twice the fitted signal if that is more. With no limit, the coverage on
60 rows with 18 covariates and S = 2 falls from 0.95 to 0.92."""
_LEAST_STEADIED = 0.5
"""The control variate may at most halve the dispersion. With a heavy-tailed covariate on few rows
it can otherwise make it negative."""


@dataclass(frozen=True)
class Calibration:
    """A fit, and the estimates that turn it into an unbiased one."""

    fit: PenalisedFit
    leverage: Leverage
    sandwich: Sandwich
    left_out: LeftOut
    K: float
    """The inflation factor."""
    theta: Array
    """The estimate of the d true nuisance parameters: shape (d,)."""
    runaway: bool
    """Whether Ŝ grew without bound, and was capped."""
    dispersion: float
    """v²/u², the multiple of the inverse Hessian that is the variance of the fit."""
    signal_information: float
    """The Fisher information about log S."""

    @property
    def S(self) -> float:
        """The standard deviation of the true predictor over the rows; w/K if they are Gaussian."""
        if not self.left_out.reliability:
            return 0.0
        centre, spread = self.left_out.priors(self.K)
        return float(np.sqrt(centre.var() + np.mean(spread**2)))


def calibrate(
    fit: PenalisedFit, leverage: Leverage, cluster: Array | None, hidden: Array | float = 0.0
) -> Calibration:
    """Estimate the inflation K of a fit, its noise, and the true nuisance parameters.

    `cluster` numbers each row's cluster, if there are any. `hidden` is the variance of each fitted
    predictor that filled gaps leave unknown.
    """
    model = fit.model
    sandwich = Sandwich(fit, cluster)
    with np.errstate(all="ignore"):
        try:
            left_out = leave_one_out(fit, leverage, hidden, sandwich)
            K, runaway, theta, posterior = _inflation(model, left_out, fit.theta)
            if runaway and K > 1:  # Ŝ fell to zero, so x holds no signal after all
                left_out = left_out._replace(reliability=0.0, pivot=0.0, within=(0.0, 0.0))
                K, runaway, theta, posterior = _inflation(model, left_out, fit.theta)
        except np.linalg.LinAlgError:
            raise ConvergenceError(
                "The calibration failed. Check that no covariate was derived from the outcome."
            ) from None
    score, curvature = model.derivatives(left_out.t, posterior.y, theta)
    weights = leverage.weights[leverage.informative]
    squares = weights * fit.g[leverage.informative] ** 2
    control = weights * posterior.mean(score**2 - curvature)
    # As ζ → 0 this turns the squared scores into the curvatures, so the errors become classical.
    steadied = _controlled_mean(squares, control) / squares.mean()
    dispersion = fit.dispersion(leverage.weights, leverage.zeta) * max(steadied, _LEAST_STEADIED)
    scores = _unexplained(model, left_out.t, theta, posterior, posterior.mean(score * posterior.y))
    information = float(scores @ scores)
    if cluster is not None:
        clustered = sum_by(cluster[leverage.informative], scores)
        information /= max(clustered @ clustered / (information + 1e-300), 1)
    return Calibration(
        fit, leverage, sandwich, left_out, K, theta, runaway, dispersion, information
    )


def _controlled_mean(values: Array, control: Array) -> float:
    """Return the mean of `values`, less the noise that it shares with a `control` of mean zero."""
    centred = control - control.mean()
    return float(values.mean() - (values @ centred) / (centred @ centred + 1e-300) * control.mean())


def _inflation(
    model: Model, left_out: LeftOut, theta: Array
) -> tuple[float, bool, Array, Posterior]:
    """Estimate K, starting from the fit's θ. Return K, whether Ŝ ran away, θ and the posterior."""
    t = left_out.t
    last_K = 1.0
    mean_x = np.average(left_out.x, weights=left_out.h)

    def settle(K: float) -> Posterior:
        """Refit θ at this K, starting from its last fit, and return the posterior."""
        nonlocal theta, last_K
        guess = add_to_intercept(model, t, theta, mean_x / last_K - mean_x / K)
        centre, spread = left_out.priors(K)
        if left_out.recurrent:
            # Some people are prone to events, so a span's likelihood is wrong, and only the mean
            # rate E[exp y] can be trusted. A wide prior would inflate the coefficients by 10–20%.
            centre = centre + np.mean(spread**2) / 2
            spread = np.full(len(centre), 1e-9)
        theta, posterior = fit_nuisance(model, t, centre, spread, guess)
        last_K = K
        return posterior

    @cache
    def excess(K: float) -> float:
        """Return the estimating equation for K, which is positive where K is too small."""
        posterior = settle(K)
        score, curvature = model.derivatives(t, posterior.y, theta)
        # The third RS equation says that the mean of `terms` is ζK. The `control` has mean zero;
        # without it K would be noisy even at small ζ, where it is 1 + O(ζ).
        if left_out.recurrent:
            terms, control = _recurrent_terms(left_out, posterior.mean(score))
        else:
            terms = left_out.u * left_out.g * posterior.mean(score)
            control = left_out.u * posterior.mean(score**2 - curvature)  # by Bartlett's identity
        mean = _controlled_mean(terms - K * left_out.share, control)
        equation = (mean + K * left_out.share.mean()) / (left_out.zeta * K) - 1
        if not left_out.reliability:
            return equation
        # Under a strong, clear signal that equation holds for almost any K, while the likelihood
        # of S is at its sharpest; under a faint one it is the other way round. So they are blended.
        weight = left_out.reliability**2
        centre = left_out.priors(K)[0]
        # With reliable predictors, estimate K from the prior's mean alone: its width could hide a
        # poor fit.
        signal = posterior.mean(score * (weight * centre + (1 - weight) * posterior.y))
        scores = _unexplained(model, t, theta, posterior, signal)
        return (1 - weight) * equation - weight * scores.sum() / (scores @ scores)

    floor = max(min(left_out.w / _LARGEST_S, 0.5), 1e-3)
    high = 1.0
    while excess(high) > 0 and high < 1e3:
        high *= 1.5
    low = high
    while excess(low) <= 0 and low > floor:  # the largest root is the one of least signal
        high = low
        low = max(low / 1.5, floor)
    runaway = not excess(low) > 0 >= excess(high)
    K = low if runaway else brentq(excess, low, high, xtol=1e-7)
    posterior = settle(K)
    return K, runaway, theta, posterior


def _recurrent_terms(left_out: LeftOut, score: Array) -> tuple[Array, Array]:
    """Return the terms of the third RS equation for recurrent events, and a control variate.

    That equation needs the slope of a person's mean fitted predictor on the true one. For a Poisson
    count N with the mean λ, λ·dE[f(N)]/dλ = E[N·(f(N) − f(N − 1))], however prone to events the
    person is. So each event contributes the amount by which it raised its own predictor.
    """
    step = left_out.u / (1 + left_out.u * left_out.h)
    leverage = left_out.cluster_leverage
    rise = step * (1 + step * leverage / 2)  # a Newton step, and its second-order term
    return left_out.t[EVENT] * rise, step / (1 - leverage) * score


def _unexplained(
    model: Model, t: Array, theta: Array, posterior: Posterior, signal: Array
) -> Array:
    """Return the rows' scores for log S, less the part that the nuisance parameters explain."""
    nuisance = model.nuisance_scores(t, posterior.y, theta, posterior.weight)
    # Under ties some of these scores are the same but for rounding, which must explain nothing.
    return signal - np.linalg.lstsq(nuisance.T, signal, rcond=1e-7)[0] @ nuisance
