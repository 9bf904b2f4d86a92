"""The RS equations, for any model.

With x = vQ + wZ₀, ρ(T|y) = log p(T|y, θ) − ζτ′y²/2 and ξ the proximal map of −ρ at x:

1. ζv² = E[(ξ − x)²]
2. 1 − ζ + ζu²η′ = E[1 / (1 − u²ρ″(T|ξ))]
3. ζK = E[(ξ − x) ∂ log p(T|y, θ₀)/∂y at y = SZ₀]
4. 0 = E[∇_θ log p(T|ξ, θ)]

These are the paper's equations 20–23. The third is divided by S, and a term of mean zero is
subtracted from it, so that it also holds at S = 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array, InputError, NoSolutionError
from covpen_utils.models import Model
from covpen_utils.models.base import is_built_in
from covpen_utils.models.existence import LEAST_INFORMATION, no_information, not_a_density
from covpen_utils.theory.quadrature import Nodes, Trapezoid
from covpen_utils.theory.start import fitted_theta

Rule = Callable[[float, float, float], Nodes]

PENALTIES = {"oracle": "eta", "empirical": "tau"}
"""The argument that holds the strength of each kind of penalty."""
_JUMP = 10
"""A change of curvature this many times its neighbours' is a jump. A smooth one changes evenly."""
_SMALLEST_JUMP = 1e-4  # as a share of the mean curvature; less could be rounding error


class State(NamedTuple):
    """The order parameters, the penalties and the nuisance parameters, known or unknown."""

    v: float
    u2: float
    K: float
    eta: float
    tau: float
    theta: Array


class Averages(NamedTuple):
    """The expectations over a row that the equations need."""

    squared_shift: float
    """E[(ξ − x)²]."""
    leverage: float
    """E[μ²c/(1 + μ²c)], with the likelihood's curvature c at ξ, and μ² = u²/(1 + ζτ′u²)."""
    scored_shift: float
    """E[(ξ − x) ∂ log p(T|y, θ₀)/∂y], at the true predictor."""
    nuisance_step: Array
    """Newton's step for equation 4, in the standardised θ."""
    nuisance_score: Array
    """E[∇_θ log p(T|ξ, θ)], in the standardised θ."""


class _Origin(NamedTuple):
    """The point near the truth from which the search starts."""

    fisher: float
    """The mean curvature in y there."""
    theta: Array
    units: Array
    """The matrix from the standardised θ to its difference from `theta`."""


@dataclass(frozen=True)
class Equations:
    """The system at one setting, as a function of a vector of unknowns.

    One of ``K``, ``eta`` and ``tau`` is `unknown`, and the other two are `given`. The vector holds
    log v, log u², the log of that unknown, and θ standardised by its Fisher information.
    """

    model: Model
    truth: Model
    zeta: float
    S: float
    unknown: str
    given: dict[str, float]

    @cached_property
    def _origin(self) -> _Origin:
        nodes = Trapezoid(self.truth, self.S, 1.5)(self.S / 4 + 1e-3, self.S, 1.0)
        if not abs(nodes.weight.sum() - 1) < 1e-3:
            raise InputError(not_a_density(self.truth, nodes.weight.sum()))
        theta = self.model.theta
        units: Array = np.empty((0, 0))
        if len(theta) and self.model is not self.truth:
            theta = fitted_theta(self.model, nodes)
        fisher = float(np.sum(nodes.weight * self.model.derivatives(nodes.t, nodes.x, theta)[1]))
        if self.model.has_intercept and 0 <= fisher < LEAST_INFORMATION:
            raise NoSolutionError(no_information(self.truth))
        name = type(self.model).__name__
        if not fisher > 0:
            raise InputError(
                f"The mean curvature of {name} is {fisher:.3g} on these outcomes, but must be "
                "positive: the RS equations need a log_density that is concave in y."
            )
        if len(theta):
            information = self.model.coupling(nodes.t, nodes.x, theta, nodes.weight).curvature
            try:
                units = np.linalg.inv(np.linalg.cholesky(information)).T
            except np.linalg.LinAlgError:
                raise NoSolutionError(
                    f"The likelihood of {name} has no single maximum in its nuisance parameters "
                    "on these outcomes. One of them may be redundant, or have no finite estimate."
                ) from None
        return _Origin(fisher, theta, units)

    def state(self, unknowns: Array) -> State:
        v, u2, third = np.exp(unknowns[:3]).tolist()
        theta = self._origin.theta + self._origin.units @ unknowns[3:]
        return State(v=v, u2=u2, theta=theta, **self.given, **{self.unknown: third})

    def guess(self) -> Array:
        """Return a starting point: the solution if the log likelihood were quadratic in y."""
        zeta = self.zeta
        fisher, _, units = self._origin
        values = dict(self.given)
        values[self.unknown] = fisher / (2 + zeta)
        h = fisher + zeta * values["tau"]
        eta = values["eta"]
        linear = (1 - zeta) * h + zeta * eta
        u2 = 2 * zeta / (linear + math.sqrt(linear**2 + 4 * zeta**2 * eta * h))
        K = u2 * fisher / (zeta * (1 + u2 * h))
        v = K * math.sqrt(zeta / fisher * (1 + u2 * h) / (1 + u2 * eta))
        third = K if self.unknown == "K" else values[self.unknown]
        return np.append(np.log([v, u2, third]), np.zeros(len(units)))

    @cached_property
    def curvature_jumps(self) -> bool:
        """Whether the curvature changes somewhere in y far more than on either side."""
        if is_built_in(self.model):
            return False
        t = self.truth.outcome_grid(0.0, 1.5)[0]
        fisher, theta, _ = self._origin
        y = np.linspace(-1, 1, 401)[:, None] * (3 * self.S + 8 / math.sqrt(fisher))
        with np.errstate(all="ignore"):
            change = np.abs(np.diff(self.model.derivatives(t, y, theta)[1], axis=0))
            beside = np.maximum(change[:-2], change[2:])
            return bool((change[1:-1] > _JUMP * beside + _SMALLEST_JUMP * fisher).any())

    def averages(self, state: State, rule: Rule) -> Averages:
        """Return the rows' side of the equations."""
        v, u2, K, _, tau, theta = state
        # The empirical penalty only rescales the arguments of the proximal map (equation 38).
        stretch = 1 + self.zeta * tau * u2
        mu2 = u2 / stretch
        w = K * self.S
        x, t, weight, scored_weight = rule(v, w, stretch)
        xi = self.model.prox(t, x / stretch, mu2, theta)
        shift = xi - x
        curvature = mu2 * self.model.derivatives(t, xi, theta)[1]
        damped = weight / (1 + curvature)
        leverage = (damped * curvature).sum()
        if self.curvature_jumps:  # integrate by parts, which leaves a continuous integrand
            leverage = np.vdot(w * self.S * scored_weight - x * weight, stretch * xi - x)
            leverage /= v**2 + w**2
        step: Array = np.empty(0)
        score: Array = np.empty(0)
        if len(theta):
            coupling = self.model.coupling(t, xi, theta, weight)
            cross = coupling.cross  # ξ moves with θ, which lowers the curvature in θ
            hessian = coupling.curvature - mu2 * (cross * damped.ravel()) @ cross.T
            step = np.linalg.solve(hessian @ self._origin.units, coupling.score)
            score = coupling.score @ self._origin.units
        squared_shift = np.vdot(weight, shift * shift)
        return Averages(squared_shift, leverage, np.vdot(scored_weight, shift), step, score)

    def ratios(self, state: State, rows: Averages) -> list[float]:
        """Return the ratios of the two sides of equations 1–3, given the `rows`' side."""
        v, u2, K, eta, tau, _ = state
        zeta = self.zeta
        stretch = 1 + zeta * tau * u2
        # Equation 2 times `stretch`, rearranged so that both sides are sums of positive terms.
        left = rows.leverage + zeta * u2 * (eta * stretch + tau * max(1 - zeta, 0))
        right = zeta + zeta * u2 * tau * max(zeta - 1, 0)
        return [
            np.sqrt(rows.squared_shift / zeta) / v,
            right / left,
            rows.scored_shift / (zeta * K),
        ]

    def residual(self, unknowns: Array, rule: Rule) -> Array:
        """Return the logarithms of the `ratios`, and the Newton step of equation 4."""
        state = self.state(unknowns)
        return self.residual_at(state, self.averages(state, rule))

    def residual_at(self, state: State, rows: Averages) -> Array:
        """Return the `residual`, given the `rows`' side."""
        return np.concatenate([np.log(self.ratios(state, rows)), rows.nuisance_step])

    def error(self, unknowns: Array, rule: Rule) -> float:
        """Return the largest error of equations 1–4, or infinity if θ gives no density."""
        state = self.state(unknowns)
        rows = self.averages(state, rule)
        x, t, _, _ = rule(state.v, state.K * self.S, 1.0)
        if np.isnan(self.model.log_density(t, x, state.theta)).all():
            return math.inf
        return float(np.abs(np.append(np.log(self.ratios(state, rows)), rows.nuisance_score)).max())

    def fixed_point_step(self, unknowns: Array, residual: Array) -> Array:
        """Return the step of the paper's fixed-point iteration."""
        damping = self.model.damping(self._origin.units @ residual[3:])
        residual = np.append(residual[:3], residual[3:] * damping)
        if self.unknown == "K":
            return residual
        # With K given, equation 3 updates u², and equation 2 the penalty, in which it is linear.
        # Far from the solution that could make the penalty negative, so it is at most halved.
        state = self.state(unknowns)
        share = state.u2 * (state.eta + state.tau * (1 - self.zeta))
        factor = max(1 - np.expm1(-residual[1]) / share, 0.5)
        return np.r_[residual[0], -residual[2], np.log(factor), residual[3:]]
