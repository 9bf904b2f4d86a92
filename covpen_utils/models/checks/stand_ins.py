"""General methods that take the place of a model's own, where those disagree with its density."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.models.base import Model
from covpen_utils.models.checks.probe import slope


def with_methods(model: Model, **methods: Callable[..., Any]) -> Model:
    """Return a copy of `model`, of the same class, which has these methods in place of its own."""
    repaired = copy(model)
    vars(repaired).update(methods)  # this also serves a frozen dataclass
    return repaired


def with_default(model: Model, name: str) -> Model:
    """Return a copy of `model` whose method of this `name` is that of the base class."""
    return with_methods(model, **{name: partial(getattr(Model, name), model)})


def derivatives_from_score(
    model: Model, width: float, t: Array, y: Array, theta: Array
) -> tuple[Array, Array]:
    """Return the model's own score, and the curvature by its differences."""
    curvature = -slope(lambda h: model.derivatives(t, y + h, theta)[0], width)
    return model.derivatives(t, y, theta)[0], curvature


def derivatives_from_density(
    model: Model, width: float, t: Array, y: Array, theta: Array
) -> tuple[Array, Array]:
    """Return the score and the curvature by differences, or zero where the density vanishes."""

    def score_at(shift: float, scale: float) -> Array:
        return slope(lambda h: model.log_density(t, y + shift + h, theta), scale)

    wider = 10 * width  # a second difference loses more to rounding
    with np.errstate(all="ignore"):
        score = score_at(0.0, width)
        curvature = -slope(partial(score_at, scale=wider), wider)
    return np.nan_to_num(score), np.nan_to_num(curvature)


def nuisance_derivatives_from_score(
    model: Model, width: float, scales: Array, t: Array, y: Array, theta: Array
) -> tuple[Array, Array, Array]:
    """Return the model's own score for θ, and its differences in y and, on these `scales`, in θ."""

    def along(direction: Array, h: float) -> Array:
        return model.nuisance_score(t, y, theta + h * direction)

    cross = -slope(lambda h: model.nuisance_score(t, y + h, theta), width)
    axes = np.eye(len(theta))
    curvature = [-slope(partial(along, axes[j]), scales[j]) for j in range(len(theta))]
    return model.nuisance_score(t, y, theta), cross, np.array(curvature)


def wider_grid(model: Model, extra: float, reach: float, step: float) -> tuple[Array, Array]:
    """Return the model's `outcome_grid` for a greater reach."""
    return model.outcome_grid(reach + extra, step)
