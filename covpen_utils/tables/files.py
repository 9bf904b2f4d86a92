"""From the bytes of a CSV, TSV or xlsx file to numbered lines of cells."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from covpen_utils.errors import InputError, check_choice
from covpen_utils.text import tidy

MAX_BYTES = 100_000_000
"""The largest file that is read; for xlsx, its size once unpacked."""
MAX_CELLS = 20_000_000

Cell = str | float
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass
class Grid:
    """The lines of a file that are not empty, by line number."""

    lines: dict[int, list[Cell]] = field(default_factory=dict)
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)


def read_grid(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    _check_size(len(data))
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old (.xls) or encrypted workbook. Save it as xlsx or CSV.")
    if sheet:
        raise InputError("Only an xlsx file has sheets.")
    grid = Grid()
    _split(_decode(data, encoding, grid.notes), grid)
    return grid


def _check_size(size: int, limit: int | None = None, unit: str = "bytes") -> None:
    if size > (limit := limit or MAX_BYTES):
        raise InputError(
            f"The table is past the size limit of {limit:,} {unit}. Keep fewer rows or columns, "
            "or load it in Python and call debias."
        )


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not encoding and data[:400].count(0) > len(data[:400]) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        rough = data.decode("utf-8", "replace")
        damaged = 2 * rough.count("\ufffd") < len(re.findall(r"[^\0-\x7f]", rough))
        if damaged and not encoding and isinstance(error, UnicodeDecodeError):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"The file is mostly UTF-8, but line {line} is not. Correct that line, or name "
                "the encoding with --encoding (in Python, encoding=)."
            ) from None
        if encoding or re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
            raise InputError(
                f"The file is not {encoding or 'UTF-8 or Windows-1252'} text. Name its encoding "
                "with --encoding (in Python, encoding=), or save it as UTF-8."
            ) from None
        text = data.decode("cp1252")
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252. If names or labels look wrong, "
            "name its code page with --encoding (in Python, encoding=)."
        )
    if "\0" in text:
        raise InputError("This is not a text table. Save it as CSV, TSV or xlsx.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _records(text: str, delimiter: str, strict: bool = False) -> Any:
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _regularity(sample: str, delimiter: str) -> int:
    """Count the lines that `delimiter` splits into their commonest number of fields."""
    widths = Counter(len(record) for record in islice(_records(sample, delimiter), 200))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _split(text: str, grid: Grid) -> None:
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    else:  # on a tie the comma loses, since it may be a decimal mark
        delimiter = max("\t;|,", key=lambda candidate: _regularity(text[:130_000], candidate))
    _check_size(text.count(delimiter) + text.count("\n"), MAX_CELLS, "cells")
    grid.delimiter, number = delimiter, 1
    reader, multiline = _records(text, delimiter), None
    try:
        for record in reader:
            cells: list[Cell] = [tidy(cell) for cell in record]
            if any(cells):
                grid.lines[number] = cells
            if reader.line_num > number:
                multiline = multiline or number
            number = reader.line_num + 1
        if multiline:  # a cell may span lines, but a stray quote must not swallow them
            number = multiline
            sum(1 for _ in _records(text, delimiter, strict=True))
    except csv.Error:
        raise InputError(f"A quotation mark on or after line {number} is not closed.") from None


def _read_workbook(data: bytes, sheet: str | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(item.file_size for item in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            return _read_sheets(data, sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in openpyxl
        raise InputError(f"This is not a readable xlsx workbook ({error}).") from None


def _read_sheets(data: bytes, sheet: str | None) -> Grid:
    from openpyxl import load_workbook

    def cell(value: Any, formula: Any) -> Cell:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(value)
        if value is None and isinstance(formula, str):  # never calculated, or calculated as ""
            return "" if '""' in formula else formula
        return "" if value is None else tidy(value)

    with (
        closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as values,
        closing(load_workbook(io.BytesIO(data), read_only=True)) as formulas,
    ):
        names = [page.title for page in values.worksheets]
        if sheet:
            names = [check_choice("sheet", sheet, names)]
        sheets, cells = {}, 0
        for name in names:
            pages, lines = (values[name], formulas[name]), {}
            for page in pages:
                page.reset_dimensions()  # some writers state them wrongly
            for number, pair in enumerate(zip(*(page.values for page in pages), strict=True), 1):
                _check_size(cells := cells + len(pair[0]), MAX_CELLS, "cells")
                if set(line := list(map(cell, *pair))) - {""}:
                    lines[number] = line
            if lines:
                sheets[name] = lines
    if len(sheets) < 2:
        return Grid(next(iter(sheets.values()), {}))
    name = max(sheets, key=lambda name: sum(map(len, sheets[name].values())))
    note = f"Read the largest sheet, {name!r}. Choose another with --sheet (in Python, sheet=)."
    return Grid(sheets[name], notes=[note])
