"""The RS equations for any quadratic penalty (pη′/2) β·Mβ. Notebook 20 derives them.

The expectations are those of ``theory/equations.py``. They give three numbers, with c and ρ′ the
curvature and the score at ξ, and r the true score: a = E[c/(1 + u²c)], b = E[ρ′r] and e = E[ρ′²].
With R = (aA₀ + ζη′M)⁻¹, the estimate has the mean bRA₀β₀ and the covariance (ζe/p) RA₀R, and
u² = ζ Tr(RA₀)/p. Coolen et al. (2020), *J. Phys. A* 53, 365001, have the replica version.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import eigh

from covpen_utils.errors import Array, InputError, check_array, check_number
from covpen_utils.fitting.matrices import Covariance, aligned, labels_of
from covpen_utils.models import Model
from covpen_utils.theory.accuracy import RoughEquations
from covpen_utils.theory.entrance import equations_for
from covpen_utils.theory.equations import Averages, Equations, State
from covpen_utils.theory.risk import Risk
from covpen_utils.theory.solution import RSSolution
from covpen_utils.theory.solver import solve

_MAX_CONDITION = 1e12
"""Beyond this ratio of the eigenvalues, the least of them has lost most of its digits."""
_ROUNDING = 0.01  # a user may type α² and S₀ to three digits


@dataclass(frozen=True)
class RidgeSolution(RSSolution):
    """An `RSSolution` for a penalty that may rotate, with the mean of each coefficient.

    K is the part of the mean along β₀, after whitening. v holds both the rotation and the noise.

    Attributes
    ----------
    mean : ndarray of shape (p,)
        The mean of each coefficient of β̂.
    sd : ndarray of shape (p,)
        The standard deviation of each coefficient that carries a small share of the signal. For
        one that carries much of it, or is correlated with such a one, it can be off by a quarter.
    beta, covariance : ndarray
        The β₀ and A₀ that were given, in that same order, which `asymptotic_risk` reads.
    """

    mean: Array = field(kw_only=True, repr=False, compare=False)
    sd: Array = field(kw_only=True, repr=False, compare=False)
    beta: Array | None = field(default=None, kw_only=True, repr=False, compare=False)
    covariance: Array | None = field(default=None, kw_only=True, repr=False, compare=False)

    def _risk_with_rotation(self, risk: Risk, alpha2: float, S0: float | None) -> Risk:
        """Correct the `risk` that `asymptotic_risk` finds from K and v, with these arguments."""
        if self.beta is None or self.covariance is None:
            raise InputError("The risk of ridge needs β₀ and A₀, so pass a result of solve_ridge.")
        bias = self.mean - self.beta
        if alpha2 == 1 and S0 is None:  # the total is right, but v holds the rotation too
            squared_bias = float(bias @ self.covariance @ bias)
            return Risk(squared_bias, risk.mse - squared_bias)
        length = self.w / self.K if S0 is None else S0
        own_alpha2 = np.trace(np.linalg.inv(self.covariance)) / len(bias)
        own_length = np.linalg.norm(self.beta)
        if not np.allclose([alpha2, length], [own_alpha2, own_length], rtol=_ROUNDING):
            raise InputError(
                f"This ridge solution has alpha2 = {own_alpha2:.4g} and S0 = {own_length:.4g}. "
                "Pass both for the error of its coefficients, or neither for that of its linear "
                "predictor."
            )
        return Risk(float(bias @ bias), float(self.sd @ self.sd))


@dataclass(frozen=True)
class _RidgeEquations(Equations):
    """The system in the basis where A₀ is the identity, and M has the diagonal `eigenvalues`."""

    eigenvalues: Array
    signal_shares: Array
    """The share of S² that lies along each axis."""

    def resolvent(self, state: State, averages: Averages) -> Array:
        """Return the diagonal of R, divided by u²."""
        return 1 / (averages.leverage + self.zeta * state.eta * state.u2 * self.eigenvalues)

    def ratios(self, state: State, averages: Averages) -> list[float]:
        resolvent = self.resolvent(state, averages)
        relative = resolvent / resolvent.mean()
        inflation = averages.scored_shift / self.zeta * relative  # each axis has a K of its own
        K = self.signal_shares @ inflation
        rotation = self.S**2 * self.signal_shares @ (inflation - K) ** 2
        noise = averages.squared_shift / self.zeta * np.mean(relative**2)
        return [np.sqrt(rotation + noise) / state.v, self.zeta * resolvent.mean(), K / state.K]


@dataclass(frozen=True)
class _RoughRidgeEquations(_RidgeEquations, RoughEquations):
    """The same, for a likelihood whose curvature jumps."""


def solve_ridge(
    model: str | Model,
    *,
    zeta: float,
    covariance: Any,
    beta: Any,
    eta: float,
    matrix: Any = None,
    truth: str | Model | None = None,
) -> RidgeSolution:
    """Solve the RS equations for the penalty (pη′/2) β·Mβ, and return a `RidgeSolution`.

    The estimate that it predicts is ``fit(model, X, y, eta=eta, covariance=matrix)``.

    Parameters
    ----------
    model, zeta, truth
        As in `solve_rs`.
    covariance : array_like of shape (p, p)
        A₀, the covariance of the covariates.
    beta : array_like of shape (p,)
        The true coefficients β₀, on the paper's scale.
    eta : float
        The strength η′.
    matrix : array_like of shape (p, p), optional
        M, symmetric and positive definite. The default, the identity, gives ridge regression.
        ``matrix=covariance`` gives the oracle penalty.

    Notes
    -----
    A labelled `beta`, `covariance` and `matrix` are matched by their labels. The solution's
    arrays are plain, and in the order of `beta`.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> import numpy as np
    >>> covariance = np.kron(np.eye(20), [[1, 0.8], [0.8, 1]])  # 20 correlated pairs
    >>> beta = np.eye(40)[0]  # only the first covariate has an effect
    >>> solution = cp.solve_ridge("logit", zeta=0.2, covariance=covariance, beta=beta, eta=0.5)
    >>> print(solution.mean[:2].round(2))  # ridge gives its partner one too
    [0.69 0.19]
    """
    eta = check_number("eta", eta)
    beta, covariance, matrix = _checked_arrays(beta, covariance, matrix)
    p = len(beta)
    eigenvalues, axes = eigh(matrix, covariance, check_finite=False)
    if not eigenvalues[0] > eigenvalues[-1] / _MAX_CONDITION:
        raise InputError(
            "covariance or matrix is nearly singular, or their scales differ too widely: the "
            f"eigenvalues of one against the other span more than a factor of {_MAX_CONDITION:.0e}."
        )
    signal = (covariance @ beta) @ axes
    S = float(np.linalg.norm(signal))
    shares = (signal / S) ** 2 if S else np.full(p, 1 / p)
    # The search starts from the oracle penalty's solution, at the strength of a typical axis.
    typical = float(np.median(eigenvalues))
    oracle = equations_for(model, truth, zeta, S, eta=eta * typical, tau=0.0)
    kind = _RoughRidgeEquations if isinstance(oracle, RoughEquations) else _RidgeEquations
    equations = kind(**vars(oracle), eigenvalues=eigenvalues / typical, signal_shares=shares)
    solution, root = solve(equations)

    state = equations.state(root.unknowns)
    averages = equations.averages(state, equations.rows(state, root.rule))
    resolvent = equations.resolvent(state, averages)
    mean = axes @ (averages.scored_shift * resolvent * signal)
    variance = zeta * averages.squared_shift / p * (axes**2 @ resolvent**2)
    numbers: dict[str, Any] = dict(vars(solution), eta=eta)
    return RidgeSolution(
        **numbers, mean=mean, sd=np.sqrt(variance), beta=beta.copy(), covariance=covariance.copy()
    )


def _checked_arrays(beta: Any, covariance: Any, matrix: Any) -> tuple[Array, Array, Array]:
    """Return β₀, A₀ and M as plain arrays in one order."""
    given = {"covariance": covariance}
    if matrix is not None:
        given["matrix"] = matrix
    labels = labels_of(beta)
    beta = check_array("beta", beta, 1)
    arrays = {"matrix": np.eye(len(beta))}
    for name, values in aligned(given, "beta", labels).items():
        arrays[name] = check_array(name, values, 2)
        Covariance(arrays[name], len(beta), name, matching="beta")
    return beta, arrays["covariance"], arrays["matrix"]
