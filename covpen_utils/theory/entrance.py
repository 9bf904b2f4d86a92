"""The checks of a setting and of a user's models. They run once, before the solver starts."""

import numpy as np

from covpen_utils.errors import ConvergenceError, NoSolutionError, UnknownLimitError, check_number
from covpen_utils.models import Model, get_model, get_truth
from covpen_utils.models.checks.likelihood import checked_likelihood, curvature_jumps
from covpen_utils.models.checks.truth import checked_truth
from covpen_utils.models.existence import has_too_many_outcomes, no_information
from covpen_utils.theory.accuracy import RoughEquations
from covpen_utils.theory.equations import Equations
from covpen_utils.theory.quadrature import REACH
from covpen_utils.theory.start import find_origin


def equations_for(
    model: str | Model, truth: str | Model | None, zeta: float, S: float, **given: float
) -> Equations:
    """Check a setting, and return its equations. Two of ``K``, ``eta`` and ``tau`` are `given`."""
    zeta = check_number("zeta", zeta, positive=True)
    S = check_number("S", S)
    [solve_for] = {"K", "eta", "tau"} - given.keys()
    if zeta >= 1 and given.get("eta") == 0:
        raise NoSolutionError(
            f"There is no solution at zeta = {zeta:g}: the empirical penalty, and no penalty, "
            "need zeta < 1 (p < n). Use the oracle penalty."
        )
    model = get_model(model)
    truth = checked_truth(get_truth(truth, model), S)
    if has_too_many_outcomes(truth, REACH * S):
        raise ConvergenceError(
            f"At S = {S:g} the outcome_grid of {type(truth).__name__} has too many nodes. Lower S, "
            "or let one node stand for several large counts, as notebook 13 does."
        )
    fitted = checked_likelihood(model.in_theory(S, truth), truth, S)
    if given.get("eta") == given.get("tau") == 0:
        _require_mle(model, truth, zeta, S)
    with np.errstate(all="ignore"):
        origin = find_origin(fitted, truth, S)
    rough = curvature_jumps(fitted, truth, S, origin.theta, origin.fisher)
    kind = RoughEquations if rough else Equations
    return kind(fitted, truth, zeta, S, solve_for, given, origin)


def _require_mle(model: Model, truth: Model, zeta: float, S: float) -> None:
    """Raise if the maximum likelihood estimate is known not to exist."""
    try:
        limit = model.mle_limit(S, truth)
    except UnknownLimitError:
        return
    if not limit:
        raise NoSolutionError(no_information(truth))
    if zeta >= limit:
        raise NoSolutionError(
            f"The maximum likelihood estimate does not exist at zeta = {zeta:g}: for S = {S:g} "
            f"it needs zeta < {limit:.4g}. Add a penalty."
        )
