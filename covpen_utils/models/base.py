"""The interface between a likelihood and everything else."""

from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np

from covpen_utils.errors import Array, ConvergenceError, UnknownLimitError
from covpen_utils.models import existence
from covpen_utils.models.hooks import DataHooks
from covpen_utils.models.nuisance_hessian import NuisanceHessian

_Class = TypeVar("_Class", bound=type)
_BUILT_IN: set[type] = set()


class Model(DataHooks, ABC):
    """A likelihood p(t | y, θ) that is log-concave in the linear predictor y (equation 1).

    Four methods make a model: `log_density`, `derivatives`, `sample` and `outcome_grid`.
    With nuisance parameters it also needs `theta`, `nuisance` and `nuisance_derivatives`.
    The optional methods for real data are in its base class, `DataHooks`.

    Theory and `debias` first check a model's methods against `log_density`. A general method takes
    the place of a wrong curvature or `prox`; a wrong score raises. The methods use these names:

    t : ndarray of shape (n,) or (k, n)
        Outcomes, as `encode` returns them. The last axis runs over observations.
    y : ndarray of shape (..., n)
        Linear predictors X·β. They broadcast against the observations, and so do the results.
    theta : ndarray of shape (d,)
        Nuisance parameters (the paper's σ), in the coordinates used for fitting. d may be 0.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> import numpy as np
    >>> class LeastSquares(cp.Model):
    ...     def log_density(self, t, y, theta):
    ...         return -((t - y) ** 2 + np.log(2 * np.pi)) / 2
    ...     def derivatives(self, t, y, theta):
    ...         return t - y, np.ones_like(t - y)
    ...     def sample(self, y, rng):
    ...         return rng.normal(y)
    ...     def outcome_grid(self, reach, step):
    ...         outcomes = np.arange(-reach - 8, reach + 8, step)
    ...         return outcomes, np.full(len(outcomes), step)
    >>> solution = cp.solve_rs(LeastSquares(), zeta=0.2, S=1)
    >>> print(f"K = {solution.K:.3f}, v = {solution.v:.3f}")
    K = 1.000, v = 0.500
    """

    roughness = 1.0
    """A factor on the RS solver's tolerance; above 1 for a model that approximates another."""
    prediction_notes: tuple[str, ...] = ()
    """What `prediction_quality` takes for granted about this model, for its ``notes``."""

    @abstractmethod
    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        """Return log p(t | y, θ) for each observation, with its normalising constant."""

    @abstractmethod
    def derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array]:
        """Return the score ∂ log p/∂y and the curvature −∂² log p/∂y², for each observation."""

    @abstractmethod
    def sample(self, y: Array, rng: np.random.Generator) -> Array:
        """Draw an outcome for each of the n predictors, at the true nuisance values."""

    @abstractmethod
    def outcome_grid(self, reach: float, step: float) -> tuple[Array, Array]:
        """Return m nodes t, and their widths Δt of shape (m,), for integrals over the outcome.

        Σ p(t | y) Δt must be 1 for every abs(y) ≤ `reach`. A discrete model lists its outcomes,
        with widths of one, and the same holds for an atom among continuous outcomes. Continuous
        ones are spaced by `step` times the scale of their noise.
        """

    # Nuisance parameters

    @property
    def theta(self) -> Array:
        """The true nuisance values θ₀, of shape (d,), which theory and simulation use."""
        return np.empty(0)

    def nuisance(self, theta: Array) -> dict[str, float]:
        """Translate θ to a dict of named parameters, as results report them."""
        return {"intercept": float(theta[0])} if self._is_intercept(theta) else {}

    def nuisance_derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return ∂ log p/∂θ, −∂² log p/∂θ∂y and −∂² log p/∂θ∂θ: (d, n), (d, n) and (d, d, n)."""
        if self._is_intercept(theta):
            score, curvature = np.broadcast_arrays(*self.derivatives(t, y, theta))
            return score[None], curvature[None], curvature[None, None]
        if len(theta):
            raise NotImplementedError(
                f"{type(self).__name__} has nuisance parameters, so it must define "
                "nuisance_derivatives."
            )
        shape = np.shape(self.derivatives(t, y, theta)[0])
        return np.empty((0, *shape)), np.empty((0, *shape)), np.empty((0, 0, *shape))

    def coupling(
        self, t: Array, y: Array, theta: Array, weight: Array | None = None
    ) -> NuisanceHessian:
        """Return the θ part of the gradient and Hessian, summed over rows with this `weight`."""
        score, cross, curvature = self.nuisance_derivatives(t, y, theta)
        weight = np.ones(len(y)) if weight is None else weight.ravel()
        d = len(theta)
        return NuisanceHessian(
            score=score.reshape(d, -1) @ weight,
            cross=cross.reshape(d, -1),
            curvature=curvature.reshape(d, d, -1) @ weight,
        )

    def damping(self, step: Array) -> float:
        """Return the fraction of a `step` in θ that the RS fixed-point iteration should take."""
        return 1.0

    def start(self, t: Array) -> Array:
        """Return the θ from which a fit starts, of shape (d,), from the outcomes alone."""
        return self.theta

    # Theory

    def in_theory(self, S: float, truth: "Model") -> "Model":
        """Return the model that the RS equations fit: itself, or a version with a finite θ."""
        return self

    def prox(self, t: Array, x: Array, u2: float | Array, theta: Array) -> Array:
        """Return the proximal map: the y that minimises (y − x)²/(2u²) − log p(t | y, θ).

        This is equation 24 at τ′ = 0. It takes a row's leave-one-out predictor `x`, shaped like y,
        to its fitted one. The default uses Newton's method, and bisects where that is slow.
        """
        with np.errstate(all="ignore"):
            bound = np.clip(x + u2 * self.derivatives(t, x, theta)[0], -1e300, 1e300)
            low = np.minimum(x, bound)
            high = np.maximum(x, bound)
            y = np.broadcast_to(x, bound.shape)
            last = np.full(bound.shape, np.inf)
            for _ in range(200):
                score, curvature = self.derivatives(t, y, theta)
                gap = x + u2 * score - y
                low = np.where(gap > 0, y, low)
                high = np.where(gap > 0, high, y)
                step = gap / (1 + u2 * curvature)
                done = np.abs(step) <= 1e-11 * (1 + np.abs(y))
                if done.all():
                    return y + step
                newton = (low <= y + step) & (y + step <= high) & (np.abs(step) <= last / 2)
                middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
                step = np.where(newton | done, step, middle - y)
                y = y + step
                last = np.abs(step)
        raise ConvergenceError("The proximal map did not converge. Is the model log-concave in y?")

    def gauss_rule(self, y: Array, order: int) -> tuple[Array, Array]:
        """Return nodes t and their probabilities given y of shape (k, 1), for scheme="paper"."""
        t, widths = self.outcome_grid(float(np.abs(y).max()), 0.5)
        return t, widths * np.exp(self.log_density(t, y, self.theta))

    def mle_limit(self, S: float, truth: "Model") -> float:
        """Return the ζ from which the unpenalised estimator does not exist on data from `truth`."""
        return existence.mle_limit(self, S, truth)

    def nuisance_directions(self, t: Array) -> Array:
        """Return what θ can add to the predictors, as k rows for the m outcomes `t`: shape (k, m).

        Any mix of the rows with weights that are not negative must be possible. Only `mle_limit`
        asks, and only if some likelihood has no maximum in y. The default knows an intercept.

        Do not define it if θ does more than add to the predictor, as the free cut points of an
        ordinal model do: the limit would come out too high. Define `mle_limit` instead.
        """
        ones = np.ones(t.shape[-1])
        if not len(self.theta):
            return np.empty((0, len(ones)))
        y = np.linspace(-1, 1, len(ones))
        score = self.derivatives(t, y, self.theta)[0]
        if len(self.theta) == 1 and np.allclose(self.nuisance_score(t, y, self.theta), score):
            return np.array([ones, -ones])
        raise UnknownLimitError(
            f"Cannot tell where the estimate of {type(self).__name__} ends, since that depends on "
            "its nuisance parameters. If they only add to the predictor, as an intercept does, "
            "define its nuisance_directions. If not, as with an ordinal model's cut points, our "
            "formula does not hold: see where the fits of simulate start to fail, and define the "
            "model's own mle_limit."
        )


class Profiled(Model):
    """A model with too many nuisance parameters for a dense Hessian, such as Cox's baseline.

    It maximises over θ itself, and supplies its own `coupling` and `nuisance_scores`.
    """

    @abstractmethod
    def profile(self, t: Array, y: Array, weight: Array | None = None) -> Array:
        """Return the θ of greatest likelihood at `y`: shape (n,), or (k, n) with its `weight`."""

    @abstractmethod
    def scores_along(self, t: Array, y: Array, theta: Array, directions: Array) -> Array:
        """Return the rows' scores, shape (k, n), for moving θ along each of k columns."""


def built_in(kind: _Class) -> _Class:
    """Mark a model class that our tests have checked. Its subclasses do not inherit the mark."""
    _BUILT_IN.add(kind)
    return kind


def is_built_in(model: Model) -> bool:
    """Tell whether every method of `model` is the package's own, and so needs no check."""
    return type(model) in _BUILT_IN and not any(map(callable, vars(model).values()))
