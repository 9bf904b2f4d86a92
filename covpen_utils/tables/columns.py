"""Which columns of a table are covariates."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import InputError, check_choice, rows
from covpen_utils.tables.cells import clean, refuse_strays, to_labels
from covpen_utils.text import label_key, tidy, unify_labels

_STRAY = "Correct these cells or leave them empty; or drop the column, or mark it as categorical."
_MAX_LEVELS = 50
_ID_NAME = re.compile(
    r"^(id|uuid|mrn|row|rownames?|row ?(number|no|nr|num)|#|no|nr|unnamed: \d+)\.?$"
    r"|^id[\W_](?![\W_]*\d)|[\W_]id$|^(patient|subject|sample|record|case|row|user)id$",
    re.IGNORECASE,
)
_COUNTER_NAME = re.compile(
    r"(^|[\W_])(index|number|no|nr|code|key|patient|subject|sample|record|case|obs)\.?$", re.I
)
_DATE_NAME = re.compile(r"(^|[\W_])(date|datetime|timestamp|dob)($|[\W_])", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{1,2}}[-/ ]?{_MONTH}[-/, ]*\d{{2,4}}"
    rf"|{_MONTH} \d{{1,2}},? \d{{4}})([ T].*)?",
    re.IGNORECASE,
)


def find_columns(wanted: Any, names: Iterable[Any]) -> list[Any]:
    """Match a name or a list of them to `names`, up to spaces and, where that is clear, case."""
    exact = {tidy(name): name for name in names}
    loose: dict[str, list[Any]] = {}
    for text, name in exact.items():
        loose.setdefault(label_key(text), []).append(name)
    found = []
    for name in map(tidy, [wanted] if np.isscalar(wanted) else wanted):
        near = loose.get(label_key(name), [])
        if len(near) == 1:
            found.append(near[0])
        elif "," in name and all(label_key(part) in loose for part in name.split(",")):
            found += find_columns(name.split(","), exact.values())
        else:
            found.append(exact[check_choice("column", name, exact)])
    return found


def is_constant(values: np.ndarray) -> bool:
    """Return whether finite numbers are all equal, up to rounding."""
    return bool(np.ptp(values) <= 1e-14 * np.abs(values).max())


def not_a_covariate(column: pd.Series) -> str | None:
    """Return why a cleaned column looks like an id or a date, or None if it does not."""
    name, values = str(column.name), column.to_numpy()
    values = values[~pd.isna(values)]
    named_id = _ID_NAME.search(name) or re.search(r"[a-z]I[Dd]$", name)
    if column.dtype.kind != "f":
        if np.mean([_DATE.fullmatch(text) is not None for text in values]) > 0.5:
            return "it holds dates"
        return "it looks like an id" if named_id and len(set(values)) > 2 else None
    if _DATE_NAME.search(name) and values.min() > 10_000:  # 20240131, or a spreadsheet's serial
        return "it holds dates"
    if not np.isfinite(values).all() or (values != np.round(values)).any():
        return None
    distinct = len(np.unique(values))
    if named_id and distinct > len(values) / 10 + 2:
        return "it looks like an id"
    if distinct == len(values) and (np.ptp(values) == distinct - 1 or _COUNTER_NAME.search(name)):
        return "it looks like a row number or an id"
    return None


def free_text(labels: pd.Series) -> str | None:
    """Return why a column of labels has too many to be categories, or None."""
    levels = labels.nunique()
    if levels > min(_MAX_LEVELS, max(labels.count() / 3, 5)):
        return f"it has {levels} different texts, like free text or an id"
    return None


def refuse_infinite(column: pd.Series) -> None:
    if column.dtype.kind == "f" and (infinite := np.isinf(column.to_numpy())).any():
        raise InputError(
            f"Column {column.name!r} is infinite in {rows(column, infinite)}. "
            "Correct these cells or leave them empty."
        )


def screen(
    frame: pd.DataFrame, categorical: list[str], keep: list[str], notes: list[str]
) -> dict[str, pd.Series]:
    """Return the usable columns, as floats or as labels; add the others to `notes`."""
    usable = {}
    for name, raw in frame.items():
        column, reason = clean(raw), None
        declared = name in categorical or isinstance(raw.dtype, pd.CategoricalDtype)
        if pd.isna(column.to_numpy()).all():
            reason = "it is empty"
        elif name not in categorical and name not in keep:
            reason = not_a_covariate(column)
        if not reason and (declared or column.dtype.kind != "f"):
            if not declared:
                refuse_strays(column, _STRAY)
            column = as_labels(raw) if declared else unify_labels(column)
            reason = None if name in categorical else free_text(column)
            if reason and name in keep:
                raise InputError(f"Cannot use column {name!r}: {reason}. Mark it as categorical.")
        if not reason:
            refuse_infinite(column)
            reason = "it is constant" if has_one_value(column) else None
        if reason:
            notes.append(f"Left out {name!r}: {reason}.")
        else:
            usable[name] = column
    return usable


def as_labels(raw: pd.Series) -> pd.Series:
    """Return any column as labels, so that 'none' beside '1' and '2' stays a level."""
    return unify_labels(pd.Series(to_labels(raw.astype(object).where(raw.notna(), "")), raw.index))


def has_one_value(column: pd.Series) -> bool:
    values = column.to_numpy()
    values = values[~pd.isna(values)]
    return is_constant(values) if column.dtype.kind == "f" else len(set(values)) < 2
