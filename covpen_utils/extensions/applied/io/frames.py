"""Convert arrays, dicts, sparse matrices, and Polars or Arrow frames to pandas."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.sparse import issparse

from covpen_utils.errors import InputError
from covpen_utils.extensions.applied.io.numerals import LONG_NUMBER
from covpen_utils.extensions.applied.io.reader import check_names
from covpen_utils.extensions.applied.labels import tidy

_MAX_DENSE_CELLS = 250_000_000  # 2 GB


def to_pandas(values: Any) -> Any:
    """Return labelled values as a DataFrame or a Series, and others as a plain array or list."""
    if isinstance(values, pd.DataFrame | pd.Series):
        return values
    if isinstance(values, Mapping):
        columns = {name: to_pandas(column) for name, column in values.items()}
        try:
            return pd.DataFrame(columns)
        except ValueError:
            raise InputError("A dict must hold columns of one length.") from None
    if issparse(values):
        if np.prod(values.shape, dtype=float) > _MAX_DENSE_CELLS:
            raise InputError(
                f"A sparse matrix of shape {values.shape} is too large: the fit centres its "
                "columns, which makes it dense. Keep fewer rows or columns."
            )
        return values.toarray()
    if isinstance(values, np.ndarray):
        if names := values.dtype.names:
            return to_pandas({name: values[name].ravel() for name in names})
        return _unmask(values) if np.ma.isMaskedArray(values) else np.asarray(values)
    other = nw.from_native(values, pass_through=True, allow_series=True)
    if other is values and hasattr(values, "schema") and hasattr(values, "__arrow_c_stream__"):
        other = nw.from_arrow(values, backend="pyarrow")
    if isinstance(other, nw.LazyFrame):
        other = other.collect()
    if isinstance(other, nw.DataFrame):
        return pd.DataFrame({name: _from_narwhals(other[name]) for name in other.columns})
    return _from_narwhals(other) if isinstance(other, nw.Series) else values


def _unmask(values: Any) -> np.ndarray:
    if values.dtype.kind in "mM":
        return values.filled(values.dtype.type("NaT"))
    return values.astype(float if values.dtype.kind in "biuf" else object).filled(np.nan)


def _from_narwhals(column: Any) -> pd.Series:
    """Convert one column. Polars' own conversion would need pyarrow."""
    exact = column.dtype.is_numeric() and not column.dtype.is_float()
    if exact and (column.abs().max() or 0) >= LONG_NUMBER:
        values = pd.array(column.to_list(), object)  # these may be ids, which need every digit
    elif column.dtype.is_numeric():
        values = column.cast(nw.Float64).to_numpy()
    elif column.dtype in (nw.Date, nw.Datetime, nw.Duration):
        values = column.to_numpy()
    elif column.dtype == nw.Categorical and column.implementation.is_polars():
        values = pd.Categorical(column.to_list())  # Polars orders the levels arbitrarily
    elif column.dtype in (nw.Categorical, nw.Enum):
        values = pd.Categorical(column.to_list(), column.cat.get_categories().to_list())
    else:
        values = pd.array(column.to_list(), "boolean" if column.dtype == nw.Boolean else object)
    return pd.Series(values, name=column.name or None)


def as_frame(X: Any) -> pd.DataFrame:
    """Return `X` as a DataFrame with tidy, distinct names; an array's are x0, x1, …"""
    X = to_pandas(X)
    if not isinstance(X, pd.DataFrame | pd.Series):
        try:
            X = pd.DataFrame(np.asarray(X, order="F"), copy=False)
            X.columns = [f"x{j}" for j in X.columns]
        except ValueError:
            raise InputError("X must be a DataFrame or a two-dimensional array.") from None
    frame = pd.DataFrame(X).copy(deep=False)
    frame.attrs = {}  # pandas would copy them for every column
    frame.columns = names = [tidy(name) for name in frame.columns]
    check_names(names)
    return frame


def as_column(values: Any, argument: str, length: int) -> pd.Series:
    """Return one value for each row as a Series, which is named `argument` if it had no name."""
    values = to_pandas(values)
    if np.shape(values) == (length, 1):
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    if np.shape(values) != (length,):
        advice = ""
        if argument == "y" and np.shape(values) == (length, 2):
            advice = (
                " Give the times as y, and the events as event=. For events out of trials, give "
                "each row once for each outcome, with its number of trials in counts=."
            )
        raise InputError(
            f"{argument} must hold one value for each of the {length} rows of X, but has shape "
            f"{np.shape(values)}.{advice}"
        )
    column = pd.Series(values)
    return column.rename(argument) if column.name is None else column


def time_and_event(y: Any) -> tuple[pd.Series, pd.Series] | None:
    """Split a structured array of times and events, such as scikit-survival's."""
    if not isinstance(y, np.ndarray) or len(y.dtype.names or ()) != 2:
        return None
    first, second = (column for _, column in to_pandas(y).items())
    flags = [column.dropna().isin([0, 1]).all() for column in (first, second)]
    if flags[0] == flags[1]:
        return None
    return (second, first) if flags[0] else (first, second)
