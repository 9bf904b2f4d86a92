"""`debias` on a table whose columns are named by role, as the command line and notebook do."""

from typing import Any

import pandas as pd

from covpen_utils.errors import InputError
from covpen_utils.inference.debiasing import debias
from covpen_utils.inference.result import Debiased
from covpen_utils.tables.columns import find_columns
from covpen_utils.tables.encoding import as_frame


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
    columns; those in `drop` are left out. The `options` go to `debias`, and an empty string
    counts as not given. A `covariance` may be a table whose rows follow the order of its columns.
    """
    if bool(outcome) == bool(time) or (event and outcome):
        raise InputError("Name either an outcome column, or a time column with its event column.")
    frame = as_frame(table)
    roles = find_columns([name for name in (outcome, time, event) if name], frame.columns)
    chosen, dropped = (find_columns(names, frame.columns) for names in (columns, drop))
    if len(set(roles)) < len(roles):
        raise InputError("The time and the event must be different columns.")
    covariates = [name for name in dict.fromkeys(chosen or frame) if name not in roles + dropped]
    options = {name: x for name, x in options.items() if not (isinstance(x, str) and not x)}
    if isinstance(covariance := options.get("covariance"), pd.DataFrame):
        numbers = covariance.select_dtypes("number")
        if len(numbers) != numbers.shape[1]:
            raise InputError("The covariance must be a square table of numbers under its header.")
        labels = covariance.iloc[:, 0] if numbers.shape != covariance.shape else numbers.columns
        named = set(covariance.index) == set(numbers.columns)
        options["covariance"] = numbers if named else numbers.set_axis(labels)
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
