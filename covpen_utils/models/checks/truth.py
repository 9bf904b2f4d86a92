"""Check a model that generates data against its own `log_density`.

Theory takes the density for the truth, so a general method can stand in for every other.
"""

import warnings
from contextlib import suppress
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from covpen_utils.errors import Array, CovpenError, CovpenWarning
from covpen_utils.models.base import Model, is_built_in
from covpen_utils.models.checks import stand_ins
from covpen_utils.models.checks.probe import Probe, agree, is_slope, probe_of
from covpen_utils.models.existence import joint_probability

_EXTRA_REACHES = (2, 4, 8, 16, 32, 64)
_NOTICEABLE = 3e-9  # a grid that misses less probability keeps the solver's usual accuracy
_NEGLIGIBLE = 1e-11  # the solver's own cut-off leaves out 3e-12
_DRAWS = 20_000
"""So many draws tell a probit from a logit, by a margin of six standard errors."""
_SAMPLE_VERDICTS: WeakKeyDictionary[type, dict[str, bool]] = WeakKeyDictionary()
"""A user's `sample` may be slow, and a table of solutions would ask for it at every row."""


def checked_truth(truth: Model, S: float) -> Model:
    """Return `truth`, or a copy in which general methods stand in for those that are wrong.

    Warns
    -----
    CovpenWarning
        If `sample`, which theory does not use, draws from another law than the density.
    """
    if is_built_in(truth):
        return truth
    with np.errstate(all="ignore"):
        truth = _checked_derivatives(truth, probe_of(truth, S))
        truth = _checked_grid(truth, min(S, 1.0))
        truth = _checked_gauss_rule(truth)
        verdicts = _SAMPLE_VERDICTS.setdefault(type(truth), {})
        settings = repr([value for value in vars(truth).values() if not callable(value)])
        if settings not in verdicts:
            verdicts[settings] = _sample_follows_density(truth)
    if not verdicts[settings]:
        warnings.warn(
            f"{type(truth).__name__}.sample does not draw from its log_density. Theory follows "
            "log_density and a simulation follows sample, so they describe different data.",
            CovpenWarning,
            stacklevel=2,
        )
    return truth


def _checked_derivatives(truth: Model, probe: Probe) -> Model:
    t, y, width = probe
    theta = truth.theta
    score, curvature = truth.derivatives(t, y, theta)
    if not is_slope(score, lambda h: truth.log_density(t, y + h, theta), width):
        by_differences = partial(stand_ins.derivatives_from_density, truth, width)
    else:
        by_differences = partial(stand_ins.derivatives_from_score, truth, width)
        if agree(curvature, by_differences(t, y, theta)[1]):
            return truth
    return stand_ins.with_methods(truth, derivatives=by_differences)


def _checked_grid(truth: Model, S: float) -> Model:
    """Ask `outcome_grid` for more reach, for as long as that finds probability which it missed."""
    z = np.linspace(-7, 7, 29)[:, None]

    def total_and_size(extra: float) -> tuple[float, int]:
        t, widths = truth.outcome_grid(7 * S + extra, 0.3)
        return joint_probability(truth, S, z, t, widths).sum(), len(widths)

    best = 0
    total, size = total_and_size(0)
    if not 1 - total > _NOTICEABLE:
        return truth
    with suppress(CovpenError):  # a model may refuse a long reach
        for extra in _EXTRA_REACHES:
            if not 1 - total > _NEGLIGIBLE:
                break
            wider_total, wider_size = total_and_size(extra)
            helps = abs(1 - wider_total) < 0.9 * (1 - total)
            if not helps or wider_size > 2 * size:  # a grid of counts would soon fill the memory
                break
            best = extra
            total = wider_total
            size = wider_size
    if not best:
        return truth
    return stand_ins.with_methods(truth, outcome_grid=partial(stand_ins.wider_grid, truth, best))


def _checked_gauss_rule(truth: Model) -> Model:
    """Under the density, the score has mean zero, and its variance is the mean curvature."""
    if getattr(truth.gauss_rule, "__func__", None) is Model.gauss_rule:
        return truth
    y = np.array([[-0.7], [0.4]])
    with suppress(IndexError, ValueError):  # a parent's rule may give outcomes of another shape
        t, probability = truth.gauss_rule(y, 40)
        score, curvature = truth.derivatives(t, y, truth.theta)
        information = np.sum(probability * curvature, axis=-1)
        mean = np.sum(probability * score, axis=-1)
        variance = np.sum(probability * score**2, axis=-1)
        if (mean**2 <= 1e-12 * information).all() and agree(variance, information):
            return truth
    return stand_ins.with_default(truth, "gauss_rule")


def _sample_follows_density(truth: Model) -> bool:
    """Compare the means of bounded functions of the outcome. If in doubt, say that they agree."""
    rng = np.random.default_rng(0)
    nodes, widths = truth.outcome_grid(1.2, 0.2)
    for y in (-1.0, 1.2):
        probability = widths * np.exp(truth.log_density(nodes, np.array([y]), truth.theta))
        if not abs(probability.sum() - 1) < 1e-3:
            return True
        try:
            draws = truth.encode(truth.sample(np.full(_DRAWS, y), rng))
        except Exception:  # a model that is meant for theory alone need not have a working sample
            return True
        for values, drawn in zip(np.atleast_2d(nodes), np.atleast_2d(draws), strict=False):
            if not _same_law(values, probability, drawn):
                return False
    return True


def _same_law(values: Array, probability: Array, drawn: Array) -> bool:
    mean = probability @ values
    spread = np.sqrt(probability @ (values - mean) ** 2) + 1e-9
    for power in (1, 2):
        expected = probability @ np.tanh((values - mean) / spread) ** power
        found = np.tanh((drawn - mean) / spread) ** power
        allowed = 6 * found.std() / np.sqrt(len(found)) + 0.01  # and the error of the grid
        if abs(found.mean() - expected) > allowed:
            return False
    return True
