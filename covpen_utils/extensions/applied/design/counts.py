"""Frequency tables, in which a row stands for several identical, independent observations."""

import re
from collections.abc import Iterable, Iterator
from math import prod

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, flag, rows
from covpen_utils.extensions.applied.design import column_heuristics
from covpen_utils.extensions.applied.design.columns import typed
from covpen_utils.extensions.applied.design.roles import Roles
from covpen_utils.extensions.applied.io.cells import refuse_strays
from covpen_utils.extensions.applied.io.grid import MAX_CELLS, Remarks

MAX_TOTAL = 1_000_000
NO_WEIGHTS = "Sampling weights need other standard errors, which covpen does not have."
_SINGLE_EVENTS = 0.9  # a few events of a life table may share a time, and so a row
_COUNT_NAME = re.compile(r"freq(uency)?|counts?|n", re.IGNORECASE)


def expand_counts(roles: Roles, asked: list[str], remarks: Remarks) -> Roles:
    """Repeat each row as often as its count says. `asked` names the covariates to keep."""
    responses, frame = dict(roles.responses), roles.covariates
    counts = typed(responses.pop("counts"), remarks)
    refuse_strays(counts, "Correct these cells or leave them empty.", always=True)
    if (wrong := counts.notna() & ((counts < 0) | (counts % 1 != 0))).any():
        raise InputError(
            f"Column {counts.name!r} is negative or no whole number in {rows(counts, wrong)}. "
            f"A count says how many identical observations a row stands for. {NO_WEIGHTS}"
        )
    limit = min(MAX_TOTAL, MAX_CELLS // max(frame.shape[1], 1))
    if not 0 < (total := counts.sum()) <= limit:
        raise InputError(
            f"The counts in {counts.name!r} add up to {total:,.0f}, but the total must be from 1 "
            f"to {limit:,}. With more, an ordinary fit with frequency weights has little bias."
        )
    if (unknown := counts.isna()).any():
        remarks.notes.append(f"Dropped {rows(counts, unknown)}: {counts.name!r} is missing.")
    remarks.notes.append(f"By the counts in {counts.name!r}, the table has {total:.0f} rows.")
    # Once repeated, the table's row numbers would pass for a covariate, or for clusters.
    ids = [name for name in frame if name not in asked and _labels_rows(frame[name])]
    remarks.notes += [f"Left out {name!r}: it looks like a row number or an id." for name in ids]
    repeated = np.repeat(np.arange(len(frame)), counts.fillna(0).astype(int))
    return Roles(
        frame.drop(columns=ids).iloc[repeated],
        {role: column.iloc[repeated] for role, column in responses.items()},
        roles.keep,
        [column.iloc[repeated] for column in roles.unused if not _labels_rows(column)],
    )


def _labels_rows(column: pd.Series) -> bool:
    return column_heuristics.named_like_a_counter(column.name) and column.is_unique


def forgotten_counts(columns: list[pd.Series], candidates: list[pd.Series]) -> Iterator[str]:
    """Warn of whole numbers among `candidates`, if the other `columns` list each cell once."""
    classes, n = dict[object, Array](), len(columns[0])
    for seen, column in enumerate(columns):
        if seen - len(classes) > 4:  # more than a count, a share and row numbers: measurements
            return
        codes = pd.factorize(column.map(str) if column.dtype == object else column)[0] + 1
        if codes.max(initial=0) <= n / 2:
            classes[column.name] = codes
    sizes = {name: max(int(codes.max(initial=0)), 1) for name, codes in classes.items()}
    cells = prod(sizes.values())
    for column in (c for c in candidates if c.dtype.kind in "iuf" and not _labels_rows(c)):
        # The rows fill most cells of the cross-table; under a telling name, a twentieth will do.
        most = 20 * n if _COUNT_NAME.fullmatch(str(column.name)) else 4 * n / 3
        if cells // sizes.get(column.name, 1) > most or (column.diff().iloc[1:] == 1).all():
            continue
        rest = pd.DataFrame({name: codes for name, codes in classes.items() if name != column.name})
        whole = column.min() >= 0 and column.max() > 2 and (column.dropna() % 1 == 0).all()
        if whole and rest.shape[1] > 1 and not rest.duplicated().any():
            yield (
                f"{column.name!r} looks like the counts of a frequency table, but each row was "
                f"taken for one observation. If it is, name it with {flag('counts')}."
            )
            return


def grouped_censoring(event: Array, candidates: Iterable[pd.Series]) -> Iterator[str]:
    """Warn of the counts of a life table: each event has a row, and censored units share one."""
    if event.all() or not event.any():
        return
    for column in (c for c in candidates if c.dtype.kind in "iuf"):
        counts = column.to_numpy(float, na_value=np.nan)
        if np.mean(counts[event] == 1) < _SINGLE_EVENTS:
            continue
        known = counts[~np.isnan(counts)]
        whole = known.min() >= 1 and known.max() > 2 and column_heuristics.is_whole(known)
        sizes = np.nan_to_num(counts, nan=1)
        if whole and sizes[~event].mean() >= 2 * sizes[event].mean():
            yield (
                f"{column.name!r} is 1 at nearly every event and larger in censored rows, like the "
                "counts of a life table, but each row was taken for one observation. If it holds "
                f"counts, name it with {flag('counts')}."
            )
