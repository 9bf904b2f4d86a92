"""Solutions of the RS equations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from covpen_utils.errors import (
    Array,
    ConvergenceError,
    InputError,
    NoSolutionError,
    UnknownLimitError,
    check_choice,
    check_number,
)
from covpen_utils.models import Model, get_model, get_truth
from covpen_utils.models.base import is_built_in
from covpen_utils.models.checks.likelihood import checked_likelihood
from covpen_utils.models.checks.truth import checked_truth
from covpen_utils.models.existence import no_information
from covpen_utils.models.hazards import baseline_hazard, no_baseline
from covpen_utils.theory.equations import PENALTIES, Equations
from covpen_utils.theory.recovery import Root, find_root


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
        The largest relative error left in an equation.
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
        """The strength of the penalty, where only one kind is in use."""
        return self.eta + self.tau


def setting_of(solution: RSSolution) -> Setting:
    """Return the setting that a `solution` remembers, or raise."""
    if not isinstance(solution, RSSolution) or solution.setting is None:
        raise InputError(
            "solution must be a result of solve_rs, zero_bias or another solver, which remembers "
            "its model. A row of rs_table, or an RSSolution made by hand, does not."
        )
    return solution.setting


def solve_rs(
    model: str | Model,
    *,
    zeta: float,
    S: float,
    eta: float = 0.0,
    tau: float = 0.0,
    truth: str | Model | None = None,
    scheme: str = "adaptive",
    order: int = 40,
) -> RSSolution:
    """Solve the RS equations (20–23) at given penalties, and return an `RSSolution`.

    Parameters
    ----------
    model : {"logit", "weibull", "cox"} or Model
        The fitted model. An instance carries the true nuisance values.
    zeta : float
        ζ = p/n.
    S : float
        The signal strength √(β₀·A₀β₀), on the paper's scale: half the log odds for logit.
    eta, tau : float
        The oracle and empirical penalties η′ and τ′. Either, both or neither may be zero.
    truth : str or Model, optional
        The model that generates the data, if it is not `model`. Its outcomes must be alike.
    scheme : {"adaptive", "paper"}
        The default refines a trapezoid rule until the solution is good to 1e-7 or better. The
        paper's is fixed-point iteration to 1e-10 on Gauss rules, whose errors can be large.
    order : int
        The order of those Gauss rules.

    Raises
    ------
    NoSolutionError
        If ζ ≥ 1 without the oracle penalty, or ζ ≥ `mle_limit` without any; or if a nuisance
        parameter has no finite estimate.
    InputError
        If the score of a user's model jumps, or disagrees with its density.

    Warns
    -----
    CovpenWarning
        If the likelihood is not smooth, as Huber's is not, with the accuracy that was reached.
        Also if a user's `outcome_grid` or `sample` disagrees with the density.
    """
    eta = check_number("eta", eta)
    tau = check_number("tau", tau)
    equations = equations_for(model, truth, zeta, S, eta=eta, tau=tau)
    if not eta and not tau:
        require_mle(model, zeta, S, truth)
    return _solve(equations, scheme, order)


def solve_penalised(
    model: str | Model,
    *,
    zeta: float,
    S: float,
    penalty: str,
    strength: float,
    truth: str | Model | None = None,
) -> RSSolution:
    """Solve the RS equations with one kind of penalty, and return an `RSSolution`.

    Parameters
    ----------
    model, zeta, S, truth
        As in `solve_rs`.
    penalty : {"oracle", "empirical"}
    strength : float
        η′ for the oracle penalty (equation 8), or τ′ for the empirical one (equation 9).
    """
    return solve_rs(model, zeta=zeta, S=S, truth=truth, **penalty_arguments(penalty, strength))


def penalty_arguments(penalty: str, strength: float) -> dict[str, Any]:
    """Return a dict of ``eta`` and ``tau`` for the "oracle" or "empirical" `penalty`."""
    name = PENALTIES[check_choice("penalty", penalty, PENALTIES)]
    arguments = {"eta": 0.0, "tau": 0.0}
    arguments[name] = strength
    return arguments


def penalty_for(
    model: str | Model,
    *,
    zeta: float,
    S: float,
    K: float,
    penalty: str,
    truth: str | Model | None = None,
    scheme: str = "adaptive",
    order: int = 40,
) -> RSSolution:
    """Return the `RSSolution` at the strength of `penalty` that gives the inflation factor `K`.

    Parameters
    ----------
    K : float
        The wanted w/S. It must be below the K of the unpenalised estimator, if that exists.
    penalty : {"oracle", "empirical"}
    model, zeta, S, truth, scheme, order
        As in `solve_rs`.
    """
    unknown = PENALTIES[check_choice("penalty", penalty, PENALTIES)]
    given = {"K": check_number("K", K, positive=True), "eta": 0.0, "tau": 0.0}
    del given[unknown]
    equations = equations_for(model, truth, zeta, S, **given)
    try:
        return _solve(equations, scheme, order, depth=0)
    except ConvergenceError as error:
        failure = error
    largest = _unpenalised_inflation(model, zeta, S, truth)
    if largest < K * (1 + 1e-6):
        raise NoSolutionError(
            f"No positive penalty gives K = {K:g}: without one, K is already {largest:.4g}."
        )
    if scheme == "paper":  # only the adaptive scheme has a slower, safer method to try
        raise failure
    return _solve(equations, scheme, order)


def _unpenalised_inflation(
    model: str | Model, zeta: float, S: float, truth: str | Model | None
) -> float:
    """Return K of the maximum likelihood estimate, or infinity if there is none to be found."""
    try:
        return solve_rs(model, zeta=zeta, S=S, truth=truth).K
    except (NoSolutionError, ConvergenceError):
        return np.inf


def zero_bias(
    model: str | Model,
    *,
    zeta: float,
    S: float,
    penalty: str,
    truth: str | Model | None = None,
    scheme: str = "adaptive",
    order: int = 40,
) -> RSSolution:
    """Return the `RSSolution` with K = 1, whose `strength` is η* or τ* (equations 40–41, 49–50).

    Notebook 14 corrects the printed equations.

    Parameters
    ----------
    model : {"logit", "weibull", "cox"} or Model
        The fitted model.
    zeta : float
        ζ = p/n.
    S : float
        The signal strength √(β₀·A₀β₀), on the paper's scale: half the log odds for logit.
    penalty : {"oracle", "empirical"}
        The kind of penalty whose strength is wanted. The empirical one needs ζ < 1.
    truth : str or Model, optional
        The model that generates the data, if it is not `model`.
    scheme, order
        How the expectations are computed, as in `solve_rs`. The default is the accurate one.

    Raises
    ------
    NoSolutionError
        If no positive strength gives K = 1, since the unpenalised K is not above 1.
    """
    return penalty_for(
        model, zeta=zeta, S=S, K=1.0, penalty=penalty, truth=truth, scheme=scheme, order=order
    )


def mle_limit(model: str | Model, *, S: float, truth: str | Model | None = None) -> float:
    """Return the ζ from which the maximum likelihood estimate does not exist.

    One formula serves every model: see ``models/existence.py``.

    Parameters
    ----------
    model, S, truth
        As in `solve_rs`.

    Raises
    ------
    InputError
        If it cannot tell, because the model's nuisance parameters are more than an intercept and
        it does not define `Model.nuisance_directions`.
    """
    S = check_number("S", S)
    model = get_model(model)
    model, truth = _checked(model, get_truth(truth, model), S)
    return model.mle_limit(S, truth)


def require_mle(model: str | Model, zeta: float, S: float, truth: str | Model | None) -> None:
    """Raise if the maximum likelihood estimate is known not to exist."""
    try:
        limit = mle_limit(model, S=S, truth=truth)
    except UnknownLimitError:
        limit = 1.0
    if not limit:
        raise NoSolutionError(no_information(get_model(truth or model)))
    if zeta >= limit:
        raise NoSolutionError(
            f"The maximum likelihood estimate does not exist at zeta = {zeta:g}: for S = {S:g} "
            f"it needs zeta < {limit:.4g}. Add a penalty."
        )


def equations_for(
    model: str | Model, truth: str | Model | None, zeta: float, S: float, **given: float
) -> Equations:
    """Check a setting, and return its equations. Two of ``K``, ``eta`` and ``tau`` are `given`."""
    zeta = check_number("zeta", zeta, positive=True)
    S = check_number("S", S)
    if zeta >= 1 and given.get("eta") == 0:
        raise NoSolutionError(
            f"There is no solution at zeta = {zeta:g}: the empirical penalty, and no penalty, "
            "need zeta < 1 (p < n). Use the oracle penalty."
        )
    model = get_model(model)
    truth = get_truth(truth, model)
    [unknown] = {"K", "eta", "tau"} - given.keys()
    model, truth = _checked(model, truth, S, in_theory=True)
    return Equations(model, truth, zeta, S, unknown, given)


def _checked(model: Model, truth: Model, S: float, in_theory: bool = False) -> tuple[Model, Model]:
    """Return the fitted model, `in_theory` if asked, and the truth, as theory can trust them."""
    if not is_built_in(truth):
        truth = checked_truth(truth, S)
    if in_theory:
        model = model.in_theory(S, truth)
    if not is_built_in(model):
        model = checked_likelihood(model, truth, S)
    return model, truth


def _solve(equations: Equations, scheme: str, order: int, depth: int = 5) -> RSSolution:
    return solution_at(find_root(equations, scheme, order, depth), equations)


def solution_at(root: Root, equations: Equations) -> RSSolution:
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
        residual=float(np.abs(root.residual).max()),
        baseline=partial(baseline_hazard, equations.model, theta, 1),
        accuracy=root.accuracy,
        setting=Setting(equations.model, equations.truth, equations.zeta, equations.S, theta),
    )
