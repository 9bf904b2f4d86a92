"""Where the iteration starts: near the truth, as if the log likelihood were quadratic in y."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array, InputError, NoSolutionError
from covpen_utils.models import Model
from covpen_utils.models.checks.probe import likelier_start
from covpen_utils.models.existence import LEAST_INFORMATION, no_information, not_a_density
from covpen_utils.theory.quadrature import Nodes, Trapezoid
from covpen_utils.theory.refit import ExpectedLikelihood

_NEAR = 0.1
"""A θ will do if Newton's method promises less than this gain in a row's log likelihood."""
_QUANTILES = np.linspace(0.005, 0.995, 100)


class Origin(NamedTuple):
    """A θ near the truth, and the Fisher information there."""

    fisher: float
    """The mean curvature in y."""
    theta: Array
    units: Array
    """The matrix from the standardised θ to its difference from `theta`."""


def first_guess(origin: Origin, zeta: float, solve_for: str, given: Mapping[str, float]) -> Array:
    """Return the unknowns that solve the RS equations if the curvature is constant."""
    fisher = origin.fisher
    values = dict(given)
    values[solve_for] = fisher / (2 + zeta)  # if it is a penalty: one that is typical of zero bias
    h = fisher + zeta * values["tau"]  # the curvature, with the empirical penalty's
    eta = values["eta"]
    linear = (1 - zeta) * h + zeta * eta
    u2 = 2 * zeta / (linear + math.sqrt(linear**2 + 4 * zeta**2 * eta * h))
    K = u2 * fisher / (zeta * (1 + u2 * h))
    v = K * math.sqrt(zeta / fisher * (1 + u2 * h) / (1 + u2 * eta))
    third = K if solve_for == "K" else values[solve_for]
    return np.append(np.log([v, u2, third]), np.zeros(len(origin.theta)))


def find_origin(model: Model, truth: Model, S: float) -> Origin:
    """Return the `Origin`, or raise if the outcomes of `truth` hold no information for `model`."""
    nodes = Trapezoid(truth, S, 1.5)(v=S / 4 + 1e-3, w=S, stretch=1.0)  # those of a good fit
    if not abs(nodes.weight.sum() - 1) < 1e-3:
        raise InputError(not_a_density(truth, nodes.weight.sum()))
    theta = model.theta
    if len(theta) and model is not truth:
        theta = _fitted_theta(model, nodes)
    fisher = float(np.sum(nodes.weight * model.derivatives(nodes.t, nodes.x, theta)[1]))
    if model.has_intercept and 0 <= fisher < LEAST_INFORMATION:
        raise NoSolutionError(no_information(truth))
    if not fisher > 0:
        raise InputError(
            f"The mean curvature of {type(model).__name__} is {fisher:.3g} on these outcomes, but "
            "must be positive: the RS equations need a log_density that is concave in y."
        )
    return Origin(fisher, theta, _units(model, nodes, theta))


def _units(model: Model, nodes: Nodes, theta: Array) -> Array:
    if not len(theta):
        return np.empty((0, 0))
    information = model.coupling(nodes.t, nodes.x, theta, nodes.weight).curvature
    try:
        return np.linalg.inv(np.linalg.cholesky(information)).T
    except np.linalg.LinAlgError:
        raise NoSolutionError(
            f"The likelihood of {type(model).__name__} has no single maximum in its nuisance "
            "parameters on these outcomes. One of them may be redundant, or have no finite "
            "estimate."
        ) from None


def _fitted_theta(model: Model, nodes: Nodes) -> Array:
    """Return a θ near the best one. The model's own may be far off, as in another unit of time."""
    no_columns = np.empty((0, *nodes.weight.shape))
    likelihood = ExpectedLikelihood(model, nodes, no_columns, offset=nodes.x)
    start = likelier_start(model, _typical_outcomes(nodes), likelihood.value)
    theta, _ = likelihood.climb(start, enough=_NEAR)
    return theta


def _typical_outcomes(nodes: Nodes) -> Array:
    """Return a hundred outcomes that are spread as those of `nodes` are."""
    weight = nodes.weight.reshape(-1, nodes.t.shape[-1]).sum(axis=0)
    return nodes.t[..., np.cumsum(weight).searchsorted(_QUANTILES * weight.sum())]
