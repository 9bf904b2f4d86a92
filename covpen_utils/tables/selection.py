"""From columns with roles to the rows and terms of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from covpen_utils.errors import Array
from covpen_utils.tables import doubts
from covpen_utils.tables.columns import find_columns, screen
from covpen_utils.tables.grid import Remarks
from covpen_utils.tables.outcomes import (
    Expected,
    Response,
    read_response,
    type_responses,
    usable_times,
)
from covpen_utils.tables.roles import Roles
from covpen_utils.tables.rows import blaming, complete_rows, screen_gaps
from covpen_utils.tables.terms import Terms


@dataclass(frozen=True)
class Selection:
    """The rows that are used, labelled by `index`; `terms` makes a matrix of their `columns`."""

    index: pd.Index
    response: Response
    columns: dict[str, pd.Series]
    terms: Terms
    loss: str
    """What missing values cost, for `blaming`."""


def select(
    roles: Roles, expected: Expected, options: Mapping[str, Any], remarks: Remarks
) -> Selection:
    """Type the columns, choose the rows, read the outcome, and choose the terms."""
    frame, asked = roles.covariates, options["reference"] or {}
    reference = dict(zip(find_columns(asked, frame), asked.values(), strict=True))
    categorical = find_columns(options["categorical"], frame) + list(reference)
    responses = type_responses(roles.responses, expected, remarks)
    columns = screen(frame, categorical, roles.keep, remarks)
    columns = screen_gaps(responses, columns, roles.keep + categorical, remarks)

    used, loss = complete_rows([*responses.values(), *columns.values()], remarks)
    with blaming(loss):
        used[used] = usable_times(_take(responses, used), expected, remarks)
        responses, columns = _take(responses, used), _take(columns, used)
        response = read_response(responses, expected, remarks)
        terms = Terms.learn(frame, columns, reference, remarks.notes)
    left_out = [frame[name] for name in frame if name not in columns] + roles.spare
    unused = [column[used] for column in left_out]
    doubts.check(responses, columns, unused, roles.keep, expected.kind == "time", remarks)
    return Selection(frame.index[used], response, columns, terms, loss)


def _take(columns: dict[str, pd.Series], rows: Array) -> dict[str, pd.Series]:
    return columns if rows.all() else {name: column[rows] for name, column in columns.items()}
