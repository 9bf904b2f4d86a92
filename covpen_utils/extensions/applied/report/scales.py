"""The ranges and the ticks of the plots' axes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from covpen_utils.errors import Array
from covpen_utils.extensions.applied import numbers

_MARGIN = 0.05  # of an axis, on either side
_WIDE = 5  # an interval is too wide for the axis at this multiple of the median width
_NEVER_WIDE, _ALWAYS_WIDE = np.log([20, 1000])
_RISK_TICKS = np.array([0, 0.5, 0.1, 0.01, 0.001, 0.05, 0.2, 0.3, 0.02, 0.005, 0.4, 0.15])


def forest_limits(middle: Array, lower: Array, upper: Array) -> tuple[float, float]:
    """Return the range of log ratios to show. A very wide interval need only reach into it."""
    widths = upper - lower
    wide = widths > np.clip(_WIDE * np.median(widths), _NEVER_WIDE, _ALWAYS_WIDE)
    if wide.all():
        wide = ~wide
    nearest_to_no_effect = np.clip(0, lower, upper)
    shown = np.r_[0, lower[~wide], upper[~wide], nearest_to_no_effect]
    reach = np.ptp(shown) / 2
    close = (shown.min() - reach < middle) & (middle < shown.max() + reach)
    return _with_margins(np.r_[shown, middle[close]])


def ratio_ticks(axis: Axis) -> None:
    """Give a logarithmic axis a few ticks in plain numbers."""
    low, high = axis.get_view_interval()
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 40 * low else (1, 3)))
    else:
        axis.set_major_locator(LogLocator(numticks=5))
    axis.set_major_formatter(lambda value, _: numbers.short(value))
    axis.set_minor_locator(NullLocator())


def set_calibration_axes(ax: Axes, predicted: Array, values: Array) -> None:
    """Give both axes the range of the `values`. Stretch them near 0 or 1 if the dots crowd there.

    The stretched scale is arcsin √p, on which a share has the same error everywhere.
    """
    low, high = _with_margins(values)
    are_probabilities = values.min() >= 0 and values.max() <= 1
    typical = np.median(predicted)
    if are_probabilities and min(typical, 1 - typical) < (high - low) / 10:
        ends = _with_margins(_angle(values))
        low, high = _probability(np.array(ends))
        ticks = _spaced_ticks(*ends)
        ax.set_xscale("function", functions=(_angle, _probability))
        ax.set_yscale("function", functions=(_angle, _probability))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_ticks(ticks, [numbers.short(tick) for tick in ticks])
    ax.set(xlim=(low, high), ylim=(low, high))


def _with_margins(values: Array) -> tuple[float, float]:
    low, high = np.nanmin(values), np.nanmax(values)
    margin = _MARGIN * (high - low or 1)
    return low - margin, high + margin


def _angle(p: Array) -> Array:
    """Return arcsin √p, continued as a straight line past 0 and 1 to leave room for a margin."""
    inside = np.clip(p, 0, 1)
    return np.arcsin(np.sqrt(inside)) + p - inside


def _probability(angle: Array) -> Array:
    inside = np.clip(angle, 0, np.pi / 2)
    return np.sin(inside) ** 2 + angle - inside


def _spaced_ticks(low: float, high: float) -> list[float]:
    """Choose round probabilities between two angles, the roundest first, with room for labels."""
    ticks: list[float] = []
    for tick in np.ravel([_RISK_TICKS, 1 - _RISK_TICKS], order="F"):
        has_room = all(abs(_angle(tick) - _angle(np.array(ticks))) > (high - low) / 8)
        if low <= _angle(tick) <= high and has_room:
            ticks.append(tick)
    return sorted(ticks)
