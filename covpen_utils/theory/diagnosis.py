"""Causes for which the RS equations have no solution, and which no further search would mend."""

from itertools import pairwise

import numpy as np

from covpen_utils.errors import Array, NoSolutionError
from covpen_utils.theory.equations import Equations
from covpen_utils.theory.iteration import fixed_point_step, is_admissible
from covpen_utils.theory.quadrature import Rule

_STEPS = 40
_IN_A_ROW = 5
"""So many steps must each show θ running off."""
_FLAT = 1e-4
"""The likelihood's curvature in θ, as a share of that at the start, below which it is flat. A
negative binomial's size is then some 10,000 times the true one."""


def require_positive_inflation(equations: Equations, rule: Rule) -> None:
    """Raise if the estimate points against the true coefficients. The solver works with log K."""
    state = equations.state(equations.guess())
    if equations.averages(state, equations.rows(state, rule)).scored_shift < 0:
        raise NoSolutionError(
            f"K is negative: a larger predictor moves the outcomes of "
            f"{type(equations.truth).__name__} one way, and those of "
            f"{type(equations.model).__name__} the other. Change the sign of y in one of them."
        )


def require_finite_nuisance(equations: Equations, rule: Rule) -> None:
    """Follow the fixed-point iteration, and raise if it carries θ to the end of its range."""
    start = equations.guess()
    unknowns = start
    curvatures: list[float] = []
    blocked = 0
    for _ in range(_STEPS):
        state = equations.state(unknowns)
        averages = equations.averages(state, equations.rows(state, rule))
        residual = np.append(np.log(equations.ratios(state, averages)), averages.nuisance_step)
        if not 1e-4 < np.abs(residual).max() < np.inf or np.abs(residual[:3]).max() > 5:
            return  # it converges, or fails for another reason
        step = fixed_point_step(equations, unknowns, residual)
        gain = averages.nuisance_score @ averages.nuisance_step
        step[3:] *= np.sign(gain)  # Newton's step goes downhill where it is convex
        share = _allowed_share(equations, unknowns, step)
        curvature = abs(gain) / np.sum(averages.nuisance_step**2)
        curvatures.append(curvature)
        blocked = blocked + 1 if share < 1 else 0
        latest = curvatures[-_IN_A_ROW - 1 :]
        flattens = all(later < 0.8 * earlier for earlier, later in pairwise(latest))
        flat = len(latest) > _IN_A_ROW and flattens and curvature < _FLAT
        settled = np.abs(residual[:3]).max() < 0.02
        if settled and (flat or blocked > _IN_A_ROW):
            raise NoSolutionError(_runs_off(equations, start, unknowns))
        step[3:] *= share
        unknowns = unknowns + step


def _allowed_share(equations: Equations, unknowns: Array, step: Array) -> float:
    """Return a share of the `step` in θ that leaves it where the model has a density."""
    for halvings in range(30):
        theta = equations.state(unknowns + step / 2**halvings).theta
        if is_admissible(equations, theta):
            break
    return 1 / 2**halvings


def _runs_off(equations: Equations, start: Array, end: Array) -> str:
    """Return the message, which names the parameter that has moved most."""
    first = _named(equations, start)
    last = _named(equations, end)
    name = max(first, key=lambda key: abs(np.log(np.abs(np.divide(last[key], first[key])))))
    return (
        f"The estimate of {type(equations.model).__name__}'s {name} does not exist at zeta = "
        f"{equations.zeta:g}, S = {equations.S:g}: it runs to the end of its range (from "
        f"{first[name]:.3g} to {last[name]:.1e} and on), with the likelihood still rising. Fix "
        "that parameter, or fit the model which is that limit."
    )


def _named(equations: Equations, unknowns: Array) -> dict[str, float]:
    theta = equations.state(unknowns).theta
    by_position = {f"theta[{j}]": value for j, value in enumerate(theta)}
    return equations.model.nuisance(theta) or by_position
