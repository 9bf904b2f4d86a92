"""From a file to a DataFrame."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from covpen_utils.errors import CovpenWarning, InputError, check_choice, listing
from covpen_utils.tables import cells
from covpen_utils.tables.files import Cell, Grid, read_grid
from covpen_utils.text import tidy

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    line_numbers: bool = False,
    na_values: Any = (),
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file of up to 100 MB, as people and spreadsheets save them.

    Parameters
    ----------
    path : path
    encoding : str, optional
        Needed only for a legacy code page other than Windows-1252.
    decimal : "." or ",", optional
        Needed only where the file cannot tell, as when every number looks like 1,234.
    sheet : str, optional
        The worksheet. The default is the largest.
    line_numbers : bool
        Index the rows by their line in the file, so that later messages name those lines.
    na_values : number, text or a list of them
        Further codes for a missing value, such as -99 or "refused", in every column.

    Returns
    -------
    DataFrame
        Columns of floats where every cell is a number or missing, and of text otherwise.
        ``attrs["notes"]`` lists whatever was skipped or assumed; each is also a `CovpenWarning`.

    Raises
    ------
    InputError
        If the file cannot be read in one way only.
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, cells.NUMBER)
    grid = read_grid(Path(path), encoding, sheet)
    header, body = _find_table(grid)
    columns = {
        tidy(name) or f"Unnamed: {position}": values
        for position, (name, *values) in enumerate(zip(header, *body.values(), strict=True))
        if name != "" or any(value != "" for value in values)
    }
    marks = _choose_marks(columns, list(body), decimal, grid)
    table = pd.DataFrame(
        {
            name: cells.to_numbers(values, marks[name]) if marks[name] else cells.to_labels(values)
            for name, values in columns.items()
        },
        index=pd.Index(list(body), name="line") if line_numbers else None,
    )
    table = table.apply(cells.blank_codes, codes=na_values)
    table.attrs.update(notes=grid.notes, warnings=[])
    for note in grid.notes:
        warnings.warn(note, CovpenWarning, stacklevel=2)
    return table


def check_names(names: list[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"More than one column is named {listing(twice)}. Rename or remove one.")


def _filled(line: list[Cell]) -> list[Cell]:
    return [cell for cell in line if cell != ""]


def _find_table(grid: Grid) -> tuple[list[Cell], dict[int, list[Cell]]]:
    """Return the header and the lines below it, of equal width, without titles or footnotes."""
    lines, numbers = grid.lines, list(grid.lines)
    if not lines:
        raise InputError("The file is empty.")
    filled = [len(_filled(line)) for line in lines.values()]
    usual = sorted(filled)[len(filled) * 3 // 4]
    first = next(i for i, count in enumerate(filled) if count > usual / 2)
    # A title can have several cells. It gives way to a fuller line of names above numbers.
    while first + 2 < len(numbers) and filled[first] < filled[first + 1]:
        names, below = (_filled(lines[number]) for number in numbers[first + 1 : first + 3])
        if any(map(cells.is_number, names)) or not any(map(cells.is_number, below)):
            break
        first += 1
    header, last = lines[numbers[first]], len(numbers) - 1
    if all(map(cells.is_number, _filled(header))):
        raise InputError(f"Line {numbers[first]} holds numbers, not names. Add a header line.")
    check_names([tidy(name) for name in _filled(header)])
    while last > first:
        lead = _filled(lines[numbers[last]])[0]
        footnote = filled[last] == 1 < usual - 1 and not cells.is_number(lead)
        repeated = sum(lead in line for line in lines.values()) > 1
        if repeated or not (footnote or _TOTAL.fullmatch(str(lead))):
            break
        last -= 1
    if last == first:
        raise InputError("The file has a header but no rows below it.")
    for place, skipped in (("above", numbers[:first]), ("below", numbers[last + 1 :])):
        if skipped:
            grid.notes.append(f"Skipped text {place} the table, on line {listing(skipped)}.")
    body = {number: lines[number] for number in numbers[first + 1 : last + 1]}
    if grid.delimiter:
        _check_widths(header, body)
    width = max(map(len, [header, *body.values()]))
    for line in (header, *body.values()):
        line.extend([""] * (width - len(line)))
    return header, body


def _check_widths(header: list[Cell], body: dict[int, list[Cell]]) -> None:
    """Refuse lines whose cells may have shifted. A delimiter that ends every line is harmless."""
    named = max(position for position, name in enumerate(header) if name != "") + 1
    for number, line in body.items():
        if len(line) < named or _filled(line[len(header) :]):
            raise InputError(
                f"Line {number} has {len(line)} fields, but the header has {len(header)}. "
                "Look for a missing field, or a delimiter inside a value that needs quotes."
            )


def _choose_marks(
    columns: dict[str, list[Cell]], lines: list[int], decimal: str | None, grid: Grid
) -> dict[str, str]:
    """Return each column's decimal mark, or "" if it is text. A file uses one mark."""
    texts = {name: cells.number_texts(values) for name, values in columns.items()}
    fits = {name: cells.decimal_marks(values) for name, values in texts.items()}
    if decimal is None:
        proof = {marks[0]: name for name, marks in fits.items() if len(marks) == 1}
        ask = "Say which is the decimal mark with --decimal (in Python, decimal=)."
        if len(proof) > 1:
            raise InputError(
                f"Column {proof['.']!r} has decimal points but {proof[',']!r} has decimal commas. "
                + ask
            )
        decimal = next(iter(proof), ".")
        doubtful = "," if grid.delimiter == "," else ".,"  # commas between fields mean points
        for name in [] if proof else [name for name, marks in fits.items() if marks]:
            if text := next((t for t in texts[name] if set(t) & set(doubtful)), None):
                line = lines[columns[name].index(text)]
                raise InputError(
                    f"{text!r} (column {name!r}, line {line}) could have a decimal mark or a "
                    f"thousands separator. {ask}"
                )
    return {name: decimal if decimal in marks else "" for name, marks in fits.items()}
