"""A user's covariates and outcome, made ready to fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, check_array, listing
from covpen_utils.fitting.design import Covariance, Design, cholesky, gram
from covpen_utils.models import Model, Outcome
from covpen_utils.tables.cells import clean, refuse_strays
from covpen_utils.tables.columns import find_columns
from covpen_utils.tables.encoding import Encoding, as_frame, refuse_infinite, screen

MIN_EVENTS = 5
MAX_COVARIATES = 10_000
_SPARE_ROWS = 3  # the baseline takes up to two


@dataclass(frozen=True)
class Data:
    """The complete rows: `design` is centred on `means`, and `index` labels its rows."""

    design: Design
    means: Array
    index: pd.Index
    outcome: Outcome
    encoding: Encoding
    notes: list[str]


def prepare(
    model: Model,
    X: Any,
    y: Any,
    event: Any,
    *,
    label: Any,
    covariance: Any,
    categorical: Any,
    keep: Any,
    reference: Mapping[str, Any],
) -> Data:
    frame = as_frame(X)
    notes: list[str] = []
    names = list(frame.columns)
    reference = dict(zip(find_columns(reference, names), reference.values(), strict=True))
    categorical = find_columns(categorical, names) + list(reference)
    labelled = isinstance(X, pd.DataFrame | pd.Series)
    responses = [_response(y, "y", frame.index, labelled)]
    if event is not None:
        responses.append(_response(event, "event", frame.index, labelled))
    columns = screen(frame, categorical, find_columns(keep, names), notes)

    complete = _complete_rows([*responses, *columns.values()], notes)
    if not complete.all():
        columns = {name: column[complete] for name, column in columns.items()}
        responses = [column[complete] for column in responses]
    if not model.labelled_outcome:
        refuse_strays(responses[0], "Correct these cells or leave them empty.", always=True)
    outcome = model.read_outcome(responses[0], None if event is None else responses[1], label)
    if outcome.events < MIN_EVENTS:
        raise InputError(
            f"Too few events: at least {MIN_EVENTS} are needed (of each class, if there are two). "
            f"{outcome.description} Add rows, or use an exact method."
        )
    encoding = Encoding.learn(frame, columns, reference, notes)
    n, p = int(complete.sum()), len(encoding.terms)
    if p > MAX_COVARIATES:
        raise InputError(f"{p:,} covariates are past the limit of {MAX_COVARIATES:,}. Keep fewer.")
    if covariance is None and p > n - _SPARE_ROWS:
        raise InputError(
            f"There are {p} covariates but only {n} complete rows; p must be at most n − "
            f"{_SPARE_ROWS}. Drop columns, add rows, or give a known covariance of the covariates."
        )
    matrix = encoding.matrix(columns)
    means = matrix.mean(axis=0)
    matrix -= means
    if covariance is not None:
        design = Design(matrix, _match_covariance(covariance, encoding))
    else:
        design, kept = _drop_collinear(matrix, [term.name for term in encoding.terms], notes)
        means, encoding = means[kept], replace(encoding, terms=[encoding.terms[j] for j in kept])
    return Data(design, means, frame.index[complete], outcome, encoding, notes)


def _response(values: Any, default_name: str, index: pd.Index, labelled: bool) -> pd.Series:
    """Return an outcome column, cleaned and lined up with the rows of X."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) != 1 or len(values) != len(index):
        raise InputError(
            f"{default_name} must hold one value for each of the {len(index)} rows of X, "
            f"but has shape {np.shape(values)}."
        )
    column = pd.Series(values)
    if labelled and isinstance(values, pd.Series) and not values.index.equals(index):
        if not (index.is_unique and index.isin(values.index).all()):
            raise InputError(
                f"X and {default_name} have different indexes. To pair them by position, "
                f"pass {default_name}.to_numpy()."
            )
        column = values.loc[index]
    name = default_name if column.name is None else column.name
    column = column.set_axis(index).rename(name)
    column = column.astype(object) if column.dtype.kind == "b" else column
    refuse_infinite(column := clean(column))
    return column


def _complete_rows(columns: list[pd.Series], notes: list[str]) -> np.ndarray:
    missing = np.array([pd.isna(column.to_numpy()) for column in columns])
    complete = missing.sum(axis=0) == 0
    if not complete.all():
        counts = zip(columns, missing.sum(axis=1), strict=True)
        by_count: dict[int, list[str]] = {}
        for column, count in sorted(counts, key=lambda pair: -pair[1]):
            by_count.setdefault(count, []).append(column.name)
        parts = [
            f"{count} in {'each of ' * (len(names) > 1)}{listing(names, len(names))}"
            for count, names in by_count.items()
            if count
        ]
        if not complete.any():
            raise InputError(f"No row is complete. Missing values: {parts[0]}.")
        notes.append(
            f"Dropped {np.sum(~complete)} of {len(complete)} rows with missing values: "
            f"{'; '.join(parts)}."
        )
    return complete


def _drop_collinear(matrix: Array, names: list[str], notes: list[str]) -> tuple[Design, list[int]]:
    """Drop each column that earlier ones determine; return the design and the columns kept."""
    products, kept = gram(matrix), list(range(len(names)))
    while True:
        factor, broken = cholesky(products[np.ix_(kept, kept)], 1e-9)
        if broken is None:
            break
        j, earlier = kept.pop(broken), kept[:broken]
        block = np.tril(products[np.ix_(earlier, earlier)])
        weights = np.linalg.solve(block + np.tril(block, -1).T, products[j, earlier])
        involved = np.abs(weights) * np.sqrt(block.diagonal()) > 1e-4 * np.sqrt(products[j, j])
        partners = listing(names[k] for k in np.array(earlier, dtype=int)[involved])
        notes.append(f"Left out {names[j]!r}: it duplicates or is collinear with {partners}.")
    design = Design(matrix if len(kept) == len(names) else matrix[:, kept])
    design.gram_factor = factor
    return design, kept


def _match_covariance(covariance: Any, encoding: Encoding) -> Covariance:
    """Line a covariance up with the terms: by name, or by position in X or among the terms."""
    names = [term.name for term in encoding.terms]
    if not isinstance(covariance, pd.DataFrame):
        covariance = check_array("covariance", covariance, 2)
        if encoding.levels or covariance.shape != (len(encoding.source),) * 2:
            return Covariance(covariance, len(names))
        covariance = pd.DataFrame(covariance, encoding.source, encoding.source)
    try:
        down, across = (find_columns(names, axis) for axis in covariance.axes)
    except InputError as error:
        raise InputError(f"The covariance lacks a covariate. {error}") from None
    return Covariance(covariance.loc[down, across].to_numpy(), len(names))
