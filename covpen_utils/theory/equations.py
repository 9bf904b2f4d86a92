"""The RS equations, for any model.

The estimate is β̂ = Kβ₀ + noise. On a row that the fit has not seen, the true predictor is SZ₀ and
the fitted one is x = wZ₀ + vQ, with Z₀ and Q independent and standard normal. So S² = β₀·A₀β₀ is
the variance of the signal, w = KS, and v is the size of the noise. The row's outcome T follows
p(T | SZ₀, θ₀). Putting that row into the fit moves its predictor from x to the proximal map

    ξ = argmin over y of (y − x)²/(2u²) − ρ(T|y),   with ρ(T|y) = log p(T|y, θ) − ζτ′y²/2,

so u² says how far a row pulls its own fit (equation 24; the paper's §3.2 writes x for ξ). Here
ζ = p/n, η′ and τ′ are the strengths of the oracle and the empirical penalty, and θ holds the
nuisance parameters (the paper's σ). The unknowns v, u², K and θ solve

1. ζv² = E[(ξ − x)²]
2. 1 − ζ + ζu²η′ = E[1 / (1 − u²ρ″(T|ξ))]
3. ζK = E[(ξ − x) r],   with the true score r = ∂ log p(T|y, θ₀)/∂y at y = SZ₀
4. 0 = E[∇_θ log p(T|ξ, θ)]

These are the paper's equations 20–23. The second is divided by v, since ∂ξ/∂Q = v/(1 − u²ρ″). The
third is divided by S, so that it also holds at S = 0. It has ξ − x for ξ: E[xr] is zero, and would
only add the quadrature's error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.models import Model
from covpen_utils.theory.quadrature import Nodes, Rule
from covpen_utils.theory.start import Origin, first_guess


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
    """E[μ²c/(1 + μ²c)], the χ of the paper's equation 40. Since 1 − u²ρ″ = (1 + ζτ′u²)(1 + μ²c),
    the right side of equation 2 is (1 − leverage)/(1 + ζτ′u²)."""
    scored_shift: float
    """E[(ξ − x) r]."""
    nuisance_score: Array
    """E[∇_θ log p(T|ξ, θ)], for the standardised θ."""
    nuisance_step: Array
    """Newton's step in the standardised θ, towards a `nuisance_score` of zero."""


@dataclass(frozen=True)
class Equations:
    """The system at one setting, for a `model` that is fitted to data from `truth`.

    In the paper those are the same. If they differ, T and the true score r come from `truth`.

    Of ``K``, ``eta`` and ``tau``, two are `given`, and we `solve_for` the third. At a given penalty
    that is K. For zero bias, K = 1 and the other penalty's 0 are given.

    The solver sees one vector of `unknowns`: log v, log u², the log of that third quantity, and
    then z, the standardised θ. Here θ = origin.theta + origin.units @ z, where ``origin.theta`` is
    θ₀ (or a θ that suits `truth`), and ``origin.units`` gives z the Fisher information 1 there.
    """

    model: Model
    truth: Model
    zeta: float
    S: float
    solve_for: str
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
        return State(v=v, u2=u2, theta=theta, **self.given, **{self.solve_for: third})

    def guess(self) -> Array:
        """Return the unknowns from which to start."""
        return first_guess(self.origin, self.zeta, self.solve_for, self.given)

    def rows(self, state: State, rule: Rule) -> Rows:
        """Take the pairs (x, T) of the quadrature `rule`, and move each x to its ξ."""
        # The empirical penalty only rescales the arguments of the proximal map (equation 38).
        stretch = 1 + self.zeta * state.tau * state.u2
        mu2 = state.u2 / stretch
        # So ξ varies more slowly with x, and the rule may space its values of x more widely.
        nodes = rule(v=state.v, w=state.K * self.S, stretch=stretch)
        xi = self.model.prox(nodes.t, nodes.x / stretch, mu2, state.theta)
        _, curvature = self.model.derivatives(nodes.t, xi, state.theta)
        return Rows(nodes, xi, mu2, curvature)

    def averages(self, state: State, rows: Rows) -> Averages:
        """Return the expectations over the `rows`: the right sides of the equations."""
        shift = rows.xi - rows.nodes.x
        squared_shift = np.vdot(rows.nodes.weight, shift * shift)
        leverage = self.leverage(state, rows)
        scored_shift = np.vdot(rows.nodes.scored_weight, shift)  # that weight includes r
        score, step = self.nuisance_score_and_step(state, rows)
        return Averages(squared_shift, leverage, scored_shift, score, step)

    def leverage(self, state: State, rows: Rows) -> float:
        """Return E[μ²c/(1 + μ²c)], for equation 2. A subclass needs the `state` for it."""
        scaled = rows.mu2 * rows.curvature
        return (rows.nodes.weight / (1 + scaled) * scaled).sum()

    def nuisance_score_and_step(self, state: State, rows: Rows) -> tuple[Array, Array]:
        """Return the right side of equation 4, and Newton's step for it.

        Its Hessian is E[D] − E[μ²CCᵀ/(1 + μ²c)], with D = −∂² log p/∂θ∂θ and C = −∂² log p/∂θ∂y.
        The second term is there because ξ moves with θ.
        """
        if not len(state.theta):
            return np.empty(0), np.empty(0)
        nodes, xi, mu2, c = rows
        in_theta = self.model.coupling(nodes.t, xi, state.theta, nodes.weight)
        mean_D = in_theta.curvature
        C = in_theta.cross
        weight = nodes.weight / (1 + mu2 * c)
        hessian = mean_D - mu2 * (C * weight.ravel()) @ C.T
        units = self.origin.units
        return in_theta.score @ units, np.linalg.solve(hessian @ units, in_theta.score)

    def ratios(self, state: State, averages: Averages) -> list[float]:
        """Return a ratio for each of equations 1–3, which is 1 where that equation holds.

        At a given penalty, they are the factors by which a fixed-point step multiplies v, u² and K.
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
