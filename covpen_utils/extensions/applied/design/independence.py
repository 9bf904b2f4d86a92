"""Warnings about rows that are not one independent observation each."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, flag
from covpen_utils.extensions.applied.design import column_heuristics
from covpen_utils.extensions.applied.io.cells import clean
from covpen_utils.extensions.applied.io.grid import Remarks

_DEPENDENT = (
    "The rows are not independent, so the standard errors and p-values are likely too small."
)
_INFLATED = " With many covariates, follow-up that is cut into spans inflates the coefficients too."
NO_MATCHED_SETS = "Matched sets need conditional logistic regression, which covpen lacks."
_START_NAME = re.compile(r"start|begin|entry|^t(ime)?_?[01]$", re.IGNORECASE)


def check(
    responses: Mapping[str, pd.Series],
    columns: Mapping[str, pd.Series],
    unused: list[pd.Series],
    counted: bool,
    remarks: Remarks,
) -> None:
    """Look for clusters, spans and copies. `responses` are as the user gave them."""
    ids = responses.get("cluster")
    if ids is None:
        ids = _repeated_ids(unused, _DEPENDENT + _INFLATED * ("entry" in responses), remarks)
    if ids is None and not counted:
        remarks.warnings += _copied_rows([*responses.values(), *columns.values()])
    if ids is not None and "event" in responses and "entry" not in responses:
        named = (c for c in [*columns.values(), *unused] if _START_NAME.search(str(c.name)))
        for start in [responses["start"]] if "start" in responses else named:
            remarks.warnings += _restarted_clock(ids, start, responses["y"])


def _repeated_ids(unused: list[pd.Series], harm: str, remarks: Remarks) -> pd.Series | None:
    """Warn of an `unused` column of ids that repeat, and return it."""
    for raw in unused:
        if not column_heuristics.named_like_a_cluster(raw.name):
            continue
        column = clean(raw).dropna()
        repeats, distinct = int(column.duplicated().sum()), column.nunique()
        numeric = column.dtype.kind == "f"
        if not repeats or (numeric and not column_heuristics.is_whole(column.to_numpy())):
            continue
        if distinct <= 10 and not (numeric and column_heuristics.is_id(column)):
            continue
        text = f"The id {raw.name!r} repeats: {len(column)} rows have {distinct} different values."
        if repeats > len(column) / 20:
            remarks.warnings.append(f"{text} {harm} {offer_cluster(raw.name)}")
            return raw
        remarks.notes.append(text)
    return None


def repeated_events(ids: pd.Series, time: pd.Series, event: Array) -> Iterator[str]:
    """Warn if a cluster's events share their times far more often than those of different ones."""
    events = pd.DataFrame({"id": ids.to_numpy(), "time": time.to_numpy()})[event]
    shuffled = events.assign(id=np.random.default_rng(0).permutation(events["id"].to_numpy()))
    copies = int(events.duplicated().sum())
    if copies > max(4, len(events) / 5, 3 * shuffled.duplicated().sum()):
        yield (
            f"{copies} of the {len(events)} events have the same {ids.name!r} and the same time as "
            "another. If these are one event, copied to each of a person's rows, it is counted "
            "several times. Let each row end where the next begins, with the event in the last."
        )


def offer_cluster(name: object) -> str:
    return f"To allow for that, pass --cluster {name} (in Python, cluster={name!r})."


def _restarted_clock(ids: pd.Series, start: pd.Series, end: pd.Series) -> Iterator[str]:
    """Warn if most of an id's later rows start where another of its rows ends."""
    ends = {(k, b) for k, a, b in zip(ids, start, end, strict=True) if pd.notna(a) and a != b}
    count = sum(pair in ends for pair in zip(ids, start, strict=True))
    if count > max(ids.duplicated().sum() / 2, 4):
        yield (
            f"In {count} rows, {start.name!r} is the {end.name!r} of another row with the same "
            f"{ids.name!r}. These look like one person's spans of follow-up, but each was timed "
            f"from zero. To keep one clock, name {start.name!r} with {flag('entry')} instead, and "
            f"{ids.name!r} with {flag('cluster')}, in a Cox model. If you mean to model the gaps "
            "between events, nothing is wrong."
        )


def matched_sets(strata: pd.Series, time: pd.Series, event: Array) -> Iterator[str]:
    """Warn if each stratum has one event time, as when a Cox model stands in for matched sets."""
    event_times = time[event].groupby(strata[event].to_numpy()).nunique()
    if len(event_times) > 1 and (event_times == 1).all():
        yield (
            f"Each stratum of {strata.name!r} has its events at one time, like a matched set. "
            f"{NO_MATCHED_SETS} A Cox model is no substitute here: its coefficients are biased "
            "and its intervals too narrow. Use R's clogit or statsmodels' ConditionalLogit."
        )


def _copied_rows(columns: list[pd.Series]) -> Iterator[str]:
    """Warn of repeated rows, if they are many and the columns are too varied for coincidence."""
    n = len(columns[0])
    groups, pairs_by_chance = np.zeros(n, int), n * n / 2
    for column in columns:
        codes = pd.factorize(column.to_numpy(), use_na_sentinel=False)[0]
        groups = pd.factorize(groups * n + codes)[0]
        if n - groups.max() - 1 < max(5, n / 5):
            return
        pairs_by_chance *= np.sum((np.bincount(codes) / n) ** 2)
    copies = int(n - groups.max() - 1)
    varied = max(column.nunique() for column in columns) > max(20, (n - copies) / 4)
    if varied and pairs_by_chance < copies / 100:
        yield (
            f"{copies} of {n} rows are exact copies of others, far more than chance would give. "
            f"{_DEPENDENT} Remove the copies."
        )
