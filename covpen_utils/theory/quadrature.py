"""Rules for the expectation over T, Q and Z₀ in the RS equations."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import roots_hermitenorm

from covpen_utils.errors import Array, ConvergenceError
from covpen_utils.models import Model

REACH = 7.0  # a standard normal is cut off here
_NORMAL_STEP = 0.85  # this step integrates a standard normal density to about 1e-11
_MODEL_STEP = 0.45  # nearly as accurate for a likelihood, analytic within π/2 of the real axis
_MAX_NODES = 2e7


class Nodes(NamedTuple):
    """Points (x, t) with x = vQ + wZ₀, so that E[f] = Σ weight · f(x, t)."""

    x: Array
    t: Array
    weight: Array
    scored_weight: Array
    """The weights of E[f · ∂ log p(T | y)/∂y], at the true predictor y = SZ₀."""


class Rule(Protocol):
    """Gives the `Nodes` for v and w, and for an integrand that varies on the scale `stretch`."""

    def __call__(self, v: float, w: float, stretch: float) -> Nodes: ...


def _spacing(first: float, second: float) -> float:
    """Return a step that resolves a product of two factors, given the step that each one needs."""
    return 1 / math.hypot(1 / first, 1 / second)


def _check_size(nodes: float) -> None:
    if nodes > _MAX_NODES:
        raise ConvergenceError(
            "The quadrature would need too many nodes, as it does for a very large S, a very "
            "small zeta or a very weak penalty."
        )


def _normal_grid(step: float, partners: int) -> Array:
    """Return equally spaced nodes for a standard normal; each meets `partners` other nodes."""
    half = math.ceil(REACH / step)
    _check_size(2 * half * partners)
    return step * np.arange(-half, half + 1)


class Trapezoid:
    """The trapezoid rule in x, T and Z₀, which converges exponentially as `coarseness` falls.

    The integrands depend on (x, T) alone, so Z₀ is summed out of the weights by a matrix
    product, and the proximal map is evaluated on a grid of two dimensions rather than three.
    """

    def __init__(self, truth: Model, S: float, coarseness: float) -> None:
        self.truth = truth
        self.S = S
        self.coarseness = coarseness
        self._signal_step = _MODEL_STEP / max(S, 1e-9)
        _check_size((2 * REACH / self._signal_step) ** 2)
        self.t, self.widths = truth.outcome_grid(REACH * S, _MODEL_STEP * coarseness)
        self.work = 0
        """The number of nodes so far, by which a search can limit its time."""
        self._tables: dict[int, tuple[Array, Array]] = {}

    def _table(self, spread: float) -> tuple[Array, Array]:
        """Return nodes of Z₀, given its standard deviation at fixed x, and weights by (Z₀, T)."""
        needed = min(self.coarseness, 1) * _spacing(_NORMAL_STEP * spread, self._signal_step)
        level = math.floor(2 * math.log2(needed))  # round the step, so that tables are reused
        if level not in self._tables:
            step = 2 ** (level / 2)
            theta = self.truth.theta
            z = _normal_grid(step, len(self.widths))
            y = self.S * z[:, None]
            log_p = self.truth.log_density(self.t, y, theta)
            p = np.where(log_p > -200, np.exp(log_p), 0) * (step * self.widths)
            scored = np.where(p > 0, p * self._factor(z[:, None]), 0)
            self._tables[level] = z, np.array([p, scored])
        return self._tables[level]

    def _factor(self, z: Array) -> Array:
        """Return the factor by which `scored_weight` differs from `weight`: the true score."""
        return self.truth.derivatives(self.t, self.S * z, self.truth.theta)[0]

    def __call__(self, v: float, w: float, stretch: float) -> Nodes:
        """Return nodes for an integrand that varies on the scale `stretch` in x."""
        r = math.hypot(v, w)
        if not (v / r > 0 and stretch > 0):  # NaN fails too
            raise ConvergenceError("The iteration left the range of the order parameters.")
        z, table = self._table(v / r)
        step = _spacing(_NORMAL_STEP, min(_MODEL_STEP * stretch / r, self._signal_step))
        step *= self.coarseness
        a = _normal_grid(step, len(z) + len(self.widths))[:, None]
        self.work += len(a) * (len(z) + len(self.widths))
        q = (r / v) * z - (w / v) * a  # Z₀ given x = ra, standardised
        conditional = np.exp(-0.5 * np.minimum(q * q, 400))
        weights = (conditional @ table) * (np.exp(-0.5 * a * a) * (step * r / (2 * np.pi * v)))
        if len(self.widths) < 10:  # with so few outcomes, dropping nodes would save no time
            return Nodes(r * a, self.t, *weights)
        # Drop the pairs (x, T) of negligible weight. The threshold scales with a grid cell's area.
        likely = np.flatnonzero(weights[0] > 1e-14 * step**2)
        rows, columns = np.divmod(likely, len(self.widths))
        x = (r * a).take(rows)
        t = self.t.take(columns, axis=-1)
        return Nodes(x, t, *weights.reshape(2, -1).take(likely, axis=1))


class Gauss:
    """The paper's product rule: Gauss–Hermite in Q and Z₀, and the model's own rule in T."""

    def __init__(self, truth: Model, S: float, order: int) -> None:
        normal, weight = roots_hermitenorm(order)
        self.q = normal[:, None, None]
        self.z = normal[:, None]
        self.t, probability = truth.gauss_rule(S * self.z, order)
        self.weight = np.outer(weight, weight)[:, :, None] / (2 * np.pi) * probability
        self.scored_weight = self.weight * truth.derivatives(self.t, S * self.z, truth.theta)[0]

    def __call__(self, v: float, w: float, stretch: float) -> Nodes:
        return Nodes(v * self.q + w * self.z, self.t, self.weight, self.scored_weight)
