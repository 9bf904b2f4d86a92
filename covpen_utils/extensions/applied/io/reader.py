"""From a file to a DataFrame of typed columns."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, CovpenWarning, InputError, check_choice, flag, listing
from covpen_utils.extensions.applied.io.cells import Cells, blank_codes, check_codes
from covpen_utils.extensions.applied.io.comments import without_comments
from covpen_utils.extensions.applied.io.files import read_file
from covpen_utils.extensions.applied.io.find_table import find_table
from covpen_utils.extensions.applied.io.grid import Grid, Remarks
from covpen_utils.extensions.applied.io.numerals import NUMBER, Numerals
from covpen_utils.extensions.applied.io.stat_formats import (
    Dataset,
    apply_labels,
    distinct_labels,
    values_of,
)
from covpen_utils.extensions.applied.labels import label_key, tidy

_ASK_DECIMAL = "Say which is the decimal mark with --decimal (in Python, decimal=)."


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    line_numbers: bool = False,
    na_values: Any = (),
    categorical: Any = (),
) -> pd.DataFrame:
    """Read a table of up to 100 MB, as people and their programs save them.

    Parameters
    ----------
    path : str or Path
        Delimited text or an xlsx workbook; with the extra ``formats`` also a Stata, SPSS, SAS,
        Parquet, Feather, xls or ods file. It may be compressed, or a pipe; "-" is standard input.
    encoding : str, optional
        Needed only for a legacy code page that cannot be detected.
    decimal : {".", ","}, optional
        Needed only where the file cannot tell, as when every number looks like 1,234.
    sheet : str, optional
        The worksheet. The default is the largest visible one.
    line_numbers : bool, default False
        Index the rows by their line in the file, so that later messages name those lines.
    na_values : float, str or list, optional
        Further codes for a missing value, such as -99 or "refused", in every column.
    categorical : str or list of str, optional
        Columns of codes, such as the ids of clusters or strata. One stays text if numbers would
        misread it, as with "250.1" beside "250.10", or with ids of 16 digits or more.

    Returns
    -------
    DataFrame of shape (n_rows, n_columns)
        A column holds floats, dates or durations if all its filled cells do. It is a Categorical if
        the file gives it value labels, and text otherwise. ``attrs["notes"]`` lists what was
        skipped or assumed, and ``attrs["warnings"]`` what may change the meaning of a result.
        ``attrs["value_labels"]`` holds each labelled column's labels, by their codes.

    Raises
    ------
    InputError
        If the file is unreadable, or could be read in two ways. The message names the remedy.

    Warns
    -----
    CovpenWarning
        For each note and each warning.

    See Also
    --------
    debias_file : Read a table and fit a model to it.

    Examples
    --------
    The separator and the decimal mark are detected.

    >>> import covpen_utils as cp
    >>> with open("doses.csv", "w") as file:
    ...     for line in ["arm;dose", "drug;2,5", "placebo;0,0"]:
    ...         print(line, file=file)
    >>> cp.read_table("doses.csv")
           arm  dose
    0     drug   2.5
    1  placebo   0.0
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, NUMBER)
    codes, remarks = check_codes(na_values), Remarks()
    source = read_file(path, encoding, sheet, remarks)
    is_categorical = _named_in(categorical)
    labels = {}
    if isinstance(source, Dataset):
        labels = {
            tidy(name): distinct_labels(own) if is_categorical(name) else own
            for name, own in source.labels.items()
        }
        columns, index = _dataset_columns(source.frame, codes)
        for name, numerals in _numerals(columns).items():  # the file stores these as text
            are_codes = numerals.repeats_a_number and "," not in "".join(numerals.digits)
            if is_categorical(name) and numerals.has_long_number:
                columns[name].keep_as_text()
            elif are_codes or (numerals.may_list_answers and not decimal):
                columns[name].numerals = None
        mark = decimal or _choose_mark(columns, index, {}, ",")
    else:
        columns, index, mark = _grid_columns(source, codes, decimal, is_categorical, remarks)
    del source
    typed = _type_columns(columns, mark, codes, labels, remarks)
    for name in [name for name in typed if name in labels]:
        typed[name] = apply_labels(typed[name], labels[name], name, codes, remarks)
    table = pd.DataFrame(typed, copy=len(typed) > 50)  # pandas slows on many separate arrays
    if line_numbers:
        table.index = index
    table.attrs.update(notes=remarks.notes, warnings=remarks.warnings)
    if labels:
        by_code = {name: {tidy(k): tidy(x) for k, x in own.items()} for name, own in labels.items()}
        table.attrs["value_labels"] = by_code
    for remark in remarks.warnings + remarks.notes:
        warnings.warn(remark, CovpenWarning, stacklevel=2)
    return table


def check_names(names: Iterable[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"More than one column is named {listing(twice)}. Rename or remove one.")


def _named_in(wanted: Any) -> Callable[[str], bool]:
    """Return a test of whether a column is among the `wanted` ones, however they are spelt."""
    asked = list(map(tidy, [wanted] if np.isscalar(wanted) else wanted))
    keys = set(map(label_key, asked + ",".join(asked).split(",")))
    return lambda name: label_key(name) in keys


def _as_cells(values: Array, codes: list[Any]) -> Any:
    """Wrap a column of text in `Cells`. A column that has a type already is returned as it is."""
    return Cells(values, codes) if values.dtype == object else values


def _dataset_columns(frame: pd.DataFrame, codes: list[Any]) -> tuple[dict[str, Any], pd.Index]:
    if frame.empty:
        raise InputError("The file has no rows.")
    check_names(map(tidy, frame.columns))
    columns = {tidy(name): _as_cells(values_of(column), codes) for name, column in frame.items()}
    return columns, pd.RangeIndex(1, len(frame) + 1, name="row")


def _grid_columns(
    grid: Grid,
    codes: list[Any],
    decimal: str | None,
    is_categorical: Callable[[str], bool],
    remarks: Remarks,
) -> tuple[dict[str, Any], pd.Index, str]:
    """Return the columns, the lines of their rows, and the decimal mark. A file uses one mark."""
    grid = without_comments(grid, codes, remarks)
    names, rows = find_table(grid, codes, remarks)
    grid.as_text = frozenset(place for place, name in names.items() if is_categorical(name))
    is_csv = grid.delimiter == ","

    def read(rows: range, mark: str | None) -> dict[str, Any]:
        found = {}
        for place, values in grid.columns(rows, list(names), mark).items():
            column = _as_cells(values, codes)
            numerals = column.numerals if place in grid.as_text else None
            if numerals and _misread_as_numbers(numerals, mark, is_csv):
                column.keep_as_text()
            empty = column.empty if isinstance(column, Cells) else np.isnan(column).all()
            if place in names or not empty:
                found[place] = column
        titles = [names.get(place, f"Unnamed: {place}") for place in found]
        check_names(titles)
        return dict(zip(titles, found.values(), strict=True))

    lines = pd.Index(grid.lines[rows.start : rows.stop], name="line")
    if decimal:
        return read(rows, decimal), lines, decimal
    # If the first rows show the decimal mark, pandas can parse the numbers, which is quick.
    # Otherwise all columns are read as text, and searched for evidence.
    evidence, mark = {}, None if grid.may_have_decimals(rows) else "."
    if not mark:
        evidence = _early_evidence(grid, names, rows, codes)
    columns = read(rows, next(iter(evidence), mark))
    ambiguous_marks = "," if is_csv else ".,"  # in a CSV, 1.234 is a fraction
    if is_csv:
        _check_lists_of_answers(columns, remarks)
    return columns, lines, _choose_mark(columns, lines, evidence, ambiguous_marks)


def _misread_as_numbers(codes: Numerals, mark: str | None, is_csv: bool) -> bool:
    """Tell whether a column of `codes` must stay text, in a file with this decimal `mark`."""
    if mark and mark not in codes.marks:
        return True
    return codes.repeats_a_number or codes.has_long_number or (is_csv and codes.may_list_answers)


def _early_evidence(
    grid: Grid, names: dict[int, str], rows: range, codes: list[Any]
) -> dict[str, str]:
    """Return the `_mark_evidence` of the first column whose top rows show the decimal mark."""
    head = [grid.row(row) for row in rows[: min(100, 10_000 // len(names) + 2)]]
    for place, name in names.items():
        cells = Cells(np.array([row.get(place, "") for row in head], object), codes)
        if place not in grid.as_text and (evidence := _mark_evidence({name: cells})):
            return evidence
    return {}


def _numerals(columns: dict[str, Any]) -> dict[str, Any]:
    return {name: x.numerals for name, x in columns.items() if isinstance(x, Cells) and x.numerals}


def _mark_evidence(columns: dict[str, Any]) -> dict[str, str]:
    """Map each decimal mark to a column that can be read as numbers with that mark only."""
    return {x.marks[0]: name for name, x in _numerals(columns).items() if len(x.marks) == 1}


def _check_lists_of_answers(columns: dict[str, Any], remarks: Remarks) -> None:
    """Refuse "1,3" among whole numbers in a CSV. Only warn if another column has decimal commas."""
    lists = {name: x for name, x in _numerals(columns).items() if x.may_list_answers}
    for name, numerals in lists.items():
        message = (
            f"Column {name!r} has {listing([x for x in numerals.digits if ',' in x], 2)} among "
            f"whole numbers. If these list several answers, name it with {flag('categorical')}. "
            f"If the comma is a decimal mark, confirm that with {flag('decimal')}."
        )
        if "," not in _mark_evidence({k: x for k, x in columns.items() if k not in lists}):
            raise InputError(message)
        remarks.warnings.append(message)


def _choose_mark(
    columns: dict[str, Any], lines: pd.Index, evidence: dict[str, str], ambiguous_marks: str
) -> str:
    """Return the decimal mark. Without evidence, refuse a number with `ambiguous_marks`."""
    evidence = evidence | _mark_evidence(columns)
    if len(evidence) > 1:
        raise InputError(
            f"Column {evidence['.']!r} has decimal points but {evidence[',']!r} has decimal "
            f"commas. {_ASK_DECIMAL}"
        )
    for name, numerals in ({} if evidence else _numerals(columns)).items():
        if text := next(
            (t for t, x in numerals.digits.items() if set(x) & set(ambiguous_marks)), None
        ):
            raise InputError(
                f"{text!r} (column {name!r}, {lines.name} {lines[columns[name].first_row(text)]}) "
                f"could have a decimal mark or a thousands separator. {_ASK_DECIMAL}"
            )
    return next(iter(evidence), ".")


def _type_columns(
    columns: dict[str, Any], mark: str, codes: list[Any], labels: dict[str, Any], remarks: Remarks
) -> dict[str, Any]:
    """Give each column its type, and note the cells that became missing. Empties `columns`."""
    typed, errors, coded = {}, {}, {}
    for name in list(columns):
        values = column = columns.pop(name)  # so that its memory is freed
        coded[name] = 0
        if isinstance(column, Cells):
            errors[name], coded[name] = column.errors, column.coded
            values = column.numbers(mark, name, remarks)
            values = column.times() if values is None else values
            values = column.labels(labels.get(name, ())) if values is None else values
        if codes and values.dtype != object:
            blanked = blank_codes(pd.Series(values), codes)
            coded[name] += int(blanked.isna().sum() - pd.isna(values).sum())
            values = blanked.array
        typed[name] = values
    if any(errors.values()):
        remarks.notes.append(
            f"Error cells, such as #REF!, count as missing: {_list_counts(errors)}."
        )
    if found := _list_counts(coded):
        remarks.notes.append(f"Read {listing(map(tidy, codes))} as missing: {found}.")
    return typed


def _list_counts(counts: dict[str, int]) -> str:
    found = [f"{count} in {name!r}" for name, count in counts.items() if count]
    return ", ".join(found[:6]) + (f" and {len(found) - 6} more columns" if found[6:] else "")
