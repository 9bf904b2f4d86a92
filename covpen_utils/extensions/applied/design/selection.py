"""Choosing the rows and the terms of a fit, from the columns that the user gave."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, check_choice
from covpen_utils.extensions.applied.design import data_checks, independence
from covpen_utils.extensions.applied.design.columns import find_columns, usable_columns
from covpen_utils.extensions.applied.design.counts import (
    expand_counts,
    forgotten_counts,
    grouped_censoring,
)
from covpen_utils.extensions.applied.design.formulas import Formula
from covpen_utils.extensions.applied.design.missing_times import check_missing_times
from covpen_utils.extensions.applied.design.outcomes import (
    Expected,
    Response,
    event_rows,
    read_response,
    type_responses,
    usable_times,
)
from covpen_utils.extensions.applied.design.roles import Roles
from covpen_utils.extensions.applied.design.rows import (
    check_missingness,
    complete_rows,
    count_gaps,
    explain_refusals,
    skipped_questions,
)
from covpen_utils.extensions.applied.design.spans import (
    NO_FOLLOW_UP,
    FollowUp,
    join_spans,
    rows_in_periods,
)
from covpen_utils.extensions.applied.design.terms import Terms
from covpen_utils.extensions.applied.io.grid import Remarks


@dataclass(frozen=True)
class Selection:
    """The rows to fit, labelled by `index`; `terms` makes a matrix of their `columns`."""

    index: pd.Index
    used: pd.Index
    """The rows that were used, before any spans were joined."""
    response: Response
    follow_up: FollowUp
    columns: dict[str, pd.Series]
    terms: Terms
    loss: str
    """Why there may be fewer rows than the user expects: a text to add to any later refusal."""
    gaps: pd.Series | None
    """How many cells of each column are to be filled; None if incomplete rows are dropped."""
    cluster: pd.Series | None
    """The id of each row's cluster."""


def select(
    roles: Roles, expected: Expected, options: Mapping[str, Any], remarks: Remarks
) -> Selection:
    """Read the columns as numbers or labels, choose the rows, and choose the terms."""
    frame, asked = roles.covariates, options["reference"] or {}
    reference = dict(zip(find_columns(asked, frame), asked.values(), strict=True))
    categorical = find_columns(options["categorical"], frame) + list(reference)
    impute = check_choice("missing", options["missing"], ["drop", "impute"]) == "impute"
    formula, keep, source = None, roles.keep, list(frame)
    if options["formula"]:
        taken = [str(column.name) for column in [*roles.responses.values(), *roles.unused]]
        formula = Formula.parse(options["formula"], frame, [k for k in taken if k not in frame])
        formula.check_comparisons(frame)
        keep, categorical = keep + formula.named, categorical + formula.categorical
    if counted := "counts" in roles.responses:
        roles = expand_counts(roles, keep + categorical, remarks)
        frame = roles.covariates
    candidates = frame.loc[:, frame.columns.isin(formula.columns)] if formula else frame
    doubts: list[str] = []  # warnings that may also explain a later refusal
    if expected.kind == "time":
        rest = [*(frame[name] for name in frame), *roles.unused]
        doubts += check_missing_times(roles.responses, rest, expected)
    responses = type_responses(roles.responses, expected, remarks)
    columns = usable_columns(candidates, categorical, keep, remarks)
    columns = check_missingness(responses, columns, keep + categorical, impute, remarks)
    unused = [frame[name] for name in frame if name not in columns] + roles.unused
    skipped = skipped_questions(columns, unused, remarks)

    with explain_refusals(" ".join(doubts)):
        used, loss = complete_rows(
            [*responses.values()], [] if impute else [*columns.values()], skipped, remarks
        )
    others = [*unused, *(columns[name] for name in columns if name not in keep)]
    all_columns = [*responses.values(), *columns.values(), *unused]
    uncounted = [] if counted else list(forgotten_counts(all_columns, others))
    doubts += uncounted
    remarks.warnings += doubts
    loss = " ".join([loss, *doubts]).strip()
    with explain_refusals(loss):
        used[used] = usable_times(_take(responses, used), expected, remarks)
        responses, columns, fitted = _take(responses, used), _take(columns, used), used.copy()
        if expected.kind == "time" and {"entry", "cluster", "event"} <= responses.keys():
            ends, entry = join_spans(responses, columns, event_rows(responses, expected), remarks)
            fitted[used] = ends
            responses, columns = _take(responses | {"entry": entry}, ends), _take(columns, ends)
        response = read_response(responses, expected, remarks)
        follow_up = NO_FOLLOW_UP
        if expected.kind == "time":
            entries, times, _, stratum = response.spans()
            follow_up = FollowUp.of(entries, times, stratum)
        if expected.kind == "time" and {"entry", "event"} <= responses.keys():
            needed = rows_in_periods(responses, response.event, remarks)
            fitted[np.flatnonzero(fitted)] = needed
            responses, columns = _take(responses, needed), _take(columns, needed)
            response = response.only(needed)
        terms = Terms.learn(frame, source, columns, reference, formula, remarks.notes)

    unused = [column[fitted] for column in unused]
    data_checks.check(responses, response, columns, unused, keep, expected.kind == "time", remarks)
    if expected.kind == "time" and "event" in responses and not counted and not uncounted:
        remarks.warnings += grouped_censoring(response.event, (c[fitted] for c in others))
    if terms.formula:
        remarks.warnings += terms.formula.lost_squares(columns)
    independence.check(_take(roles.responses, fitted), columns, unused, counted, remarks)
    if "cluster" in responses and expected.kind == "time" and "event" in responses and not counted:
        remarks.warnings += independence.repeated_events(
            responses["cluster"], response.y, np.asarray(response.event, bool)
        )
    gaps = count_gaps({name: columns[name] for name in terms.labels}, remarks) if impute else None
    return Selection(
        index=frame.index[fitted],
        used=frame.index[used],
        response=response,
        follow_up=follow_up,
        columns=columns,
        terms=terms,
        loss=loss,
        gaps=gaps,
        cluster=responses.get("cluster"),
    )


def _take(columns: dict[str, pd.Series], rows: Array) -> dict[str, pd.Series]:
    return columns if rows.all() else {name: column[rows] for name, column in columns.items()}
