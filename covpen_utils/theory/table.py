"""The RS solutions over a grid of settings, as a tidy table."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import ConvergenceError, NoSolutionError
from covpen_utils.models import Model, get_model
from covpen_utils.theory.solver import PENALTIES, penalty_arguments, solve_penalised, zero_bias


def rs_table(
    model: str | Model,
    *,
    zeta: Any,
    S: Any,
    penalty: Any = tuple(PENALTIES),
    strength: Any = None,
    truth: str | Model | None = None,
) -> pd.DataFrame:
    """Solve the RS equations at every combination of the arguments, each a value or a list.

    Parameters
    ----------
    model, zeta, S, penalty, strength, truth
        As in `solve_penalised`. Without a `strength`, each row has that of `zero_bias`.

    Returns
    -------
    DataFrame
        One row per setting: ``penalty, strength, S, zeta``, the fields of `RSSolution` and the
        nuisance parameters. A setting with no solution keeps its row, with NaN for the numbers
        and the reason in ``failure``.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> table = cp.rs_table("logit", zeta=[0.1, 0.5], S=1, penalty="oracle", strength=0.5)
    >>> table[["zeta", "K", "v"]].round(3)
       zeta      K      v
    0   0.1  0.911  0.392
    1   0.5  0.576  0.620
    """
    model = get_model(model)
    fields = ["strength", "eta", "tau", "K", "v", "w", "u2"]
    axes = [np.atleast_1d(np.array(axis, dtype=object)) for axis in (penalty, strength, S, zeta)]
    rows = []
    for kind, level, signal, ratio in product(*axes):
        row = {"penalty": kind, "strength": level, "S": signal, "zeta": ratio, "failure": ""}
        setting = {"zeta": ratio, "S": signal, "penalty": kind, "truth": truth}
        if level is not None:
            row.update(penalty_arguments(kind, level))
        try:
            if level is None:
                solution = zero_bias(model, **setting)
            else:
                solution = solve_penalised(model, strength=level, **setting)
            row.update({name: getattr(solution, name) for name in fields})
            row.update(solution.nuisance)
        except (NoSolutionError, ConvergenceError) as error:
            row["failure"] = str(error)
        rows.append(row)
    numbers = ["strength", "S", "zeta", *fields[1:], *model.nuisance(model.theta)]
    table = pd.DataFrame(rows, columns=["penalty", *numbers, "failure"])
    return table.astype(dict.fromkeys(numbers, float))
