"""What to do if the iteration fails from its first guess.

First see whether there can be a root at all. Then solve at a smaller ζ, and follow that root to
the wanted ζ. If the penalty is the unknown, try given strengths too, until K passes its target.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from covpen_utils.errors import Array, ConvergenceError, NoSolutionError
from covpen_utils.models.base import is_built_in
from covpen_utils.theory.broyden import broyden
from covpen_utils.theory.diagnosis import require_finite_nuisance, require_positive_inflation
from covpen_utils.theory.equations import Equations
from covpen_utils.theory.iteration import (
    COARSE_ERROR,
    COARSE_GRID,
    COARSE_TOLERANCE,
    CoarseRoot,
    coarse_root,
    confirm,
)
from covpen_utils.theory.quadrature import Rule, Trapezoid

FAILURES = (ConvergenceError, np.linalg.LinAlgError, ArithmeticError)
"""The ways in which the iteration fails."""
_HALVINGS_OF_ZETA = 5
_SHARES_OF_ZETA = [0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98, 1.0]
_SUSPICIOUS_MOVE = 10.0
"""A θ that has moved further may have run off, to where its score is lost in rounding."""
_MOST_FAILED_STEPS = 10
_MOST_WORK = 4e7
"""After so many nodes a failed step is not tried again. The hardest root in the tests needs 8e6."""
_DECADES = 8
"""The search for a penalty gives up this many factors of ten from 1."""


def any_coarse_root(equations: Equations, recover: bool = True) -> CoarseRoot:
    """Solve on the coarse grid: from the first guess, or else `recover` from an easier setting."""
    rule = Trapezoid(equations.truth, equations.S, COARSE_GRID)
    try:
        root = coarse_root(equations, equations.guess(), rule)
    except FAILURES:
        if not recover:
            raise
    else:
        moved = equations.state(root.unknowns).theta - equations.origin.theta
        if (np.abs(moved) > _SUSPICIOUS_MOVE).any():
            _diagnose(equations, rule)
        return root
    _diagnose(equations, rule)
    try:
        return _from_smaller_zeta(equations, rule, _HALVINGS_OF_ZETA)
    except FAILURES:
        if equations.solve_for == "K":
            raise
    return _from_given_strengths(equations)


def advice(equations: Equations) -> str:
    """Advise a stronger penalty, if the user chose the penalty and a stronger one does help."""
    if equations.solve_for != "K":
        return ""
    name = "tau" if equations.given["tau"] and not equations.given["eta"] else "eta"
    given = dict(equations.given)
    given[name] = max(10 * given[name], 1.0)
    try:
        any_coarse_root(replace(equations, given=given), recover=False)
    except (NoSolutionError, *FAILURES):
        return "A stronger penalty does not help: zeta, S or the model may be too extreme."
    return "Try a stronger penalty."


def _diagnose(equations: Equations, rule: Rule) -> None:
    """Raise `NoSolutionError` if a known cause rules out a solution."""
    with suppress(*FAILURES):
        if equations.model is not equations.truth:
            require_positive_inflation(equations, rule)
        if len(equations.model.theta) and not is_built_in(equations.model):
            require_finite_nuisance(equations, rule)


def _from_guess_or_smaller_zeta(equations: Equations, rule: Trapezoid, halvings: int) -> CoarseRoot:
    try:
        return coarse_root(equations, equations.guess(), rule)
    except FAILURES:
        if not halvings:
            raise
    return _from_smaller_zeta(equations, rule, halvings)


def _from_smaller_zeta(equations: Equations, rule: Trapezoid, halvings: int) -> CoarseRoot:
    """Solve at ζ/2, and work up from there. ζ may be halved so many times in all."""

    def at(share: float) -> Equations:
        return replace(equations, zeta=equations.zeta * share)

    start = _from_guess_or_smaller_zeta(at(0.5), rule, halvings - 1)
    roots = dict(_follow(at, _SHARES_OF_ZETA, start.unknowns, rule))
    return roots[1.0]


def _from_given_strengths(equations: Equations) -> CoarseRoot:
    """Change the penalty by factors of ten, until K passes the wanted one, and solve there."""
    name = equations.solve_for
    wanted = equations.given["K"]

    def at(decades: float) -> Equations:
        given = {"eta": 0.0, "tau": 0.0}
        given[name] = 10.0**decades
        return replace(equations, solve_for="K", given=given)

    rule = Trapezoid(equations.truth, equations.S, COARSE_GRID)
    last = _from_guess_or_smaller_zeta(at(0), rule, _HALVINGS_OF_ZETA).unknowns
    weaken = np.exp(last[2]) < wanted
    stops = np.arange(_DECADES + 1) * (-1.0 if weaken else 1.0)
    reached = 0.0
    with suppress(*FAILURES):
        for decades, (unknowns, _) in _follow(at, stops.tolist(), last, rule):
            if (np.exp(unknowns[2]) < wanted) != weaken:
                share = (np.log(wanted) - last[2]) / (unknowns[2] - last[2])
                start = last + share * (unknowns - last)
                start[2] = np.log(10) * (reached + share * (decades - reached))
                return coarse_root(equations, start, rule)
            last = unknowns
            reached = decades
            if rule.work > _MOST_WORK:
                break
    raise ConvergenceError(
        f"K = {wanted:g} needs {name} {'below' if weaken else 'above'} {10.0**reached:.0e}, if any "
        f"gives it: there K is {np.exp(last[2]):.3g}, and the solver goes no further. Ask "
        "penalty_for for a K nearer to that."
    )


def _follow(
    system_at: Callable[[float], Equations], stops: list[float], start: Array, rule: Trapezoid
) -> Iterator[tuple[float, CoarseRoot]]:
    """Yield the roots along a path of settings, from the root `start` at the first of the `stops`.

    Each search starts on the line through the last two roots. A step that fails is halved.
    """
    position, *ahead = stops
    velocity = np.zeros(len(start))
    failures = 0
    while ahead:
        distance = ahead[0] - position
        try:
            root = _nearby_root(system_at(ahead[0]), start + distance * velocity, rule)
        except FAILURES:
            failures += 1
            if failures > _MOST_FAILED_STEPS or rule.work > _MOST_WORK:
                raise
            ahead.insert(0, position + distance / 2)
            continue
        velocity = (root.unknowns - start) / distance
        start = root.unknowns
        position = ahead.pop(0)
        yield position, root


def _nearby_root(equations: Equations, start: Array, rule: Rule) -> CoarseRoot:
    """Solve from a `start` near the root, by steps in v, u² and K rather than in their logarithms.

    Towards the end of the MLE they grow in proportion to one another and to an intercept. That
    narrow valley is straight in these coordinates, while Newton's steps in logarithms leave it.
    """

    def unknowns_at(change: Array) -> Array:
        return start + np.append(np.log1p(change[:3]), change[3:])

    def residual_of(change: Array) -> Array:
        if (change[:3] <= -1).any():
            return np.full(len(start), np.nan)
        return equations.residual(unknowns_at(change), rule)

    none = np.zeros(len(start))
    change, inverse_jacobian = broyden(residual_of, none, residual_of(none), COARSE_TOLERANCE)
    confirm(equations, unknowns_at(change), rule, COARSE_ERROR)
    inverse_jacobian[:3] /= 1 + change[:3, None]
    return CoarseRoot(unknowns_at(change), inverse_jacobian)
