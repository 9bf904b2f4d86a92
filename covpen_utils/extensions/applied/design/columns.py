"""Which columns of a table are covariates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import InputError, check_choice, rows
from covpen_utils.extensions.applied.design import column_heuristics
from covpen_utils.extensions.applied.io.cells import clean, refuse_strays, to_labels
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.io.numerals import is_number
from covpen_utils.extensions.applied.labels import label_key, narrow, tidy, unify_labels

_STRAY = "Correct these cells or leave them empty; or drop the column, or mark it as categorical."
_MAX_LEVELS = 50


def find_columns(wanted: Any, names: Iterable[Any]) -> list[Any]:
    """Find one or several `wanted` names in `names`, ignoring spaces and, if unambiguous, case."""
    if not (wanted := [wanted] if np.isscalar(wanted) else list(wanted)):
        return []
    exact = {tidy(name): name for name in names}
    loose: dict[str, list[Any]] = {}
    for text, name in exact.items():
        loose.setdefault(label_key(text), []).append(name)
    found = []
    for name in map(tidy, wanted):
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
    low, high = values.min(), values.max()
    return bool(high - low <= 1e-14 * max(-low, high))


def in_days(durations: pd.Series) -> pd.Series:
    return (pd.to_timedelta(durations) / pd.Timedelta(days=1)).astype(float)


def typed(raw: pd.Series, remarks: Remarks) -> pd.Series:
    """Return a column as floats or as labels, with NaN where it is missing. Durations are days."""
    if raw.dtype == np.float64:
        return raw
    held = pd.api.types.infer_dtype(raw) if raw.dtype == object else ""
    if raw.dtype.kind == "m" or held.startswith("timedelta"):
        remarks.notes.append(f"Read the durations in {raw.name!r} as days.")
        return in_days(raw)
    column = clean(raw, remarks)
    return as_labels(raw) if raw.dtype == "category" and column.dtype.kind != "f" else column


def not_a_covariate(column: pd.Series) -> str | None:
    """Return why a cleaned column looks like an id or a date, or None if it does not."""
    if column_heuristics.holds_dates(column):
        return "it holds dates"
    if column_heuristics.is_id(column):
        return "it looks like an id"
    return (
        "it looks like a row number or an id" if column_heuristics.is_row_number(column) else None
    )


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


def usable_columns(
    frame: pd.DataFrame, categorical: list[str], keep: list[str], remarks: Remarks
) -> dict[str, pd.Series]:
    """Return the columns that can be covariates, as floats or labels. Note why others cannot."""
    usable = {}
    for name, raw in frame.items():
        column, reason = typed(raw, remarks), None
        declared = name in categorical or isinstance(raw.dtype, pd.CategoricalDtype)
        if not len(column_heuristics.present(column)):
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
            remarks.notes.append(f"Left out {name!r}: {reason}.")
        else:
            usable[name] = column
    return usable


def as_labels(raw: pd.Series, known: Iterable[Any] = ()) -> pd.Series:
    """Return any column as labels, so that 'none' beside '1' and '2' stays a level.

    The codes "250.1" and "250.10" stay apart. `known` labels, and the categories of a Categorical,
    are never merged or missing.
    """
    cells = raw.astype(object).where(raw.notna(), "")
    labels = pd.Series(to_labels(cells), raw.index, name=raw.name)
    labels = unify_labels(labels, lambda text: narrow(text) if is_number(text) else label_key(text))
    declared = [*known, *getattr(raw.dtype, "categories", ())]
    kept = {x: tidy(x) for x in declared if isinstance(x, str) and tidy(x)}
    return labels.astype(object).mask(cells.isin(kept), cells.map(kept)) if kept else labels


def has_one_value(column: pd.Series) -> bool:
    values = column_heuristics.present(column)
    return is_constant(values) if column.dtype.kind == "f" and len(values) else len(set(values)) < 2
