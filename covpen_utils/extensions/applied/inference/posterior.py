"""What each row's outcome says about its true linear predictor."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from covpen_utils.errors import Array, ConvergenceError
from covpen_utils.models import Model
from covpen_utils.models.base import Profiled

_REACH = 6.0
"""The nodes of a wide prior reach this many of its standard deviations to either side."""


class Posterior(NamedTuple):
    """A grid of predictors `y` for each row, with their probabilities: both of shape (k, n)."""

    y: Array
    weight: Array
    log_likelihood: float

    def mean(self, values: Array) -> Array:
        """Average values at the nodes `y`, row by row."""
        return np.einsum("...ki,ki->...i", values, self.weight)


_hermite = cache(roots_hermitenorm)


def _nodes(width: Array, spread: Array) -> tuple[Array, Array]:
    """Return offsets from the mode, and the lengths that they stand for.

    Under a narrow prior the posterior is nearly normal, and a few Gauss–Hermite nodes will do.
    Under a wide one it can have a cliff on one side and the prior's tail on the other.
    """
    widest = spread.max()
    if widest < 1.2:
        count = (5, 7, 11, 15)[np.digitize(widest, [0.25, 0.5, 0.8])]
        z, weight = _hermite(count)
        return np.outer(z, width), np.outer(weight * np.exp(z**2 / 2), width)
    even, step = np.linspace(-1, 1, 25 if widest < 3 else 41, retstep=True)
    reach = np.arcsinh(_REACH * spread / (2 * width))
    grown = np.exp(np.outer(even, reach))
    return width * (grown - 1 / grown), (width * reach * step) * (grown + 1 / grown)


def posterior(model: Model, t: Array, centre: Array, spread: Array, theta: Array) -> Posterior:
    """Combine each row's prior N(centre, spread²) with its likelihood.

    The nodes crowd around the mode, so they resolve a likelihood far sharper than the prior.
    """
    variance = spread**2
    mode = model.prox(t, centre, variance, theta)
    width = np.minimum(spread / np.sqrt(1 + variance * model.derivatives(t, mode, theta)[1]), 1)
    offset, step = _nodes(width, spread)
    y = mode + offset
    log_weight = model.log_density(t, y, theta) - ((y - centre) / spread) ** 2 / 2
    top = log_weight.max(axis=0)
    y = np.where(log_weight > top - 200, y, mode)  # far in the tail, derivatives can overflow
    weight = np.exp(log_weight - top) * step
    total = weight.sum(axis=0)
    evidence = top + np.log(total / spread)
    return Posterior(y, weight / total, float(evidence.sum()))


def fit_nuisance(
    model: Model, t: Array, centre: Array, spread: Array, theta: Array
) -> tuple[Array, Posterior]:
    """Maximise over θ the likelihood averaged over the priors, starting from `theta`."""
    climb = _expectation_maximisation if isinstance(model, Profiled) else _newton
    if found := climb(model, t, centre, spread, theta):
        return found
    raise ConvergenceError(
        "The baseline could not be estimated. The outcome may be an exact function of the "
        "covariates: check that none of them was derived from it."
    )


def _expectation_maximisation(
    model: Any, t: Array, centre: Array, spread: Array, theta: Array
) -> tuple[Array, Posterior] | None:
    """Alternate posteriors and `profile`, with Anderson's mixing of the last few steps."""
    images: list[Array] = []
    steps: list[Array] = []
    for _ in range(500):
        current = posterior(model, t, centre, spread, theta)
        image = model.profile(t, current.y, current.weight)
        step = image - theta
        if (size := np.sqrt(np.mean(step**2))) < 1e-7:
            return theta, current
        if steps and not size < 2 * np.sqrt(np.mean(steps[-1] ** 2)):  # the mixing overshot
            theta = images[-1]
            images.clear()
            steps.clear()
            continue
        images = [*images[-8:], image]
        steps = [*steps[-8:], step]
        mixture = np.linalg.lstsq(np.diff(steps, axis=0).T, step)[0]
        theta = image - mixture @ np.diff(images, axis=0)
    return None


def _newton(
    model: Model, t: Array, centre: Array, spread: Array, theta: Array
) -> tuple[Array, Posterior] | None:
    current = posterior(model, t, centre, spread, theta)
    for _ in range(100):
        score = model.nuisance_score(t, current.y, theta)
        curvature = model.coupling(t, current.y, theta, current.weight).curvature
        rows = current.mean(score)
        lost = np.tensordot(score * current.weight, score, ((1, 2), (1, 2))) - rows @ rows.T
        information = curvature - lost  # Louis's identity
        if not np.linalg.eigvalsh(information)[0] > 0:
            information = rows @ rows.T
        step = np.linalg.solve(information, rows.sum(axis=-1))
        gain = step @ rows.sum(axis=-1)
        if gain < 1e-13 * len(centre):
            return theta, current
        for _ in range(40):
            trial = posterior(model, t, centre, spread, theta + step)
            # Close to the top, the change in likelihood is lost in the quadrature's error.
            if trial.log_likelihood > current.log_likelihood - (gain < 1):
                break
            step /= 2
        theta = theta + step
        current = trial
    return None
