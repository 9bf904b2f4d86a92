"""Read an xlsx workbook with openpyxl."""

import datetime as dt
import io
import re
import zipfile
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import cache
from typing import Any

from covpen_utils.extensions.applied.io.grid import Remarks, check_size
from covpen_utils.extensions.applied.io.sheets import ERROR, UNCALCULATED, Sheet, as_duration

_STRICT = b"http://purl.oclc.org/ooxml/"
# Built-in number formats that openpyxl does not know: East Asian times (32, 33) and dates.
_EAST_ASIAN = re.compile(rb'(<(?:\w+:)?xf\b[^>]*? numFmtId=)"(2[7-9]|3[0-6]|5[0-8])"')


def read_xlsx(data: bytes, choose: Callable[..., Sheet], remarks: Remarks) -> Sheet:
    """Return the sheet that `choose` picks, given which are visible and a function to read one."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        settings = b"".join(map(archive.read, parts))
        data = _standardise(archive, strict=_STRICT in settings)
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))

    @cache
    def load_whole() -> tuple[Any, Any]:
        """Load the workbook twice: with the results of its formulas, and with the formulas."""
        return load_workbook(io.BytesIO(data), data_only=True), load_workbook(io.BytesIO(data))

    def read(name: str) -> Sheet:
        try:
            return _read_with_parser(book[name], stale)
        except Exception:  # openpyxl's private parts changed; a damaged sheet fails again below
            results, formulas = load_whole()
            sheet = _read_with_public_api(results[name], formulas[name], stale)
        remarks.notes.append(
            f"Sheet {name!r} was read with openpyxl's slower public reader, which cannot tell a "
            "duration of 59 days from one of 60 in a format like h:mm, and refuses those. "
            "For the usual reader, install openpyxl 3.1.5."
        )
        return sheet

    with closing(load_workbook(io.BytesIO(data), read_only=True)) as book:
        return choose({page.title: page.sheet_state == "visible" for page in book.worksheets}, read)


def _standardise(archive: zipfile.ZipFile, strict: bool) -> bytes:
    """Repack a workbook as openpyxl expects it: its paths, XML namespaces and date formats."""

    def known_format(style: re.Match[bytes]) -> bytes:
        if re.search(rb'numFmt [^>]*numFmtId="%s"' % style[2], style.string):  # the file defines it
            return style[0]
        return style[1] + (b'"21"' if style[2] in (b"32", b"33") else b'"22"')

    with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            if strict:
                usual = rb"http://schemas.openxmlformats.org/\1/2006/"
                part = re.sub(re.escape(_STRICT) + rb"(\w+)/", usual, part)
            if name.endswith("styles.xml"):
                part = _EAST_ASIAN.sub(known_format, part)
            copy.writestr(name.replace("\\", "/"), part)
    return packed.getvalue()


def _read_with_parser(page: Any, stale: bool) -> Sheet:
    """Read a worksheet in one pass, with openpyxl's private parser.

    The public reader needs two passes to see a formula and its result, and pads every row to the
    widest, so that one stray cell far to the right can fill the memory.
    """
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            return super().parse_cell(element) | {"formula": element.find(FORMULA_TAG) is not None}

    dates = set(page.parent._date_formats)
    formats = {style: ReadOnlyCell(page, 1, 1, None, style_id=style) for style in dates}
    with page._get_source() as source:
        parser = Parser(
            source,
            page._shared_strings,
            data_only=True,
            epoch=page.parent.epoch,
            date_formats=dates,
            timedelta_formats={k for k in dates if _shows_duration(formats[k].number_format)},
        )
        cells = (
            (line, cell["column"], cell["value"], cell["data_type"], cell["formula"])
            for line, row in parser.parse()
            for cell in row
        )
        sheet = _to_sheet(cells, stale)
    sheet.merged = list(map(_extent, parser.merged_cells.mergeCell if parser.merged_cells else ()))
    for line, style in parser.row_dimensions.items():
        if style.get("hidden") in ("1", "true"):
            sheet.hidden_lines.add(int(line))
    for style in parser.column_dimensions.values():
        if style.get("hidden") in ("1", "true"):
            sheet.hidden_positions.append(range(int(style["min"]) - 1, int(style["max"])))
    return sheet


def _read_with_public_api(page: Any, formulas: Any, stale: bool) -> Sheet:
    """Read a worksheet from a `page` of stored results, and the same page with its `formulas`."""

    def describe(cell: Any) -> tuple[int, int, Any, str, bool]:
        value, is_formula = cell.value, formulas[cell.coordinate].data_type == "f"
        if isinstance(value, dt.date | dt.time) and _shows_duration(cell.number_format):
            value = as_duration(value, page.parent.epoch)
        return cell.row, cell.column, value, cell.data_type, is_formula

    check_size(page.max_row * page.max_column, "cells")
    sheet = _to_sheet((describe(cell) for row in page.iter_rows() for cell in row), stale)
    sheet.merged = list(map(_extent, page.merged_cells.ranges))
    sheet.hidden_lines = {line for line, row in page.row_dimensions.items() if row.hidden}
    columns = page.column_dimensions.values()
    sheet.hidden_positions = [range(group.min - 1, group.max) for group in columns if group.hidden]
    return sheet


def _to_sheet(cells: Iterable[tuple[int, int, Any, str, bool]], stale: bool) -> Sheet:
    """Collect cells, each given as its line, column, value, type and whether it has a formula.

    A `stale` workbook asks to be recalculated when it is opened.
    """
    sheet, formulas = Sheet(), []
    for line, column, value, data_type, is_formula in cells:
        if data_type == "e":
            value = ERROR
        elif is_formula and value is None and data_type != "str":
            value = UNCALCULATED
        if is_formula:
            formulas.append((line, column - 1, value))
        sheet.put(line, column - 1, value)
    if stale and all(value == 0 for _, _, value in formulas):  # some programs store 0 for each
        for line, place, _ in formulas:
            sheet.put(line, place, UNCALCULATED)
    return sheet


def _extent(merged: Any) -> tuple[range, range]:
    """Return the lines and the positions of a merged range."""
    return range(merged.min_row, merged.max_row + 1), range(merged.min_col - 1, merged.max_col)


def _shows_duration(number_format: str) -> bool:
    """Return whether a date format shows hours, minutes or seconds, and no calendar date."""
    shown = re.sub(r'"[^"]*"|\\.|\[(?![hms]+\])[^]]*\]', "", number_format.lower())
    return bool(re.search(r"[hs]|\[m", shown)) and not re.search(r"y|mmm|[dm][-/.][dm]", shown)
