"""From columns with roles to the rows and terms of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from covpen_utils.tables.columns import find_columns, screen
from covpen_utils.tables.outcomes import Expected, Response, read_response, type_responses
from covpen_utils.tables.roles import Remarks, Roles
from covpen_utils.tables.rows import complete_rows
from covpen_utils.tables.terms import Terms


@dataclass(frozen=True)
class Selection:
    """The rows that are used, labelled by `index`; `terms` makes a matrix of their `columns`."""

    index: pd.Index
    response: Response
    columns: dict[str, pd.Series]
    terms: Terms


def select(
    roles: Roles, expected: Expected, options: Mapping[str, Any], remarks: Remarks
) -> Selection:
    """Type the columns, choose the rows, read the outcome, and choose the terms."""
    frame, asked = roles.covariates, options["reference"] or {}
    reference = dict(zip(find_columns(asked, frame), asked.values(), strict=True))
    categorical = find_columns(options["categorical"], frame) + list(reference)
    responses = type_responses(roles.responses)
    columns = screen(frame, categorical, roles.keep, remarks.notes)

    used = complete_rows([*responses.values(), *columns.values()], remarks)
    if not used.all():
        columns = {name: column[used] for name, column in columns.items()}
        responses = {role: column[used] for role, column in responses.items()}
    response = read_response(responses, expected)
    terms = Terms.learn(frame, columns, reference, remarks.notes)
    return Selection(frame.index[used], response, columns, terms)
