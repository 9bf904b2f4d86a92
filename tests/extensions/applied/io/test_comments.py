"""Lines that start with #: comments, headers and ids."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import covpen_utils as cp

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
HEADER = "score,days,status\n"
ROWS = [f"{k / 4 - 1},{10 * k + 3},{k % 2}\n" for k in range(8)]
BODY = "".join(ROWS)
EXPECTED = pd.read_csv(io.StringIO(HEADER + BODY)).astype(float)
REGISTRY = "#Risk score,Follow-up,Died\n#NUMBER,NUMBER,NUMBER\n#1,1,1\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "table.txt"
        path.write_text(text, "utf-8")
        return cp.read_table(path, **options)

    return read


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
@pytest.mark.parametrize(
    "text",
    [
        REGISTRY + HEADER + BODY,
        "Study 7\n" + REGISTRY + HEADER + BODY,
        "#Risk score,Follow-up,Died\n" + HEADER + BODY,
        "# exported on Monday, by the registry, version, 3, final\n#\n" + HEADER + BODY,
        '"#Risk score","Follow-up","Died"\n"#1","1","1"\n' + HEADER + BODY,
        "# a|b|c\n" * 300 + HEADER + BODY,
        HEADER + "#NUMBER,NUMBER,NUMBER\n" + BODY,
        HEADER + "".join(ROWS[:4]) + "# second batch\n" + "".join(ROWS[4:]),
        HEADER + BODY + "# checked, signed, sealed\n",
    ],
    ids=["registry", "title", "one", "wider", "quoted", "many", "below", "between", "last"],
)
def test_comments_are_skipped_with_a_note(read, text, delimiter):
    table = read(text.replace(",", delimiter))
    pd.testing.assert_frame_equal(table, EXPECTED)
    assert "Skipped comments" in table.attrs["notes"][0]
    assert table.attrs["warnings"] == []


def test_rows_keep_their_lines(read):
    assert list(read(REGISTRY + HEADER + BODY, line_numbers=True).index) == list(range(5, 13))


def test_comments_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for line in (REGISTRY + HEADER).splitlines():
        book.active.append(line.split(","))
    for row in EXPECTED.to_numpy().tolist():
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    pd.testing.assert_frame_equal(cp.read_table(tmp_path / "table.xlsx"), EXPECTED)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("#" + HEADER + BODY, "#score"),
        ("Study 7\n\n#" + HEADER + BODY, "#score"),
        ("Study 7,March\n#" + HEADER + BODY, "#score"),
        ("## format 4.2\n## made, today\n#" + HEADER + BODY, "#score"),
        ("#" + HEADER + "#points,d,flag\n" + BODY, "#score"),
        ("#,days,status\nnumber,d,flag\n" + BODY, "#"),
        ("# of visits,days,status\ncount,d,flag\n" + BODY, "# of visits"),
        ("# " + (HEADER + BODY).replace(",", " "), "score"),
    ],
)
def test_a_lone_header_stays_the_header(read, text, first):
    pd.testing.assert_frame_equal(read(text), EXPECTED.rename(columns={"score": first}))


def test_so_does_one_above_text(read):
    assert read("#sex,ward\nf,a\nm,b\nf,b\nm,a\n").shape == (4, 2)
    assert read("tag,ward\n#new,a\nold,b\nold,b\nnone,a\n").shape == (4, 2)


@pytest.mark.parametrize("name", ["order", "#order"])
def test_ids_and_error_values_are_data(read, name):
    table = read(f"{name},{HEADER}" + "".join(f"#{k},{row}" for k, row in enumerate(ROWS)))
    assert table.shape == (8, 4)
    assert table.attrs == {"notes": [], "warnings": []}
    table = read(HEADER + "#N/A,1,0\n#REF!,#REF!,#REF!\n" + BODY)
    assert len(table) == 10
    assert np.isnan(table["score"][:2]).all()
    assert table.attrs["warnings"] == []


def test_a_row_that_may_be_commented_out_is_kept_with_a_warning(read):
    rows = [f"P{k},{row}" for k, row in enumerate(ROWS)]
    rows[3] = "#" + rows[3]
    table = read("id," + HEADER + "".join(rows))
    assert len(table) == 8
    assert table.attrs["warnings"][0].startswith("Line 5 starts with #")
