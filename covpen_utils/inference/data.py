"""From the chosen rows and terms to the arrays of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, listing
from covpen_utils.fitting.design import Covariance, Design, cholesky, gram
from covpen_utils.models import Model, Outcome, check_companions, encode
from covpen_utils.models.base import read_columns
from covpen_utils.tables.grid import Remarks
from covpen_utils.tables.outcomes import Expected, Response, read_response
from covpen_utils.tables.roles import Roles
from covpen_utils.tables.rows import blaming
from covpen_utils.tables.selection import select
from covpen_utils.tables.strata import Strata
from covpen_utils.tables.terms import Terms

MIN_EVENTS = 5
MAX_COVARIATES = 10_000
_SPARE_ROWS = 3  # the baseline takes up to two


@dataclass(frozen=True)
class Data:
    """The rows that are used: `design` is centred on `means`, and `index` labels its rows."""

    design: Design
    means: Array
    index: pd.Index
    outcome: Outcome
    terms: Terms
    """One for each column of the design."""
    notes: list[str]
    warnings: list[str]
    strata: Strata | None
    stratum: Array
    """The number of each row's stratum; all zero if there are none."""
    offsets: Array
    """Each stratum's means less `means`. The design is centred on these too."""
    centred: Array
    """The covariates less `means` alone."""


def prepare(model: Model, roles: Roles, options: Mapping[str, Any], remarks: Remarks) -> Data:
    """Return the arrays on which `model` is fitted, or say why it cannot be."""
    positive, event_value = options["positive"], options["event_value"]
    if positive is not None and (event_value is not None or not model.labelled_outcome):
        raise InputError("positive names a class of a two-class outcome; event_value an event.")
    label = event_value if positive is None else positive
    check_companions(
        model, entry=roles.responses.get("entry"), strata=roles.responses.get("strata")
    )
    own_reader = type(model).read_outcome is not Model.read_outcome
    kind = "any" if own_reader else model.outcome_kind
    timed = model.outcome_kind == "time"
    expected = Expected(kind, model.labelled_outcome, label, timed, model.takes_time_zero)
    chosen = select(roles, expected, options, remarks)

    response, terms, covariance = chosen.response, chosen.terms, options["covariance"]
    with blaming(chosen.loss):
        if kind == "any":
            outcome = model.read_outcome(response.y, response.event, label)
        else:
            outcome = _encode(model, response)
        _check_size(outcome, len(chosen.index), len(terms), covariance is not None)
    matrix = terms.matrix(chosen.columns)
    means = matrix.mean(axis=0)
    matrix -= means
    stratum, offsets = np.zeros(len(matrix), int), np.zeros((1, len(means)))
    if response.stratum is not None:
        stratum, size = response.stratum, np.abs(matrix).max(axis=0)
        offsets = pd.DataFrame(matrix).groupby(stratum).mean().to_numpy()
        matrix -= offsets[stratum]
        varies = np.abs(matrix).max(axis=0) > 1e-9 * size
        if not varies.all():
            names = listing(np.array(terms.names)[~varies].tolist())
            if not varies.any():
                raise InputError(f"No usable covariate is left: the strata determine {names}.")
            remarks.notes.append(f"Left out {names}: constant within each stratum.")
            kept = np.flatnonzero(varies).tolist()
            matrix, means, offsets, terms = (
                matrix[:, kept],
                means[kept],
                offsets[:, kept],
                terms.only(kept),
            )
    if covariance is not None:
        design = Design(matrix, Covariance(terms.line_up(covariance), len(terms)))
    else:
        design, kept = _drop_collinear(matrix, terms.names, remarks.notes)
        means, offsets, terms = means[kept], offsets[:, kept], terms.only(kept)
    centred = terms.matrix(chosen.columns) - means if response.strata else design.X
    grouping = response.strata, stratum, offsets, centred
    return Data(
        design, means, chosen.index, outcome, terms, remarks.notes, remarks.warnings, *grouping
    )


def _encode(model: Model, response: Response) -> Outcome:
    t = encode(model, response.y, response.event, entry=response.entry, strata=response.stratum)
    return Outcome(t, f"{type(model).__name__} model of {response.account}.", response.events)


@read_columns.register
def _read_columns(y: pd.Series, event: Any, label: Any, model: Model) -> Outcome:
    if label is not None and model.outcome_kind == "any":
        raise InputError(f"{type(model).__name__} has no classes: leave out {label!r}.")
    columns = {"y": y} if event is None else {"y": y, "event": event}
    expected = Expected(model.outcome_kind, True, label)
    return _encode(model, read_response(columns, expected, Remarks()))


def _check_size(outcome: Outcome, n: int, p: int, known_covariance: bool) -> None:
    if outcome.events < MIN_EVENTS:
        raise InputError(
            f"Too few events: at least {MIN_EVENTS} are needed (of each class, if there are two). "
            f"{outcome.description} Add rows, or use an exact method."
        )
    if p > MAX_COVARIATES:
        raise InputError(f"{p:,} covariates are past the limit of {MAX_COVARIATES:,}. Keep fewer.")
    if p > n - _SPARE_ROWS and not known_covariance:
        raise InputError(
            f"There are {p} covariates but only {n} complete rows; p must be at most n − "
            f"{_SPARE_ROWS}. Drop columns, add rows, or give a known covariance of the covariates."
        )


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
