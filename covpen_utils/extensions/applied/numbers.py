"""Format numbers for reading: few digits, few exponents, and no rounding to exactly 0 or 1."""

import math

import numpy as np

from covpen_utils.errors import Array

_SMALLEST, _LARGEST = 1e-4, 1e6


def number(value: float, digits: int = 3) -> str:
    """Format `value` to `digits` significant digits, with an exponent only if tiny or huge."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if not -6 <= int(exponent) < 9:
        return f"{mantissa}e{int(exponent)}"
    return f"{float(f'{mantissa}e{exponent}'):,.{max(0, digits - 1 - int(exponent))}f}"


def short(value: float, digits: int = 6) -> str:
    """Format `value` as `number` does, but without trailing zeros."""
    mantissa, e, exponent = number(value, digits).partition("e")
    return (mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa) + e + exponent


def ratio(logarithm: float) -> str:
    """Format exp(`logarithm`), with up to five digits if fewer would round it to 1."""
    if logarithm < math.log(_SMALLEST):
        return f"<{short(_SMALLEST)}"
    if logarithm > math.log(_LARGEST):
        return f">{short(_LARGEST)}"
    value = math.exp(logarithm)
    return number(value, next((d for d in (3, 4, 5) if number(value, d) != number(1, d)), 3))


def p_value(value: float) -> str:
    """Format a p-value to two digits, or as a bound if it is tiny."""
    return f"<{short(_SMALLEST)}" if value < _SMALLEST else number(value, 2)


def two_valued(X: Array) -> Array:
    """Return a mask of the columns of `X` that hold at most two values, apart from NaN."""
    return ~((np.nanmin(X, axis=0) < X) & (np.nanmax(X, axis=0) > X)).any(axis=0)


def round_changes(X: Array, typical: Array) -> Array:
    """Round each column's `typical` change to 1, 2 or 5 times a power of ten.

    For a column of two values the change is their difference. For one of whole numbers it is at
    least 1. Only the differences within a column matter, so `X` may be centred.
    """
    power = 10 ** np.floor(np.log10(typical))
    # 2, 10 and 50 are the squares of the geometric midpoints between 1, 2, 5 and 10.
    steps = power * np.array([1, 2, 5, 10])[np.searchsorted([2, 10, 50], (typical / power) ** 2)]
    for j, column in enumerate(X.T):
        gaps = np.diff(np.unique(column[~np.isnan(column)]))
        if len(gaps) == 1:
            steps[j] = gaps[0]
        elif np.allclose(gaps, np.maximum(1, gaps.round())):
            steps[j] = max(1, steps[j])
    return steps
