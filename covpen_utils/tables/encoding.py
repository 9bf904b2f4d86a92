"""From a table of covariates to a numeric matrix, for the fitted rows and for new ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, listing, rows
from covpen_utils.tables.cells import clean, refuse_strays, to_labels
from covpen_utils.tables.columns import find_columns, free_text, is_constant, not_a_covariate
from covpen_utils.tables.reader import check_names
from covpen_utils.text import label_key, plain_coding, tidy, unify_labels

_STRAY = "Correct these cells or leave them empty; or drop the column, or mark it as categorical."


def as_frame(X: Any) -> pd.DataFrame:
    """Return `X` as a DataFrame with tidy, distinct names; an array's are x0, x1, …"""
    if isinstance(X, pd.Series | Mapping):
        X = pd.DataFrame(X)
    elif not isinstance(X, pd.DataFrame):
        try:
            X = pd.DataFrame(np.asarray(X, order="F"), copy=False)
            X.columns = [f"x{j}" for j in X.columns]
        except ValueError:
            raise InputError("X must be a DataFrame or a two-dimensional array.") from None
    names = [tidy(name) for name in X.columns]
    check_names(names)
    frame = X.copy(deep=False)
    frame.columns = names
    return frame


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
            column = _labels(raw) if declared else unify_labels(column)
            reason = None if name in categorical else free_text(column)
            if reason and name in keep:
                raise InputError(f"Cannot use column {name!r}: {reason}. Mark it as categorical.")
        if not reason:
            refuse_infinite(column)
            reason = "it is constant" if _has_one_value(column) else None
        if reason:
            notes.append(f"Left out {name!r}: {reason}.")
        else:
            usable[name] = column
    return usable


def _labels(raw: pd.Series) -> pd.Series:
    """Return any column as labels, so that 'none' beside '1' and '2' stays a level."""
    return unify_labels(pd.Series(to_labels(raw.astype(object).where(raw.notna(), "")), raw.index))


def _has_one_value(column: pd.Series) -> bool:
    values = column.to_numpy()
    values = values[~pd.isna(values)]
    return is_constant(values) if column.dtype.kind == "f" else len(set(values)) < 2


@dataclass(frozen=True)
class Term:
    """A numeric column or, with a `level`, the dummy for that level of a column."""

    column: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}[{self.level}]"


@dataclass(frozen=True)
class Encoding:
    """The columns of a design matrix, and how to make them from a table."""

    source: list[str]
    """Every column of the table, in order, by which a plain array of new rows is read."""
    terms: list[Term]
    levels: dict[str, list[str]]
    """The levels of each categorical column, the reference first."""

    @classmethod
    def learn(
        cls,
        frame: pd.DataFrame,
        columns: dict[str, pd.Series],
        reference: Mapping[str, Any],
        notes: list[str],
    ) -> "Encoding":
        """Choose the terms for the screened, complete `columns` of `frame`."""
        terms, levels = [], {}
        for name, column in columns.items():
            if _has_one_value(column):
                notes.append(f"Left out {name!r}: it is constant in the complete rows.")
            elif column.dtype.kind == "f":
                terms.append(Term(name))
            else:
                levels[name] = _order_levels(frame[name], column, reference.get(name))
                terms += [Term(name, level) for level in levels[name][1:]]
        if not terms:
            raise InputError(" ".join(["No usable covariate is left.", *notes[:3]]))
        check_names([term.name for term in terms])
        return cls(list(frame.columns), terms, levels)

    def matrix(self, columns: Mapping[str, pd.Series]) -> Array:
        """Return the design matrix of clean, complete columns."""
        values = {name: column.to_numpy() for name, column in columns.items()}
        parts = [
            values[term.column] if term.level is None else values[term.column] == term.level
            for term in self.terms
        ]
        return np.ascontiguousarray(np.array(parts, dtype=float).T)

    def transform(self, X: Any) -> Array:
        """Return the design matrix of new rows, whose columns are matched by name."""
        if len(self.source) > 1 and not isinstance(X, pd.DataFrame):  # it may be a single row
            if isinstance(X, pd.Series | Mapping):
                single = all(np.ndim(value) == 0 for _, value in X.items())
                X = pd.DataFrame([dict(X)]) if single else X
            else:
                X = np.atleast_2d(X)
        frame = as_frame(X)
        if not isinstance(X, pd.DataFrame | pd.Series | Mapping):
            if frame.shape[1] != len(self.source):
                raise InputError(f"New rows need {len(self.source)} columns, not {frame.shape[1]}.")
            frame.columns = self.source
        needed = list(dict.fromkeys(term.column for term in self.terms))
        try:
            found = find_columns(needed, frame.columns)
        except InputError as error:
            raise InputError(f"The new rows lack a column. {error}") from None
        pairs = zip(needed, found, strict=True)
        return self.matrix({name: self._new_column(frame[own].rename(name)) for name, own in pairs})

    def _new_column(self, raw: pd.Series) -> pd.Series:
        levels = self.levels.get(raw.name)
        column = _labels(raw) if levels else clean(raw)
        if column.isna().any():
            raise InputError(f"Column {raw.name!r} is missing in {rows(column, column.isna())}.")
        if not levels:
            refuse_strays(column, "Correct these cells.", always=True)
            refuse_infinite(column)
            return column
        known = column.map(label_key).map({label_key(level): level for level in levels})
        if (unseen := known.isna()).any():
            raise InputError(
                f"Column {raw.name!r} has the level {listing(column[unseen].unique())} in "
                f"{rows(column, unseen)}, which the fit never saw. It knows {listing(levels, 12)}."
            )
        return known


def _order_levels(raw: pd.Series, labels: pd.Series, reference: Any) -> list[str]:
    """Put first the level asked for, or a Categorical's first, a plain no, or the commonest."""
    counts = labels.value_counts()
    spelling = dict(sorted((label_key(level), level) for level in counts.index))
    if reference is None and isinstance(raw.dtype, pd.CategoricalDtype):
        reference = next(level for level in raw.cat.categories if label_key(level) in spelling)
    if reference is None:
        reference = plain_coding(spelling)[1] or max(spelling.values(), key=counts.get)
    if label_key(reference) not in spelling:
        raise InputError(
            f"Column {raw.name!r} has no level {reference!r}, only {listing(spelling.values())}."
        )
    return [spelling.pop(label_key(reference)), *spelling.values()]
