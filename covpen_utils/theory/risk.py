"""The asymptotic bias, variance and mean squared error of the estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from covpen_utils.errors import InputError, NoSolutionError, check_number
from covpen_utils.models import Model
from covpen_utils.theory.solution import RSSolution
from covpen_utils.theory.solver import solve_penalised

_STRENGTHS = (1e-3, 1e4)


@dataclass(frozen=True)
class Risk:
    """The coefficient error E‖β̂ − β₀‖², as its `squared_bias` and `variance` (equation 16)."""

    squared_bias: float
    variance: float

    @property
    def mse(self) -> float:
        """The mean squared error, the squared bias plus the variance (equation 29)."""
        return self.squared_bias + self.variance


def asymptotic_risk(solution: RSSolution, *, alpha2: float = 1.0, S0: float | None = None) -> Risk:
    """Return the squared bias S₀²(K − 1)² and the variance α²v² (equations 26 and 27).

    Those formulas do not hold for a penalty that rotates. The solution for such a penalty, as from
    `solve_ridge`, supplies these errors itself, and its rotation counts as bias.

    Parameters
    ----------
    solution : RSSolution or RidgeSolution
    alpha2, S0 : float
        α² = Tr(A₀⁻¹)/p and S₀ = ‖β₀‖. Give both for the error of the coefficients. The defaults,
        1 and S, are those of uncorrelated covariates with unit variance. For any A₀ they give the
        error of the linear predictor on a new row.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> risk = cp.asymptotic_risk(cp.solve_rs("logit", zeta=0.3, S=1, tau=0.5))
    >>> print(f"{risk.squared_bias:.3f} + {risk.variance:.3f} = {risk.mse:.3f}")
    0.054 + 0.437 = 0.491
    """
    if not hasattr(solution, "K"):
        raise InputError(
            f"solution must be a result of a solver such as solve_rs, not {solution!r}."
        )
    length = solution.w / solution.K if S0 is None else check_number("S0", S0)
    variance = check_number("alpha2", alpha2, positive=True) * solution.v**2
    risk = Risk((length * (solution.K - 1)) ** 2, variance)
    with_rotation = getattr(solution, "_risk_with_rotation", None)
    return with_rotation(risk, alpha2, S0) if with_rotation else risk


def least_mse(
    model: str | Model,
    *,
    zeta: float,
    S: float,
    penalty: str,
    alpha2: float = 1.0,
    S0: float | None = None,
    truth: str | Model | None = None,
) -> RSSolution:
    """Return the RS solution at the strength of `penalty` that minimises the `asymptotic_risk`.

    To predict outcomes, use `least_log_loss`: this strength can leave predictions far too extreme.

    Parameters
    ----------
    model, zeta, S, penalty, truth
        As in `solve_penalised`.
    alpha2, S0 : float
        As in `asymptotic_risk`.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> best = cp.least_mse("logit", zeta=0.3, S=1, penalty="empirical")
    >>> print(f"tau = {best.strength:.2f} gives K = {best.K:.2f}")
    tau = 1.03 gives K = 0.58
    """

    def mse(solution: RSSolution) -> float:
        return asymptotic_risk(solution, alpha2=alpha2, S0=S0).mse

    return least_error(mse, model, zeta, S, penalty, truth)


def least_error(
    error: Callable[[RSSolution], float],
    model: str | Model,
    zeta: float,
    S: float,
    penalty: str,
    truth: str | Model | None,
) -> RSSolution:
    """Return the RS solution at the strength of `penalty` that makes its `error` least."""

    def solve(log_strength: float) -> RSSolution:
        strength = np.exp(log_strength)
        return solve_penalised(
            model, zeta=zeta, S=S, penalty=penalty, strength=strength, truth=truth
        )

    bounds = np.log(_STRENGTHS)
    best = minimize_scalar(lambda x: error(solve(x)), bounds=bounds, options={"xatol": 1e-6}).x
    if np.abs(best - bounds).min() < 1e-2:
        raise NoSolutionError(
            f"The error has no minimum for penalties from {_STRENGTHS[0]:g} to {_STRENGTHS[1]:g}: "
            f"it is still falling at {np.exp(best):.0e}."
        )
    return solve(best)
