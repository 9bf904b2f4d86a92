"""Where the search for θ starts, when the data come from another model than the fitted one."""

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.models import Model
from covpen_utils.models.checks.probe import likelier_start
from covpen_utils.theory.quadrature import Nodes

_NEAR = 0.1
"""A θ will do if Newton's method promises less than this gain in a row's log likelihood."""
_QUANTILES = np.linspace(0.005, 0.995, 100)


def fitted_theta(model: Model, nodes: Nodes) -> Array:
    """Return a θ near the best one for the outcomes and predictors of `nodes`.

    That is the model's own θ if it is near enough. It is not when, say, the truth has another
    unit of time.
    """

    def likelihood(theta: Array) -> float:
        value = np.sum(nodes.weight * model.log_density(nodes.t, nodes.x, theta))
        return float(value) if np.isfinite(value) else -np.inf

    if _uphill_step(model, nodes, model.theta) is None:
        return model.theta
    theta = likelier_start(model, _typical_outcomes(nodes), likelihood)
    for _ in range(100):
        step = _uphill_step(model, nodes, theta)
        if step is None:
            break
        before = likelihood(theta)
        trials = (theta + step / 2**halvings for halvings in range(40))
        better = next((trial for trial in trials if likelihood(trial) > before), None)
        if better is None:
            break
        theta = better
    return theta


def _uphill_step(model: Model, nodes: Nodes, theta: Array) -> Array | None:
    """Return Newton's step, turned uphill where the likelihood is convex; None near its maximum."""
    coupling = model.coupling(nodes.t, nodes.x, theta, nodes.weight)
    if not np.isfinite(coupling.curvature).all():
        return np.full(len(theta), np.nan)
    curvatures, axes = np.linalg.eigh(coupling.curvature)
    step = axes @ (coupling.score @ axes / np.abs(curvatures))
    near = curvatures.min() > 0 and coupling.score @ step / 2 < _NEAR
    return None if near else step


def _typical_outcomes(nodes: Nodes) -> Array:
    """Return a hundred outcomes that are spread as those of `nodes` are."""
    weight = nodes.weight.reshape(-1, nodes.t.shape[-1]).sum(axis=0)
    return nodes.t[..., np.cumsum(weight).searchsorted(_QUANTILES * weight.sum())]
