"""An intercept for any model that lacks one."""

import inspect
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from covpen_utils.errors import Array
from covpen_utils.models import Model
from covpen_utils.models.checks.likelihood import checked_for_data
from covpen_utils.models.hooks import DataHooks


def with_intercept(model: Model) -> Model:
    """Return `model` as `debias` fits it: checked against its density, and with an intercept."""
    return _ensure_intercept(checked_for_data(model))


def _ensure_intercept(model: Model) -> Model:
    return model if model.has_intercept else WithIntercept(model)


def _forward_hooks(wrapper: Any) -> Any:
    """Pass each hook that `wrapper` does not define on to its `inner` model.

    A hook that takes θ cannot be passed on as it is, so a wrapper without it is refused.
    """
    for name, hook in vars(DataHooks).items():
        if name.startswith("_") or name in vars(wrapper):
            continue
        if callable(hook) and "theta" in inspect.signature(hook).parameters:
            raise TypeError(f"{wrapper.__name__} must define {name}, which takes theta.")
        setattr(wrapper, name, property(attrgetter(f"inner.{name}")))
    return wrapper


@_forward_hooks
@dataclass(frozen=True)
class WithIntercept(Model):
    """The model `inner` at the predictor y + θ[0]. The rest of θ is that model's own."""

    inner: Model
    intercept: float = 0.0
    """The value of θ[0] in `theta`."""

    has_intercept = True

    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        return self.inner.log_density(t, y + theta[0], theta[1:])

    def derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array]:
        return self.inner.derivatives(t, y + theta[0], theta[1:])

    def sample(self, y: Array, rng: np.random.Generator) -> Array:
        return self.inner.sample(y + self.intercept, rng)

    def outcome_grid(self, reach: float, step: float) -> tuple[Array, Array]:
        return self.inner.outcome_grid(reach + abs(self.intercept), step)

    @property
    def theta(self) -> Array:
        return np.append(self.intercept, self.inner.theta)

    def nuisance_derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array, Array]:
        d = len(theta)
        if d == 1:
            return super().nuisance_derivatives(t, y, theta)
        first, second = self.derivatives(t, y, theta)
        own_score, own_cross, own_curvature = self.inner.nuisance_derivatives(
            t, y + theta[0], theta[1:]
        )
        curvature = np.empty((d, d, *first.shape))
        curvature[0, 0] = second
        curvature[0, 1:] = own_cross
        curvature[1:, 0] = own_cross
        curvature[1:, 1:] = own_curvature
        return np.concatenate([first[None], own_score]), curvature[0], curvature

    def start(self, t: Array) -> Array:
        own = self.inner.start(t)
        ones = np.ones(t.shape[-1])
        best = minimize_scalar(lambda c: -self.inner.log_density(t, c * ones, own).sum())
        return np.append(best.x, own)

    def prox(self, t: Array, x: Array, u2: float | Array, theta: Array) -> Array:
        return self.inner.prox(t, x + theta[0], u2, theta[1:]) - theta[0]

    # The hooks that take θ or return a model

    def on_data(self, t: Array, *, exact: bool = False) -> tuple[Model, Array]:
        form, t = self.inner.on_data(t, exact=exact)
        return _ensure_intercept(form), t

    def nuisance_score(self, t: Array, y: Array, theta: Array) -> Array:
        score = self.derivatives(t, y, theta)[0][None]
        if len(theta) == 1:
            return score
        return np.concatenate([score, self.inner.nuisance_score(t, y + theta[0], theta[1:])])

    def nuisance_scores(self, t: Array, y: Array, theta: Array, weight: Array) -> Array:
        score = np.einsum("ki,ki->i", self.derivatives(t, y, theta)[0], weight)[None]
        if len(theta) == 1:
            return score
        return np.vstack([score, self.inner.nuisance_scores(t, y + theta[0], theta[1:], weight)])

    def resample(self, t: Array, y: Array, theta: Array, rng: np.random.Generator) -> Array:
        return self.inner.resample(t, y + theta[0], theta[1:], rng)

    def rival(self, t: Array, theta: Array) -> tuple[Model, str] | None:
        found = self.inner.rival(t, theta[1:])
        if not found:
            return None
        model, warning = found
        if not model.has_intercept:
            model = WithIntercept(model, theta[0])
        return model, warning

    def shifted(self, theta: Array, shifts: Array) -> Array:
        return np.append(theta[0] + shifts[0], self.inner.shifted(theta[1:], shifts - shifts[0]))

    def baseline(self, theta: Array) -> dict[str, float]:
        intercept = float(self.inner.coefficient_scale * theta[0])
        return {"intercept": intercept, **self.inner.baseline(theta[1:])}

    def log_cumulative_hazard(self, theta: Array, times: Array, strata: Array | int = 0) -> Array:
        return theta[0] + self.inner.log_cumulative_hazard(theta[1:], times, strata)

    def predict(self, y: Array, theta: Array, time: float | None, **strata: Any) -> Array:
        return self.inner.predict(y + theta[0], theta[1:], time, **strata)
