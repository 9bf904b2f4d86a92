"""The functions that solve the RS equations: at a given penalty, or for a wanted K."""

from typing import Any

import numpy as np

from covpen_utils.errors import (
    ConvergenceError,
    NoSolutionError,
    check_choice,
    check_count,
    check_number,
)
from covpen_utils.models import Model, get_model, get_truth
from covpen_utils.models.checks.likelihood import checked_likelihood
from covpen_utils.models.checks.truth import checked_truth
from covpen_utils.theory.accuracy import stated_accuracy
from covpen_utils.theory.entrance import equations_for
from covpen_utils.theory.equations import Equations
from covpen_utils.theory.iteration import Root, papers_root, refined_root
from covpen_utils.theory.recovery import FAILURES, advice, any_coarse_root
from covpen_utils.theory.solution import RSSolution, solution_at

PENALTIES = {"oracle": "eta", "empirical": "tau"}
"""The argument that holds the strength of each kind of penalty."""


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
        other is the literal reading of the paper's text: fixed-point iteration to 1e-10, with every
        expectation on Gauss rules. Its errors can be large, and the authors' own code may well
        avoid them (notebook 14).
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

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.solve_rs("logit", zeta=0.3, S=1, tau=0.5)
    >>> print(f"K = {solution.K:.3f}, v = {solution.v:.3f}")
    K = 0.768, v = 0.661
    """
    eta = check_number("eta", eta)
    tau = check_number("tau", tau)
    equations = equations_for(model, truth, zeta, S, eta=eta, tau=tau)
    return solve(equations, scheme, order)[0]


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

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.solve_penalised("logit", zeta=0.3, S=1, penalty="oracle", strength=0.5)
    >>> print(f"K = {solution.K:.3f}, v = {solution.v:.3f}")
    K = 0.725, v = 0.582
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

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.penalty_for("logit", zeta=0.3, S=1, K=0.8, penalty="empirical")
    >>> print(f"tau = {solution.strength:.3f} gives K = {solution.K:.3f}")
    tau = 0.448 gives K = 0.800
    """
    unknown = PENALTIES[check_choice("penalty", penalty, PENALTIES)]
    given = {"K": check_number("K", K, positive=True), "eta": 0.0, "tau": 0.0}
    del given[unknown]
    equations = equations_for(model, truth, zeta, S, **given)
    try:
        return solve(equations, scheme, order, recover=False)[0]
    except ConvergenceError as error:
        failure = error
    largest = _unpenalised_inflation(model, zeta, S, truth)
    if largest < K * (1 + 1e-6):
        raise NoSolutionError(
            f"No positive penalty gives K = {K:g}: without one, K is already {largest:.4g}."
        )
    if scheme == "paper":  # only the adaptive scheme has a slower, safer method to try
        raise failure
    return solve(equations, scheme, order)[0]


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

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.zero_bias("logit", zeta=0.3, S=1, penalty="empirical")
    >>> print(f"tau* = {solution.strength:.3f} gives K = {solution.K:.3f}")
    tau* = 0.231 gives K = 1.000
    """
    return penalty_for(
        model, zeta=zeta, S=S, K=1.0, penalty=penalty, truth=truth, scheme=scheme, order=order
    )


def mle_limit(model: str | Model, *, S: float, truth: str | Model | None = None) -> float:
    """Return the ζ from which the maximum likelihood estimate does not exist.

    One formula, in ``models/existence.py``, serves every model whose nuisance parameters only add
    to the predictor. It does not hold for others, such as the cut points of an ordinal model.
    For those, see where the fits of `simulate` start to fail, or define `Model.mle_limit`.

    Parameters
    ----------
    model, S, truth
        As in `solve_rs`.

    Raises
    ------
    InputError
        If it cannot tell, because the model's nuisance parameters are more than an intercept and
        it does not define `Model.nuisance_directions`.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> limit = cp.mle_limit("logit", S=1)
    >>> print(f"The MLE exists below zeta = {limit:.3f}")
    The MLE exists below zeta = 0.345
    """
    S = check_number("S", S)
    model = get_model(model)
    truth = checked_truth(get_truth(truth, model), S)
    return checked_likelihood(model, truth, S).mle_limit(S, truth)


def solve(
    equations: Equations, scheme: str = "adaptive", order: int = 40, recover: bool = True
) -> tuple[RSSolution, Root]:
    """Solve `equations`, with `scheme` and `order` as in `solve_rs`, or say why that failed."""
    check_choice("scheme", scheme, ("adaptive", "paper"))
    check_count("order", order, 2)
    with np.errstate(all="ignore"):  # a step too far gives NaN, and is taken back
        try:
            if scheme == "paper":
                root = papers_root(equations, order)
            else:
                root = refined_root(equations, any_coarse_root(equations, recover))
            return solution_at(root, equations, stated_accuracy(root, equations)), root
        except ConvergenceError as error:
            reason = str(error)
        except MemoryError:
            reason = "The quadrature's nodes do not fit in memory."
        except FAILURES:
            reason = "The iteration met a singular matrix, or numbers out of range."
        remedy = 'Try scheme="adaptive".' if scheme == "paper" else advice(equations)
    raise ConvergenceError(
        f"The RS equations did not converge at zeta = {equations.zeta:g}, S = {equations.S:g}. "
        f"{reason} {remedy}".strip()
    )
