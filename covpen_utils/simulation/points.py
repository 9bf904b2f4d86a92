"""Reading the points of a sweep: their ζ, S and penalties."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd

from covpen_utils.errors import CovpenWarning, InputError, check_number, listing
from covpen_utils.theory.solver import PENALTIES, penalty_arguments

LABELS = ["penalty", "strength", "S", "zeta", "eta", "tau"]
"""The settings of a point, which label its fits."""
_SAME_STRENGTH = 1e-6  # relative; a table may be stored in single precision


def read_points(points: Any, arguments: Mapping[str, Any]) -> pd.DataFrame:
    """Return `points` with ``S``, ``eta``, ``tau`` and ``failure`` in every row.

    Where theory found no zero-bias penalty there is nothing to fit: ``eta`` and ``tau`` are NaN,
    and ``failure`` keeps its reason. `arguments` are those that hold for the whole sweep.
    """
    table = pd.DataFrame(points)
    if "zeta" not in table or table.empty or not table.index.is_unique:
        raise InputError("points needs a column named zeta, a row or more, and a unique index.")
    are_dicts = isinstance(points, list | tuple) and all(isinstance(row, Mapping) for row in points)
    rows = points if are_dicts else table.to_dict("records")

    settings = []
    doubts: dict[str, list[Any]] = {}  # the points to which each warning applies
    for label, row in zip(table.index, rows, strict=True):
        try:
            setting = _read_point(row)
        except InputError as error:
            raise InputError(f"Point {label!r}: {error}" if len(rows) > 1 else str(error)) from None
        settings.append(setting)
        if not setting["failure"] and (doubt := _doubt(row, setting, table)):
            doubts.setdefault(doubt, []).append(label)

    for doubt, labels in doubts.items():
        where = f"Point{'s' if len(labels) > 1 else ''} {listing(labels)}"
        warnings.warn(f"{where}: {doubt}" if len(rows) > 1 else doubt, CovpenWarning, stacklevel=3)
    if ignored := _ignored_columns(table, arguments):
        message = f"sweep ignores {listing(ignored)} in points. It reads {listing(LABELS)}."
        warnings.warn(message, CovpenWarning, stacklevel=3)
    return table.assign(**pd.DataFrame(settings, table.index))


def _filled(row: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if pd.isna(value) is not True}


def _read_point(row: Mapping[str, Any]) -> dict[str, Any]:
    filled = _filled(row)
    S = row.get("S", 1.0)
    if filled.get("failure") and not filled.keys() & {"strength", "eta", "tau"}:
        return {"S": S, "eta": math.nan, "tau": math.nan, "failure": filled["failure"]}
    check_number("zeta", row.get("zeta"), positive=True)
    check_number("S", S, positive=True)
    return dict(_penalties(filled), S=S, failure="")


def _penalties(filled: Mapping[str, Any]) -> dict[str, float]:
    """Return ``eta`` and ``tau``: as given, or else from ``penalty`` and ``strength``."""
    asks_for_a_penalty = str(filled.get("penalty")) in PENALTIES or _strength(filled)
    if filled.keys() & {"eta", "tau"} or not asks_for_a_penalty:
        return {name: check_number(name, filled.get(name, 0.0)) for name in ["eta", "tau"]}
    if not filled.keys() >= {"penalty", "strength"}:
        raise InputError(
            "penalty and strength go together. For the strength that removes the bias, take the "
            "points from rs_table."
        )
    return penalty_arguments(filled["penalty"], check_number("strength", filled["strength"]))


def _strength(filled: Mapping[str, Any]) -> float | None:
    """Return the ``strength``, unless there is none, or it is a label such as "weak"."""
    strength = filled.get("strength")
    return float(strength) if isinstance(strength, Real) else None


def _doubt(row: Mapping[str, Any], setting: Mapping[str, Any], table: pd.DataFrame) -> str:
    """Say why the `setting` that was read from `row` may not be what was meant, if it may not."""
    filled = _filled(row)
    eta = setting["eta"]
    tau = setting["tau"]
    if not _label_fits(filled, eta, tau):
        return "The penalty or strength disagrees with eta and tau. The fits use eta and tau."
    for name in ["eta", "tau"]:
        # A table has a cell for each column, so a blank beside another penalty is only a gap.
        if name in row and name not in filled and not ((eta or tau) and table[name].notna().any()):
            return f"{name} is blank, and is taken for 0."
    return ""


def _label_fits(filled: Mapping[str, Any], eta: float, tau: float) -> bool:
    must_be_zero = {"oracle": tau, "empirical": eta, "none": eta + tau}
    if must_be_zero.get(str(filled.get("penalty"))):
        return False
    strength = _strength(filled)
    if strength is None:
        return True
    possible = [eta + tau, *filter(None, [eta, tau])]
    return any(math.isclose(strength, value, rel_tol=_SAME_STRENGTH) for value in possible)


def _ignored_columns(table: pd.DataFrame, arguments: Mapping[str, Any]) -> list[str]:
    """Return the columns that look like settings, but change nothing."""
    from_theory = "failure" in table  # the other columns of `rs_table` are results
    ignored = []
    for name in table.columns.difference(LABELS, sort=False):
        if name in arguments:
            if (table[name] != arguments[name]).any():
                ignored.append(name)
        elif name == "truth" or not from_theory:
            ignored.append(name)
    return ignored
