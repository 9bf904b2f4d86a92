import csv
import io
import os
import threading
import tracemalloc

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
        (CLEAN.replace("45", "4\x005"), "line 3 holds a NUL"),
    ],
)
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_options_settle_what_the_file_cannot(read):
    assert [read("a;b\n1.234;2\n", decimal=mark)["a"][0] for mark in ".,"] == [1.234, 1234]
    czech = "a,b\n1,Plzeň\n".encode("cp1250")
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


def test_size_limit_and_missing_file(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(InputError, match="size limit of 100,000,000 bytes"):
        read_table(tmp_path / "big.csv")
    with pytest.raises(InputError, match="No such file"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize("delimiter", ["\t", " ", ",", "   "])
@pytest.mark.parametrize("quote", ["", '"'])
def test_a_header_one_short_of_the_row_names(read, delimiter, quote):
    rows = [
        ["'age'", "'town'"],
        ["'1'", "31", "'Bern'"],
        ["'2'", "45", "NA"],
        ["'5'", "7", "'Zug'"],
    ]
    table = read("\n".join(map(delimiter.join, rows)).replace("'", quote))
    assert table.iloc[2].to_dict() == {"Unnamed: 0": 5, "age": 7, "town": "Zug"}
    assert "row names" in table.attrs["notes"][0]


def test_an_unquoted_decimal_comma_is_not_taken_for_row_names(read):
    with pytest.raises(InputError, match="Line 2 has 3 fields"):
        read("age,score\n43,1,65\n47,0,43\n43,2,98\n")


@pytest.mark.parametrize(
    "labels",
    [
        "Your age,Income last year,Where do you live?\n",
        "years,CHF,\n",
        'Your age,Income,Town\n"{""id"":""Q1""}","{""id"":""Q2""}","{""id"":""Q3""}"\n',
    ],
)
def test_further_header_rows_are_skipped(read, labels):
    table = read(CLEAN.replace("\n", "\n" + labels, 1))
    pd.testing.assert_frame_equal(table, EXPECTED)
    assert "further header" in table.attrs["notes"][0]


@pytest.mark.parametrize("first", ["refused,refused,Bern", "<18,>9000,Chur", "NA,NA,Chur", "x,,"])
def test_an_odd_first_row_of_data_is_no_header(read, first):
    assert len(read(CLEAN.replace("\n", f"\n{first}\n", 1))) == 4


@pytest.mark.parametrize("code", [-99, -99.0, "-99", "−99.0", "-99,0"])
def test_codes_for_missing_values_in_any_spelling(read, code):
    text = "a;b;c;d\n-99;-99,00;north;5%\n1,5;Refused;-99;-99\n-9,9;2;refused.;7%\n"
    table = read(text, na_values=[code, "refused"])
    assert table.astype(object).where(table.notna(), "").to_dict("list") == {
        "a": ["", 1.5, -9.9],
        "b": ["", "", 2],
        "c": ["north", "", ""],
        "d": [5, "", 7],
    }
    assert "1 in 'a', 2 in 'b', 2 in 'c', 1 in 'd'" in table.attrs["notes"][-1]
    assert read("a,b\n-99,1\n2,3\n", na_values=code)["a"].isna().tolist() == [True, False]


def test_units_and_accounting_negatives_are_noted(read):
    table = read("a;b\n(1.234,5);12,5 %\n7;3 %\n")
    assert table.to_dict("list") == {"a": [-1234.5, 7], "b": [12.5, 3]}
    assert len(table.attrs["notes"]) == 2
    lone = read("a,b\n(50),1\n" + "".join(f"{i},1\n" for i in range(30)))
    assert lone.attrs["warnings"] == ["Read '(50)' in column 'a' as negative."]


def test_dates_and_durations_only_where_they_are_beyond_doubt(read):
    table = read(
        "a,b,c,d,e,f\n2024-01-31,01/02/2024,3 days 12:00:00,36:00:00,7 days,08:30:00\n"
        "NA,03/04/2024,1 days,1:30:00,14 days,09:00:00\n"
    )
    assert [dtype.kind for dtype in table.dtypes] == list("MOmmOO")
    assert table["a"].tolist() == [pd.Timestamp(2024, 1, 31), pd.NaT]
    assert (table[["c", "d"]] / pd.Timedelta(hours=1)).to_numpy().tolist() == [[84, 36], [24, 1.5]]


@pytest.mark.parametrize(
    ("page", "header", "labels"),
    [
        *((page, "возраст,отделение", "север хирургия") for page in ["cp1251", "koi8-r", "cp866"]),
        ("gbk", "年龄,病房", "北区 南区 内科 外科 重症监护"),
        ("big5", "年齡,病房", "北區 南區 內科 外科 加護病房"),
        *((page, "年齢,病棟", "スコア 日数 状態") for page in ["cp932", "euc-jp", "iso2022-jp"]),
        ("cp949", "나이,병동", "북쪽 남쪽 내과 외과"),
        ("cp1253", "ηλικία,θάλαμος", "βόρεια νότια"),
        ("cp1250", "věk,město", "Plzeň Třebíč úmrtí skóre"),
        *(("cp1252", "age,ward", word) for word in ["Conceição", "Ærø", "på", "µg/l", "m²", "sí"]),
    ],
)
def test_legacy_code_pages_are_detected(read, page, header, labels):
    table = read((header + "".join(f"\n1,{x}" for x in labels.split() * 50)).encode(page))
    assert list(table) == header.split(",")
    assert set(table.iloc[:, 1]) == set(labels.split())


@pytest.mark.parametrize(
    ("page", "labels"),
    [("gbk", "男女"), ("cp932", "男女"), ("cp1251", "мж"), ("mac-roman", ["Zürich", "Genève"])],
)
def test_too_little_text_to_detect_asks_for_the_code_page(read, page, labels):
    content = ("age,sex" + "".join(f"\n1,{label}" for label in labels * 50)).encode(page)
    with pytest.raises(InputError, match="--encoding"):
        read(content)
    assert set(read(content, encoding=page)["sex"]) == set(labels)


@pytest.mark.parametrize(
    ("page", "labels"),
    [
        *(
            (page, labels)
            for page in ["cp1250", "iso8859-2"]
            for labels in ["Łódź", "Łódź Kraków", "Łódź Kraków Gdańsk", "Gdańsk", "Plzeň", "Śląsk"]
        ),
        *(("cp1254", labels) for labels in ["İstanbul Muğla", "kadın erkek", "sağ ölü"]),
    ],
)
def test_eastern_latin_text_is_right_or_asks_for_the_code_page(read, page, labels):
    content = ("age,town" + "".join(f"\n1,{x}" for x in labels.split() * 50)).encode(page)
    try:
        found = set(read(content)["town"])
    except InputError as error:
        found = str(error)
    assert found == set(labels.split()) or "--encoding" in found
    assert set(read(content, encoding=page)["town"]) == set(labels.split())


@pytest.mark.parametrize("line", [0, 1, -1])
def test_a_line_that_ends_in_many_delimiters_costs_no_memory(read, line):
    lines = ["a,b,c", *["1,2,x"] * 20_000]
    lines[line] += "," * 16_000
    tracemalloc.start()
    try:
        assert read("\n".join(lines)).shape == (20_000, 3)
        assert tracemalloc.get_traced_memory()[1] < 200e6  # padding every row would take gigabytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("ending", [b"\n", b"\r"])
def test_too_many_lines(read, ending):
    with pytest.raises(InputError, match="20,000,000 cells"):
        read(b"a" + ending * 20_000_001)


def test_trailing_rows_with_only_an_id_are_skipped_but_a_known_label_is_data(read):
    rows = "id,a,b\n" + "".join(f"P{i},1,2\n" for i in range(300))
    assert len(read(rows + "".join(f"Q{i},,\n" for i in range(4000)))) == 300
    assert len(read(rows + "P7,,\nSource: the registry\n")) == 301


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_long_cell_is_named_as_such(read, quote):
    with pytest.raises(InputError, match="line 3 is too long: it has 140,00"):
        read(f"a,b\n1,x\n2,{quote}{'y' * 140_000}{quote}\n3,z\n")


def test_what_comes_late_in_a_long_file_counts(read):
    rows = "a;b;c\n" + "1;2;True\n" * 170_000
    table = read(rows + "1,5;<5;FALSE\n")
    assert table.iloc[[0, -1]].to_numpy().tolist() == [[1, "2", "True"], [1.5, "<5", "FALSE"]]
    with pytest.raises(InputError, match="decimal points but 'b'"):
        read("a;b\n" + "1.5;2\n" * 200 + "1;2,5\n")


@pytest.mark.parametrize("seed", range(20))
def test_random_text_agrees_with_the_csv_module(read, monkeypatch, seed):
    monkeypatch.setattr("covpen_utils.extensions.applied.io.fields._BLOCK", 50)
    rng, text = np.random.default_rng(seed), "n,a,b,c\n"
    forms = [
        "x",
        "",
        " y",
        '"p,q"',
        '"p\nq"',
        '"p""q"',
        '""',
        '" z"',
        *['5" d', ' "p,q"'] * (seed % 2),
    ]
    lines = []
    for number in range(60):
        text += rng.choice(["", "", "\n", ",,,\n", '"", \n'])
        lines.append(text.count("\n") + 1)
        text += ",".join([str(number), *rng.choice(forms, 3)]) + rng.choice(["\n", ",\n"])
    records = csv.reader(io.StringIO(text), skipinitialspace=True)
    expected = [[" ".join(x.split()) for x in row[1:4]] for row in records if row and row[0]]
    table = read(text, line_numbers=True)
    assert table[["a", "b", "c"]].fillna("").to_numpy().tolist() == expected[1:]
    assert table["n"].to_dict() == dict(zip(lines, range(60), strict=True))


def test_a_wide_table_with_labels(read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 300))).add_prefix("x")
    frame.insert(7, "drug", ["None", "A", "None", "B"])
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame, check_exact=True)


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_pipes(tmp_path, monkeypatch):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=[CLEAN.encode()], daemon=True).start()
    pd.testing.assert_frame_equal(read_table(path), EXPECTED)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode()), "utf-8"))
    pd.testing.assert_frame_equal(read_table("-"), EXPECTED)


ANSWERS = 'age,symptoms\n60,"1,3"\n63,2\n58,"2,3"\n52,1\n'


@pytest.mark.parametrize("ages", ["60", "60.5"])
def test_several_answers_are_not_taken_for_a_fraction(read, ages):
    text = ANSWERS.replace("60", ages)
    with pytest.raises(InputError, match=r"'symptoms' has '1,3', '2,3'.*--categorical.*--decimal"):
        read(text)
    table = read(text, categorical="Symptoms")
    assert table.to_dict("list") == {
        "age": [float(ages), 63, 58, 52],
        "symptoms": ["1,3", "2", "2,3", "1"],
    }


def test_decimal_commas_in_a_csv(read):
    assert read(ANSWERS, decimal=",")["symptoms"].tolist() == [1.3, 2, 2.3, 1]
    (warning,) = read(ANSWERS.replace("60", '"60,5"')).attrs["warnings"]
    assert "several answers" in warning
    measured = read('id,bmi\n1,"23,4"\n2,25\n3,"19,1"\n')
    assert (measured["bmi"].tolist(), measured.attrs["warnings"]) == ([23.4, 25, 19.1], [])


def test_codes_stay_text_only_if_numbers_would_merge_them(read):
    text = "code,stage\n250.1,1.0\n250.10,2.0\n401.9,2.0\n"
    table = read(text, categorical=["code,stage"])
    assert table.to_dict("list") == {"code": ["250.1", "250.10", "401.9"], "stage": [1, 2, 2]}
    assert read(text)["code"].tolist() == [250.1, 250.1, 401.9]


def test_a_missing_file_names_the_folder_that_was_searched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="No such file") as caught:
        read_table("notebooks/table.csv")
    assert repr(str(tmp_path)) in str(caught.value)
