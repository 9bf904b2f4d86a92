"""Rows that lack a time because of how they ended, as when only the deaths have a date.

Dropping such rows selects on the outcome, and so biases every coefficient.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, flag, listing, rows
from covpen_utils.extensions.applied.design.column_heuristics import holds_dates, words
from covpen_utils.extensions.applied.design.columns import typed
from covpen_utils.extensions.applied.design.outcomes import Expected, event_rows
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.labels import unify_labels

_FEWEST_ROWS = 5  # fewer may lack a time by accident
_LEAST_SHARE = 0.05  # a table that loses fewer of its rows is still fitted, with a warning
_NEARLY_ALL = 0.9
_LOWER_END = re.compile(r"\b(lower|left|lo|low|l)\b")
_UPPER_END = re.compile(r"\b(upper|right|hi|high|r|u)\b")
_LAST_SEEN = re.compile(r"\b(last (contact|seen|visit|alive)|follow ?up|fu|cens\w*)\b")
EVERY_ROW_NEEDS_A_TIME = (
    "Dropping these rows biases the coefficients. Each row needs a time: that of its event or, if "
    "it is censored, the last at which it was seen without one."
)


def check_missing_times(
    responses: Mapping[str, pd.Series], others: list[pd.Series], expected: Expected
) -> Iterator[str]:
    """Refuse times that are infinite, or that one outcome lacks; warn if others may be censored.

    `responses` are as the user gave them, and `others` are the remaining columns of the table.
    """
    time = _typed(responses["y"])
    infinite = time.isin([np.inf, -np.inf]).to_numpy()
    gap = time.isna().to_numpy() | infinite
    if not infinite.any() and (gap.sum() < _FEWEST_ROWS or gap.all()):
        return

    starts = [responses[role] for role in ("start", "entry") if role in responses]
    filled = list(_times_among([*others, *starts], gap))
    complements = [c.name for c in filled if c[~gap].isna().mean() > _NEARLY_ALL]
    lower_ends = [c.name for c in filled if _is_lower_end(c[~gap], time[~gap])]
    last_seen = [c.name for c in filled if _LAST_SEEN.search(words(c.name))]

    advice = EVERY_ROW_NEEDS_A_TIME
    if holders := complements or lower_ends or last_seen:
        advice += f" {listing(holders)} may hold the missing times: if so, copy them over."
    if "event" not in responses:
        advice += f" Mark the censored rows in a column, and name it with {flag('event')}."
    lack = f"Column {time.name!r} is {'infinite' if infinite.any() else 'empty'} in"

    if infinite.any():
        raise InputError(f"{lack} {rows(time, infinite)}. {advice}")
    many = gap.mean() >= _LEAST_SHARE
    where = rows(time, gap)
    if "event" in responses:
        if many and (outcome := _outcome_without_times(responses["event"], gap, expected)):
            raise InputError(f"{lack} every row where {outcome} ({where}). {advice}")
    elif many and lower_ends and _UPPER_END.search(words(time.name)):
        raise InputError(f"{lack} {where}, whose intervals have no upper end. {advice}")
    elif complements or lower_ends:
        yield f"{lack} {where}, which may be the censored ones. {advice}"


def _typed(raw: pd.Series) -> pd.Series:
    """Type a column without remarks: those are made when it is read for the fit."""
    return typed(raw.astype(object) if raw.dtype.kind == "b" else raw, Remarks())


def _times_among(columns: list[pd.Series], gap: Array) -> Iterator[pd.Series]:
    """Yield the columns that may hold times, and are filled in the rows of the mask `gap`."""
    for raw in columns:
        if raw[gap].notna().mean() > _NEARLY_ALL:
            with suppress(UnicodeDecodeError):  # a column that was left out may hold any bytes
                if _may_be_times(column := _typed(raw)):
                    yield column


def _may_be_times(column: pd.Series) -> bool:
    """Tell whether a column holds dates or numbers, other than the 0 and 1 of a flag."""
    if column.dtype.kind != "f":
        return holds_dates(column)
    return not column.dropna().isin([0, 1]).all()


def _is_lower_end(column: pd.Series, time: pd.Series) -> bool:
    """Tell whether a column never exceeds the time, and is named like its bound or is near it."""
    named = bool(_LOWER_END.search(words(column.name)) and _UPPER_END.search(words(time.name)))
    if column.dtype.kind != "f" or time.dtype.kind != "f":
        return named and holds_dates(column) and holds_dates(time)
    lower, upper = column.to_numpy(), time.to_numpy()
    near = np.sum(lower > upper / 2) > len(upper) / 2
    return bool(named or near) and not (lower > upper).any()


def _outcome_without_times(raw: pd.Series, gap: Array, expected: Expected) -> str:
    """Describe the events, or the censored rows, if none of them has a time; else return ""."""
    event = _typed(raw)
    known = event.notna().to_numpy()
    event, gap = event[known], gap[known]
    labels = unify_labels(event)
    try:
        seen = event_rows({"event": event}, expected)
    except InputError:  # the event's label is not known, but the rows with a time may have only one
        if labels[~gap].nunique() != 1:
            return ""
        seen = labels.isin(labels[~gap]).to_numpy()
    for outcome in (~seen, seen):
        if outcome.sum() >= _FEWEST_ROWS and gap[outcome].all():
            return f"{raw.name!r} is {' or '.join(map(repr, sorted(labels[outcome].unique())))}"
    return ""
