"""What the text in a cell means: a number, a missing value or a label."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, listing, rows
from covpen_utils.text import label_key, tidy

MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "#na", "<na>", "nat", "."}
# Among labels these can be real answers, so they count as missing only among numbers.
_NO_NUMBER = MISSING | {"none", "missing", "unknown", "nil", "?", "-", "--", "–", "—"}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{thousands}'’ ])\d{{3}}(?:\1\d{{3}})*)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+−]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("−", "-", ",'’ "),
    ",": str.maketrans("−,", "-.", ".'’ "),
}
_DECORATED = re.compile(r"[<>≤≥~$€£¥(]=? ?[-+−]?[$€£¥]?[\d.,' ]+\)?|[-+−$€£]*[\d.,' ]+[%$€£¥-]")
_WITH_UNIT = re.compile(r"[-+−]?[\d.,]+ ?[^\W\d]+(/\w+)?")


def is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or any(mark.fullmatch(cell) for mark in NUMBER.values())


def number_texts(cells: Sequence[Any]) -> list[str]:
    """Return the cells that are text, and would have to be parsed to give a number."""
    return [cell for cell in cells if isinstance(cell, str) and cell.lower() not in _NO_NUMBER]


def decimal_marks(texts: Sequence[str]) -> list[str]:
    """Return the decimal marks with which every one of `texts` is a number."""
    return [mark for mark, pattern in NUMBER.items() if all(map(pattern.fullmatch, texts))]


def to_numbers(cells: Sequence[Any], mark: str) -> Array:
    def parse(text: str) -> float:
        return np.nan if text.lower() in _NO_NUMBER else float(text.translate(_PLAIN[mark]))

    return np.array([parse(cell) if isinstance(cell, str) else cell for cell in cells], dtype=float)


def to_labels(cells: Sequence[Any]) -> np.ndarray:
    texts = map(tidy, cells)
    return np.array([np.nan if text.lower() in MISSING else text for text in texts], dtype=object)


def clean(column: pd.Series) -> pd.Series:
    """Return floats if every value is a number or missing, else tidy labels; NaN if missing."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        cells = ["" if pd.isna(cell) is True else tidy(cell) for cell in column.astype(object)]
        texts = number_texts(cells)
        plain = "." in decimal_marks(texts) and not any("," in text for text in texts)
        values = to_numbers(cells, ".") if plain else to_labels(cells)
    return pd.Series(values, column.index, name=column.name)


def blank_codes(column: pd.Series, codes: Any) -> pd.Series:
    """Return `column` with each of `codes`, in any spelling, as a missing value."""
    keys = set(map(label_key, [codes] if np.isscalar(codes) else codes))
    coded = column.map(label_key).isin(keys) if keys else None
    return clean(column.mask(coded)) if coded is not None and coded.any() else column


def to_dates(column: pd.Series) -> pd.Series:
    """Return a column of dates as datetime64, or refuse it if it could be read in two ways."""
    try:
        return pd.to_datetime(column, format="ISO8601")
    except ValueError:
        raise InputError(f"Write the dates of column {column.name!r} as 2024-01-31.") from None


def refuse_strays(column: pd.Series, remedy: str, always: bool = False) -> None:
    """Refuse a column of labels that is plainly meant to hold numbers (or must, if `always`)."""
    if column.dtype.kind == "f":
        return
    present = column[~column.str.lower().isin(_NO_NUMBER)].dropna()
    numbers = present.map(is_number).astype(bool)
    near = numbers | present.str.fullmatch(_DECORATED)
    measured = present[near | present.str.fullmatch(_WITH_UNIT)]
    if always or near.mean() >= 0.5 or present[near].nunique() >= 5 or measured.nunique() > 12:
        if numbers.all():  # numbers, but not in one notation: blame the rarer notation
            fits = [present.str.fullmatch(pattern) for pattern in NUMBER.values()]
            numbers = max(fits, key=sum)
            numbers = ~present.str.contains(",") if numbers.all() else numbers
        raise InputError(
            f"Column {column.name!r} should hold plain numbers, but has "
            f"{listing(present[~numbers].unique(), 3)} in {rows(present, ~numbers)}. {remedy}"
        )
