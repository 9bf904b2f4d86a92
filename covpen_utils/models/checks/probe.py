"""A few likely rows, on which to compare a model's methods with one another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.models.base import Model

_PREDICTORS = np.linspace(-1, 1, 7) + np.pi / 100  # kinks tend to lie at round numbers
_QUANTILES = np.array([0.002, 0.05, 0.3, 0.6, 0.9, 0.998])
_STRONGEST_SIGNAL = 3.0  # a grid of counts grows exponentially with S
_STEP = 1e-5
"""The step of a difference quotient, as a share of the scale on which the function changes."""


class Probe(NamedTuple):
    """Outcomes `t`, the true predictors `y` that make them likely, and a `width` in y.

    The likelihood changes by about one unit over that width, or by less if the width is 1.
    """

    t: Array
    y: Array
    width: float


def probe_of(truth: Model, S: float) -> Probe:
    """Return several quantiles of the outcome, at each of several predictors."""
    predictors = _PREDICTORS * (0.5 + 2 * min(S, _STRONGEST_SIGNAL))
    nodes, widths = truth.outcome_grid(float(np.abs(predictors).max()), 0.5)
    density = np.exp(truth.log_density(nodes, predictors[:, None], truth.theta))
    cumulative = np.cumsum(np.nan_to_num(density * widths), axis=1)
    chosen = np.concatenate([row.searchsorted(_QUANTILES * row[-1]) for row in cumulative])
    t = nodes[..., chosen]
    y = predictors.repeat(len(_QUANTILES))
    score = slope(lambda h: truth.log_density(t, y + h, truth.theta), 1.0)
    return Probe(t, y, 1 / max(typical(score), 1.0))


def likelier_start(model: Model, t: Array, likelihood: Callable[[Array], float]) -> Array:
    """Return the model's own θ, or the `start` of a fit to `t` if that has a greater likelihood."""
    own = np.asarray(model.theta, float)
    try:
        start = np.asarray(model.start(t), float)
    except Exception:  # a model that is meant for theory alone need not have a working start
        return own
    if start.shape != own.shape or not np.isfinite(likelihood(start)):
        return own
    return own if likelihood(own) >= likelihood(start) else start


def typical(values: Array) -> float:
    """Return the mean size of those values that are finite."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(sizes.mean()) if sizes.size else 0.0


def slope(function: Callable[[float], Array], scale: float) -> Array:
    """Return the derivative at 0 of a function that changes on this `scale`, to about 1e-10."""
    step = _STEP * scale
    return (function(step) - function(-step)) / (2 * step)


def is_slope(claimed: Array, function: Callable[[float], Array], scale: float) -> bool:
    """Tell whether `claimed` lies between the function's slopes to the left and right of 0.

    That holds at a kink too. Points at which the function is not finite are passed over.
    """
    step = 10 * _STEP * scale
    value = function(0.0)
    left = (value - function(-step)) / step
    right = (function(step) - value) / step
    middle = (left + right) / 2
    rounding = (1e-13 * np.abs(value) + _rounding_error(function, step)) / step
    allowed = np.abs(left - right) / 2 + _STEP * (np.abs(middle) + typical(middle)) + rounding
    return bool((np.abs(claimed - middle) <= allowed)[np.isfinite(middle)].all())


def _rounding_error(function: Callable[[float], Array], step: float) -> Array:
    """Return the range of the function about a parabola, over a few steps. Float32 has much."""
    offsets = 3 * np.sin(np.arange(16))  # uneven, or they could keep step with the rounding
    values = np.array([function(offset * step) for offset in offsets], float)
    powers = np.vander(offsets, 3)
    parabola = np.tensordot(powers @ np.linalg.pinv(powers), values, 1)
    errors = np.nan_to_num(np.ptp(values - parabola, axis=0), posinf=0)
    return errors + 2 * np.median(errors)  # a row that barely changes shows none of its own


def agree(claimed: Array | None, expected: Array) -> bool:
    """Tell whether two arrays agree to six digits, wherever `expected` is finite."""
    if claimed is None:
        return False
    allowed = 1e-6 * (np.abs(expected) + typical(expected))
    return bool((np.abs(claimed - expected) <= allowed)[np.isfinite(expected)].all())
