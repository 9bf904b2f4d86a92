"""Which lines that start with # are comments. A header and a row of data can start with it too."""

import re
from typing import Any

import numpy as np

from covpen_utils.errors import Array, listing
from covpen_utils.extensions.applied.io.cells import ERROR_VALUE
from covpen_utils.extensions.applied.io.find_table import count_label_rows
from covpen_utils.extensions.applied.io.grid import Grid, Remarks
from covpen_utils.extensions.applied.io.numerals import MISSING, is_number

_NAME_OF_A_COLUMN = re.compile(r"#( of .*)?")
_NUMBERED = re.compile(r"#\S*\d\S*")  # an id such as #1042, or a row that was commented out
_SAMPLE = 200  # rows that show the table's width


def without_comments(grid: Grid, codes: list[Any], remarks: Remarks) -> Grid:
    """Return `grid` without its comments. Warn of a row that could be one, but is kept."""
    marked = grid.starts_with_hash()
    if marked.all() or not marked.any():
        return grid
    plain = np.flatnonzero(~marked)
    width = np.median(grid.filled[plain[:_SAMPLE]])
    first_plain = int(plain[np.argmax(grid.filled[plain] > width / 2)])  # below any titles
    top = np.flatnonzero(marked[:first_plain]).tolist()
    comments = _above_the_header(grid, top, first_plain, width, codes)

    below = _in_the_table(grid, marked, first_plain, width)
    has_numbers = any(is_number(cell) for row in plain[-10:] for cell in grid.row(row).values())
    doubtful = [row for row in below if _may_be_data(grid, row, width, has_numbers)]
    comments += sorted(set(below) - set(doubtful))
    if doubtful:
        remarks.warnings.append(
            f"Line {listing(grid.lines[doubtful])} starts with #, but could be a row of data, and "
            "was read as one. If it is a comment, delete it."
        )
    if not comments:
        return grid
    remarks.notes.append(f"Skipped comments, on line {listing(grid.lines[comments])}.")
    return grid.without(comments)


def _above_the_header(
    grid: Grid, top: list[int], first_plain: int, width: float, codes: list[Any]
) -> list[int]:
    """Return the comments among the marked rows at the `top`, one of which may be the header."""
    if not top:
        return []
    names = list(grid.row(first_plain).values())
    are_names = len(set(names)) == len(names) >= min(width, grid.filled[top[-1]])
    above_data = count_label_rows(grid, range(first_plain, len(grid.lines)), codes) > 0
    lone = len(top) == 1 and grid.filled[top[0]] > 1
    names_a_column = lone and _NAME_OF_A_COLUMN.fullmatch(_first_cell(grid, top[0]))
    if are_names and above_data and not names_a_column:
        return top
    header = next((row for row in top if grid.filled[row] >= width), top[-1])
    return [row for row in top if row < header]


def _in_the_table(grid: Grid, marked: Array, first_plain: int, width: float) -> list[int]:
    """Return the marked rows below `first_plain`, but for ids, error values and a late header."""
    rows = first_plain + np.flatnonzero(marked[first_plain:])
    if len(rows) > (len(marked) - first_plain) / 2:  # the first column holds ids such as #1042
        return []
    fullest_so_far = np.maximum.accumulate(np.where(marked, 0, grid.filled))
    below_titles_only = fullest_so_far[rows] < np.minimum(grid.filled[rows], width)
    return [
        row
        for row in rows[~below_titles_only].tolist()
        if not _is_error_value(_first_cell(grid, row))
    ]


def _may_be_data(grid: Grid, row: int, width: float, has_numbers: bool) -> bool:
    """Tell whether a marked row is like the others of a table that is `width` cells wide."""
    first = _first_cell(grid, row)
    if grid.filled[row] <= width / 2 and " " in first:
        return False
    if _NUMBERED.fullmatch(first) or not has_numbers:
        return True
    return any(map(is_number, grid.row(row).values()))


def _first_cell(grid: Grid, row: int) -> str:
    return str(grid.row(row)[0])


def _is_error_value(text: str) -> bool:
    return bool(ERROR_VALUE.fullmatch(text)) or text.lower() in MISSING
