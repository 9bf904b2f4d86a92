"""Rows that are at risk over a span of time (entry, time]."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, rows
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.cox.spans import personal_spans

_SMALL_RISK_SET = 10  # below this, one event takes over a tenth off the survival curve
_GROWTH = 5  # a risk set that never grows this much is merely small


class FollowUp(NamedTuple):
    """When the rows were observed, including any spans that the fit does not need."""

    start: Array
    """Each stratum's first entry; 0 if there are no entries."""
    end: Array
    """Each stratum's last time; −∞ if covpen did not read the outcome as a time."""
    times: Array
    """The distinct times in order, for `snap_times`."""

    @classmethod
    def of(cls, entry: Array, time: Array, stratum: Array) -> "FollowUp":
        """Summarise the spans (entry, time]. An entry of −∞ stands for none."""
        start = pd.Series(np.nan_to_num(entry, neginf=0)).groupby(stratum).min()
        end = pd.Series(time).groupby(stratum).max()
        return cls(start.to_numpy(), end.to_numpy(), np.unique(time))


NO_FOLLOW_UP = FollowUp(start=np.zeros(1), end=np.full(1, -np.inf), times=np.empty(0))


def join_spans(
    responses: Mapping[str, pd.Series],
    covariates: Mapping[str, pd.Series],
    event: Array,
    remarks: Remarks,
) -> tuple[Array, pd.Series]:
    """Join a cluster's adjacent spans, where nothing changes and no event lies between them.

    Returns the mask of the rows that end a joined span, and the entries, moved back for these.

    Among rows alike in cluster, stratum and covariates, a censored end cancels an entry at the same
    time. The remaining entries and ends are paired in the order of time. That keeps every risk
    set, and depends neither on the cuts nor on the order of the rows, even if a cluster holds
    several people.
    """
    entry, time, n = responses["entry"].to_numpy(), responses["y"].to_numpy(), len(event)
    if not _are_spans(entry, time):
        return np.ones(n, bool), responses["entry"]
    alike = _stratum_numbers(responses)
    for column in [responses["cluster"], *covariates.values()]:
        alike = pd.factorize(alike * n + pd.factorize(column, use_na_sentinel=False)[0])[0]
    moments = pd.factorize(np.tile(alike, 2) * 2 * n + pd.factorize(np.r_[entry, time])[0])[0]
    begins, ends = moments[:n], np.where(event, 2 * n, moments[n:])

    def uncancelled(own: Array, opposite: Array) -> Array:
        rank = pd.Series(own).groupby(own).cumcount()
        return np.flatnonzero(rank >= np.bincount(opposite, minlength=2 * n + 1)[own])

    first, last = uncancelled(begins, ends), uncancelled(ends, begins)
    first = first[np.lexsort([entry[first], alike[first]])]
    last = last[np.lexsort([~event[last], time[last], alike[last]])]
    joined = responses["entry"].copy()
    joined.iloc[last] = entry[first]
    if len(last) < n:
        remarks.notes.append(f"Joined {n} spans into {len(last)}: nothing changes between them.")
    return np.isin(np.arange(n), last), joined


def periods(entry: Array, time: Array, event: Array, stratum: Array) -> Array:
    """Number the periods of follow-up: the groups of rows that share no risk set with any other.

    A stratum is one period, unless no row is at risk at both of two consecutive event times, as
    when everyone's follow-up is cut at about one year. The partial likelihood never compares rows
    of different periods. Rows that are in no risk set remain only where there are no such cuts:
    see `rows_in_periods`.
    """
    first, stop = events_at_risk(entry, time, event, stratum)
    return stratum if (first == stop).any() else _overlapping(first, stop, stratum)


def rows_in_periods(responses: Mapping[str, pd.Series], event: Array, remarks: Remarks) -> Array:
    """Return the mask of the rows to fit. If there are several periods, each row must be in one.

    A span that holds no event time of its stratum belongs to no period, and says nothing.
    """
    entry = responses["entry"].to_numpy()
    time = responses["y"].to_numpy()
    everyone = np.ones(len(event), bool)
    if not _are_spans(entry, time) or not event.any():
        return everyone
    stratum = _stratum_numbers(responses)
    first, stop = events_at_risk(entry, time, event, stratum)
    at_risk = first < stop
    by_events = _overlapping(first[at_risk], stop[at_risk], stratum[at_risk])
    by_clock = _overlapping(entry, time, stratum)
    if at_risk.all() or max(by_events.max(), by_clock.max()) == stratum.max():
        return everyone
    idle = rows(responses["y"], ~at_risk)
    remarks.notes.append(f"No event falls in the span of {idle}, which the fit does not need.")
    return at_risk


def events_at_risk(entry: Array, time: Array, event: Array, stratum: Array) -> tuple[Array, Array]:
    """Number the event times through all strata. A row is at risk from `first` to before `stop`."""
    clock = np.unique(time[event])
    stratum_start = stratum * (len(clock) + 1)
    enters = stratum_start + clock.searchsorted(entry, "right")
    leaves = stratum_start + clock.searchsorted(time, "right")
    events = np.unique(leaves[event])
    return events.searchsorted(enters, "right"), events.searchsorted(leaves, "right")


def _are_spans(entry: Array, time: Array) -> bool:
    """Tell whether these are numbers in the right order. Other rows are refused later."""
    return entry.dtype.kind == time.dtype.kind == "f" and bool((entry < time).all())


def _stratum_numbers(responses: Mapping[str, pd.Series]) -> Array:
    if "strata" in responses:
        return pd.factorize(responses["strata"])[0]
    return np.zeros(len(responses["y"]), int)


def _overlapping(entry: Array, time: Array, stratum: Array) -> Array:
    """Number the groups of intervals (entry, time] that overlap, within each stratum."""
    order = np.lexsort([entry, stratum])
    reached = pd.Series(time[order]).groupby(stratum[order]).cummax().to_numpy()
    begins = (entry[order][1:] >= reached[:-1]) | (np.diff(stratum[order]) > 0)
    period = np.zeros(len(order), int)
    period[order[1:]] = begins.cumsum()
    return period


def has_recurrent_events(
    entry: Array, time: Array, event: Array, stratum: Array, cluster: Array
) -> bool:
    """Tell whether some people are at risk again after an event, in the same stratum.

    The spans of a family's members can also follow each other, by chance. That does not count if
    more events lie in clusters whose spans overlap.
    """
    personal, followed = personal_spans(entry, time, event, cluster * (stratum.max() + 1) + stratum)
    return followed > int(event[~personal].sum())


def small_risk_sets(entry: Array, time: Array, event: Array, stratum: Array) -> Iterator[str]:
    """Warn of an event among a few early entrants, which lowers the whole survival curve."""
    steps = pd.DataFrame({"stratum": np.tile(stratum, 2), "time": np.r_[entry, time]})
    steps["change"], steps["events"] = np.repeat([1, -1], len(time)), np.r_[0 * event, event]
    steps = steps.groupby(["stratum", "time"]).sum()
    at_risk = steps["change"].cumsum() - steps["change"]
    later = at_risk.iloc[::-1].groupby("stratum").cummax().iloc[::-1]
    thin = (steps["events"] > 0) & (at_risk < _SMALL_RISK_SET) & (later >= _GROWTH * at_risk)
    if thin.any():
        worst = (steps["events"] / at_risk)[thin].idxmax()
        last = steps[thin].reset_index()["time"].max()
        yield (
            f"At time {worst[1]:g} there is an event with only {at_risk[worst]} at risk, though up "
            f"to {later[worst]} are later. It lowers the whole survival curve from there on, but "
            f"hardly moves the ratios. For a reliable curve, start follow-up at {last:g}: raise "
            "earlier entries to that time, and leave out the rows that end by then."
        )
