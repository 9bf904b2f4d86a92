"""The columns of the design matrix, and how to make them from the columns of a table."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, check_array, listing, rows
from covpen_utils.extensions.applied.design.columns import (
    find_columns,
    has_one_value,
)
from covpen_utils.extensions.applied.design.formulas import Formula
from covpen_utils.extensions.applied.io.frames import to_pandas
from covpen_utils.extensions.applied.io.reader import check_names
from covpen_utils.extensions.applied.labels import find_label, label_key, plain_coding

MAX_COVARIATES = 10_000
_BLOCK = 32


class Part(NamedTuple):
    """A numeric variable or, with a `level`, the dummy for that level of a variable.

    A variable is a column of the table, or one that a factor of the formula computes.
    """

    variable: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.variable if self.level is None else f"{self.variable}[{self.level}]"


@dataclass(frozen=True)
class Term:
    """A column of the design matrix: the product of its `parts`, one from each of `factors`."""

    factors: tuple[str, ...]
    parts: tuple[Part, ...]

    @property
    def column(self) -> str:
        """The column of the table, or the term of the formula, to which it belongs."""
        return ":".join(self.factors)

    @property
    def level(self) -> str | None:
        """The level, if it is a plain dummy."""
        return self.parts[0].level if len(self.parts) == 1 else None

    @property
    def in_basis(self) -> bool:
        """Whether a part is one of several columns that a factor computes, as a spline does."""
        return tuple(part.variable for part in self.parts) != self.factors

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.parts)


@dataclass(frozen=True)
class Terms:
    """A `Term` for each column of a design matrix, in order."""

    source: list[str]
    """The names of the table's columns. New rows given as an array must have this order."""
    _terms: list[Term]
    parts: dict[Part, int]
    """The column of each part in the `basis`, even if its term was later left out."""
    levels: dict[str, list[str]]
    """The levels of each categorical variable, the reference first."""
    labels: dict[str, list[str] | None]
    """The table's columns that are used, each with its labels, or None if it is numeric."""
    formula: Formula | None

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self]

    @property
    def positions(self) -> list[list[int]]:
        """For each term, where its parts are in the `basis`."""
        return [[self.parts[part] for part in term.parts] for term in self]

    def only(self, positions: list[int]) -> "Terms":
        return replace(self, _terms=[self._terms[j] for j in positions])

    @classmethod
    def learn(
        cls,
        frame: pd.DataFrame,
        source: list[str],
        columns: dict[str, pd.Series],
        reference: Mapping[str, Any],
        formula: Formula | None,
        notes: list[str],
    ) -> "Terms":
        """Choose the terms for the cleaned `columns` of `frame`, which hold the fitted rows."""
        constant = [name for name, column in columns.items() if has_one_value(column)]
        notes += [f"Left out {name!r}: it is constant in the complete rows." for name in constant]
        columns = {name: column for name, column in columns.items() if name not in constant}
        formula = formula.within(columns) if formula else None
        codings: dict[str, tuple[list[Part], list[Part]]] = {}  # with and without a reference
        levels: dict[str, list[str]] = {}
        for name in formula.factors if formula else columns:
            factor = formula.factors[name] if formula else None
            variables = factor.evaluate(columns) if factor else {name: columns[name]}
            first, parts, spans = next(iter(variables.values())), [*map(Part, variables)], False
            if first.dtype.kind != "f":
                origin = (factor.relabels if factor else name) or ""
                levels[name] = _order_levels(frame.get(origin, first), first, reference.get(origin))
                parts, spans = [Part(name, level) for level in levels[name]], True
            elif len(parts) > 1:  # a spline's basis may add up to one, as dummies do
                spans = np.allclose(pd.DataFrame(variables).dropna().sum(axis=1), 1)
            codings[name] = parts, parts[spans:]
        expanded = _expand(formula.terms if formula else [(name,) for name in columns], codings)
        if len(terms := list(islice(expanded, MAX_COVARIATES + 1))) > MAX_COVARIATES:
            raise InputError(
                f"The covariates are past the limit of {MAX_COVARIATES:,}. Keep fewer."
            )
        if not terms:
            raise InputError(" ".join(["No usable covariate is left.", *notes[:3]]))
        check_names([term.name for term in terms])
        used = dict.fromkeys(part for term in terms for part in term.parts)
        labels = {
            name: None
            if column.dtype.kind == "f"
            else levels.get(name, [*column.dropna().unique()])
            for name, column in columns.items()
        }
        order = {part: k for k, part in enumerate(used)}
        return cls(source, terms, order, levels, labels, formula)

    def basis(self, columns: Mapping[str, pd.Series]) -> Array:
        """Return the matrix of the parts, of shape (n, parts), with NaN for missing values."""
        variables = dict(columns)
        for factor in self.formula.factors.values() if self.formula else ():
            found = factor.evaluate(columns)
            if factor.name in self.levels:
                found = {factor.name: respell(found[factor.name], self.levels[factor.name])}
            variables |= found
        values = {name: column.to_numpy() for name, column in variables.items()}
        gaps = {name: pd.isna(values[name]) for name in self.levels}
        parts = list(self.parts)
        matrix = np.empty((len(next(iter(values.values()))), len(parts)))
        for first in range(0, len(parts), _BLOCK):  # a block at a time, to save memory
            block = [
                values[name]
                if level is None
                else np.where(gaps[name], np.nan, values[name] == level)
                for name, level in parts[first : first + _BLOCK]
            ]
            matrix[:, first : first + _BLOCK] = np.transpose(block)
        return matrix

    def multiply(self, basis: Array) -> Array:
        """Multiply the parts into the design matrix. That is `basis` itself if nothing changes."""
        positions = self.positions
        if positions == [[k] for k in range(len(self.parts))]:
            return basis
        matrix = basis.take([own[0] for own in positions], axis=1)
        for j, own in enumerate(positions):
            for k in own[1:]:
                matrix[:, j] *= basis[:, k]
        return matrix

    def sources(self, term: Term) -> list[str]:
        """Return the columns of the table that a term is made of."""
        if not self.formula:
            return [term.column]
        return [own for name in term.factors for own in self.formula.factors[name].sources.values()]

    @property
    def groups(self) -> dict[str, list[int]]:
        """The positions of the terms that belong to each `Term.column`."""
        positions: dict[str, list[int]] = {}
        for j, term in enumerate(self):
            positions.setdefault(term.column, []).append(j)
        return positions

    def find(self, names: Any) -> dict[str, list[int]]:
        """Return the positions that each of `names` stands for.

        A name may be one of the `groups`, a single term, or a column of the table. A column stands
        for all the terms that are made of it.
        """
        known: dict[str, list[int]] = {}
        for j, term in enumerate(self):
            for name in dict.fromkeys(self.sources(term)):
                known.setdefault(name, []).append(j)
        known |= {name: [j] for j, name in enumerate(self.names)} | self.groups
        if self.formula:
            spelt = {_spelling(name): name for name in known}
            names = [names] if np.isscalar(names) else names
            names = [name if name in known else spelt.get(_spelling(name), name) for name in names]
        return {name: known[name] for name in find_columns(names, known)}

    def related(self, positions: list[int]) -> tuple[str, ...]:
        """Name the other terms of a formula that share a column with those at `positions`."""
        own = [self._terms[j] for j in positions]
        columns, groups = {name for t in own for name in self.sources(t)}, {t.column for t in own}
        others = (t.column for t in self if columns & set(self.sources(t)))
        return tuple(name for name in dict.fromkeys(others) if name not in groups)

    @property
    def sharing(self) -> list[tuple[str, ...]]:
        """For each column of the table that is in several `groups`, these groups."""
        users: dict[str, dict[str, None]] = {}
        for term in self:
            for name in self.sources(term):
                users.setdefault(name, {})[term.column] = None
        return list(dict.fromkeys(tuple(groups) for groups in users.values() if len(groups) > 1))

    @property
    def inseparable(self) -> list[str]:
        """The names of the terms that cannot change alone.

        Such a term is one column of a basis, such as a spline's, or its group is `sharing` a column
        of the table, as an interaction and its main effects do.
        """
        sharing = {group for groups in self.sharing for group in groups}
        return [term.name for term in self if term.in_basis or term.column in sharing]

    @property
    def main_effects(self) -> list[str]:
        """The `groups` from which others are made, as age:sex and I(age**2) are from age."""
        factors = {term.column: set(term.factors) for term in self}
        products = [own for own in factors.values() if len(own) > 1]
        crossed = [group for group, own in factors.items() if any(own < p for p in products)]
        transformed = [name for t in self for name in self.sources(t) if name not in t.factors]
        return list(dict.fromkeys([*crossed, *(name for name in transformed if name in factors)]))

    def align_covariance(self, covariance: Any) -> Array:
        """Return a known covariance in the order of the terms: by name, or else by position."""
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


def _expand(
    products: list[tuple[str, ...]], codings: Mapping[str, tuple[list[Part], list[Part]]]
) -> Iterator[Term]:
    """Code interactions as R does: a factor drops its reference if the term without it exists."""
    present = {frozenset(), *map(frozenset, products)}
    for factors in products:
        coded = [codings[name][frozenset(factors) - {name} in present] for name in factors]
        yield from (Term(factors, parts) for parts in product(*coded))


def _spelling(name: Any) -> tuple[str, ...]:
    """Return a key that ignores the spaces and quotes in a term, and the order of its factors."""
    return tuple(sorted(re.sub(r"[\s`'\"]", "", str(name)).split(":")))


def respell(column: pd.Series, levels: list[str]) -> pd.Series:
    """Return labels as the fit spells them."""
    known = column.map({text: find_label(text, levels) for text in column.dropna().unique()})
    if (unseen := known.isna() & column.notna()).any():
        raise InputError(
            f"Column {column.name!r} has the level {listing(column[unseen].unique())} in "
            f"{rows(column, unseen)}, which the fit never saw. It knows {listing(levels, 12)}."
        )
    return known.astype(object)


def _order_levels(raw: pd.Series, labels: pd.Series, reference: Any) -> list[str]:
    """Put the reference first: as asked, or else a Categorical's first, "no", or the commonest."""
    counts = labels.value_counts()
    levels = sorted(counts.index, key=lambda level: (label_key(level), level))
    if reference is None and isinstance(raw.dtype, pd.CategoricalDtype):
        reference = next(x for x in raw.cat.categories if find_label(x, levels))
    if reference is None:
        reference = plain_coding(map(label_key, levels))[1] or max(levels, key=counts.get)
    if (first := find_label(reference, levels)) is None:
        raise InputError(f"Column {raw.name!r} has no level {reference!r}, only {listing(levels)}.")
    return [first, *(level for level in levels if level != first)]
