"""How accurate a solution is. A user's model can lower that, by a rough curvature or its grid."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from covpen_utils.errors import ConvergenceError, CovpenWarning
from covpen_utils.models.base import is_built_in
from covpen_utils.theory.equations import Equations, Rows, State
from covpen_utils.theory.iteration import Root

_USUAL_ACCURACY = 1e-7
_WORST_ACCURACY = 5e-3
"""A rough likelihood's solution is refused if it still moves by more than this."""
_TAIL_FACTOR = 30
"""Rows that a grid leaves out lie far out, and weigh about this much more than the others."""
_NOTABLE_ERROR = 1e-4


@dataclass(frozen=True)
class RoughEquations(Equations):
    """The equations for a likelihood whose curvature jumps, as Huber's does."""

    @property
    def roughness(self) -> float:
        """Zero, so that every grid is tried. Here one small move proves nothing."""
        return 0.0

    def leverage(self, state: State, rows: Rows) -> float:
        """Integrate by parts, which leaves a continuous integrand."""
        x, _, weight, scored_weight = rows.nodes
        w = state.K * self.S
        stretch = state.u2 / rows.mu2
        by_parts = np.vdot(w * self.S * scored_weight - x * weight, stretch * rows.xi - x)
        return by_parts / (state.v**2 + w**2)


def stated_accuracy(root: Root, equations: Equations) -> float:
    """Return how large the relative error of `root` may be, and warn if that is unusual."""
    if not root.moves:  # a single grid cannot tell
        return math.nan
    if root.settled:
        return max(_USUAL_ACCURACY * equations.roughness, _error_of_grid(root, equations))
    # A rough integrand's error falls slowly and changes sign, so we take the last three moves.
    accuracy = max(*root.moves[-3:], _USUAL_ACCURACY)
    if accuracy > _WORST_ACCURACY:
        raise ConvergenceError("The solution kept moving as the quadrature was refined.")
    message = (
        f"The curvature of {type(equations.model).__name__} jumps or bends sharply, so the RS "
        f"solution is less accurate than usual: its relative error may be up to {accuracy:.0e}."
    )
    warnings.warn(message, CovpenWarning, stacklevel=4)
    return accuracy


def _error_of_grid(root: Root, equations: Equations) -> float:
    """Return the error that a user's `outcome_grid` may cause, which refining does not show."""
    if is_built_in(equations.truth):
        return 0.0
    state = equations.state(root.unknowns)
    total = root.rule(state.v, state.K * equations.S, 1.0).weight.sum()
    error = _TAIL_FACTOR * abs(total - 1)
    if error > _NOTABLE_ERROR:
        message = (
            f"The density of {type(equations.truth).__name__} sums to {total:.6f}, not 1, over its "
            f"outcome_grid, so the RS solution's relative error may be {error:.0e} or more."
        )
        warnings.warn(message, CovpenWarning, stacklevel=5)
    return error
