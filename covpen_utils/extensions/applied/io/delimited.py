"""Rows of cells in delimited text."""

import csv
import io
import re
from collections import Counter
from copy import copy
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError
from covpen_utils.extensions.applied.io.fields import NEWLINE, Rows, locate
from covpen_utils.extensions.applied.io.grid import Cell, Grid, Remarks, check_size
from covpen_utils.extensions.applied.io.numerals import MISSING_AMONG_NUMBERS, is_number
from covpen_utils.extensions.applied.labels import tidy

_BLANKS = sorted(
    {spell(text) for text in MISSING_AMONG_NUMBERS for spell in (str, str.upper, str.title)}
)
# Before pandas 3.1 the default float parser reads only 17 digits, leading zeros included. The exact
# one, "round_trip", takes twice as long, so it is kept for small files and for very small numbers.
_DEFAULT_PARSER_ROUNDS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)


class TextGrid(Grid):
    """Delimited UTF-8 text with LF line ends."""

    delimiter: str

    def __init__(self, data: bytes) -> None:
        if declared := re.match(rb'"?sep=([\t -~])"?[^\w\n]*(?=\n)', data, re.IGNORECASE):
            self.delimiter, data = declared[1].decode(), data[declared.end() :]
        else:
            self.delimiter = _choose_delimiter(_sample(data))
        if self.delimiter == " ":  # columns may be aligned with runs of spaces
            data = re.sub(rb"(?m)^ | $", b"", re.sub(rb"  +", b" ", data))
        self._data = data if data.endswith(b"\n") else data + b"\n"
        self._set_rows(locate(self._data, self.delimiter))

    def _set_rows(self, rows: Rows) -> None:
        self._rows = rows
        self.lines, self._starts, self._stops, self._widths, self._used_widths, self.filled = rows

    def row(self, row: int) -> dict[int, Cell]:
        line = self._data[self._starts[row] : self._stops[row]].decode()
        record = next(_records(line, self.delimiter))
        return {place: cell for place, text in enumerate(record) if text and (cell := tidy(text))}

    def starts_with_hash(self) -> Array:
        text = np.frombuffer(self._data, np.uint8)
        quoted = text[self._starts] == ord('"')  # a spreadsheet quotes a comment that has a comma
        return text[self._starts + quoted] == ord("#")

    def without(self, rows: list[int]) -> "TextGrid":
        grid = copy(self)
        grid._set_rows(Rows(*(np.delete(values, rows) for values in self._rows)))
        return grid

    def align(self, header: int, rows: range, remarks: Remarks) -> dict[int, Cell]:
        """Refuse lines whose cells may have shifted. A delimiter that ends a line is harmless."""
        names, width = self.row(header), self._widths[header]
        widths, used_widths = (
            self._widths[rows.start : rows.stop],
            self._used_widths[rows.start : rows.stop],
        )
        if (
            (widths == width + 1).all()
            and np.mean(used_widths > width) > 0.1
            and self._has_row_names(rows)
        ):
            remarks.notes.append(
                "The header is one field short, so the first column was read as row names, as R "
                "writes them."
            )
            return {place + 1: name for place, name in names.items()}
        if self.delimiter == " " and names.get(0) == "#" and (widths == width - 1).all():
            return {place - 1: name for place, name in names.items() if place}  # as NumPy writes
        if (ragged := (widths < self._used_widths[header]) | (used_widths > width)).any():
            row = rows[ragged.argmax()]
            raise InputError(
                f"Line {self.lines[row]} has {self._widths[row]} fields, but the header has "
                f"{width}. Look for a missing field, or a delimiter inside a value that needs "
                "quotes."
            )
        return names

    def _has_row_names(self, rows: range) -> bool:
        """Return whether the first fields could name the rows: distinct texts or whole numbers."""
        keys = [str(self.row(row).get(0, "")) for row in rows[:1000]]
        whole = all(key.isdigit() or not is_number(key) for key in keys)
        return whole and all(keys) and len(set(keys)) == len(keys) > 1

    def may_have_decimals(self, rows: range) -> bool:
        start = self._starts[rows.start]
        marks = [b'"'] if self.delimiter == "," else [b".", b","]
        return any(self._data.find(mark, start) >= 0 for mark in marks)

    def columns(self, rows: range, named: list[int], decimal: str | None) -> dict[int, Array]:
        width = max(max(named, default=0) + 1, int(self._used_widths[rows.start : rows.stop].max()))
        check_size(width * len(rows), "cells")
        body = _Body(self._data_lines(rows, width), self.delimiter, len(rows), width)
        columns = body.read_typed(decimal) if decimal and decimal != self.delimiter else {}
        if rest := [
            place for place in range(width) if place not in columns or place in self.as_text
        ]:
            columns |= body.read(rest, usecols=rest, na_filter=False)
        return dict(sorted(columns.items()))

    def _data_lines(self, rows: range, width: int) -> bytes:
        """Return the rows, cut to at most `width` fields, under a header of column numbers."""
        part = slice(rows.start, rows.stop)
        starts, stops = self._starts[part], self._stops[part] + 1
        text = np.frombuffer(self._data, np.uint8)[starts[0] : stops[-1]]
        if (self._widths[part] > width).any() or (np.diff(self.lines[part]) > 1).any():
            runs = np.diff(np.column_stack([starts, stops]).ravel())
            text = text[np.repeat(np.arange(len(runs)) % 2 == 0, runs)]
            text[np.cumsum(stops - starts) - 1] = NEWLINE
        return b"".join([self.delimiter.join(map(str, range(width))).encode(), b"\n", text.data])


class _Body(NamedTuple):
    """Rows of data under a header of column numbers, ready for `pandas.read_csv`."""

    data: bytes
    delimiter: str
    height: int
    width: int

    def read_typed(self, decimal: str) -> dict[int, Array]:
        """Return, in one pass, the columns of plain numbers and those with text near the top."""
        options: dict[str, Any] = {
            "decimal": decimal,
            "na_values": _BLANKS,
            "keep_default_na": False,
        }
        texts = []
        if self.width <= 200:  # in a wider table it is quicker to read the text in a second pass
            numbers = self._replace(height=min(self.height, 100)).read([], **options)
            texts = [place for place in range(self.width) if place not in numbers]
            options["na_values"] = dict.fromkeys(map(str, numbers), _BLANKS)
        if _DEFAULT_PARSER_ROUNDS and (len(self.data) < 1_000_000 or b"0" * 10 in self.data):
            options["float_precision"] = "round_trip"
        return self.read(texts, **options)

    def read(self, texts: list[int], **options: Any) -> dict[int, Array]:
        """Return the columns `texts` as text, and those of the others that are all numbers."""
        places = np.array(options.get("usecols", range(self.width)))
        is_text = np.isin(places, texts)
        numeric = ~is_text
        columns = {
            place: np.empty(self.height, object if text else float)
            for place, text in zip(places.tolist(), is_text, strict=True)
        }
        with pd.read_csv(
            io.BytesIO(self.data),
            sep=self.delimiter,
            dtype=dict.fromkeys(map(str, texts), object) or None,
            skipinitialspace=True,
            skip_blank_lines=False,
            nrows=self.height,
            chunksize=max(500_000 // self.width, 500),  # all at once takes three times the memory
            low_memory=False,
            **options,
        ) as chunks:
            for chunk in chunks:
                numeric &= [dtype.kind in "iuf" for dtype in chunk.dtypes]
                part = slice(chunk.index.start, chunk.index.stop)
                for which, kind in ((numeric, float), (is_text, object)):
                    block = chunk.iloc[:, which].to_numpy(kind).T
                    for place, values in zip(places[which], block, strict=True):
                        columns[place][part] = values
        return {place: columns[place] for place in places[numeric | is_text].tolist()}


def _records(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _sample(data: bytes) -> str:
    """Return the first lines, but for those that start with #, unless few others are left."""
    head = data[:130_000].decode(errors="ignore")
    plain = re.sub(r'(?m)^"?#.*\n?', "", head)
    return plain if plain.strip().count("\n") >= 2 else head


def _choose_delimiter(sample: str) -> str:
    def regularity(delimiter: str, fewest: int = 2) -> int:
        """Count the lines that `delimiter` splits into their commonest number of fields."""
        widths = Counter(len(record) for record in islice(_records(sample, delimiter), 200))
        return max((count for width, count in widths.items() if width >= fewest), default=0)

    best = max("\t;|,", key=regularity)  # on a tie the comma loses: it may be a decimal mark
    lines = list(islice(filter(str.strip, sample.split("\n")), 200))
    if lines and best not in lines[0] and regularity(" ", 3) >= max(0.9 * len(lines) - 1, 2):
        fields = [field for line in lines[1:] for field in line.split()]
        numbers = sum(map(is_number, fields))
        if not regularity(best) > len(lines) / 2 or (best == "," and numbers > len(fields) / 2):
            return " "
    return best
