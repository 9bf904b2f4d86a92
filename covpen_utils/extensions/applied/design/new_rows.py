"""New rows, checked and coded as the fitted ones were."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, rows
from covpen_utils.extensions.applied.design.columns import (
    as_labels,
    find_columns,
    refuse_infinite,
    typed,
)
from covpen_utils.extensions.applied.design.terms import Terms, respell
from covpen_utils.extensions.applied.io.cells import refuse_strays
from covpen_utils.extensions.applied.io.frames import as_frame, to_pandas
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.labels import tidy


def new_basis(terms: Terms, X: Any, gaps: bool) -> Array:
    """Return `Terms.basis` for new rows, matched by name. `gaps` allows missing values."""
    X = X if isinstance(X, Mapping) else to_pandas(X)
    # It may be a single row. With one covariate, though, a vector is a column.
    named = isinstance(X, pd.Series) and list(map(tidy, X.index)) == terms.source
    if isinstance(X, Mapping) or named or (terms.source[1:] and not isinstance(X, pd.DataFrame)):
        if isinstance(X, pd.Series | Mapping):
            single = all(np.ndim(value) == 0 for _, value in X.items())
            X = pd.DataFrame([dict(X)]) if single else X
        else:
            X = np.atleast_2d(X)
    frame = as_frame(X)
    if not isinstance(X, pd.DataFrame | pd.Series | Mapping):
        if frame.shape[1] != len(terms.source):
            raise InputError(f"New rows need {len(terms.source)} columns, not {frame.shape[1]}.")
        frame.columns = terms.source
    needed = list(dict.fromkeys(name for term in terms for name in terms.sources(term)))
    if gaps:  # a column that was left out as collinear still helps to fill the others
        needed += [name for name in terms.labels if name in frame and name not in needed]
    try:
        found = find_columns(needed, frame.columns)
    except InputError as error:
        raise InputError(f"The new rows lack a column. {error}") from None
    columns = dict.fromkeys(terms.labels, pd.Series(np.nan, frame.index))
    for name, own in zip(needed, found, strict=True):
        columns[name] = _new_column(frame[own].rename(name), terms.labels[name], gaps)
    return terms.basis(columns)


def _new_column(raw: pd.Series, labels: list[str] | None, gaps: bool) -> pd.Series:
    if gaps and raw.isna().all():
        return pd.Series(np.nan, raw.index)
    column = as_labels(raw, labels) if labels else typed(raw, Remarks())
    if not gaps and column.isna().any():
        raise InputError(
            f"Column {raw.name!r} is missing in {rows(column, column.isna())}. "
            "A fit with missing='impute' can predict for such rows."
        )
    if labels:
        return respell(column, labels)
    refuse_strays(column, "Correct these cells.", always=True)
    refuse_infinite(column)
    return column
