"""Where the table is among a file's rows: below titles and labels, above totals and footnotes."""

import re
from collections import Counter
from typing import Any

import numpy as np

from covpen_utils.errors import InputError, listing
from covpen_utils.extensions.applied.io.cells import code_keys
from covpen_utils.extensions.applied.io.grid import Cell, Grid, Remarks
from covpen_utils.extensions.applied.io.numerals import is_blank, is_number, split_number
from covpen_utils.extensions.applied.labels import tidy, tidy_all

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def find_table(grid: Grid, codes: list[Any], remarks: Remarks) -> tuple[dict[int, str], range]:
    """Return the names of the columns by position, and the rows that hold their values."""
    count = len(grid.lines)
    if not count:
        raise InputError("The file is empty.")
    top = np.sort(grid.filled[:200])
    usual_width = top[len(top) * 3 // 4]
    header = _find_header(grid, usual_width)
    stop = _find_end(grid, header, usual_width)
    if stop == header + 1:
        raise InputError("The file has a header but no rows below it.")
    start = header + 1 + count_label_rows(grid, range(header + 1, stop), codes)
    for skipped, what in (
        (grid.lines[:header], "text above the table"),
        (grid.lines[header + 1 : start], "a further header of labels or units"),
        (grid.lines[stop:], "text below the table"),
    ):
        if len(skipped):
            remarks.notes.append(f"Skipped {what}, on line {listing(skipped)}.")
    names = grid.align(header, range(start, stop), remarks)
    return {place: tidy(name) for place, name in names.items()}, range(start, stop)


def _find_header(grid: Grid, usual_width: int) -> int:
    filled = grid.filled
    header = int(np.argmax(filled > usual_width / 2))
    # A title can fill several cells too. Skip it if a longer line of names follows, above numbers.
    while header + 2 < len(filled) and filled[header] < filled[header + 1]:
        names, below = (grid.row(header + step).values() for step in (1, 2))
        if any(map(is_number, names)) or not any(map(is_number, below)):
            break
        header += 1
    if all(map(is_number, grid.row(header).values())):
        raise InputError(f"Line {grid.lines[header]} holds numbers, not names. Add a header line.")
    return header


def _find_end(grid: Grid, header: int, usual_width: int) -> int:
    """Return the row after the last one of data."""
    stop, first_cells = len(grid.lines), []
    while stop > header + 1:
        first_cell = next(iter(grid.row(stop - 1).values()), "")
        footnote = grid.filled[stop - 1] == 1 < usual_width - 1 and not is_number(first_cell)
        if not (footnote or _TOTAL.fullmatch(str(first_cell))):
            break
        first_cells.append(first_cell)
        stop -= 1
    # A supposed footnote whose text also occurs in another row is a row of data.
    seen: Counter[Cell] = Counter([*first_cells, *grid.row(header).values()])
    if first_cells and stop > header + 1:
        for values in grid.columns(range(header + 1, stop), [], ".").values():
            if values.dtype == object:
                seen.update(tidy_all([cell for cell in set(values) if isinstance(cell, str)]))
    return len(grid.lines) - next(
        (i for i, x in enumerate(first_cells) if seen[x] > 1), len(first_cells)
    )


def count_label_rows(grid: Grid, rows: range, codes: list[Any]) -> int:
    """Count the first rows that describe the columns, as survey tools add them.

    Such a row holds only text, none of which recurs in the column below it. At least two of those
    columns hold numbers or a few repeated labels, and at least one holds numbers.
    """
    keys = code_keys(codes)

    def present(row: int) -> dict[int, Cell]:
        cells = grid.row(row).items()
        return {j: cell for j, cell in cells if not is_blank(cell) and not keys & code_keys([cell])}

    def numeric(cell: Cell) -> bool:
        return not isinstance(cell, str) or bool(split_number(cell.lstrip("<>≤≥=~ ")))

    text_rows: list[dict[int, Cell]] = []
    while len(text_rows) < min(3, len(rows) - 2):
        cells = present(rows[len(text_rows)])
        if any(map(numeric, cells.values())):
            break
        text_rows.append(cells)
    below: dict[int, list[Cell]] = {}
    for row in rows[len(text_rows) :][:100] if text_rows else ():
        for place, cell in present(row).items():
            below.setdefault(place, []).append(cell)
    for count, cells in enumerate(text_rows):
        pairs = [(cell, below[place]) for place, cell in cells.items() if place in below]
        numbers = [all(map(numeric, column)) for _, column in pairs]
        repeated = [len(set(column)) <= len(column) / 2 for _, column in pairs]
        mismatches = sum(np.logical_or(numbers, repeated))
        if not any(numbers) or mismatches < 2 or any(cell in column for cell, column in pairs):
            return count
    return len(text_rows)
