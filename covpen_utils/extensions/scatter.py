"""How far one data set's overlaps stray from their limits. Notebook 22 gives the argument.

The RS equations are estimating equations for (w, v, u², θ). With x = wZ₀ + vQ, its proximal map ξ
and s = (ξ − x)/u², one row contributes

    ψ = (sZ₀ − ζη′w,  sQ + ζv/u² − ζη′v,  s²/2 − ζv²/(2u⁴),  ∇_θ log p(T | ξ, θ)).

With J the Jacobian of E ψ, and d = (0, v/u², −v²/(2u⁴), 0),

    n Cov(w, v, u², θ) = J⁻¹ (E ψψᵀ − 2ζ ddᵀ) J⁻¹.

That is the sandwich of an M-estimator, less a term for the noise covariates. The derivation is
heuristic. It is exact for least squares, and agrees with simulation for the other models.
"""

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError
from covpen_utils.extensions.ridge import RidgeSolution
from covpen_utils.models import Model
from covpen_utils.theory.quadrature import Trapezoid
from covpen_utils.theory.solution import RSSolution, setting_of

_COARSENESS = 0.42  # of the quadrature, as on the solver's third grid
_DIFFERENCE_STEP = 1e-5  # for the delta method, in standard deviations of θ


class _SignalMoment(Trapezoid):
    """The solver's quadrature, but its `scored_weight` gives E[f · Z₀^power]."""

    def __init__(self, truth: Model, S: float, power: int) -> None:
        super().__init__(truth, S, _COARSENESS)
        self.power = power

    def _factor(self, z: Array) -> Array:
        return z**self.power


def overlap_covariance(solution: RSSolution, *, corrected: bool = True) -> pd.DataFrame:
    """Return n times the covariance, over data sets, of the overlaps and the nuisance estimates.

    They are asymptotically normal around the `solution`. So with n rows, the standard deviation
    of Kₙ is ``np.sqrt(covariance.loc["K", "K"] / n)``. The overlaps are those after whitening,
    ``K_exact`` and ``V_exact`` of `simulate`; its ``K`` and ``V`` scatter more (notebook 22).

    Parameters
    ----------
    solution : RSSolution
        For any model and `truth`, with either penalty, both or none. S must be positive.
    corrected : bool, default True
        False gives the plain sandwich, which overstates the scatter of v. It is for comparison.

    Returns
    -------
    DataFrame
        Its rows and columns are "K", "v" and the names in ``solution.nuisance``.

    Raises
    ------
    InputError
        For a `RidgeSolution`, whose scatter this formula does not describe.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.zero_bias("logit", zeta=0.3, S=1, penalty="empirical")
    >>> variance = cp.overlap_covariance(solution).loc["K", "K"] / 200
    >>> print(f"With 200 rows, K has the standard deviation {variance**0.5:.3f}")
    With 200 rows, K has the standard deviation 0.116
    """
    model, _, zeta, S, theta = setting_of(solution)
    if isinstance(solution, RidgeSolution):
        raise InputError(
            "overlap_covariance does not hold for ridge, or any penalty that may rotate. It needs "
            "a solution for the oracle or the empirical penalty. For ridge, simulate the fits."
        )
    if not S:
        raise InputError("At S = 0 there is no signal, so K = w/S has no covariance. Use S > 0.")

    jacobian, spread = _jacobian_and_spread(solution)
    if corrected:
        d = np.zeros(len(spread))
        d[1] = solution.v / solution.u2
        d[2] = -(d[1] ** 2) / 2
        spread -= 2 * zeta * np.outer(d, d)
    inverse = np.linalg.inv(jacobian)
    covariance = inverse @ spread @ inverse.T

    # The delta method, from (w, v, u², θ) to K, v and the named nuisance parameters.
    names = ["K", "v", *solution.nuisance]
    gradient = np.zeros((len(names), len(spread)))
    gradient[0, 0] = 1 / S
    gradient[1, 1] = 1
    steps = _DIFFERENCE_STEP * np.sqrt(covariance.diagonal()[3:])
    gradient[2:, 3:] = _nuisance_gradient(model, theta, steps)
    named = gradient @ covariance @ gradient.T
    return pd.DataFrame((named + named.T) / 2, index=names, columns=names)


def _jacobian_and_spread(solution: RSSolution) -> tuple[Array, Array]:
    """Return J and E ψψᵀ."""
    model, truth, zeta, S, theta = setting_of(solution)
    v, w, u2 = solution.v, solution.w, solution.u2
    stretch = 1 + zeta * solution.tau * u2
    x, t, weight, first = _SignalMoment(truth, S, 1)(v, w, stretch)
    second = _SignalMoment(truth, S, 2)(v, w, stretch).scored_weight

    def mean_products(constant: Array, slope: Array, factor: Array | float) -> Array:
        """Return E[factor · ggᵀ] for g = constant + slope · Z₀, whose entries are the rows."""
        mixed = (constant * (factor * first).ravel()) @ slope.T
        without_signal = (constant * (factor * weight).ravel()) @ constant.T
        with_signal = (slope * (factor * second).ravel()) @ slope.T
        return without_signal + mixed + mixed.T + with_signal

    xi = model.prox(t, x / stretch, u2 / stretch, theta)
    s = (xi - x) / u2
    curvature = model.derivatives(t, xi, theta)[1] + zeta * solution.tau
    damping = 1 / (1 + u2 * curvature)

    # A change of (w, v, u²) moves ξ as a change of x by (Z₀, Q, s) does, and Q = (x − wZ₀)/v.
    moves = np.zeros((3 + len(theta), weight.size))
    moves[1] = np.broadcast_to(x / v, weight.shape).ravel()
    moves[2] = s.ravel()
    moves_per_signal = np.zeros_like(moves)
    moves_per_signal[0] = 1
    moves_per_signal[1] = -w / v
    jacobian = -mean_products(moves, moves_per_signal, curvature * damping)

    # The part of ψ that differs from row to row. The rest is constant, and cancels its mean.
    psi = moves * s.ravel()
    psi[2] /= 2
    psi_per_signal = moves_per_signal * s.ravel()
    if len(theta):
        psi[3:] = model.nuisance_score(t, xi, theta).reshape(len(theta), -1)
        coupling = model.coupling(t, xi, theta, weight)
        cross = coupling.cross * damping.ravel()
        mean_moves = moves[:3] * weight.ravel() + moves_per_signal[:3] * first.ravel()
        jacobian[3:, :3] = -cross @ mean_moves.T
        jacobian[:3, 3:] = jacobian[3:, :3].T
        jacobian[3:, 3:] = u2 * (cross * weight.ravel()) @ coupling.cross.T - coupling.curvature
    mean = psi @ weight.ravel() + psi_per_signal @ first.ravel()
    spread = mean_products(psi, psi_per_signal, 1.0) - np.outer(mean, mean)

    jacobian[:3, :3] += zeta * np.array(
        [
            [-solution.eta, 0, 0],
            [0, 1 / u2 - solution.eta, -v / u2**2],
            [0, -v / u2**2, v**2 / u2**3],
        ]
    )
    return jacobian, spread


def _nuisance_gradient(model: Model, theta: Array, steps: Array) -> Array:
    """Return the derivatives of the named nuisance parameters (rows) by θ (columns)."""
    gradient = np.empty((len(model.nuisance(theta)), len(theta)))
    for column, move in enumerate(np.diag(steps)):
        above = list(model.nuisance(theta + move).values())
        below = list(model.nuisance(theta - move).values())
        gradient[:, column] = np.subtract(above, below) / (2 * steps[column])
    return gradient
