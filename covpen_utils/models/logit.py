"""Logistic regression on the paper's scale."""

from typing import Any

import numpy as np

from covpen_utils.errors import Array, ConvergenceError, InputError, check_number, rows
from covpen_utils.models.base import Model, built_in


@built_in
class Logit(Model):
    """Logistic regression: p(t | y) = exp(ty)/(2 cosh y), t = ±1 (equation 32); log odds 2y.

    Parameters
    ----------
    intercept : float, optional
        The true intercept, which theory and simulation add to y. It is on the paper's scale: half
        the log odds at X = 0. If it is given, even as zero, every fit estimates an unpenalised
        intercept. By default the model has none, as in the paper.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.solve_rs(cp.Logit(intercept=0.5), zeta=0.2, S=1)
    >>> print(f"K = {solution.K:.2f}, intercept = {solution.nuisance['intercept']:.2f}")
    K = 1.50, intercept = 0.75
    """

    outcome_kind = "classes"
    labelled_outcome = True
    coefficient_scale = 2.0
    ratio_name = "odds ratio"
    intercept: float | None = None
    _adds_intercept = False  # private, since a subclass may add an intercept of its own

    def __init__(self, intercept: float | None = None) -> None:
        if intercept is not None:
            self.intercept = check_number("intercept", intercept, signed=True)
            self.has_intercept = True
            self._adds_intercept = True

    def __repr__(self) -> str:
        arguments = f"intercept={self.intercept}" if self._adds_intercept else ""
        return f"{type(self).__name__}({arguments})"

    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        # Here and below, NumPy's vectorised exp is five times as fast as SciPy's expit family.
        margin = 2 * t * _with_intercept(self, y, theta)
        return np.minimum(margin, 0) - np.log1p(np.exp(-np.abs(margin)))

    def derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array]:
        twice = 2 * t
        margin = twice * _with_intercept(self, y, theta)
        score = twice / (1 + np.exp(np.minimum(margin, 700)))  # t − tanh y, without cancellation
        return score, score * (twice - score)

    def sample(self, y: Array, rng: np.random.Generator) -> Array:
        return np.where(rng.random(y.shape) < self.predict(y, self.theta, None), 1.0, -1.0)

    def outcome_grid(self, reach: float, step: float) -> tuple[Array, Array]:
        return np.array([-1.0, 1.0]), np.ones(2)

    @property
    def theta(self) -> Array:
        return np.array([self.intercept] if self._adds_intercept else [], float)

    def _is_intercept(self, theta: Array) -> bool:
        # A subclass with more parameters may build on the intercept's derivatives.
        return self._adds_intercept or super()._is_intercept(theta)

    def start(self, t: Array) -> Array:
        if not self._adds_intercept:
            return self.theta
        if np.ptp(t) == 0:
            raise InputError("All outcomes are in one class, so the intercept has no estimate.")
        return np.arctanh([t.mean()])

    def prox(self, t: Array, x: Array, u2: float | Array, theta: Array) -> Array:
        # The absolute value of the result solves y + u² tanh y = |x + u²t|. The left side is
        # concave, so Newton's method rises to the root from a lower bound without overshooting.
        margin = t * _with_intercept(self, x, theta)
        excess = np.maximum(margin, -margin - 2 * u2)  # |x + u²t| − u²
        y = np.maximum(excess, (excess + u2) / (1 + u2))
        for _ in range(100):
            odds = np.exp(-2 * y)
            total = 1 + odds
            tail = 2 * u2 * odds / total  # u²(1 − tanh y)
            step = (excess + tail - y) / (1 + 2 * tail / total)
            y += step
            if step.max() < 1e-7:  # the error that remains is below the square of the step
                return _with_intercept(self, t * np.copysign(y, margin + u2), theta, -1)
        raise ConvergenceError("The logit proximal map did not converge.")

    def encode(self, y: Any, event: Any = None) -> Array:
        t = super().encode(y, event)
        other = np.abs(t) != 1
        if other.any():
            raise InputError(
                f"A logit outcome must be −1 or +1 here, unlike {rows(y, other)}. "
                "Recode 0/1 as 2*y - 1, or use debias, which reads any two labels."
            )
        return t

    def baseline(self, theta: Array) -> dict[str, float]:
        if not self._adds_intercept:
            return self.nuisance(theta)
        return {"intercept": float(self.coefficient_scale * theta[0])}

    def unbounded(self, t: Array) -> Array:
        return t

    def predict(self, y: Array, theta: Array, time: float | None) -> Array:
        return np.exp(self.log_density(np.ones(1), y, theta))

    def observed(self, t: Array, time: float | None) -> float:
        return float(np.mean(t > 0))


def _with_intercept(model: Model, y: Array, theta: Array, sign: int = 1) -> Array:
    # Not a method, since a model of another class may borrow the methods that call it.
    return y + sign * theta[0] if getattr(model, "_adds_intercept", False) else y
