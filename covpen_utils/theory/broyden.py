"""A quasi-Newton root finder (Broyden's method) that returns its Jacobian for reuse.

SciPy's solvers start every call with a new Jacobian. Here one from a coarse grid serves the
finer ones, where an evaluation costs most.
"""

from collections.abc import Callable

import numpy as np

from covpen_utils.errors import Array, ConvergenceError

_DIFFERENCE_STEP = 1e-6
_LONGEST_STEP = 1.0
_FARTHEST = 40.0  # the unknowns are logarithms, so this far out there is no root


def broyden(
    function: Callable[[Array], Array],
    x: Array,
    value: Array,
    tolerance: float,
    inverse: Array | None = None,
) -> tuple[Array, Array]:
    """Solve function(x) = 0, from an `x` of known `value`, until a step is below `tolerance`.

    Returns the root, and the inverse Jacobian there.
    """
    for _ in range(100):
        fresh = inverse is None
        if inverse is None:
            moved = [function(x + _DIFFERENCE_STEP * unit) for unit in np.eye(len(x))]
            inverse = np.linalg.inv((np.array(moved) - value).T / _DIFFERENCE_STEP)
        newton = -inverse @ value
        length = np.abs(newton).max()
        if length < tolerance:
            return x + newton, inverse
        if not np.isfinite(length) or np.abs(x).max() > _FARTHEST:
            break
        for halvings in range(8 if fresh else 1):
            step = newton * min(1, _LONGEST_STEP / length) / 2**halvings
            trial = function(x + step)
            if np.abs(inverse @ trial).max() < length:
                implied = inverse @ (trial - value)
                inverse = inverse + np.outer(step - implied, step @ inverse) / (step @ implied)
                x = x + step
                value = trial
                break
        else:
            if fresh:
                break
            inverse = None
    raise ConvergenceError("Newton's method made no progress.")
