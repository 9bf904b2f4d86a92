"""Dates, durations and text in the files of Stata, SPSS and SAS."""

import datetime as dt

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from covpen_utils import InputError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
DAY = dt.datetime(2017, 10, 1)
SINCE_1960, SINCE_1582 = DAY - dt.datetime(1960, 1, 1), DAY - dt.datetime(1582, 10, 14)


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "table")


def read_formatted(path, package, shown, values):
    frame = pd.DataFrame({"id": 1.0, "x": np.array(values, float)})
    getattr(pyreadstat, f"write_{package}")(frame, path, variable_format={"x": shown})
    return read_table(path)


@pytest.mark.parametrize(
    ("package", "shown", "value"),
    [
        *(("dta", shown, SINCE_1960.days) for shown in ["%td", "%tdnn/dd/CCYY", "%-td", "%dD_m_Y"]),
        *(("dta", shown, SINCE_1960.days * 86_400e3) for shown in ["%tcDDmonCCYY", "%tcHH:MM"]),
        *(("xport", shown, SINCE_1960.days) for shown in ["MONYY7.", "WORDDATE18.", "YYMMDD10."]),
        *(("xport", shown, SINCE_1960.total_seconds()) for shown in ["DATETIME20.", "DTDATE9."]),
        *(("sav", shown, SINCE_1582.total_seconds()) for shown in ["MOYR8", "QYR8", "ADATE10"]),
    ],
)
def test_dates_in_any_display_format(path, package, shown, value):
    assert read_formatted(path, package, shown, [value, np.nan])["x"].tolist() == [DAY, pd.NaT]


@pytest.mark.parametrize("shown", ["%tw", "%tm", "%tq", "%th", "%tmMonth_CCYY", "%tc"])
def test_statas_periods_agree_with_pandas(path, shown):
    table = read_formatted(path, "dta", shown, [-53, -1, 0, 1, 51, 52, 115, np.nan])
    assert table["x"].tolist() == pd.read_stata(path)["x"].tolist()


@pytest.mark.parametrize(
    ("package", "shown"),
    [("dta", "%ty"), ("dta", "%tg"), ("sav", "MONTH3"), ("xport", "BEST12."), ("xport", "DAYSF.")],
)
def test_years_and_other_formats_stay_numbers(path, package, shown):
    assert read_formatted(path, package, shown, [2017, 3])["x"].tolist() == [2017, 3]


def test_a_business_calendar_gets_a_warning(path):
    assert "dofb" in read_formatted(path, "dta", "%tbnyse", [1, 2]).attrs["warnings"][0]


@pytest.mark.parametrize(
    ("package", "shown", "hour"),
    [
        *(("sav", shown, 3600) for shown in ["TIME8", "DTIME11"]),
        *(("xport", shown, 3600) for shown in ["TIME8.", "HHMM5."]),
        ("dta", "%tcHH:MM:SS", 3_600_000),
    ],
)
def test_durations_do_not_wrap_at_a_day(path, package, shown, hour):
    table = read_formatted(path, package, shown, hour * np.array([6, 30, 54, -1.5]))
    assert (table["x"] / pd.Timedelta(hours=1)).tolist() == [6, 30, 54, -1.5]


def test_a_date_out_of_range_is_missing(path):
    table = read_formatted(path, "sav", "DATE11", [SINCE_1582.total_seconds(), 1e15, -99])
    assert table["x"].tolist() == [DAY, pd.NaT, pd.NaT]
    assert "Read 2 in 'x' as missing" in table.attrs["notes"][0]


def write_text(path, package, words, encoding):
    """Write placeholders, and put the words' bytes in their place: the writers know UTF-8 only."""
    slots = [letter * len(word.encode(encoding)) for letter, word in zip("QZJ", words, strict=True)]
    frame = pd.DataFrame({"ward": slots[:2], "arm": [1, 1]})
    if package == "xport":
        pyreadstat.write_xport(frame.assign(arm=slots[2]), path)
    else:
        options = {"version": 10} if package == "dta" else {}
        write = getattr(pyreadstat, f"write_{package}")
        write(frame, path, variable_value_labels={"arm": {1: slots[2]}}, **options)
    with open(path, "r+b") as file:
        data = file.read()
        for slot, word in zip(slots, words, strict=True):
            data = data.replace(slot.encode(), word.encode(encoding))
        file.seek(0)
        file.write(data)


@pytest.mark.parametrize("package", ["dta", "xport", "sav"])
@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("utf-8", ["Łódź", "città", "север"]),
        ("cp1251", ["хирургия", "терапия", "лечение"]),
        ("latin-1", ["Zürich", "Köln", "città"]),
    ],
)
def test_text_in_any_encoding(path, package, encoding, words):
    write_text(path, package, words, encoding)
    expected = {"ward": words[:2], "arm": [words[2]] * 2}
    assert read_table(path, encoding=encoding).to_dict("list") == expected
    if package == "sav" and encoding != "utf-8":  # the file declares UTF-8
        with pytest.raises(InputError, match="--encoding"):
            read_table(path)
    else:
        assert read_table(path).to_dict("list") == expected


def test_a_last_accent_is_not_taken_for_cut_utf8(path):
    write_text(path, "dta", ["città", "novità", "perché"], "cp1252")
    assert read_table(path)["ward"].tolist() == ["città", "novità"]


def test_pythons_name_for_an_encoding(path):
    write_text(path, "dta", ["Zürich", "Genève", "Köln"], "mac_roman")
    assert read_table(path, encoding="mac_roman")["ward"].tolist() == ["Zürich", "Genève"]
    with pytest.raises(InputError, match=r"unknown encoding.*--encoding"):
        read_table(path, encoding="latin-99")


def test_a_text_code_with_a_label_is_never_missing(path):
    labels = {"region": {"EU": "Europe", "NA": "North America"}}
    pyreadstat.write_sav(
        pd.DataFrame({"region": ["NA", "EU", ""]}), path, variable_value_labels=labels
    )
    assert read_table(path)["region"].tolist() == ["North America", "Europe", np.nan]
