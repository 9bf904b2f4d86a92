"""Check the methods of a fitted model against its `log_density`, before they are trusted.

A subclass inherits shortcuts that hold only for its parent's density. Where a method only saves
time, a general one stands in. A wrong score is refused: it defines another estimator, and nothing
tells whether the score or the density was meant.
"""

from contextlib import suppress
from functools import partial
from typing import NoReturn

import numpy as np

from covpen_utils.errors import Array, CovpenError, InputError
from covpen_utils.models.base import Model, is_built_in
from covpen_utils.models.checks import stand_ins
from covpen_utils.models.checks.probe import (
    Probe,
    agree,
    is_slope,
    likelier_start,
    probe_of,
    typical,
)

_OFFSETS = np.array([-2.1, -0.7, 0.3, 1.9])
"""How far the predictors are moved from the true ones, in widths of the likelihood."""
_DEEPEST = 10.0
"""Rows that the move makes less likely by this much are left out: a correct density that is
written as log(1 − Φ) has too few digits there."""
_JUMP = 10
"""A change of curvature this many times its neighbours' is a jump. A smooth one changes evenly."""
_SMALLEST_JUMP = 1e-4  # as a share of the mean curvature; less could be rounding error


def checked_likelihood(model: Model, truth: Model, S: float) -> Model:
    """Return `model`, or a copy in which general methods stand in for those that are wrong.

    The methods are tried on outcomes that `truth` makes likely at the signal strength `S`.

    Raises
    ------
    InputError
        If the score for y or θ is not the slope of the log density, or if the score jumps.
    """
    if is_built_in(model):
        return model
    with np.errstate(all="ignore"):
        probe = probe_of(truth, S)
        theta = likelier_start(model, probe.t, lambda theta: _likelihood(model, probe, theta))
        scales = _scales(model, probe, theta)
        # Some slips vanish at the true θ, such as leaving out an intercept whose true value is 0.
        moved = theta + 0.1 * scales
        if np.isfinite(model.log_density(probe.t, probe.y, moved)).any():
            theta = moved
        probe = _spread_out(model, probe, theta)
        if not len(probe.y):  # nothing to compare with; `check_same_outcomes` has warned of that
            return model
        model = _checked_derivatives(model, probe, theta)
        _require_continuous_score(model, probe, theta)
        with suppress(NotImplementedError):  # `mle_limit` needs no derivatives in θ
            _require_nuisance_score(model, probe, theta, scales)
            model = _checked_nuisance_curvature(model, probe, theta, scales)
        return _checked_prox(model, probe, theta)


def checked_for_data(model: Model) -> Model:
    """Return the `checked_likelihood` on the model's own outcomes, if it can list them."""
    if is_built_in(model):
        return model
    try:
        with np.errstate(all="ignore"):
            probe_of(model, 1.0)
    except Exception:  # a model that is meant for data alone need not have a working outcome_grid
        return model
    return checked_likelihood(model, model, 1.0)


def curvature_jumps(model: Model, truth: Model, S: float, theta: Array, fisher: float) -> bool:
    """Tell whether the curvature changes somewhere in y far more than on either side.

    `fisher` is the mean curvature at `theta`, on the outcomes of `truth`.
    """
    if is_built_in(model):
        return False
    t = truth.outcome_grid(0.0, 1.5)[0]
    y = np.linspace(-1, 1, 401)[:, None] * (3 * S + 8 / np.sqrt(fisher))
    with np.errstate(all="ignore"):
        change = np.abs(np.diff(model.derivatives(t, y, theta)[1], axis=0))
        beside = np.maximum(change[:-2], change[2:])
        return bool((change[1:-1] > _JUMP * beside + _SMALLEST_JUMP * fisher).any())


def _likelihood(model: Model, probe: Probe, theta: Array) -> float:
    return model.log_density(probe.t, probe.y, theta).sum()


def _scales(model: Model, probe: Probe, theta: Array) -> Array:
    """Return, for each nuisance parameter, a change that alters the likelihood moderately."""
    try:
        scores = model.nuisance_score(probe.t, probe.y, theta)
    except NotImplementedError:
        return np.zeros(len(theta))
    if len(scores) != len(theta):
        _refuse(model, "nuisance_derivatives", "θ")
    sizes = np.array([typical(score) for score in scores])
    return np.minimum(1 / sizes, np.maximum(np.abs(theta), 1))


def _spread_out(model: Model, probe: Probe, theta: Array) -> Probe:
    """Return the rows of `probe`, each at several predictors, as a fit would meet them."""
    t = probe.t.repeat(len(_OFFSETS), axis=-1)
    y = (probe.y[:, None] + probe.width * _OFFSETS).ravel()
    at_truth = model.log_density(probe.t, probe.y, theta).repeat(len(_OFFSETS))
    likely = model.log_density(t, y, theta) > at_truth - _DEEPEST
    return Probe(t[..., likely], y[likely], probe.width)


def _checked_derivatives(model: Model, probe: Probe, theta: Array) -> Model:
    t, y, width = probe
    score, curvature = model.derivatives(t, y, theta)
    if not is_slope(score, lambda h: model.log_density(t, y + h, theta), width):
        _refuse(model, "derivatives", "y")
    by_differences = partial(stand_ins.derivatives_from_score, model, width)
    if agree(curvature, by_differences(t, y, theta)[1]):
        return model
    return stand_ins.with_methods(model, derivatives=by_differences)


def _require_continuous_score(model: Model, probe: Probe, theta: Array) -> None:
    """Close in on the sharpest bend of each row's score, and see whether a step remains there."""
    t, centre, width = probe
    rows = np.arange(len(centre))
    size = typical(model.derivatives(t, centre, theta)[0])
    for half_range in 3 * width / 8.0 ** np.arange(8):
        y = centre + np.linspace(-half_range, half_range, 25)[:, None]
        bend = np.abs(np.diff(model.derivatives(t, y, theta)[0], 2, axis=0))
        centre = y[1 + np.nan_to_num(bend, posinf=0).argmax(axis=0), rows]
    if np.nan_to_num(bend, posinf=0).max() > 1e-3 * size:
        raise InputError(
            f"The score of {type(model).__name__} jumps, as that of least absolute deviations "
            "does: its log_density has a kink in y. The RS equations need a score that is "
            "continuous. Round the kink off, as Huber's likelihood does."
        )


def _require_nuisance_score(model: Model, probe: Probe, theta: Array, scales: Array) -> None:
    t, y, _ = probe

    def along(direction: Array, h: float) -> Array:
        return model.log_density(t, y, theta + h * direction)

    scores = {"nuisance_score": model.nuisance_score(t, y, theta)}
    with suppress(NotImplementedError):  # a model may define the score and `coupling` alone
        scores["nuisance_derivatives"] = model.nuisance_derivatives(t, y, theta)[0]
    for method, score in reversed(scores.items()):
        for j, axis in enumerate(np.eye(len(theta))):
            if not is_slope(score[j], partial(along, axis), scales[j]):
                _refuse(model, method, f"theta[{j}]")


def _checked_nuisance_curvature(model: Model, probe: Probe, theta: Array, scales: Array) -> Model:
    if not len(theta):
        return model
    t, y, width = probe
    by_differences = partial(stand_ins.nuisance_derivatives_from_score, model, width, scales)
    general = stand_ins.with_methods(model, nuisance_derivatives=by_differences)
    general = stand_ins.with_default(general, "coupling")
    claimed = model.coupling(t, y, theta)
    expected = general.coupling(t, y, theta)
    right = (
        agree(claimed.score * scales, expected.score * scales)
        and agree(claimed.cross * scales[:, None], expected.cross * scales[:, None])
        and agree(*(part.curvature * np.outer(scales, scales) for part in (claimed, expected)))
    )
    return model if right else general


def _checked_prox(model: Model, probe: Probe, theta: Array) -> Model:
    """Check that `prox` takes x = y − u²·score(y) back to y, as its definition demands."""
    if getattr(model.prox, "__func__", None) is Model.prox:
        return model
    t, y, width = probe
    score = model.derivatives(t, y, theta)[0]
    with suppress(CovpenError):
        sizes = [0.3 * width**2, 7 * width**2]
        found = np.array([model.prox(t, y - u2 * score, u2, theta) for u2 in sizes])
        if (np.abs(found - y) < 1e-8 * (width + np.abs(y) + width**2 * np.abs(score))).all():
            return model
    return stand_ins.with_default(model, "prox")


def _refuse(model: Model, method: str, variable: str) -> NoReturn:
    name = type(model).__name__
    owner = next(kind for kind in type(model).__mro__ if method in vars(kind))
    inherited = "" if owner is type(model) else f", which it inherits from {owner.__name__},"
    raise InputError(
        f"{name}.{method}{inherited} does not agree with its log_density: the score that it "
        f"returns is not the derivative in {variable}. Define both for the same likelihood."
    )
