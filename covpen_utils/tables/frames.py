"""From whatever holds a user's values to pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import InputError
from covpen_utils.tables.reader import check_names
from covpen_utils.text import tidy


def to_pandas(values: Any) -> Any:
    """Return labelled values as a DataFrame or a Series, and others as they are."""
    return pd.DataFrame(values) if isinstance(values, Mapping) else values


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
    frame.columns = names = [tidy(name) for name in frame.columns]
    check_names(names)
    return frame


def as_column(values: Any, argument: str, length: int) -> pd.Series:
    """Return one value for each row as a Series, which is named `argument` if it had no name."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) != 1 or len(values) != length:
        raise InputError(
            f"{argument} must hold one value for each of the {length} rows of X, "
            f"but has shape {np.shape(values)}."
        )
    column = pd.Series(values)
    return column.rename(argument) if column.name is None else column
