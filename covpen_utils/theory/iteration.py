"""How the RS equations are solved.

`papers_root` iterates them to their fixed point on Gauss rules, as the paper does. But the paper
fixes μ² or φ and finds ζ, whereas we fix ζ, so the steps are our own.

The default is ``refined_root(equations, coarse_root(equations, equations.guess(), rule))``, with a
coarse trapezoid `rule`. It solves by Broyden's quasi-Newton method, first on that grid, and then on
finer ones until the root stops moving. Every root must pass `confirm`. `solve` in ``solver.py``
makes these calls, by way of ``recovery.py``, which steps in if the first guess fails.

The vectors `unknowns` and `residual` are those of `Equations`. Their first three entries belong to
equations 1–3, and the rest to θ.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array, ConvergenceError
from covpen_utils.theory.broyden import broyden
from covpen_utils.theory.equations import Equations
from covpen_utils.theory.quadrature import Gauss, Rule, Trapezoid

COARSE_GRID = 1.2
"""The spacing of the first trapezoid rule. At 1 it just resolves the normals and the likelihood."""
_FINER_GRIDS = (0.85, 0.6, 0.42, 0.3, 0.2)
_SETTLED = 2e-6
"""Each finer grid raises the quadrature's error to a power near 1.5. So once one moves the root by
less than this, the error that remains is about 1e-8 or less."""

COARSE_TOLERANCE = 1e-6
"""On the coarse grid, Broyden's method ends at a step this short."""
_FINE_TOLERANCE = 1e-9
_PAPERS_TOLERANCE = 1e-10
COARSE_ERROR = 1e-3
"""On the coarse grid, `confirm` allows the equations this error."""
_FINAL_ERROR = 1e-6

_NEAR_THE_ROOT = 0.3
"""Above this residual, fixed-point steps are more reliable than Broyden's."""
_DIVERGING = 3  # times the best residual so far
_MOST_FIRST_STEPS = 12
_MOST_PAPERS_STEPS = 3000


class CoarseRoot(NamedTuple):
    """A root on the coarse grid, with the Jacobian that Broyden's method can use again."""

    unknowns: Array
    inverse_jacobian: Array


class Root(NamedTuple):
    """The `unknowns` that solve the equations on the grid of `rule`."""

    unknowns: Array
    rule: Rule
    error: float
    """The largest error in an equation. It leaves out the error of the grid itself."""
    moves: tuple[float, ...] = ()
    """How far each finer grid moved the root. The paper's scheme has only one grid."""
    settled: bool = True
    """False if even the finest grid moved it."""


def fixed_point_step(equations: Equations, unknowns: Array, residual: Array) -> Array:
    """Return the change of the `unknowns` in one step of the fixed-point iteration."""
    log_ratios = residual[:3]
    theta_step = residual[3:]
    # A model may shorten a long step in θ. The paper's models do not.
    theta_step = theta_step * equations.model.damping(equations.origin.units @ theta_step)
    if equations.solve_for == "K":
        # The unknowns are logarithms, so this multiplies v, u² and K each by its equation's ratio.
        return np.append(log_ratios, theta_step)

    # With K given, equation 3 updates u² instead: ξ − x grows with u², so we divide u² by that
    # ratio. Equation 2 gives the one penalty, as in the paper's equations 40 and 41: its left side
    # is ζ/ratio and should be ζ, and the penalty's part of it is ζ·penalty_term. Far from the root
    # this could make the penalty negative, so it is at most halved.
    first, second, third = log_ratios
    state = equations.state(unknowns)
    penalty_term = state.u2 * (state.eta + state.tau * (1 - equations.zeta))
    factor = max(1 - np.expm1(-second) / penalty_term, 0.5)
    return np.append([first, -third, np.log(factor)], theta_step)


def papers_root(equations: Equations, order: int) -> Root:
    """Iterate to the fixed point, on Gauss rules of this `order`, which is 40 in the paper."""
    rule = Gauss(equations.truth, equations.S, order)
    unknowns = equations.guess()
    rate = 1.0
    earlier_size = np.inf
    for count in range(_MOST_PAPERS_STEPS):
        residual = equations.residual(unknowns, rule)
        if _size(residual) < _PAPERS_TOLERANCE:
            return Root(unknowns, rule, confirm(equations, unknowns, rule, _FINAL_ERROR))
        if count % 50 == 0:  # if 50 steps gained nothing, they oscillate: halve them
            if not _size(residual) < earlier_size:
                rate /= 2
            earlier_size = _size(residual)
        if not np.isfinite(residual).all() or rate < 0.01:
            break
        unknowns = unknowns + rate * fixed_point_step(equations, unknowns, residual)
    raise ConvergenceError("The fixed-point iteration did not settle.")


def coarse_root(equations: Equations, start: Array, rule: Rule) -> CoarseRoot:
    """Solve on the coarse `rule`, by Broyden's method from `start`.

    At a given penalty, a few fixed-point steps come first. At a given K those can oscillate.
    """
    residual_of = partial(equations.residual, rule=rule)
    residual = residual_of(start)
    if equations.solve_for == "K":
        start, residual = _first_steps(equations, start, residual, rule)
    unknowns, inverse_jacobian = broyden(residual_of, start, residual, COARSE_TOLERANCE)
    confirm(equations, unknowns, rule, COARSE_ERROR)
    return CoarseRoot(unknowns, inverse_jacobian)


def _first_steps(
    equations: Equations, unknowns: Array, residual: Array, rule: Rule
) -> tuple[Array, Array]:
    """Take fixed-point steps until the root is near. If they diverge, go back to the best one."""
    best_unknowns = unknowns
    best_residual = residual
    for _ in range(_MOST_FIRST_STEPS):
        if not _size(residual) > _NEAR_THE_ROOT:  # near, or NaN
            break
        unknowns = unknowns + fixed_point_step(equations, unknowns, residual)
        residual = equations.residual(unknowns, rule)
        if _size(residual) < _size(best_residual):
            best_unknowns = unknowns
            best_residual = residual
        elif not _size(residual) < _DIVERGING * _size(best_residual):  # far, or NaN
            return best_unknowns, best_residual
    return unknowns, residual


def refined_root(equations: Equations, coarse: CoarseRoot) -> Root:
    """Follow a `coarse` root through ever finer grids, until it stops moving."""
    unknowns, inverse_jacobian = coarse
    moves = []
    for coarseness in _FINER_GRIDS:
        rule = Trapezoid(equations.truth, equations.S, coarseness)
        residual_of = partial(equations.residual, rule=rule)
        before = unknowns
        unknowns, inverse_jacobian = broyden(
            residual_of, before, residual_of(before), _FINE_TOLERANCE, inverse_jacobian
        )
        moves.append(_size(unknowns - before))
        settled = moves[-1] < _SETTLED * equations.roughness
        if settled:
            break
    error = confirm(equations, unknowns, rule, _FINAL_ERROR)
    return Root(unknowns, rule, error, tuple(moves), settled)


def confirm(equations: Equations, unknowns: Array, rule: Rule, allowed: float) -> float:
    """Return the largest error in equations 1–4. Raise unless they hold, at an admissible θ.

    A short last step is no proof. For Weibull, Newton's step in θ also vanishes as its scale σ
    grows without bound, where the score does not. So equation 4 is judged by the score itself.
    """
    state = equations.state(unknowns)
    averages = equations.averages(state, equations.rows(state, rule))
    error = _size(np.append(np.log(equations.ratios(state, averages)), averages.nuisance_score))
    if not error < allowed:
        raise ConvergenceError("The iteration ended at a point where the equations do not hold.")
    if not is_admissible(equations, state.theta):
        raise ConvergenceError("The iteration ended at nuisance values that give no density.")
    return error


def is_admissible(equations: Equations, theta: Array) -> bool:
    """Tell whether θ gives a density at y = 0: it may be NaN only where ``origin.theta``'s is."""
    if not len(theta):
        return True
    t, widths = equations.truth.outcome_grid(0.0, COARSE_GRID)  # likely outcomes at y = 0
    y = np.zeros(len(widths))
    here = equations.model.log_density(t, y, theta)
    at_origin = equations.model.log_density(t, y, equations.origin.theta)
    return not (np.isnan(here) & ~np.isnan(at_origin)).any()


def _size(vector: Array) -> float:
    return float(np.abs(vector).max())
