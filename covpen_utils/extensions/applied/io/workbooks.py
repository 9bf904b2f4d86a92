"""Choose a sheet of a workbook, and read it: xls, xlsb and ods with calamine."""

import datetime as dt
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from covpen_utils.errors import InputError, check_choice, listing
from covpen_utils.extensions.applied.io.grid import Remarks, check_size, missing_extra
from covpen_utils.extensions.applied.io.sheets import Sheet, SheetGrid, as_duration
from covpen_utils.extensions.applied.io.xlsx import read_xlsx


def read_workbook(data: bytes, kind: str, sheet: str | None, remarks: Remarks) -> SheetGrid:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            choose = partial(_choose_sheet, wanted=sheet, remarks=remarks)
            if kind == "xlsx":
                return SheetGrid(read_xlsx(data, choose, remarks))
            return SheetGrid(_read_with_calamine(data, choose, kind))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in its library
        raise InputError(
            f"This is not a readable {kind} workbook ({error}). If it is encrypted, save it "
            "without a password."
        ) from None


def _choose_sheet(
    visible: dict[str, bool], read: Callable[[str], Sheet], wanted: str | None, remarks: Remarks
) -> Sheet:
    """Return the sheet asked for, or the largest visible one, or else the largest."""
    if wanted:
        return read(check_choice("sheet", wanted, visible))
    shown = [name for name in visible if visible[name]]
    hidden = [name for name in visible if not visible[name]]
    sheets = {name: sheet for name in shown if (sheet := read(name)).size}
    which = "largest visible" if hidden else "largest"
    if not sheets:
        which = "largest hidden"
        sheets = {name: sheet for name in hidden if (sheet := read(name)).size}
    if not sheets:
        return Sheet()
    name = max(sheets, key=lambda name: sheets[name].size)
    if hidden or len(sheets) > 1:
        others = f" Hidden: {listing(hidden)}." if hidden else ""
        remarks.notes.append(
            f"Read the {which} sheet, {name!r}.{others} Choose another with --sheet (in Python, "
            "sheet=)."
        )
    return sheets[name]


def _read_with_calamine(data: bytes, choose: Callable[..., Sheet], kind: str) -> Sheet:
    try:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum
    except ImportError:
        raise missing_extra(f"an {kind} workbook") from None

    def read(name: str) -> Sheet:
        page, sheet = book.get_sheet_by_name(name), Sheet()
        check_size(page.total_height * page.total_width, "cells")
        for place, column in enumerate(zip(*page.to_python(skip_empty_area=False), strict=True)):
            for line, value in enumerate(_restore_durations(column), 1):
                sheet.put(line, place, value)
        for (top, left), (bottom, right) in page.merged_cell_ranges or ():
            sheet.merged.append((range(top + 1, bottom + 2), range(left, right + 1)))
        return sheet

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    return choose({page.name: page.visible == SheetVisibleEnum.Visible for page in pages}, read)


def _restore_durations(column: Sequence[Any]) -> Sequence[Any]:
    """Undo calamine's reading of 6 hours as a time of day, and of 30 as 1 January 1900, 06:00."""
    years = {value.year for value in column if isinstance(value, dt.date)}
    if not (years <= {1900, 1901} or years == {1904}):  # old Mac workbooks count from 1904
        return column
    epoch = dt.datetime(1904, 1, 1) if 1904 in years else dt.datetime(1899, 12, 30)
    return [as_duration(x, epoch) if isinstance(x, dt.date | dt.time) else x for x in column]
