"""Which columns hold the outcome, and which may be covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import InputError
from covpen_utils.extensions.applied.design.columns import find_columns
from covpen_utils.extensions.applied.io.frames import as_column, as_frame, time_and_event
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.options import Step, declared


@dataclass(frozen=True)
class Roles:
    """The user's columns, not yet cleaned, sorted by their role. They share one index."""

    covariates: pd.DataFrame
    responses: dict[str, pd.Series]
    """The outcome under "y", and columns such as the event under the name of their option."""
    keep: list[str]
    """The covariates that were asked for by name."""
    unused: list[pd.Series]
    """The columns that the user left out, and any named index. An id among them may repeat."""


def is_named(column: Any) -> bool:
    """Return whether an option names a column. A frame's column may be called 0."""
    if isinstance(column, pd.Series | pd.DataFrame | np.ndarray):
        raise InputError(
            "With a table, give the name of a column, not its values. Add them to the table, or "
            "call debias, which takes arrays."
        )
    return column is not False and (column == 0 or bool(column))


def table_roles(table: Any, options: Mapping[str, Any]) -> Roles:
    """Sort a table's columns by the roles that `options` give them."""
    named = {o.name: options[o.name] for o in declared(Step.ROLE) if is_named(options[o.name])}
    y = "outcome" if is_named(options["outcome"]) else "time"
    timed = is_named(options["time"]) or named.keys() & {"event", "start", "entry"}
    if not is_named(options[y]) or (y == "outcome" and timed):
        raise InputError("Name either an outcome column, or a time column with its event column.")
    frame = as_frame(table)
    named = {role: _one(name, frame) for role, name in {"y": options[y], **named}.items()}
    taken = list(named.values())
    twice = [role for role, name in named.items() if taken.count(name) > 1]
    if twice and set(twice) != {"strata", "cluster"}:
        both = " and the ".join(y if role == "y" else role for role in twice)
        raise InputError(f"The {both} must be different columns.")
    chosen, dropped, keep = (find_columns(options[k], frame) for k in ("columns", "drop", "keep"))
    covariates = [name for name in dict.fromkeys(chosen or frame) if name not in taken + dropped]
    responses = {role: frame[name] for role, name in named.items()}
    unused = [column for _, column in frame.drop(columns=covariates + taken).items()]
    return Roles(frame[covariates], responses, chosen + keep, unused + _index_columns(frame))


def _index_columns(frame: pd.DataFrame) -> list[pd.Series]:
    index = frame.index
    named = [level for level, name in enumerate(index.names) if name is not None]
    return [pd.Series(index.get_level_values(level), index) for level in named]


def _one(name: Any, frame: pd.DataFrame) -> str:
    found = find_columns(name if isinstance(name, list | tuple) else [name], frame)
    if len(found) > 1:
        raise InputError(f"{name!r} names {len(found)} columns where one is needed. Combine them.")
    return found[0]


def array_roles(X: Any, y: Any, options: Mapping[str, Any], remarks: Remarks) -> Roles:
    """Pair `y`, and the columns given as `options`, with the rows of `X`."""
    frame, responses = as_frame(X), {}
    given = {"y": y} | {role.name: options[role.name] for role in declared(Step.ROLE)}
    if given["event"] is None and (pair := time_and_event(y)):
        given["y"], given["event"] = (
            column.set_axis(frame.index) if len(column) == len(frame) else column for column in pair
        )
    for role, values in given.items():
        if values is not None or role == "y":
            column = as_column(values, role, len(frame))
            if all(isinstance(side, pd.DataFrame | pd.Series) for side in (X, values)):
                column = _pair_by_label(column, role, frame.index, remarks)
            responses[role] = column.set_axis(frame.index)
    return Roles(frame, responses, find_columns(options["keep"], frame), _index_columns(frame))


def _pair_by_label(column: pd.Series, role: str, index: pd.Index, remarks: Remarks) -> pd.Series:
    if column.index.equals(index):
        return column
    remedy = f"To pair them by position, pass {role}.to_numpy()."
    if not (index.is_unique and index.isin(column.index).all()):
        raise InputError(f"X and {role} have different indexes. {remedy}")
    # An index 0, 1, 2, … on one side suggests that it was reset after a shuffle or a sort.
    if any(side.equals(pd.RangeIndex(len(index))) for side in (index, column.index)):
        remarks.warnings.append(
            f"The indexes of X and {role} are in different orders, and their rows were paired by "
            f"label. That is wrong if one index was reset. {remedy}"
        )
    return column.loc[index]
