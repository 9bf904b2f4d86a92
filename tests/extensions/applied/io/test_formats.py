"""Workbooks, the files of statistical packages, and archives."""

import bz2
import datetime as dt
import gzip
import lzma
import shutil
import sys
import zipfile
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from binary_workbooks import xls, xlsb_with_a_chart

from covpen_utils import InputError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
TABLE = pd.DataFrame(
    {
        "age": [43.0, 47, 46, 56],
        "ward": ["north", "north", "south", "south"],
        "days": [4.0, 8, 5, 9],
    }
)
CSV = TABLE.to_csv(index=False).encode()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def sheet():
    sheet = openpyxl.Workbook().active
    for row in [list(TABLE), *TABLE.to_numpy().tolist()]:
        sheet.append(row)
    return sheet


@pytest.fixture(params=["private parser", "public reader"])
def fallback(request, monkeypatch):
    """Whether openpyxl's private parser has changed, so that its public reader must do."""
    if broken := request.param == "public reader":
        changed = SimpleNamespace(FORMULA_TAG="f", WorkSheetParser=object)
        monkeypatch.setitem(sys.modules, "openpyxl.worksheet._reader", changed)
    return broken


@pytest.fixture
def read(sheet, path, fallback):
    def read(*edits, **options):
        """Save the workbook, with each (old, new) replaced in its XML, and read it."""
        sheet.parent.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                part = part.replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
                for old, new in edits:
                    part = part.replace(old, new)
                archive.writestr(name, part)
        table = read_table(path, **options)
        notes = [note for note in table.attrs["notes"] if "public reader" not in note]
        assert (notes != table.attrs["notes"]) == fallback
        table.attrs["notes"] = notes
        return table

    return read


def test_error_cells_are_missing(sheet, read):
    sheet["A2"], sheet["B3"], sheet["B4"] = "#DIV/0!", "#REF!", "#N/A"
    table = read()
    assert table.isna().sum().tolist() == [1, 2, 0]
    assert table["age"].sum() == 149
    assert "1 in 'age', 2 in 'ward'" in table.attrs["notes"][0]


def test_a_formula_needs_its_stored_result(sheet, read):
    sheet["A3"] = '=IF(C3>0,C3,"")'
    for placeholder in (b"<v/>", b"<v>0</v>"):
        with pytest.raises(InputError, match=r"A3 \(column 'age'\).*recalculate and save"):
            read((b"<v/>", placeholder))
    assert read((b"<v/>", b"<v>8</v>"))["age"][1] == 8
    assert read((b"<v/>", b"<v>0</v>"), (b'fullCalcOnLoad="1"', b""))["age"][1] == 0
    assert np.isnan(read((b'r="A3"', b'r="A3" t="str"'))["age"][1])


def test_formulas_outside_the_table_do_not_matter(sheet, read):
    sheet.append(["Total", None, "=SUM(C2:C5)"])
    sheet.parent.create_sheet("sums")["A1"] = "=1+1"
    pd.testing.assert_frame_equal(read(), TABLE)


def test_escaped_control_characters(sheet, read):
    sheet["B2"], sheet["B4"], sheet["A1"] = "north_x000D_\n", "_x0009_south", "age_x000d_"
    pd.testing.assert_frame_equal(read(), TABLE)


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "[mm]:ss", "h:mm", 'd "days" h:mm'])
def test_durations(sheet, read, shown):
    for line, days in enumerate([426, 0.25, 1.5, 70], 2):
        sheet.cell(line, 3, days).number_format = shown
    assert (read()["days"] / pd.Timedelta(days=1)).tolist() == [426, 0.25, 1.5, 70]


def test_a_duration_on_excels_false_leap_day_is_right_or_refused(sheet, read, fallback):
    for line, days in enumerate([58.5, 59.5, 60.5, 61.5], 2):
        sheet.cell(line, 3, days).number_format = "h:mm"
    if fallback:
        with pytest.raises(InputError, match=r"between 59 and 61 days.*\[h\]:mm"):
            read()
    else:
        assert (read()["days"] / pd.Timedelta(days=1)).tolist() == [58.5, 59.5, 60.5, 61.5]


def test_dates(sheet, read):
    dates = [dt.date(2024, 1, 2), dt.datetime(2024, 2, 1, 6), "2023-12-31", dt.date(9999, 12, 31)]
    for line, date in enumerate(dates, 2):
        sheet.cell(line, 3, date)
    assert read(na_values="9999-12-31")["days"].tolist() == [*map(pd.Timestamp, dates[:3]), pd.NaT]


@pytest.mark.parametrize("format_id", [27, 31, 36, 57, 58])
def test_east_asian_date_formats(sheet, read, format_id):
    for line in range(2, 6):
        sheet.cell(line, 3, 45290 + line).number_format = "mm-dd-yy"  # built-in format 14
    table = read((b'numFmtId="14"', b'numFmtId="%d"' % format_id))
    assert table["days"].tolist() == list(pd.date_range("2024-01-01", periods=4))


def test_a_workbook_may_define_an_east_asian_format_as_a_number(sheet, read):
    sheet["C2"].number_format = "0.00000"
    pd.testing.assert_frame_equal(read((b'numFmtId="164"', b'numFmtId="57"')), TABLE)


def test_strict_open_xml(read):
    usual, strict = b"http://schemas.openxmlformats.org/%s/2006/", b"http://purl.oclc.org/ooxml/%s/"
    edits = [(usual % name, strict % name) for name in (b"spreadsheetml", b"officeDocument")]
    edits.append((b"<workbook ", b'<workbook conformance="strict" '))
    pd.testing.assert_frame_equal(read(*edits), TABLE)


def test_backslashes_in_a_workbooks_paths(sheet, path):
    sheet.parent.save(saved := path.with_suffix(".xlsx"))
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w") as archive:
        for name in source.namelist():
            archive.writestr(name.replace("/", "\\"), source.read(name))
    pd.testing.assert_frame_equal(read_table(path), TABLE)


@pytest.mark.parametrize("format_id", [20, 21, 45, 46])  # h:mm, h:mm:ss, mm:ss and [h]:mm:ss
@pytest.mark.parametrize("days", [[0.25, 1, 1.25, 2.25, 61.5, 426], [0.25, 0.5]])
def test_durations_in_xls(path, format_id, days):
    path.write_bytes(xls("wait", days, format_id))
    assert (read_table(path)["wait"] / pd.Timedelta(days=1)).tolist() == days


def test_dates_in_xls(path):
    path.write_bytes(xls("born", [400, 45292], 14))
    assert read_table(path)["born"].tolist() == [pd.Timestamp(1901, 2, 3), pd.Timestamp(2024, 1, 1)]


def test_a_chart_sheet_is_passed_over(path):
    path.write_bytes(xlsb_with_a_chart("age", [43, 47.5]))
    assert read_table(path).to_dict("list") == {"age": [43, 47.5]}


def test_what_is_hidden(sheet, read):
    lookup = sheet.parent.create_sheet("lookup")
    lookup.sheet_state = "hidden"
    for row in [["code", "value"], *[[1, 2]] * 50]:
        lookup.append(row)
    sheet.row_dimensions[3].hidden = True
    sheet.column_dimensions.group("B", "C", hidden=True)
    table = read()
    pd.testing.assert_frame_equal(table, TABLE)
    assert [note.split(": ")[1][:14] for note in table.attrs["notes"]] == [
        "'lookup'. Choo",
        "line 3.",
        "'ward', 'days'",
    ]
    assert len(read(sheet="lookup")) == 50


def test_merged_cells_fill_their_range_but_a_title_stays_a_title(sheet, read):
    sheet.insert_rows(1)
    sheet["A1"] = "Study 7"
    for merged in ("A1:C1", "B3:B4", "B5:B6"):
        sheet.merge_cells(merged)
    pd.testing.assert_frame_equal(read(), TABLE)


def test_a_header_of_two_merged_rows(sheet, read):
    sheet.insert_rows(1)
    sheet["A1"], sheet["B1"] = "age", "Stay"
    sheet.merge_cells("A1:A2")
    sheet.merge_cells("B1:C1")
    pd.testing.assert_frame_equal(read(), TABLE)


def test_a_note_in_the_last_column_of_a_long_sheet(sheet, read, fallback):
    for _ in range(2000):
        sheet.append([1, "north", 2])
    sheet["XFD5"] = "check"
    if fallback:
        with pytest.raises(InputError, match="20,000,000 cells"):
            read()
    else:
        assert read().count().tolist() == [2004, 2004, 2004, 1]


def test_ods(path):
    def cell(value):
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}">{text}</table:table-cell>'

    rows = ("".join(map(cell, row)) for row in [list(TABLE), *TABLE.to_numpy().tolist()])
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{body}</table:table>')
    pd.testing.assert_frame_equal(read_table(path), TABLE)


WRITERS = {
    "Stata 114": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "Stata 118": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "SPSS": lambda path: pyreadstat.write_sav(TABLE, str(path)),
    "SPSS compressed": lambda path: pyreadstat.write_sav(TABLE, str(path), compress=True),
    "SPSS portable": lambda path: pyreadstat.write_por(TABLE.rename(columns=str.upper), str(path)),
    "SAS transport": lambda path: pyreadstat.write_xport(TABLE, str(path)),
    "Parquet": TABLE.set_index("age").to_parquet,
    "Feather": TABLE.to_feather,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_other_formats(path, monkeypatch, kind):
    WRITERS[kind](path)
    pd.testing.assert_frame_equal(read_table(path).rename(columns=str.lower), TABLE)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match=f"not a readable {kind.split()[0]}|has no rows"):
        read_table(path)
    for library in ("pyreadstat", "pyarrow"):
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"covpen\[formats\]"):
        read_table(path)


@pytest.mark.parametrize("package", ["sav", "dta"])
def test_value_labels_and_declared_missing_values(path, package):
    absent = 9 if package == "sav" else "a"
    frame = pd.DataFrame({"arm": [2, 1, absent, 2], "age": [43, -99, 46, 50], "pain": [1, 2, 3, 5]})
    labels = {
        "arm": {1: "placebo", 2: "drug", absent: "refused"},
        "age": {-99: "not asked"},
        "pain": {1: "none", 5: "worst"},
    }
    declared = {"missing_ranges" if package == "sav" else "missing_user_values": {"arm": [absent]}}
    write = getattr(pyreadstat, f"write_{package}")
    write(frame, str(path), variable_value_labels=labels, **declared)
    table = read_table(path)
    assert table["arm"].tolist() == ["drug", "placebo", np.nan, "drug"]
    assert list(table["arm"].cat.categories) == ["placebo", "drug"]
    assert table["pain"].tolist() == [1, 2, 3, 5]
    (warning,) = table.attrs["warnings"]
    assert "-99 is 'not asked'" in warning
    for code in (-99, "not asked"):
        table = read_table(path, na_values=code)
        assert (table["age"].sum(), table.attrs["warnings"]) == (139, [])


def test_parquet_keeps_its_types(path):
    frame = pd.DataFrame(
        {
            "arm": pd.Categorical(["b", "a"], ["b", "a"]),
            "stay": pd.to_timedelta([1, 2], unit="D"),
            "born": [dt.date(1950, 1, 2), None],
            "dose": [Decimal("1.250"), Decimal("2.500")],
            "count": pd.array([1, None], "Int64"),
        }
    )
    frame.to_parquet(path)
    table = read_table(path)
    assert [dtype.kind for dtype in table.dtypes] == list("OmMff")
    assert table.iloc[0].tolist() == ["b", pd.Timedelta(days=1), pd.Timestamp(1950, 1, 2), 1.25, 1]
    assert list(table["arm"].cat.categories) == ["b", "a"]


def test_parquet_keeps_categories_of_numbers_and_codes_in_text(path):
    frame = pd.DataFrame({"stage": pd.Categorical([3, 1, 3]), "code": ["250.1", "250.10", "401.9"]})
    frame.to_parquet(path)
    pd.testing.assert_frame_equal(read_table(path), frame)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compression(path, module):
    path.write_bytes(module.compress(CSV))
    pd.testing.assert_frame_equal(read_table(path), TABLE)
    path.write_bytes(module.compress(CSV)[:-12])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_must_hold_one_file(path, kind):
    path.mkdir()
    (path / "a.csv").write_bytes(CSV)
    pd.testing.assert_frame_equal(read_table(shutil.make_archive(str(path), kind, path)), TABLE)
    (path / "b.csv").write_bytes(CSV)
    with pytest.raises(InputError, match=r"one file, but has .*b\.csv"):
        read_table(shutil.make_archive(str(path), kind, path))


def test_the_size_limit_holds_once_unpacked(path):
    path.write_bytes(gzip.compress(b"1,2\n" * 250_000) * 101)
    with pytest.raises(InputError, match="100,000,000 bytes"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "kind"),
    [(gzip.compress(b"RDX3\nX\n"), "R data"), (b"<html><table>", "HTML"), (b'[{"a": 1}]', "JSON")],
    ids=["R", "HTML", "JSON"],
)
def test_formats_that_are_not_read_are_named(path, content, kind):
    path.write_bytes(content)
    with pytest.raises(InputError, match=kind):
        read_table(path)
