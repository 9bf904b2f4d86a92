"""A solution of the RS equations, as users get it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from covpen_utils.errors import Array, InputError
from covpen_utils.models import Model
from covpen_utils.models.hazards import baseline_hazard, no_baseline
from covpen_utils.theory.equations import Equations
from covpen_utils.theory.iteration import Root


class Setting(NamedTuple):
    """What a solution remembers: the `model` as the equations fit it, and its fitted `theta`."""

    model: Model
    truth: Model
    zeta: float
    S: float
    theta: Array


@dataclass(frozen=True)
class RSSolution:
    """The limit of the estimator as n, p → ∞: β̂ = Kβ₀ + v A₀^(−1/2) U (equation 15).

    Attributes
    ----------
    u2 : float
        u², how far including a row moves its own predictor, per unit of its score.
    v : float
        The length of the noise in β̂, after whitening.
    w, K : float
        The length w of the signal in β̂, after whitening, and the inflation factor K = w/S.
    eta, tau : float
        The oracle and empirical penalties η′ and τ′.
    nuisance : mapping
        The limits of the nuisance estimates: ``phi`` and ``sigma`` for Weibull, and for Cox the
        baseline at three times.
    baseline : callable
        For a survival model, ``baseline(times)`` is the limit of the fitted cumulative hazard Λ.
    residual : float
        The largest error left in an equation: relative for the first three, and for the nuisance
        score in units of its standard deviation.
    accuracy : float
        About how large the relative errors of u², v and K may be: 1e-7 for a smooth likelihood, and
        more if its curvature jumps or its `outcome_grid` misses some probability. It is NaN for
        ``scheme="paper"``, which cannot tell.
    setting : tuple
        The models, ζ, S and θ, which `overlap_covariance` and `prediction_quality` read. A model
        whose shortcuts were wrong is a copy here, with general methods in their place.
    """

    u2: float
    v: float
    w: float
    K: float
    eta: float
    tau: float
    nuisance: Mapping[str, float]
    residual: float
    baseline: Callable[[Any], Array] = field(default=no_baseline, repr=False, compare=False)
    accuracy: float = field(default=np.nan, repr=False, compare=False)
    setting: Setting | None = field(default=None, repr=False, compare=False)

    @property
    def strength(self) -> float:
        """The strength of the one penalty in use. With both it is η′ + τ′, which means nothing."""
        return self.eta + self.tau


def setting_of(solution: RSSolution) -> Setting:
    """Return the setting that a `solution` remembers, or raise."""
    if not isinstance(solution, RSSolution) or solution.setting is None:
        raise InputError(
            "solution must be a result of solve_rs, zero_bias or another solver, which remembers "
            "its model. A row of rs_table, or an RSSolution made by hand, does not."
        )
    return solution.setting


def solution_at(root: Root, equations: Equations, accuracy: float) -> RSSolution:
    """Translate a `root` of the `equations` to the named order parameters."""
    v, u2, K, eta, tau, theta = equations.state(root.unknowns)
    return RSSolution(
        u2=u2,
        v=v,
        w=K * equations.S,
        K=K,
        eta=eta,
        tau=tau,
        nuisance=equations.model.nuisance(theta),
        residual=root.error,
        baseline=partial(baseline_hazard, equations.model, theta, 1),
        accuracy=accuracy,
        setting=Setting(equations.model, equations.truth, equations.zeta, equations.S, theta),
    )
