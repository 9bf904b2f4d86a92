"""The search for a root of the RS equations, on ever finer grids or by the paper's iteration."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import (
    Array,
    ConvergenceError,
    CovpenWarning,
    NoSolutionError,
    check_choice,
    check_count,
)
from covpen_utils.models.base import is_built_in
from covpen_utils.theory.broyden import broyden
from covpen_utils.theory.diagnosis import require_finite_nuisance, require_positive_inflation
from covpen_utils.theory.equations import Equations, Rule
from covpen_utils.theory.quadrature import Gauss, Trapezoid

_COARSE = 1.2
_FINER = (0.85, 0.6, 0.42, 0.3, 0.2)
# Each refinement raises the quadrature error to a power near 1.5, so once one moves the
# solution by less than this, the error that remains is about 1e-8 or less.
_GRID_TOLERANCE = 2e-6
_USUAL_ACCURACY = 1e-7
_WORST_ACCURACY = 5e-3
"""A rough likelihood's solution is refused if it still moves by more than this."""
_FAILURES = (ConvergenceError, np.linalg.LinAlgError, ArithmeticError)
_BROKE_DOWN = "The search met a singular matrix, or numbers out of range."
_TAIL_FACTOR = 30
"""Rows that a grid leaves out lie far out, and weigh about this much more than the others."""
_NOTABLE_ERROR = 1e-4
_SUSPICIOUS_MOVE = 10.0
"""A θ that has moved further may have run off to where its score is lost in rounding. The log of a
negative binomial's size, fitted to Poisson counts, seems to settle at 38."""
_MOST_FAILED_STEPS = 10
_MOST_WORK = 4e7
"""After so many nodes, some seconds' worth, a failed step is not tried again. A logit with 1% of
cases needs 8e6 at 95% of `mle_limit`; a hopeless one at η′ = 1e-30 would go on for a minute."""
_DECADES = 8
"""The search for a penalty gives up this many factors of ten from 1."""

Found = tuple[Array, Array]
"""A root on the coarse grid, and the inverse Jacobian there."""


class Root(NamedTuple):
    """The `unknowns` that solve the equations on the grid of `rule`, and how well."""

    unknowns: Array
    residual: Array
    rule: Rule
    accuracy: float


def find_root(
    equations: Equations, scheme: str = "adaptive", order: int = 40, depth: int = 5
) -> Root:
    """Solve `equations`, with `scheme` and `order` as in `solve_rs`, or raise."""
    check_choice("scheme", scheme, ("adaptive", "paper"))
    check_count("order", order, 2)
    with np.errstate(all="ignore"):  # a step too far gives NaN, and is taken back
        try:
            if scheme == "paper":
                root = _fixed_point(equations, order)
            else:
                root = _refine(equations, depth)
            _confirm(equations, root.unknowns, root.rule, 1e-6)
            return root
        except _FAILURES as error:
            reason = str(error) if isinstance(error, ConvergenceError) else _BROKE_DOWN
        advice = 'Try scheme="adaptive".' if scheme == "paper" else _advice(equations)
    raise ConvergenceError(
        f"The RS equations did not converge at zeta = {equations.zeta:g}, S = {equations.S:g}. "
        f"{reason} {advice}".strip()
    )


def _advice(equations: Equations) -> str:
    """Advise a stronger penalty, if the user chose the penalty and a stronger one does help."""
    if equations.unknown != "K":
        return ""
    name = "tau" if equations.given["tau"] and not equations.given["eta"] else "eta"
    given = dict(equations.given)
    given[name] = max(10 * given[name], 1.0)
    try:
        _coarse_root(replace(equations, given=given), depth=0)
    except (NoSolutionError, *_FAILURES):
        return "A stronger penalty does not help: zeta, S or the model may be too extreme."
    return "Try a stronger penalty."


def _fixed_point(equations: Equations, order: int) -> Root:
    rule = Gauss(equations.truth, equations.S, order)
    unknowns = equations.guess()
    rate = 1.0
    earlier = np.inf
    for count in range(3000):
        residual = equations.residual(unknowns, rule)
        size = np.abs(residual).max()
        if size < 1e-10:
            return Root(unknowns, residual, rule, np.nan)
        if count % 50 == 0:  # damp the steps only if they oscillate
            if not size < earlier:
                rate /= 2
            earlier = size
        if not np.isfinite(size) or rate < 0.01:
            break
        unknowns = unknowns + rate * equations.fixed_point_step(unknowns, residual)
    raise ConvergenceError("The fixed-point iteration did not settle.")


def _refine(equations: Equations, depth: int) -> Root:
    unknowns, inverse = _coarse_root(equations, depth)
    roughness = equations.model.roughness
    changes = []
    for coarseness in _FINER:
        rule = Trapezoid(equations.truth, equations.S, coarseness)
        previous = unknowns
        residual_of = partial(equations.residual, rule=rule)
        unknowns, residual, inverse = broyden(
            residual_of, previous, residual_of(previous), 1e-9, inverse
        )
        changes.append(float(np.abs(unknowns - previous).max()))
        if changes[-1] < _GRID_TOLERANCE * roughness and not equations.curvature_jumps:
            accuracy = max(_USUAL_ACCURACY * roughness, _error_of_grid(equations, unknowns, rule))
            return Root(unknowns, residual, rule, accuracy)
    # A rough integrand's error falls slowly and changes sign, so one small change proves nothing.
    accuracy = max(*changes[-3:], _USUAL_ACCURACY)
    if accuracy > _WORST_ACCURACY:
        raise ConvergenceError("The solution kept moving as the quadrature was refined.")
    message = (
        f"The curvature of {type(equations.model).__name__} jumps or bends sharply, so the RS "
        f"solution is less accurate than usual: its relative error may be up to {accuracy:.0e}."
    )
    warnings.warn(message, CovpenWarning, stacklevel=5)
    return Root(unknowns, residual, rule, accuracy)


def _error_of_grid(equations: Equations, unknowns: Array, rule: Rule) -> float:
    """Return the error that a user's `outcome_grid` may cause, which refining does not show."""
    if is_built_in(equations.truth):
        return 0.0
    state = equations.state(unknowns)
    total = rule(state.v, state.K * equations.S, 1.0).weight.sum()
    error = _TAIL_FACTOR * abs(total - 1)
    if error > _NOTABLE_ERROR:
        message = (
            f"The density of {type(equations.truth).__name__} sums to {total:.6f}, not 1, over its "
            f"outcome_grid, so the RS solution's relative error may be {error:.0e} or more."
        )
        warnings.warn(message, CovpenWarning, stacklevel=6)
    return error


def _coarse_root(equations: Equations, depth: int) -> Found:
    """Solve on a coarse grid: at once, or else from an easier setting, unless that is hopeless."""
    rule = Trapezoid(equations.truth, equations.S, _COARSE)
    try:
        found = _solve_from(equations, equations.guess(), rule)
    except _FAILURES:
        if not depth:
            raise
    else:
        moved = equations.state(found[0]).theta - equations.state(equations.guess()).theta
        if (np.abs(moved) > _SUSPICIOUS_MOVE).any():
            _diagnose(equations, rule)
        return found
    _diagnose(equations, rule)
    try:
        return _from_smaller_zeta(equations, rule, depth)
    except _FAILURES:
        if equations.unknown == "K":
            raise
    return _from_given_strengths(equations, depth)


def _diagnose(equations: Equations, rule: Trapezoid) -> None:
    """Raise `NoSolutionError` if a known cause rules out a solution."""
    with suppress(*_FAILURES):
        if equations.model is not equations.truth:
            require_positive_inflation(equations, rule)
        if len(equations.model.theta) and not is_built_in(equations.model):
            require_finite_nuisance(equations, rule)


def _solve_coarsely(equations: Equations, rule: Trapezoid, depth: int) -> Found:
    """Solve from the usual guess. Failing that, work up from ζ/2, `depth` levels deep."""
    try:
        return _solve_from(equations, equations.guess(), rule)
    except _FAILURES:
        if not depth:
            raise
    return _from_smaller_zeta(equations, rule, depth)


def _from_smaller_zeta(equations: Equations, rule: Trapezoid, depth: int) -> Found:
    def at(fraction: float) -> Equations:
        return replace(equations, zeta=equations.zeta * fraction)

    start = _solve_coarsely(at(0.5), rule, depth - 1)[0]
    roots = dict(_follow(at, [0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98, 1.0], start, rule))
    return roots[1.0]


def _from_given_strengths(equations: Equations, depth: int) -> Found:
    """Change the penalty by factors of ten, until K passes the wanted one, and solve there."""
    name = equations.unknown
    wanted = equations.given["K"]

    def at(decades: float) -> Equations:
        given = {"eta": 0.0, "tau": 0.0}
        given[name] = 10.0**decades
        return replace(equations, unknown="K", given=given)

    rule = Trapezoid(equations.truth, equations.S, _COARSE)
    last = _solve_coarsely(at(0), rule, depth)[0]
    weaken = np.exp(last[2]) < wanted
    stops = np.arange(_DECADES + 1) * (-1.0 if weaken else 1.0)
    reached = 0.0
    with suppress(*_FAILURES):
        for decades, (unknowns, _) in _follow(at, stops.tolist(), last, rule):
            if (np.exp(unknowns[2]) < wanted) != weaken:
                share = (np.log(wanted) - last[2]) / (unknowns[2] - last[2])
                start = last + share * (unknowns - last)
                start[2] = np.log(10) * (reached + share * (decades - reached))
                return _solve_from(equations, start, rule)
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
) -> Iterator[tuple[float, Found]]:
    """Yield the roots along a path of settings, from the root `start` at the first of the `stops`.

    Each search starts on the line through the last two roots. A step that fails is halved.
    """
    position, *ahead = stops
    velocity = np.zeros(len(start))
    failures = 0
    while ahead:
        distance = ahead[0] - position
        try:
            found = _solve_nearby(system_at(ahead[0]), start + distance * velocity, rule)
        except _FAILURES:
            failures += 1
            if failures > _MOST_FAILED_STEPS or rule.work > _MOST_WORK:
                raise
            ahead.insert(0, position + distance / 2)
            continue
        velocity = (found[0] - start) / distance
        start = found[0]
        position = ahead.pop(0)
        yield position, found


def _solve_nearby(equations: Equations, start: Array, rule: Rule) -> Found:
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
    change, _, inverse = broyden(residual_of, none, residual_of(none), 1e-6)
    inverse[:3] /= 1 + change[:3, None]
    _confirm(equations, unknowns_at(change), rule, 1e-3)
    return unknowns_at(change), inverse


def _solve_from(equations: Equations, start: Array, rule: Rule) -> Found:
    residual_of = partial(equations.residual, rule=rule)
    residual = residual_of(start)
    # Far from the root, at a given penalty, fixed-point steps are more reliable than Newton's.
    best = start, residual
    for _ in range(12):
        if equations.unknown != "K" or not np.abs(residual).max() > 0.3:
            break
        start = start + equations.fixed_point_step(start, residual)
        residual = residual_of(start)
        if np.abs(residual).max() < np.abs(best[1]).max():
            best = start, residual
        elif not np.abs(residual).max() < 3 * np.abs(best[1]).max():  # they diverge
            start, residual = best
            break
    root, _, inverse = broyden(residual_of, start, residual, 1e-6)
    _confirm(equations, root, rule, 1e-3)
    return root, inverse


def _confirm(equations: Equations, unknowns: Array, rule: Rule, tolerance: float) -> None:
    if not equations.error(unknowns, rule) < tolerance:
        raise ConvergenceError("The search ended at a point where the equations do not hold.")
