"""Dates and durations in text."""

import re

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, listing, rows
from covpen_utils.extensions.applied.io.numerals import is_blank
from covpen_utils.extensions.applied.labels import narrow, tidy

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)? ?(?:Z|[-+][\d:]{2,5})?)?")
_CLOCK = r"\d+:\d\d:\d\d(?:\.\d+)?"
_DURATION = re.compile(rf"-?\d+ days?(?:,? \+?{_CLOCK})?|{_CLOCK}")
_SURELY_DURATION = re.compile(r".* days?,? .*|(?:2[4-9]|[3-9]\d|\d{3,}):.*")
_TIME_OF_DAY = r"(?i)^(.*?)(?:[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?)?$"
_ORDERS = [
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y"),
    *(f"%d-%b-{year}" for year in ("%Y", "%y")),
    *("%b-%d-%Y", "%Y-%b-%d"),
]


def iso_dates(texts: list[str]) -> Array | None:
    """Return datetimes if every text is an ISO date or missing. Zoned times become UTC."""
    if not all(_ISO.fullmatch(text) or is_blank(text) for text in texts):
        return None
    present = [text if text[:1].isdigit() else None for text in texts]
    try:
        dates = pd.to_datetime(present, format="ISO8601", utc=True)
        return dates.tz_localize(None).as_unit("ns").to_numpy()
    except ValueError:
        return None


def durations(texts: list[str]) -> Array | None:
    """Return timedeltas if the texts are durations, as pandas and spreadsheets write them.

    Times of day do not count, nor does a column with a few labels like "7 days" and "14 days".
    """
    if not all(_DURATION.fullmatch(text) or is_blank(text) for text in texts):
        return None
    many = sum("day" in text for text in texts) > 12
    if not many and not any(map(_SURELY_DURATION.fullmatch, texts)):
        return None
    try:
        spans = pd.to_timedelta([None if is_blank(text) else text for text in texts])
        return spans.as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        return None


def to_dates(column: pd.Series, *others: pd.Series) -> pd.Series:
    """Return a column of dates as datetime64.

    It may hold 2024-01-31, 20240131, 31 Jan 2024, 31.01.2024 or 1/31/24, with or without a time.
    The `others` are columns of the same table, which can settle the order of day and month.

    Raises
    ------
    InputError
        If a cell is no date, or if the column could be read in two ways.
    """
    if column.dtype.kind == "M":
        return column.dt.tz_convert(None) if column.dt.tz else column
    texts = _texts(column)
    if (dates := iso_dates(texts.tolist())) is not None:
        return pd.Series(dates, column.index, name=column.name)
    readings, remedy = _readings(texts), "Write the dates as 2024-01-31."
    failed = {order: dates.isna() & (texts != "") for order, dates in readings.items()}
    orders = [order for order in readings if not failed[order].any()]
    if not orders:
        bad = min(failed.values(), key=np.sum)
        raise InputError(
            f"Column {column.name!r} should hold dates written in one way, but has "
            f"{listing(texts[bad].unique(), 3)} in {rows(column, bad)}. {remedy}"
        )
    for other in map(_texts, others):
        fits = _readings(other[other != ""])
        orders = [one for one in orders if one in fits and fits[one].notna().all()] or orders
    dates = readings[orders[0]]
    for order in orders[1:]:
        if (differ := dates.notna() & (dates != readings[order])).any():
            one, another = (reading[differ].iloc[0] for reading in (dates, readings[order]))
            raise InputError(
                f"The dates in column {column.name!r} are ambiguous: {texts[differ].iloc[0]!r} "
                f"could be {one:%d %B %Y} or {another:%d %B %Y}. {remedy}"
            )
    return dates.rename(column.name)


def _texts(column: pd.Series) -> pd.Series:
    texts = ["" if pd.isna(cell) else narrow(tidy(cell)) for cell in column.astype(object)]
    return pd.Series(["" if is_blank(text) else text for text in texts], column.index, object)


def _readings(texts: pd.Series) -> dict[str, pd.Series]:
    """Return the dates under each order of day, month and year; NaT where it does not fit."""
    parts = texts.str.extract(_TIME_OF_DAY)
    hours, minutes, seconds = (parts[i].astype(float).fillna(0) for i in (1, 2, 3))
    hours = hours.where(parts[4].isna(), hours % 12 + 12 * parts[4].isin(["pm", "PM"]))
    clock = pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s")
    days = (
        parts[0]
        .str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
        .str.replace(r"(?<=\d)(?:st|nd|rd|th)\b", "", regex=True)
        .str.replace(r"([A-Za-z]{3})[A-Za-z]*", r"-\1-", regex=True)
        .str.replace(r"[-/., 年月日]+", "-", regex=True)
        .str.strip("-")
    )
    # A two-digit year comes first only between hyphens, as in a shortened ISO date.
    orders = _ORDERS + ["%y-%m-%d"] * bool(texts.str.match(r"\d\d-\d\d-\d\d\b").any())
    return {order: pd.to_datetime(days, format=order, errors="coerce") + clock for order in orders}
