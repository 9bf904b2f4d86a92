import numpy as np
import pandas as pd
import pytest

from covpen_utils import InputError
from covpen_utils.extensions.applied.io.cells import blank_codes, clean, refuse_strays, to_dates
from covpen_utils.extensions.applied.labels import (
    label_key,
    plain_coding,
    tidy,
    tidy_all,
    unify_labels,
)


def column(text):
    return pd.Series(text.split("|"), name="x")


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        ("69%|20 %|-1.5%|0|NA", [69, 20, -1.5, 0, np.nan]),
        ("$1,234.50|-$2|$-3|$ -", [1234.5, -2, -3, 0]),
        ("(7.1)|2.5|( 3 )", [-7.1, 2.5, -3]),
        ("($7.10)|$(2)|$4", [-7.1, -2, 4]),
        ("7.1-|2.5", [-7.1, 2.5]),
        ("12 €|3.5 €|4- €", [12, 3.5, -4]),
        ("CHF 1'200|CHF 3", [1200, 3]),
        ("４３|－１．５|٤٢|ＮＡ", [43, -1.5, 42, np.nan]),
        ("1,23,456.5|2", [123456.5, 2]),
        ("1|#DIV/0!|#WERT!|Err:502|#####", [1, *[np.nan] * 4]),
    ],
)
def test_numbers_where_the_whole_column_agrees(texts, numbers):
    np.testing.assert_array_equal(clean(column(texts)), numbers)


@pytest.mark.parametrize(
    ("texts", "stray"),
    [
        ("0.3|0.4|45%", "45%"),
        ("30%|40%|0.5", "0.5"),
        ("$1|$2|€3", "€3"),
        ("-1|2|(3)", r"\(3\)"),
        ("1.5|2.5|<0.5", "<0.5"),
        ("5|6|7|8|9|12|<5", "<5"),
        ("0|1|<5", "<5"),
        ("21|34|45|46|57|68|20-30", "20-30"),
        ("1|2|10²", "10²"),
        ("1.5|2.5|3,5", "3,5"),
    ],
)
def test_a_stray_among_numbers_is_named(texts, stray):
    with pytest.raises(InputError, match=f"but has '{stray}' in row"):
        refuse_strays(clean(column(texts)), "")


@pytest.mark.parametrize(
    "texts",
    [
        "<=20|20-50|>50",
        "<5|≥5",
        "0|1|2|3+",
        "0|1–3|>3|unknown",
        "<10%|10-50%|>50%",
        "<2 cm|2 to 5 cm|>5 cm",
        "(0,10]|(10,20]",
    ],
)
def test_bands_are_labels(texts):
    labels = clean(column(texts))
    refuse_strays(labels, "")
    assert labels.tolist() == texts.split("|")
    with pytest.raises(InputError, match="plain numbers"):
        refuse_strays(labels, "", always=True)


def test_spellings_of_one_label_are_unified_and_others_are_not():
    assert set(unify_labels(column("north|north|North.|ｎｏｒｔｈ|north,|north。"))) == {"north"}
    assert label_key(pd.Timestamp(2024, 1, 31)) == label_key("2024-01-31")
    assert label_key("20–50") == label_key("20-50")
    assert label_key("ｶﾞﾝ") == label_key("ガン")
    distinct = column("A|A+|A-|<5|>5|5|-5|.5|1.5|15|10²|102|C|C#|yes|yes?|T1.a|T1a|.|...")
    assert len(set(map(label_key, distinct))) == len(distinct)


def test_the_shortcut_for_tidy_texts_changes_nothing():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        texts = ["".join(rng.choice(list("aab \xa0\n\u0308"), rng.integers(3))) for _ in range(3)]
        assert tidy_all(texts) == [tidy(text) for text in texts]


def test_a_coding_is_found_from_an_iterator():
    assert plain_coding(iter(["yes"])) == ("yes", "no")
    assert plain_coding(iter(["north", "south"])) == (None, None)


def test_codes_in_single_precision():
    values = pd.Series(np.array([99.9, 99.8, 1e8], np.float32))
    assert blank_codes(values, [99.9, 99_999_999]).isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%m/%d/%y", "%d/%m/%y"),
        *("%d %B %Y", "%d%b%Y", "%d-%b-%y", "%b %d, %Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates(form):
    dates = pd.Series(pd.to_datetime(["2024-01-31 15:30", "2023-02-01 00:10", None]))
    expected = dates if "%M" in form else dates.dt.normalize()
    assert to_dates(dates.dt.strftime(form)).tolist() == expected.tolist()


def test_dates_as_numbers_and_in_doubt():
    assert to_dates(pd.Series([20240131.0, np.nan])).tolist() == [pd.Timestamp(2024, 1, 31), pd.NaT]
    doubtful = column("01/02/2024|03/03/2024")
    with pytest.raises(InputError, match="01 February 2024 or 02 January 2024"):
        to_dates(doubtful)
    assert to_dates(doubtful, column("12/31/2024"))[0] == pd.Timestamp(2024, 1, 2)
    with pytest.raises(InputError, match="'01/31/2024' in row 2"):
        to_dates(column("31/01/2024|30/01/2024|01/31/2024"))
    with pytest.raises(InputError, match="'2023-02-29' in row 1"):
        to_dates(column("2023-02-28|2023-02-29"))
