"""Who is at risk when: sums over the risk sets, without an array of rows by times."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from covpen_utils.errors import Array


class Slots(NamedTuple):
    """Where each row lies among the jumps of the baseline hazard. Each field has the shape (n,).

    A slot is the stretch of time between two consecutive jumps, so a stratum with m jumps has
    m + 1 slots. They are numbered through all strata.

    Attributes
    ----------
    entry, exit : ndarray of int
        The slots in which the row enters and leaves. It is at risk at the jumps between them.
    tie_group : ndarray of int
        The group of jumps at the row's event time; one past the last group if it has no event.
    """

    entry: Array
    exit: Array
    tie_group: Array


class RiskSets:
    """The m jumps of a baseline hazard, in order of stratum and time, and who is at risk at each.

    The jumps at one time form a tie group. Efron's approximation gives a group one jump for each
    of its events, and removes the tied rows from the risk set in equal parts. With any other
    treatment of ties, a group is a single jump.

    Parameters
    ----------
    time, event, entry, strata : ndarray of shape (n,)
        The rows of `Cox.encode` of these names.
    ties : {"efron", "breslow", "grouped"}

    Attributes
    ----------
    times, strata, events : ndarray of shape (m,)
        Each jump's time, its stratum, and the number of events that it stands for.
    bounds : ndarray of shape (number of strata + 1,)
        Stratum s has the jumps from ``bounds[s]`` to before ``bounds[s + 1]``.
    group : ndarray of shape (m,)
        Each jump's tie group.
    starts, size : ndarray of shape (number of groups,)
        Each group's first jump, and its number of jumps.
    grouped : ndarray of bool, of shape (number of groups,)
        Whether the group's events are known only to lie in an interval, not at an instant.
    spared : ndarray of shape (m,)
        The fraction of each jump that does not count towards the exposure of its group's own
        rows: j/d for the j-th of Efron's d jumps (from 0), and 1 for a grouped time.
    slots : Slots
        Where each row lies among the jumps.
    """

    def __init__(self, time: Array, event: Array, entry: Array, strata: Array, ties: str) -> None:
        strata = strata.astype(int)
        count = int(strata.max()) + 1
        # An integer key combines the stratum and the rank of the time, so one sort orders both.
        self._event_times = np.unique(time[event > 0])
        start = self._key(entry, strata)
        stop = self._key(time, strata)
        keys, events = np.unique(stop[event > 0], return_counts=True)
        self.grouped = (events > 1) & (ties == "grouped")
        # If everyone at risk has the event in one interval, its hazard is infinite whatever the
        # predictors. It says nothing about β, and gets no jump.
        at_risk = np.sort(start).searchsorted(keys) - np.sort(stop).searchsorted(keys)
        all_fail = self.grouped & (events == at_risk)
        self._no_survivors_from = np.full(count, np.iinfo(int).max)
        key_strata = keys // self._stride
        last = all_fail & (keys >= _largest(stop, strata, count)[key_strata])
        self._no_survivors_from[key_strata[last]] = keys[last]
        keys = keys[~all_fail]
        events = events[~all_fail]
        self.grouped = self.grouped[~all_fail]

        self.size = events if ties == "efron" else np.ones_like(events)
        self.group = np.repeat(np.arange(len(keys)), self.size)
        self.starts = np.cumsum(self.size) - self.size
        within = np.arange(len(self.group)) - self.starts[self.group]
        self.spared = np.where(self.grouped[self.group], 1, within / self.size[self.group])
        self.events = (events / self.size)[self.group]
        self._keys = keys[self.group]
        self.times = self._event_times[self._keys % self._stride - 1]
        self.strata = self._keys // self._stride
        self.bounds = self.strata.searchsorted(np.arange(count + 1))

        counted = (event > 0) & np.isin(stop, keys)
        own = np.where(counted, keys.searchsorted(stop), len(keys))
        self.slots = Slots(self._slot(start, strata), self._slot(stop, strata), own)

    @property
    def _stride(self) -> int:
        return len(self._event_times) + 1

    def _key(self, time: Array, strata: Array | int) -> Array:
        return strata * self._stride + self._event_times.searchsorted(time, side="right")

    def _slot(self, key: Array, strata: Array | int) -> Array:
        return self._keys.searchsorted(key, side="right") + strata

    def running_total(self, jumps: Array) -> Array:
        """Return, for each slot, the sum of the earlier `jumps` of its stratum."""
        total = np.zeros((len(jumps) + len(self.bounds) - 1, *jumps.shape[1:]))
        for stratum, (a, b) in enumerate(pairwise(self.bounds)):
            np.cumsum(jumps[a:b], axis=0, out=total[a + stratum + 1 : b + stratum + 1])
        return total

    def total_at(self, jumps: Array, times: Array, strata: Array | int) -> Array:
        """Return the sum of the `jumps` up to and at `times`: the cumulative hazard."""
        key = self._key(times, strata)
        total = self.running_total(jumps)[self._slot(key, strata)]
        return np.where(key >= self._no_survivors_from[strata], np.inf, total)

    def by_group(self, jumps: Array) -> Array:
        """Sum the `jumps` of each tie group, and append a zero for the rows with no event."""
        return np.concatenate([np.add.reduceat(jumps, self.starts), np.zeros_like(jumps[:1])])

    def at_own_event(self, jumps: Array) -> Array:
        """Average the `jumps` at each row's event, with 0 for none: shape (m, k) to (n, k)."""
        return self.by_group(jumps / self.size[self.group, None])[self.slots.tie_group]

    def exposure(self, slots: Slots, jumps: Array) -> Array:
        """Sum, for each row, the `jumps` at which it is at risk: shape (m, …) to (n, …)."""
        total = self.running_total(jumps)
        exposed = total[slots.exit] - total[slots.entry]
        if self.spared.any():
            exposed -= self.by_group((self.spared * jumps.T).T)[slots.tie_group]
        return exposed

    def ending(self, slots: Slots, values: Array) -> Array:
        """Sum, for each jump, the `values` of the rows with an event then: (n, …) to (m, …)."""
        return _add_up(slots.tie_group, values, len(self.size) + 1)[self.group]

    def at_risk(self, slots: Slots, values: Array) -> Array:
        """Sum, for each jump, the `values` of the rows at risk: the transpose of `exposure`."""
        count = len(self.group) + len(self.bounds) - 1
        change = _add_up(slots.exit, values, count)
        if slots.entry.any():
            change -= _add_up(slots.entry, values, count)
        total = np.empty((len(self.group), *values.shape[1:]))
        for stratum, (a, b) in enumerate(pairwise(self.bounds)):
            np.cumsum(change[b + stratum : a + stratum : -1], axis=0, out=total[a:b][::-1])
        if self.spared.any():
            total -= (self.spared * self.ending(slots, values).T).T
        return total


def _largest(values: Array, labels: Array, count: int) -> Array:
    """Return the largest of the `values` with each label, from 0 to `count` − 1."""
    largest = np.zeros(count, int)
    np.maximum.at(largest, labels, values)
    return largest


def _add_up(bins: Array, values: Array, count: int) -> Array:
    """Sum the rows of `values` that fall in each of `count` bins."""
    if values.ndim == 1:
        return np.bincount(bins, values, count)
    n = len(bins)
    return csr_array((np.ones(n), bins, np.arange(n + 1)), shape=(n, count)).T @ values
