"""Where the maximum likelihood estimate ends, for any model.

The estimate does not exist if some change of β and θ lowers the likelihood of no row. Let m be what
such a change can add to a row's predictor without the noise covariates: a multiple of Z₀, plus a
mix of the model's `nuisance_directions`. Then the estimate exists for

    ζ < min over m of E[R (Q − m)₊² + F (Q + m)₊²],

where R is 1 if the row's likelihood rises with y anywhere, F is 1 if it falls anywhere, and Q is
standard normal. For the logit this is the boundary of Candès and Sur (2020), *Ann. Statist.* 48,
27–42. Their argument, by the statistical dimension of a cone, carries over.

The formula holds only where θ adds to the predictor, as an intercept or a baseline hazard does.
The free cut points of an ordinal model do not: they can move the two bounds of a class apart.
"""

from math import inf
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from covpen_utils.errors import Array, UnknownLimitError

if TYPE_CHECKING:
    from covpen_utils.models.base import Model

_REACH = 7.0  # a standard normal is cut off here
_OUTCOME_REACH = 5.0  # in units of S; a grid of counts grows exponentially with it
_OUTCOME_STEP = 0.3
_SIGNAL_STEP = 0.4  # in the predictor SZ₀; the logit's limit is then good to 1e-9
_MAX_NODES = 2e7
_MOST_OUTCOMES = 2e6
_FIRST_REACH = 8.0
_LAST_REACH = 1000.0
_LADDER = np.outer([-1, 1], 2.0 ** np.arange(61)).reshape(-1, 1)
"""The predictors at which we look for each sign of the score."""
_ROUNDING = 1e-12
_FLOOR = 1e-30  # keeps the logarithm finite when every row is censored
LEAST_INFORMATION = 1e-14
"""A smaller share of events, or of the rarer class, is lost among the quadrature's errors."""


def mle_limit(model: "Model", S: float, truth: "Model") -> float:
    """Return the minimum above, or raise `UnknownLimitError`."""
    count = 2 * int(_REACH * (1 + S) / _SIGNAL_STEP) + 1
    _check_size(count * len(_LADDER), S)
    if has_too_many_outcomes(truth, _OUTCOME_REACH * S):
        _check_size(inf, S)
    t, widths = truth.outcome_grid(_OUTCOME_REACH * S, _OUTCOME_STEP)
    _check_size(max(count, len(_LADDER)) * len(widths), S)
    with np.errstate(all="ignore"):  # far out, a score may overflow; NaN has neither sign
        scores = model.derivatives(t, _LADDER, model.theta)[0]
    rises = (scores > _ROUNDING).any(axis=0)
    falls = (scores < -_ROUNDING).any(axis=0)
    if (rises & falls).all():
        return 1.0
    directions = model.nuisance_directions(t)
    z = np.linspace(-_REACH, _REACH, count)[:, None]
    probability = joint_probability(truth, S, z, t, widths)
    if not abs(probability.sum() - 1) < 1e-3:
        raise UnknownLimitError(not_a_density(truth, probability.sum()))

    def log_distance(point: Array) -> tuple[float, Array]:
        m = (1 + S) * point[0] * z + point[1:] @ directions
        below, below_squared = rises * _positive_part(-m)
        above, above_squared = falls * _positive_part(m)
        distance = np.sum(probability * (below_squared + above_squared)) + _FLOOR
        slope = 2 * probability * (above - below) / distance
        return np.log(distance), np.append((1 + S) * np.sum(slope * z), directions @ slope.sum(0))

    bounds = [(None, None)] + [(0, None)] * len(directions)
    best = minimize(log_distance, np.zeros(len(bounds)), jac=True, bounds=bounds, tol=1e-11)
    limit = float(np.exp(best.fun))
    return 0.0 if limit < LEAST_INFORMATION else min(limit, 1.0)


def has_too_many_outcomes(truth: "Model", reach: float) -> bool:
    """Tell whether the `outcome_grid` of this reach is too long for any quadrature.

    A list of all counts grows exponentially with the reach, so we approach that in small steps.
    """
    tried = _FIRST_REACH
    while tried < min(reach, _LAST_REACH):
        if len(truth.outcome_grid(tried, 1.0)[1]) > _MOST_OUTCOMES:
            return True
        tried *= 1.2
    return False


def joint_probability(truth: "Model", S: float, z: Array, t: Array, widths: Array) -> Array:
    """Return the probability of each pair of Z₀, evenly spaced (k, 1), and an outcome: (k, m)."""
    with np.errstate(over="ignore"):
        density = np.exp(truth.log_density(t, S * z, truth.theta))
    return density * widths * _normal_density(z) * (z[1] - z[0])


def not_a_density(truth: "Model", total: float) -> str:
    """Return the message for a model whose probabilities have this `total`."""
    return (
        f"The density of {type(truth).__name__} sums to {total:.4g}, not 1, over its "
        "outcome_grid. Check its normalising constant and the grid's range."
    )


def no_information(truth: "Model") -> str:
    """Return the message for outcomes from which nothing can be estimated."""
    return (
        f"The outcomes of {truth!r} say nothing about β: nearly every row is censored, or in one "
        "class. The intercept has no estimate then, whatever the penalty."
    )


def _check_size(nodes: float, S: float) -> None:
    if nodes > _MAX_NODES:
        raise UnknownLimitError(f"S = {S:g} is too large to tell where the estimate ends.")


def _normal_density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _positive_part(m: Array) -> Array:
    """Return the mean and the mean square of max(Q + m, 0), for a standard normal Q."""
    chance = ndtr(m)
    mean = m * chance + _normal_density(m)
    return np.array([mean, m * mean + chance])
