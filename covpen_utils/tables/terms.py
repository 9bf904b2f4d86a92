"""The columns of the design matrix, and how to make them for the fitted rows and for new ones."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, check_array, listing, rows
from covpen_utils.tables.cells import refuse_strays
from covpen_utils.tables.columns import (
    as_labels,
    find_columns,
    has_one_value,
    refuse_infinite,
    typed,
)
from covpen_utils.tables.frames import as_frame, to_pandas
from covpen_utils.tables.grid import Remarks
from covpen_utils.tables.reader import check_names
from covpen_utils.text import label_key, plain_coding

_BLOCK = 32


@dataclass(frozen=True)
class Term:
    """A numeric column or, with a `level`, the dummy for that level of a column."""

    column: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}[{self.level}]"


@dataclass(frozen=True)
class Terms:
    """A `Term` for each column of a design matrix, in order."""

    source: list[str]
    """Every column of the table, in order, by which a plain array of new rows is read."""
    _terms: list[Term]
    levels: dict[str, list[str]]
    """The levels of each categorical column, the reference first."""

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self]

    def only(self, positions: list[int]) -> "Terms":
        return replace(self, _terms=[self._terms[j] for j in positions])

    @classmethod
    def learn(
        cls,
        frame: pd.DataFrame,
        columns: dict[str, pd.Series],
        reference: Mapping[str, Any],
        notes: list[str],
    ) -> "Terms":
        """Choose the terms for the screened, complete `columns` of `frame`."""
        terms, levels = [], {}
        for name, column in columns.items():
            if has_one_value(column):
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
        matrix = np.empty((len(next(iter(values.values()))), len(self)))
        for first in range(0, len(self), _BLOCK):  # a block at a time, to hold no second copy
            parts = [
                values[term.column] if term.level is None else values[term.column] == term.level
                for term in self._terms[first : first + _BLOCK]
            ]
            matrix[:, first : first + _BLOCK] = np.transpose(parts)
        return matrix

    def line_up(self, covariance: Any) -> Array:
        """Return the terms' covariance, matched by name, or by position in X or among the terms."""
        given, covariance = covariance, to_pandas(covariance)
        if isinstance(covariance, pd.DataFrame) and covariance is not given:
            # Other frames have no index: their rows follow their columns.
            covariance = covariance.rename(index=dict(enumerate(covariance.columns)))
        if not isinstance(covariance, pd.DataFrame):
            covariance = check_array("covariance", covariance, 2)
            if self.levels or covariance.shape != (len(self.source),) * 2:
                return covariance
            covariance = pd.DataFrame(covariance, self.source, self.source)
        try:
            down, across = (find_columns(self.names, axis) for axis in covariance.axes)
        except InputError as error:
            raise InputError(f"The covariance lacks a covariate. {error}") from None
        return covariance.loc[down, across].to_numpy()

    def transform(self, X: Any) -> Array:
        """Return the design matrix of new rows, whose columns are matched by name."""
        X = X if isinstance(X, Mapping) else to_pandas(X)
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
        needed = list(dict.fromkeys(term.column for term in self))
        try:
            found = find_columns(needed, frame.columns)
        except InputError as error:
            raise InputError(f"The new rows lack a column. {error}") from None
        pairs = zip(needed, found, strict=True)
        return self.matrix({name: self._new_column(frame[own].rename(name)) for name, own in pairs})

    def _new_column(self, raw: pd.Series) -> pd.Series:
        levels = self.levels.get(raw.name)
        column = as_labels(raw) if levels else typed(raw, Remarks())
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
