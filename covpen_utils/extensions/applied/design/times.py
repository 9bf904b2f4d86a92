"""Times of follow-up, from numbers, durations or two dates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, flag, rows
from covpen_utils.extensions.applied.design.column_heuristics import (
    holds_dates,
    holds_digit_dates,
    present,
)
from covpen_utils.extensions.applied.design.columns import in_days, refuse_infinite, typed
from covpen_utils.extensions.applied.io.cells import refuse_strays, to_dates
from covpen_utils.extensions.applied.io.grid import Remarks

_OTHER_DATE_LAYOUTS = ("%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y", "%Y%m")
_CALENDARS = {
    "calendar years": (1900, 2100),
    "a spreadsheet's dates": (25_000, 55_000),
    "timestamps": (6e8, 2.2e9),
}
_ROUNDING = 1e-9  # a day between two decimal years, such as 2004.7, is off by up to 2e-10 of itself
_MOST_CENSORED_AT_START = 0.1
_MOST_EVENTS_AT_START = 0.5  # many deaths on the day of an injury are real


def snap_times(times: Array, known: Array, tolerance: float = _ROUNDING) -> Array:
    """Replace each time by the first of the sorted `known` ones that equals it but for rounding."""
    if not len(known):
        return times
    reach = tolerance * np.minimum(np.abs(times), np.ptp(known))  # timestamps are all large
    nearest = known[np.minimum(known.searchsorted(times - reach), len(known) - 1)]
    return np.where(np.abs(nearest - times) <= reach, nearest, times)


def restore_ties(columns: dict[str, pd.Series], remarks: Remarks) -> dict[str, pd.Series]:
    """Make times and entries equal where only rounding parts them, as after a subtraction."""
    if any(column.dtype.kind != "f" for column in columns.values()):
        return columns
    known = np.unique(np.concatenate([present(column) for column in columns.values()]))
    close, near = (np.sum(snap_times(known, known, k * _ROUNDING) != known) for k in (1, 100))
    if close <= near / 2:  # among very many exact times, some are that close by chance
        return columns
    remarks.notes.append("Times that differ only by rounding were taken as tied.")
    short = snap_times(known, np.unique([float(f"{time:.8g}") for time in known]))
    tied = pd.Series(snap_times(short, np.unique(short)), known)
    return {role: column.map(tied) for role, column in columns.items()}


def follow_up(time: pd.Series, start: pd.Series | None, remarks: Remarks) -> pd.Series:
    """Return each row's duration: `time` itself, or the span from `start` until `time`."""
    if start is not None:
        return _span(start, time, remarks)
    column, remedy = typed(time, remarks), f"Name the column of starts with {flag('start')}."
    if holds_dates(column):
        raise InputError(f"Column {time.name!r} holds dates, not durations. {remedy}")
    if column.dtype.kind == "f" and len(values := present(column)):
        for calendar, (first, last) in _CALENDARS.items():
            if first <= values.min() and values.max() <= last:
                remarks.warnings.append(
                    f"The times in {time.name!r} look like {calendar}, but were taken for "
                    f"durations. {remedy}"
                )
    return column


def filled_in_times(time: pd.Series, event: Array, entry: pd.Series | None) -> Iterator[str]:
    """Warn where one outcome's times pile up at the start, as if its empty cells were filled.

    Registries keep the time of death and that of the last contact in two columns, each empty for
    the other outcome. Times that were merely rounded down pile up for both outcomes.
    """
    if event.all() or not event.any():
        return
    start = 0.0 if (time == 0).any() else time.min()
    at_start = (time == start).to_numpy()
    if entry is not None and (entry == start).any():  # a cut, after which follow-up goes on
        return
    suspects = [(~event, "censored rows", _MOST_CENSORED_AT_START, "the last contact")]
    if start == 0:
        suspects.append((event, "events", _MOST_EVENTS_AT_START, "the event"))
    for own, what, limit, remedy in suspects:
        count = at_start[own].sum()
        share = count / own.sum()
        if count >= 3 and share > max(limit, 3 * at_start[~own].mean()):
            yield (
                f"In {time.name!r}, {count} of the {own.sum()} {what} have the time {start:g} "
                f"({rows(time, at_start & own)}), so they have next to no follow-up. If empty "
                f"cells were filled with {start:g}, every coefficient is biased: give these rows "
                f"the time of {remedy}."
            )


def _span(start: pd.Series, end: pd.Series, remarks: Remarks) -> pd.Series:
    columns = [typed(raw, remarks) for raw in (start, end)]
    dated = [_is_written_as_dates(column) for column in columns]
    if any(dated):
        if not all(dated) and (other := columns[dated.index(False)]).dtype.kind == "f":
            raise InputError(
                f"Column {columns[dated.index(True)].name!r} holds dates, but {other.name!r} does "
                "not. The start and the end must both be dates, or both numbers in one unit."
            )
        span = in_days(to_dates(end, start) - to_dates(start, end))
    else:
        for column in columns:
            refuse_strays(column, "Write dates as 2024-01-31.", always=True)
            refuse_infinite(column)
        span = _as_typed(columns[1]) - _as_typed(columns[0])
    if (span < 0).any():
        raise InputError(
            f"{end.name!r} is before {start.name!r} in {rows(span, span < 0)}. "
            "Correct these cells or leave them empty."
        )
    unit = "number of days" if any(dated) else "difference"
    hint = f" If {start.name!r} is a late entry on the same clock, name it with {flag('entry')}."
    remarks.notes.append(
        f"The time is the {unit} from {start.name!r} to {end.name!r}." + hint * (not any(dated))
    )
    return span.rename(end.name)


def _as_typed(column: pd.Series) -> pd.Series:
    """Undo single precision, in which Stata stores 2004.7 as 2004.699951."""
    single = column.astype(np.float32)
    exact = (column.dropna() % 2**-6 == 0).all()  # whole numbers, halves and so on need no help
    stored = not exact and single.astype(float).equals(column)
    return single.astype(str).astype(float) if stored else column


def _is_written_as_dates(column: pd.Series) -> bool:
    """Return whether a column holds dates to parse, not numbers that can be subtracted."""
    if column.dtype.kind != "f":
        return holds_dates(column)
    if not len(values := present(column)):
        return False
    if holds_digit_dates(values, "%Y%m%d"):
        return True
    # A spreadsheet's day numbers have five digits, and could be mistaken for dates like 040131.
    if values.max() > 100_000 and any(
        holds_digit_dates(values, layout) for layout in _OTHER_DATE_LAYOUTS
    ):
        raise InputError(
            f"Column {column.name!r} seems to hold dates such as {values[0]:.0f}, whose order of "
            "day, month and year is not certain. Write them as 2024-01-31."
        )
    return False
