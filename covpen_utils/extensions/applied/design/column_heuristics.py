"""Guessing from a column's name and values whether it holds ids, dates or a status."""

import re

import numpy as np
import pandas as pd

from covpen_utils.errors import Array

_ID_NAME = re.compile(
    r"^(id|uuid|mrn|row|rownames?|row ?(number|no|nr|num)|#|no|nr|unnamed: \d+)\.?$"
    r"|^id[\W_](?![\W_]*\d)|[\W_]id$|^(patient|subject|sample|record|case|row|user)id$"
    r"|(?-i:[a-z]I[Dd]$)",
    re.IGNORECASE,
)
_JOINED_ID_NAME = re.compile(
    r"(?!.*(oid|acid|lipid|[lq]uid|[oa]lid|aid|covid|bid|apid|umid|[bg]rid|pyramid|kid)$)"
    r"[a-z_]+id",
    re.IGNORECASE,
)
_UNIT = (
    "patient|pat|pt|u?subj|subject|participant|person|individual|respondent|animal|mouse|rat"
    "|child|family|household|customer|user"
)
_UNIT_NAME = re.compile(
    rf"({_UNIT}|p|case|study|record|id)[\W_]?(id|no|nr|num|number|code|key|identifier)\.?"
    r"|id|ident|identifier|mrn|seqn|patient|subj|subject|participant|person|individual|respondent",
    re.IGNORECASE,
)
_GROUP_NAME = re.compile(
    r"(hospital|clinic|cent(re|er)|site|practice|village|cluster|litter|inst(itution)?)"
    r"([\W_]?(no|nr|number|code))?",
    re.IGNORECASE,
)
_COUNTER_NAME = re.compile(
    r"((^|[\W_])(index|number|code|key|patient|subject|sample|record|case|obs)|no|nr)\.?$", re.I
)
_DATE_NAME = re.compile(r"(^|[\W_])(date|datetime|timestamp|dob)($|[\W_])|(?-i:[a-z]Date$)", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{1,2}}[-/ ]?{_MONTH}[-/, ]*\d{{2,4}}"
    rf"|{_MONTH} \d{{1,2}},? \d{{4}})([ T].*)?",
    re.IGNORECASE,
)
_CENSORING = (
    r"cens\w*|cnsr|alive|living|surviv(ed|ors?|ing)|(event|disease|relapse|failure) ?free"
    r"|lost to follow|ltfu|withdrawn|ongoing"
    r"|suspen(ded|sions?)|run ?outs?|unfailed|in service|still (running|working|active)"
)
_EVENT = (
    r"events?|deaths?|dead|died|deceased|mortality|fail(ed|ure)?|relapsed?|recur(red|rence)?"
    r"|progress(ed|ion)|churn(ed)?|observed|outcome|delta|fustat"
)
_STATUS_NAME = re.compile(
    rf"\b({_CENSORING}|{_EVENT})\b|^((vital|surv\w*|os|[pdre]fs|fu|follow ?up|final) ?)?stat(us)?\b"
)
_STATUS_LABEL = re.compile(
    r"censored|suspen(ded|sion)|alive|living|dead|died|deceased|death|event", re.IGNORECASE
)


def words(name: object) -> str:
    """Return isDead, is_dead and "Is dead?" as "is dead"."""
    return re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).lower().strip()


def present(column: pd.Series) -> Array:
    """Return the values that are not missing."""
    values = column.to_numpy()
    gaps = np.isnan(values) if values.dtype.kind == "f" else pd.isna(values)
    return values[~gaps] if gaps.any() else values


def is_whole(values: Array) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def named_like_an_id(name: object) -> bool:
    text = str(name)
    return bool(
        _ID_NAME.search(text) or _JOINED_ID_NAME.fullmatch(text) or _UNIT_NAME.fullmatch(text)
    )


def named_like_a_cluster(name: object) -> bool:
    return named_like_an_id(name) or bool(_GROUP_NAME.fullmatch(str(name)))


def named_like_a_counter(name: object) -> bool:
    return named_like_an_id(name) or bool(_COUNTER_NAME.search(str(name)))


def is_group_code(column: pd.Series) -> bool:
    """Return whether whole numbers seem to name groups of rows, as a hospital_id does."""
    if (name := str(column.name)).lower().endswith("id") and named_like_an_id(name):
        return column.nunique() > 2
    return bool(_GROUP_NAME.fullmatch(name)) and column.nunique() > 10


def is_id(column: pd.Series) -> bool:
    """Return whether a column of floats or labels identifies rows, or groups of rows."""
    name, values = str(column.name), present(column)
    if column.dtype.kind != "f":
        labels = set(values)
        if _ID_NAME.search(name):
            return len(labels) > 2
        numbered = named_like_an_id(name) and all(re.search(r"\d", label) for label in labels)
        return numbered and len(labels) > 10
    if not named_like_an_id(name) or not is_whole(values):
        return False
    # Few distinct values suggest a code, such as site_id, unless the name is that of a person.
    fewest = len(values) / 10 + 2
    if not _ID_NAME.search(name):
        fewest = max(fewest, 10)
    return len(np.unique(values)) > (min(fewest, 10) if _UNIT_NAME.fullmatch(name) else fewest)


def is_row_number(column: pd.Series) -> bool:
    """Return whether a column numbers the rows, with a different whole number in each."""
    if column.dtype.kind != "f" or not len(values := present(column)) or not is_whole(values[:9]):
        return False
    counter = np.ptp(values) == len(values) - 1 or _COUNTER_NAME.search(str(column.name))
    return bool(counter) and is_whole(values) and len(np.unique(values)) == len(values)


def holds_dates(column: pd.Series) -> bool:
    """Return whether a column holds dates: as text, as 20240131, or as counts of days."""
    if not len(values := present(column)):
        return False
    if column.dtype.kind != "f":
        return bool(np.mean([_DATE.fullmatch(text) is not None for text in values]) > 0.5)
    named = _DATE_NAME.search(str(column.name)) and values.min() > 10_000
    return bool(named) or holds_digit_dates(values, "%Y%m%d")


def may_be_spreadsheet_dates(column: pd.Series) -> bool:
    """Return whether numbers may be a spreadsheet's dates, which count the days since 1900."""
    if column.dtype.kind != "f" or not len(values := present(column)):
        return False
    if not 1000 <= values.min() <= values.max() <= 55_000 or len(np.unique(values)) < 10:
        return False
    if re.search(r"(date|\bdob|\bborn|birth ?day|\bdt)\b", words(column.name)):
        return True
    recent = values.min() >= 29_221 and values.max() < 49_310  # from 1980 to 2034
    return bool(recent and is_whole(values) and np.mean(values % 10 == 0) < 0.5)  # prices are round


def holds_digit_dates(values: Array, layout: str) -> bool:
    """Return whether nearly all of the numbers are dates in `layout`, such as 20240131."""
    digits = len(layout.replace("%Y", "YYYY"))
    least = 10 ** (digits - 2)  # a leading zero may be lost
    if not least <= values.max() < 10**digits or not is_whole(values):
        return False
    texts = pd.Series(values[:: len(values) // 1000 + 1]).map(f"{{:0{digits}.0f}}".format)
    years = pd.to_datetime(texts, format=layout, errors="coerce").dt.year
    return bool(years.between(1850, 2100).mean() > 0.9)


def marks_censoring(name: object) -> bool:
    """Return whether a column's name says that "yes" means no event."""
    text = words(name)
    if re.fullmatch(rf"(is )?(no|not|non) ({_EVENT})", text):
        return True
    if re.search(r"\b(not|non|un)\b", text):
        return False
    return bool(re.search(rf"\b({_CENSORING}|no event)\b|^is(cens|alive)", text))


def is_status(column: pd.Series) -> bool:
    """Return whether a column looks as if it told events from censored times."""
    named = _STATUS_NAME.search(words(column.name))
    if not named and column.dtype.kind != "O":
        return False
    labels = set(map(str, column.dropna()))  # not unique(), which fails on cells that hold lists
    return 2 <= len(labels) <= 5 and bool(named or any(map(_STATUS_LABEL.fullmatch, labels)))
