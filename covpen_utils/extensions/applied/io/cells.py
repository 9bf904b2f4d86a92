"""What the cells of a column mean: numbers, dates, labels or missing values."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, listing, rows
from covpen_utils.extensions.applied.io.dates import durations, iso_dates, to_dates
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.io.numerals import (
    MISSING,
    NUMBER,
    Numerals,
    is_blank,
    split_number,
)
from covpen_utils.extensions.applied.labels import label_key, narrow, tidy, tidy_all

__all__ = ["Cells", "blank_codes", "clean", "refuse_strays", "to_dates", "to_labels"]

_MISSING_IN_ANY_CASE = {
    "".join(letters)
    for text in MISSING
    for letters in product(*zip(text, text.upper(), strict=True))
}
# A spreadsheet's error values, which it translates: #DIV/0!, #NAME?, #WERT!, #¡REF!, #NV.
ERROR_VALUE = re.compile(r"#[¡¿]?[^\W\d][\w/.]*[!?]|#NV|#N/[BD]|#Н/Д|#{3,}|Err:\d{3}")
_NUMBER_WITH_SYMBOLS = re.compile(
    r"[<>≤≥~$€£¥(]=? ?[-+]?[$€£¥]?[\d.,' ]+\)?|[-+$€£]*[\d.,' ]+[%$€£¥-]"
)
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+ ?[^\W\d]+(/\w+)?")
_AMOUNT = r"[$€£¥]?(-?\d[\d.,]*) ?(?:%|[^\W\d]+(?:/\w+)?)?"
_BAND = re.compile(
    rf"([<>≤≥])(=?) ?{_AMOUNT}|{_AMOUNT} ?\+|[>≥]?{_AMOUNT} ?(?:-|to|~) ?[<≤]?=?{_AMOUNT}"
    r"|[\[(]-?[\w.]+, ?-?[\w.]+[\])]"
)


class Cells:
    """A column that has no type yet: text, perhaps mixed with floats.

    Each distinct cell is stored and parsed once. Error values such as #REF!, and the user's `codes`
    for a missing value, become empty; `errors` and `coded` count their rows.
    """

    def __init__(self, values: Array, codes: Iterable[Any] = ()) -> None:
        if len(set(values[:1000])) == 1000:  # probably ids, so do not look for repeats
            which, distinct = np.arange(len(values)), values
        else:
            which, distinct = pd.factorize(values, size_hint=1024)
        self._cell_of_row = which.astype(np.int32)
        cells = distinct.tolist()
        self._is_text = pd.api.types.infer_dtype(distinct, skipna=False) == "string"
        if not self._is_text:
            cells = [cell if isinstance(cell, float) else tidy(cell) for cell in cells]
        # factorize numbers NaN as -1, so the last cell is an empty one.
        self._cells = [*(tidy_all(cells) if self._is_text else cells), ""]
        joined = "".join(self._cells if self._is_text else map(str, self._cells))
        self._ascii = joined.isascii()
        suspect = "#" in joined or "Err:" in joined
        self.errors = (
            self._make_missing(lambda cell: ERROR_VALUE.fullmatch(str(cell))) if suspect else 0
        )
        keys = code_keys(codes)
        self.coded = self._make_missing(lambda cell: keys & code_keys([cell])) if keys else 0
        self.numerals = Numerals.find(self._cells)

    def _make_missing(self, test: Any) -> int:
        """Empty the cells that pass `test`, and return how many rows hold them."""
        found = [place for place, cell in enumerate(self._cells) if cell != "" and test(cell)]
        for place in found:
            self._cells[place] = ""
        return int(np.isin(self._cell_of_row, found).sum())

    def keep_as_text(self) -> None:
        """Read numbers as labels. What is missing among numbers, such as "?", stays missing."""
        self._make_missing(is_blank)
        self.numerals = None

    @property
    def empty(self) -> bool:
        return all(cell == "" for cell in self._cells)

    def first_row(self, cell: str) -> int:
        return int(np.argmax(self._cell_of_row == self._cells.index(cell)))

    def numbers(self, mark: str, name: Any, remarks: Remarks) -> Array | None:
        """Return floats, if all the cells are numbers with this decimal mark or are missing."""
        numerals = self.numerals
        if not numerals or mark not in numerals.marks:
            return None
        if numerals.unit:
            remarks.notes.append(f"Read {name!r} as numbers, without the {numerals.unit!r}.")
        if negatives := numerals.negatives:
            # One bracket among many plain numbers may mark an estimate instead.
            rare = len(negatives) < len(numerals.digits) / 20
            (remarks.warnings if rare else remarks.notes).append(
                f"Read {listing(negatives, 2)} in column {name!r} as negative."
            )
        return np.array([numerals.value(cell, mark) for cell in self._cells])[self._cell_of_row]

    def times(self) -> Array | None:
        """Return datetimes or timedeltas, if every cell is clearly a date, or a duration."""
        for parse in (iso_dates, durations) if self._is_text else ():
            if (values := parse(self._cells)) is not None:
                return values[self._cell_of_row]
        return None

    def labels(self, declared: Iterable[Any] = ()) -> Array:
        """Return the cells as text, with NaN for "NA" and its like, unless they are `declared`."""
        texts = self._cells if self._is_text else list(map(tidy, self._cells))
        labels = np.array(texts, dtype=object)
        short = (
            texts if self._ascii else [narrow(text) if len(text) < 5 else text for text in texts]
        )
        missing = _MISSING_IN_ANY_CASE.difference(declared) if declared else _MISSING_IN_ANY_CASE
        labels[np.fromiter(map(missing.__contains__, short), bool)] = np.nan
        return labels[self._cell_of_row]


def check_codes(codes: Any) -> list[Any]:
    """Return the codes for missing values as a list."""
    if isinstance(codes, Mapping):
        raise InputError("na_values must be a list of codes, which hold for every column.")
    return [] if codes is None else [codes] if np.isscalar(codes) else list(codes)


def code_keys(codes: Iterable[Any]) -> set[str]:
    """Return keys under which -99, "-99.0" and "-99,0" are one code."""
    texts = map(label_key, codes)
    return {label_key(re.sub(r"^(-?\d+),(\d\d?)$", r"\1.\2", text)) for text in texts}


def is_coded(values: Array, codes: Iterable[Any]) -> Array:
    """Return where floats equal one of `codes`, also if they were stored in single precision."""
    numbers = pd.to_numeric(pd.Series(list(code_keys(codes)), dtype=object), errors="coerce")
    fractions = numbers[numbers % 1 != 0].to_numpy(np.float32)
    return np.isin(values, np.concatenate([numbers.to_numpy(float), fractions]))


def blank_codes(column: pd.Series, codes: Any) -> pd.Series:
    """Return `column` with each of `codes`, in any spelling, as a missing value."""
    if not (codes := check_codes(codes)):
        return column
    if column.dtype.kind in "iuf":
        return column.mask(is_coded(column.to_numpy(float, na_value=np.nan), codes))
    keys = code_keys(codes)
    return column.mask(column.isin([x for x in column.dropna().unique() if keys & code_keys([x])]))


def to_labels(cells: Sequence[Any]) -> Array:
    return Cells(np.array([tidy(cell) for cell in cells], dtype=object)).labels()


def clean(column: pd.Series, remarks: Remarks | None = None) -> pd.Series:
    """Return floats if every value is a number or missing, else tidy labels; NaN if missing."""
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    texts = ["" if pd.isna(cell) is True else tidy(cell) for cell in column.astype(object)]
    cells = Cells(np.array(texts, dtype=object))
    doubtful = cells.numerals and "," in cells.numerals.marks and "," in "".join(texts)
    values = None if doubtful else cells.numbers(".", column.name, remarks or Remarks())
    return pd.Series(cells.labels() if values is None else values, column.index, name=column.name)


def refuse_strays(column: pd.Series, remedy: str, always: bool = False) -> None:
    """Refuse a column of numbers that was read as text because of a few stray cells, like "<5".

    With `always`, refuse any column of text. The message names the cells and ends with `remedy`.
    """
    if column.dtype.kind == "f":
        return
    labels = column.dropna().astype(object)
    texts = {label: narrow(label) for label in labels.unique() if not is_blank(label)}
    number_like = {
        label
        for label, text in texts.items()
        if split_number(text) or _NUMBER_WITH_SYMBOLS.fullmatch(text)
    }
    measured = number_like | {label for label, text in texts.items() if _WITH_UNIT.fullmatch(text)}
    present = labels[labels.isin(list(texts))]
    numeric = present.isin(number_like).mean() >= 0.5 or len(number_like) >= 5 or len(measured) > 12
    if always or (numeric and not _are_bands(list(texts.values()))):
        strays = _strays(present)
        raise InputError(
            f"Column {column.name!r} should hold plain numbers, but has "
            f"{listing(present[strays].unique(), 3)} in {rows(present, strays)}. {remedy}"
        )


def _strays(texts: pd.Series) -> pd.Series:
    """Mark the texts that are not numbers or, if all are, those in a minority notation."""
    parts = [split_number(text) for text in texts]
    units = pd.Series([part and part[1] for part in parts], texts.index, object)
    if units.isna().any() or units.nunique() > 1:
        return units.isna() | ~units.isin(units.mode()[:1])
    if (unusual := pd.Series([part and len(part[2]) > 1 for part in parts], texts.index)).any():
        return unusual
    digits = pd.Series([part and part[0] for part in parts], texts.index, object)
    fits = max((digits.str.fullmatch(pattern) for pattern in NUMBER.values()), key=sum)
    return digits.str.contains(",") if fits.all() else ~fits


def _are_bands(texts: list[str]) -> bool:
    """Return whether labels are classes like <20, 20-50 and >50, or 0, 1 and 2+.

    Measurements with a detection limit look similar, but have fractions or many plain numbers.
    """
    bands = [band for band in map(_BAND.fullmatch, texts) if band]
    points = [text for text in texts if split_number(text) and not _BAND.fullmatch(text)]
    if not 0 < len(bands) <= 30 or len(points) > 5 or not all(map(str.isdigit, points)):
        return False
    for sign, equal, bound in (band.groups()[:3] for band in bands if band[1]):
        limit = pd.to_numeric(bound.replace(",", "."), errors="coerce")
        for point in map(int, points):  # a class must not hold one of the plain numbers
            on_edge = point == limit and (equal or sign in "≤≥")
            if on_edge or (point < limit if sign in "<≤" else point > limit):
                return False
    return True
