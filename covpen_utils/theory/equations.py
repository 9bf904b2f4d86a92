"""The RS equations, for any model.

The estimate is β̂ = Kβ₀ + noise. On a row that the fit has not seen, the true predictor is SZ₀ and
the fitted one is x = wZ₀ + vQ, where w = KS, and Z₀ and Q are standard normal. The row's outcome T
follows p(T | SZ₀, θ₀). Putting that row into the fit moves its predictor from x to the proximal map

    ξ = argmin over y of (y − x)²/(2u²) − ρ(T|y),   with ρ(T|y) = log p(T|y, θ) − ζτ′y²/2.

Here ζ = p/n, η′ and τ′ are the strengths of the oracle and the empirical penalty, and θ holds the
nuisance parameters (the paper's σ). The unknowns v, u², K and θ solve

1. ζv² = E[(ξ − x)²]
2. 1 − ζ + ζu²η′ = E[1 / (1 − u²ρ″(T|ξ))]
3. ζK = E[(ξ − x) ∂ log p(T|y, θ₀)/∂y at y = SZ₀]
4. 0 = E[∇_θ log p(T|ξ, θ)]

These are the paper's equations 20–23. The third is divided by S, and a term of mean zero is
subtracted from it, so that it also holds at S = 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.models import Model
from covpen_utils.theory.quadrature import Nodes, Rule
from covpen_utils.theory.start import Origin, first_guess

PENALTIES = {"oracle": "eta", "empirical": "tau"}
"""The argument that holds the strength of each kind of penalty."""


class State(NamedTuple):
    """The order parameters, the penalties and the nuisance parameters, known or unknown."""

    v: float
    u2: float
    K: float
    eta: float
    tau: float
    theta: Array


class Rows(NamedTuple):
    """The rows at the `nodes` of the quadrature, once they are put into the fit."""

    nodes: Nodes
    xi: Array
    """ξ, the fitted predictor."""
    mu2: float
    """μ² = u²/(1 + ζτ′u²)."""
    curvature: Array
    """c = −∂² log p(T|y, θ)/∂y² at y = ξ."""


class Averages(NamedTuple):
    """The expectations in equations 1–4."""

    squared_shift: float
    """E[(ξ − x)²]."""
    leverage: float
    """E[μ²c/(1 + μ²c)]. The right side of equation 2 is (1 − leverage)/(1 + ζτ′u²)."""
    scored_shift: float
    """E[(ξ − x) ∂ log p(T|y, θ₀)/∂y], at the true predictor."""
    nuisance_score: Array
    """E[∇_θ log p(T|ξ, θ)], for the standardised θ."""
    nuisance_step: Array
    """Newton's step in the standardised θ, towards a `nuisance_score` of zero."""


@dataclass(frozen=True)
class Equations:
    """The system at one setting, for a `model` that is fitted to data from `truth`.

    Of ``K``, ``eta`` and ``tau``, two are `given` and one is `unknown`. At a given penalty that is
    K. For zero bias, K = 1 is given, and the strength of one penalty is unknown.

    The solver sees one vector of `unknowns`: log v, log u², the log of the `unknown`, and then θ,
    standardised so that it is 0 at the `origin` and has unit Fisher information there.
    """

    model: Model
    truth: Model
    zeta: float
    S: float
    unknown: str
    given: dict[str, float]
    origin: Origin

    @property
    def roughness(self) -> float:
        """A factor on how far a finer grid may move the root: 1 for the paper's models."""
        return self.model.roughness

    def state(self, unknowns: Array) -> State:
        """Translate the solver's vector to the paper's quantities."""
        v, u2, third = np.exp(unknowns[:3]).tolist()
        theta = self.origin.theta + self.origin.units @ unknowns[3:]
        return State(v=v, u2=u2, theta=theta, **self.given, **{self.unknown: third})

    def guess(self) -> Array:
        """Return the unknowns from which to start."""
        return first_guess(self.origin, self.zeta, self.unknown, self.given)

    def rows(self, state: State, rule: Rule) -> Rows:
        """Take the pairs (x, T) of the quadrature `rule`, and move each x to its ξ."""
        # The empirical penalty only rescales the arguments of the proximal map (equation 38).
        stretch = 1 + self.zeta * state.tau * state.u2
        mu2 = state.u2 / stretch
        nodes = rule(state.v, state.K * self.S, stretch)
        xi = self.model.prox(nodes.t, nodes.x / stretch, mu2, state.theta)
        _, curvature = self.model.derivatives(nodes.t, xi, state.theta)
        return Rows(nodes, xi, mu2, curvature)

    def averages(self, state: State, rows: Rows) -> Averages:
        """Return the expectations over the `rows`: the right sides of the equations."""
        shift = rows.xi - rows.nodes.x
        squared_shift = np.vdot(rows.nodes.weight, shift * shift)
        leverage = self.leverage(state, rows)
        scored_shift = np.vdot(rows.nodes.scored_weight, shift)
        score, step = self.nuisance_score_and_step(state, rows)
        return Averages(squared_shift, leverage, scored_shift, score, step)

    def leverage(self, state: State, rows: Rows) -> float:
        """Return E[μ²c/(1 + μ²c)], for equation 2."""
        scaled = rows.mu2 * rows.curvature
        return (rows.nodes.weight / (1 + scaled) * scaled).sum()

    def nuisance_score_and_step(self, state: State, rows: Rows) -> tuple[Array, Array]:
        """Return the right side of equation 4, and Newton's step for it."""
        if not len(state.theta):
            return np.empty(0), np.empty(0)
        nodes, xi, mu2, curvature = rows
        in_theta = self.model.coupling(nodes.t, xi, state.theta, nodes.weight)
        # ξ moves with θ, which lowers the curvature in θ. `cross` is −∂² log p/∂θ∂y.
        damped = nodes.weight / (1 + mu2 * curvature)
        hessian = in_theta.curvature - mu2 * (in_theta.cross * damped.ravel()) @ in_theta.cross.T
        units = self.origin.units
        return in_theta.score @ units, np.linalg.solve(hessian @ units, in_theta.score)

    def ratios(self, state: State, averages: Averages) -> list[float]:
        """Return the ratios of the two sides of equations 1–3, which are 1 at a solution.

        Each is the factor by which the fixed-point iteration multiplies v, u² and K in turn.
        """
        v, u2, K, eta, tau, _ = state
        zeta = self.zeta
        first = np.sqrt(averages.squared_shift / zeta) / v

        # Times `stretch`, equation 2 is: leverage + ζu²η′·stretch + ζu²τ′(1 − ζ) = ζ.
        # For ζ > 1 the last term changes sides, so that both stay positive and have a logarithm.
        stretch = 1 + zeta * tau * u2
        left = averages.leverage + zeta * u2 * (eta * stretch + tau * max(1 - zeta, 0))
        right = zeta + zeta * u2 * tau * max(zeta - 1, 0)
        second = right / left

        third = averages.scored_shift / (zeta * K)
        return [first, second, third]

    def residual(self, unknowns: Array, rule: Rule) -> Array:
        """Return what the solver drives to zero: the logs of the `ratios`, and the step in θ."""
        state = self.state(unknowns)
        averages = self.averages(state, self.rows(state, rule))
        return np.concatenate([np.log(self.ratios(state, averages)), averages.nuisance_step])
