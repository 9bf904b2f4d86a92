"""The cells of a worksheet, whichever library read them."""

import datetime as dt
import re
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, listing
from covpen_utils.extensions.applied.io.grid import Cell, Grid, Remarks, check_size
from covpen_utils.extensions.applied.io.numerals import LONG_NUMBER
from covpen_utils.extensions.applied.labels import tidy

ERROR = "#ERROR!"
UNCALCULATED = "=\0"  # stands for a formula without a stored result; no real cell equals it


@dataclass
class Sheet:
    """The cells that are not empty, by line (from 1) and position (from 0)."""

    cells: dict[int, dict[int, Cell]] = field(default_factory=dict)
    merged: list[tuple[range, range]] = field(default_factory=list)
    """The lines and the positions of each merged range."""
    hidden_lines: set[int] = field(default_factory=set)
    hidden_positions: list[range] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(map(len, self.cells.values()))

    def put(self, line: int, position: int, value: Any) -> None:
        if (cell := value if value is UNCALCULATED else _cell(value)) != "":
            self.cells.setdefault(line, {})[position] = cell


class SheetGrid(Grid):
    def __init__(self, sheet: Sheet) -> None:
        lines = sorted(sheet.cells)
        self._sheet, self._rows = sheet, [sheet.cells[line] for line in lines]
        self._merged, size = [], 0
        for span, positions in sheet.merged:
            if (cell := sheet.cells.get(span[0], {}).get(positions[0])) is not None:
                rows = range(bisect_left(lines, span[0]), bisect_right(lines, span[-1]))
                check_size(size := size + len(rows) * len(positions), "cells")
                self._merged.append((rows, positions, cell))
                for row in rows:  # `align` fills sideways later, or a title would pass for a header
                    self._rows[row][positions[0]] = cell
        self.lines, self.filled = np.array(lines), np.array([len(row) for row in self._rows])

    def row(self, row: int) -> dict[int, Cell]:
        return dict(sorted(self._rows[row].items()))

    def starts_with_hash(self) -> Array:
        return np.array([str(row.get(0, "")).startswith("#") for row in self._rows], bool)

    def without(self, rows: list[int]) -> "SheetGrid":
        skipped = set(self.lines[rows].tolist())
        cells = {line: row for line, row in self._sheet.cells.items() if line not in skipped}
        return SheetGrid(replace(self._sheet, cells=cells))

    def align(self, header: int, rows: range, remarks: Remarks) -> dict[int, Cell]:
        from openpyxl.utils import get_column_letter

        names = self.row(header)
        for row in (header, *rows):
            if UNCALCULATED in self._rows[row].values():
                place = next(j for j, cell in self.row(row).items() if cell == UNCALCULATED)
                column = f" (column {names[place]!r})" if row != header and place in names else ""
                raise InputError(
                    f"The formula in cell {get_column_letter(place + 1)}{self.lines[row]}{column} "
                    "has no stored result. Open the workbook in a spreadsheet program, "
                    "recalculate and save it."
                )
        merged = [entry for entry in self._merged if entry[0][0] in rows]
        for span, positions, cell in merged:
            # A merged cell that is alone in its row is a subheading, not a value.
            for row in span if self.filled[span[0]] > 1 else ():
                self._rows[row].update((place, cell) for place in positions if place in names)
        if merged:
            lines = listing(sorted({self.lines[span[0]] for span, _, _ in merged}))
            remarks.notes.append(f"Merged cells were filled with their value, from line {lines}.")
        hidden = sorted(self._sheet.hidden_lines.intersection(self.lines[rows].tolist()))
        if hidden:
            remarks.notes.append(f"Hidden rows were read like the others: line {listing(hidden)}.")
        spans = self._sheet.hidden_positions
        if unseen := [tidy(name) for j, name in names.items() if any(j in span for span in spans)]:
            remarks.notes.append(f"Hidden columns were read like the others: {listing(unseen)}.")
        return names

    def columns(self, rows: range, named: list[int], decimal: str | None) -> dict[int, Array]:
        body = self._rows[rows.start : rows.stop]
        places = sorted(set(named).union(*body))
        check_size(len(places) * len(body), "cells")
        return {place: np.array([row.get(place, "") for row in body], object) for place in places}


def _cell(value: Any) -> Cell:
    """Return a float or tidy text. Long ids, dates and durations are text, to be typed later."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value) if isinstance(value, int) and abs(value) >= LONG_NUMBER else float(value)
    if isinstance(value, dt.timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, str) and "_x" in value:  # how xlsx stores a control character
        value = re.sub(r"_x(00[0-9A-Fa-f]{2})_", lambda code: chr(int(code[1], 16)), value)
    return "" if value is None else tidy(value)


def as_duration(value: dt.date | dt.time, epoch: dt.datetime) -> dt.timedelta:
    """Return the duration in a cell that a library took for a date or a time of day."""
    from openpyxl.utils.datetime import to_excel

    if str(value).startswith("1900-02-28"):  # Excel counts a 29 February 1900, and libraries do not
        raise InputError(
            "A duration in a format like h:mm is between 59 and 61 days, and cannot be read "
            "exactly. Give its column the format [h]:mm, or save the table as CSV."
        )
    return dt.timedelta(milliseconds=round(to_excel(value, epoch) * 86_400_000))
