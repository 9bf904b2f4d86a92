"""`debias` on a table or a file whose columns are named by role."""

from pathlib import Path
from typing import Any

import pandas as pd

from covpen_utils.errors import InputError
from covpen_utils.inference.debiasing import DEFAULT_STRENGTH, ZERO_BIAS, debias
from covpen_utils.inference.result import Debiased
from covpen_utils.tables.columns import find_columns
from covpen_utils.tables.encoding import as_frame
from covpen_utils.tables.reader import read_table


def debias_table(
    table: pd.DataFrame,
    *,
    outcome: str | None = None,
    time: str | None = None,
    event: str | None = None,
    columns: Any = (),
    drop: Any = (),
    **options: Any,
) -> Debiased:
    """Fit a logit model of the column `outcome`, or a Weibull model of `time` and `event`.

    The covariates are `columns`, which are used even if they look like ids, or else all other
    columns; those in `drop` are left out. The `options` go to `debias`.
    """
    if bool(outcome) == bool(time) or (event and outcome):
        raise InputError("Name either an outcome column, or a time column with its event column.")
    frame = as_frame(table)
    roles = find_columns([name for name in (outcome, time, event) if name], frame.columns)
    chosen, dropped = (find_columns(names, frame.columns) for names in (columns, drop))
    if len(set(roles)) < len(roles):
        raise InputError("The time and the event must be different columns.")
    covariates = [name for name in dict.fromkeys(chosen or frame) if name not in roles + dropped]
    result = debias(
        "logit" if outcome else "weibull",
        frame[covariates],
        frame[roles[0]],
        event=frame[roles[1]] if event else None,
        keep=[name for name in chosen if name in covariates],
        **options,
    )
    result.notes[:0] = table.attrs.get("notes", [])
    return result


def debias_file(
    file: str | Path, *, covariance: str | Path = "", zero_bias: bool = False, **options: Any
) -> Debiased:
    """Run `read_table` and `debias_table` with the `options` of each; "" counts as not given.

    `covariance` is a file too, and `zero_bias` selects the paper's estimator. Messages name rows
    by their line in the file. This is what `covpen debias` and notebook 08 call.
    """
    options = {name: x for name, x in options.items() if not (isinstance(x, str) and not x)}
    reading = {name: options.pop(name, None) for name in ("encoding", "decimal", "sheet")}
    options.setdefault("strength", ZERO_BIAS if zero_bias else DEFAULT_STRENGTH)
    table = read_table(file, line_numbers=True, **reading)
    if covariance:
        matrix = read_table(covariance, encoding=reading["encoding"], decimal=reading["decimal"])
        rows, columns = matrix.shape
        if columns not in (rows, rows + 1):
            raise InputError("The covariance file must hold a square table under its header.")
        names = matrix.columns  # the first may hold the rows' names; if not, rows follow columns
        options["covariance"] = matrix.set_index(names[0] if columns > rows else names)
    return debias_table(table, **options)
