import numpy as np
import openpyxl
import pandas as pd
import pytest

from covpen_utils import CovpenWarning, InputError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
CLEAN = "âge,income,town\n31,1234.5,Zürich\n45,,Bern\n-2,0.25,Bern\n"
EXPECTED = pd.DataFrame(
    {"âge": [31.0, 45, -2], "income": [1234.5, np.nan, 0.25], "town": ["Zürich", "Bern", "Bern"]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
        ),
        *(CLEAN.replace(",", delimiter) for delimiter in ["\t", ";", "|", " , "]),
        *(CLEAN.replace("\n", ending) for ending in ["\r\n", "\r", "\n\n", ",\n", "\n,,\n"]),
        *(CLEAN.replace(",,", f",{na},") for na in ["NA", "n/a", "#N/A", "NULL", ".", "-", "NaN"]),
        *(CLEAN.replace("1234.5", x) for x in ['"1,234.5"', "1 234.5", "1'234.5", "1.2345E+3"]),
        EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        EUROPEAN.replace("1234", "1\u00a0234"),
        "sep=;\r\n" + EUROPEAN,
        "Study 7\n\n" + CLEAN,
        "Study 7, exported today\n" + EUROPEAN,
        "Study 7,exported today,\n" + CLEAN,
        CLEAN + "\nSource: the registry\n",
        CLEAN + "Total,1234.75,\n",
        "".join(f",{line}\n" for line in CLEAN.splitlines()),
        CLEAN.replace("-2", "−2").replace("ü", "u\u0308"),
    ],
)
def test_saved_forms_read_alike(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "Add a header"),
        ("a,a\n1,2\n", "named 'a'"),
        ("a,b,c\n1,2,3\n1,2,3,4\n1,2,3\n", "Line 3 has 4 fields"),
        ("a,b,c\n1,2,3\n1,2\n1,2,3\n", "Line 3 has 2 fields"),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2 is not closed"),
        ('a,b\n"1,234",2\n', "'1,234'.*line 2.*--decimal"),
        ("a;b\n1.234;2\n", "'1.234'.*--decimal"),
        ("a\tb\n1.234\t2\n850\t3\n", "'1.234'.*--decimal"),
        ("a;b\n1.5;2,5\n", "'a' has decimal points but 'b'"),
        (CLEAN.encode() + b"1,2,Z\xfcrich\n", "mostly UTF-8, but line 5"),
        (b"a,b\n\x81,2\n", "--encoding"),
        (b"\xd0\xcf\x11\xe0....", "xls"),
        (b"PK\x03\x04....", "not a readable xlsx"),
        (b"abcdefgh\x00ijklmnop", "not a text table"),
    ],
)
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_options_settle_what_the_file_cannot(read):
    assert [read("a;b\n1.234;2\n", decimal=mark)["a"][0] for mark in ".,"] == [1.234, 1234]
    czech = "a,b\n1,Plzeň\n".encode("cp1250")
    assert "Windows-1252" in read(czech).attrs["notes"][0]
    assert read(czech, encoding="cp1250")["b"][0] == "Plzeň"


@pytest.mark.filterwarnings("error")
def test_whatever_is_guessed_or_skipped_is_a_warning(read):
    read(CLEAN)
    with pytest.warns(CovpenWarning, match="Windows-1252"):
        read(CLEAN.encode("cp1252"))
    with pytest.warns(CovpenWarning, match="Skipped text above the table, on line 1"):
        read("Study 7\n\n" + CLEAN)


def test_a_blank_name_does_not_turn_a_row_into_the_header(read):
    assert list(read(",b,c\n1,2,x\n2,3,y\n3,4,z\n")) == ["Unnamed: 0", "b", "c"]


def test_none_is_a_label_and_lines_keep_their_numbers(read):
    table = read('Title\ndrug,x\nNone,1\n\n"two\nlines",2\nNA,3\n', line_numbers=True)
    assert table["drug"].fillna("missing").to_dict() == {3: "None", 5: "two lines", 7: "missing"}


def test_random_numbers_survive_each_notation(read):
    values = np.random.default_rng(0).normal(size=200) * np.logspace(-3, 8, 200)
    for marks in [",.", ".,", " ,", "'."]:
        lines = [f"{value:,.4f};1".translate(str.maketrans(",.", marks)) for value in values]
        np.testing.assert_allclose(read("\n".join(["a;b", *lines]))["a"], values, rtol=0, atol=1e-4)


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "table.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in [
        ["Title"],
        [],
        [None, *EXPECTED],
        [None, 31, "1234,5", "Zürich "],
        [None, 45, "NA", "Bern"],
        [None, -2, 0.25, "Bern"],
    ]:
        sheet.append(row)
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path), EXPECTED)
    with pytest.raises(InputError, match="Did you mean 'data'"):
        read_table(path, sheet="dat")
    sheet["B4"] = "=1+1"  # never calculated, so it must not pass for a missing value
    book.save(path)
    assert read_table(path)["âge"][0] == "=1+1"


def test_size_limit_and_missing_file(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(InputError, match="size limit of 100,000,000 bytes"):
        read_table(tmp_path / "big.csv")
    with pytest.raises(InputError, match="No such file"):
        read_table(tmp_path / "absent.csv")
