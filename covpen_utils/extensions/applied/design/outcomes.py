"""From a user's outcome columns to numbers: classes, times and events."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, flag, listing, rows
from covpen_utils.extensions.applied.design.clusters import as_ids, merged_ids
from covpen_utils.extensions.applied.design.column_heuristics import marks_censoring
from covpen_utils.extensions.applied.design.columns import as_labels, refuse_infinite, typed
from covpen_utils.extensions.applied.design.strata import Strata, in_strata_with_events
from covpen_utils.extensions.applied.design.times import filled_in_times, follow_up, restore_ties
from covpen_utils.extensions.applied.io.cells import refuse_strays
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.labels import (
    label_key,
    plain_coding,
    says_missing,
    unify_labels,
)

_MAX_STATUS_CODES = 12
_NEGLIGIBLE = 0.005  # up to this share of the events may be left out for being at time zero
_EVENTS_OUT_OF_TRIALS = (
    " If it holds events out of trials, or their share, write each row twice: once with the "
    "outcome 1 and the number of events, and once with the outcome 0 and the number of other "
    f"trials. Name the column of these numbers with {flag('counts')}."
)
_MISSING_CODE = re.compile(r"-\d+|9+")
_CENSORED = re.compile(
    r"0|no|none|no event|(cens|alive|living|lost|withdr|end of|suspen|run.?out|unfailed).*"
)


@dataclass(frozen=True)
class Expected:
    """The kind of outcome that the model needs."""

    kind: str
    """"classes", "time", or "any" for an outcome that the model reads itself."""
    text: bool
    """Whether it may hold text."""
    label: Any
    """The class or the event that the user named, or None."""
    timed: bool = False
    """Whether it is a time, even if the model reads it itself."""
    time_zero: bool = True
    """Whether a time may be zero."""


@dataclass(frozen=True)
class Response:
    """An outcome, ready for `Model.encode`: classes are ±1, and events true or false."""

    y: Any
    event: Any
    account: str
    """What is modelled, with counts."""
    events: int
    """The number of events, or the size of the rarer class."""
    entry: pd.Series | None = None
    stratum: Array | None = None
    """The number of each row's stratum in `strata`."""
    strata: Strata | None = None
    competing: list[str] = field(default_factory=list)
    """The codes of the event column that count as censored, but may be competing events."""

    def spans(self) -> tuple[Array, Array, Array, Array]:
        """Return each row's entry, time, event and stratum, with defaults for those not given."""
        n = len(self.y)
        entry = np.full(n, -np.inf) if self.entry is None else self.entry.to_numpy()
        event = np.ones(n, bool) if self.event is None else self.event
        stratum = np.zeros(n, int) if self.stratum is None else self.stratum
        return entry, np.asarray(self.y), event, stratum

    def only(self, kept: Array) -> "Response":
        """Return the rows in the mask `kept`. The account still speaks of all rows."""
        columns = {name: getattr(self, name) for name in ("y", "event", "entry", "stratum")}
        taken = {name: values[kept] for name, values in columns.items() if values is not None}
        return replace(self, **taken)


def type_responses(
    responses: Mapping[str, pd.Series], expected: Expected, remarks: Remarks
) -> dict[str, pd.Series]:
    """Return the outcome's columns as floats or labels. A start is subtracted from the times."""
    raw, columns = dict(responses), {}
    if expected.timed:
        start = raw.pop("start", None)
        columns["y"] = follow_up(raw.pop("y"), start, remarks)
        if start is not None and "entry" in raw:
            columns["entry"] = follow_up(raw.pop("entry"), start, Remarks())
    elif "start" in raw:
        raise InputError("start is for survival models only.")
    if "strata" in raw:
        columns["strata"] = as_labels(raw["strata"]).rename(raw.pop("strata").name)
    if "cluster" in raw:
        columns["cluster"] = as_ids(raw.pop("cluster"))
    for role in ("strata", "cluster"):
        if role in columns:
            remarks.warnings += merged_ids(responses[role], columns[role])
    for role, column in raw.items():
        columns[role] = typed(
            column.astype(object) if column.dtype.kind == "b" else column, remarks
        )
    for column in columns.values():
        refuse_infinite(column)
    if expected.timed:
        columns |= restore_ties({k: columns[k] for k in ("y", "entry") if k in columns}, remarks)
    if (event := columns.get("event")) is not None and event.hasnans and event.nunique() == 1:
        remarks.warnings.append(
            f"Column {event.name!r} has one value, and is empty in the other rows, which were "
            "dropped. If they are censored, fill them with a second value."
        )
    return columns


def usable_times(responses: Mapping[str, pd.Series], expected: Expected, remarks: Remarks) -> Array:
    """Return the mask of the complete rows whose time the model can take."""
    time, event = responses["y"], responses.get("event")
    if expected.kind != "time" or time.dtype.kind != "f":
        return np.ones(len(time), bool)
    if (time < 0).any():
        text = (
            f"Column {time.name!r} has a negative time in {rows(time, time < 0)}. Correct it, or "
            "if it is a code for a missing value, name it with --na-values."
        )
        if not expected.time_zero:
            raise InputError(text)
        remarks.warnings.append(f"{text} If it is meant, all is well: only the order matters.")
    seen = np.ones(len(time), bool) if event is None else event_rows(responses, expected)
    if event is not None:
        remarks.warnings += filled_in_times(time, seen, responses.get("entry"))
    if "strata" in responses and event is not None:
        return in_strata_with_events(responses["strata"], seen, remarks)
    zero = (time == 0).to_numpy() & (not expected.time_zero)
    if zero.any():
        offer = "The Cox model takes events at time zero: --model cox (in Python, model='cox')."
        if (early := zero & seen).sum() > _NEGLIGIBLE * seen.sum():
            raise InputError(
                f"Column {time.name!r} has a zero or negative time in {rows(time, early)}, with "
                f"an event, which this model cannot take. {offer} Or correct the time."
            )
        if early.any():
            remarks.warnings.append(
                f"Left out {rows(time, early)} ({early.sum()} of {seen.sum()} events), since this "
                f"model cannot take an event at time zero. {offer}"
            )
        if (idle := zero & ~seen).any():
            remarks.notes.append(f"Left out {rows(time, idle)}: censored at time zero.")
    return ~zero


def event_rows(responses: Mapping[str, pd.Series], expected: Expected) -> Array:
    """Return the mask of the rows that end in an event."""
    return _events(responses["event"], expected.label, Remarks())[0]


def read_response(
    responses: Mapping[str, pd.Series], expected: Expected, remarks: Remarks
) -> Response:
    """Read the outcome from the complete rows of the columns that `type_responses` returns."""
    y, event = responses["y"], responses.get("event")
    if not expected.text:
        refuse_strays(y, "Correct these cells or leave them empty.", always=True)
    if expected.kind == "classes":
        return _classes(y, event, expected.label)
    if expected.kind == "time":
        return _with_companions(_times(y, event, expected.label, remarks), responses)
    return Response(y, event, f"{y.name!r}: {len(y)} rows", len(y))


def _classes(y: pd.Series, event: pd.Series | None, label: Any) -> Response:
    labels = unify_labels(y)
    if len(counts := labels.value_counts()) > 2:
        may_be_counts = y.dtype.kind == "f" and y.min() >= 0
        raise InputError(
            f"Column {y.name!r} must have two values, but has {len(counts)}: "
            f"{listing(counts.index)} (see {rows(y, ~labels.isin(counts.index[:2]))}). "
            f"Recode it to two.{_EVENTS_OUT_OF_TRIALS if may_be_counts else ''}"
        )
    chosen, names, others = _choose(labels, label, "positive")
    count, rest = int(chosen.sum()), int((~chosen).sum())
    if not count or not rest:
        raise InputError(
            f"Column {y.name!r} has one class only in the complete rows. "
            "The model needs rows of both classes."
        )
    account = (
        f"{y.name!r} = {listing(names)} ({count} rows) against {listing(others)} ({rest} rows)"
    )
    return Response(2.0 * chosen - 1, event, account, min(count, rest))


def _times(y: pd.Series, event: pd.Series | None, label: Any, remarks: Remarks) -> Response:
    if event is None:
        if label is not None:
            raise InputError(f"The event value {label!r} needs an event column.")
        return Response(y, None, f"{y.name!r}: {len(y)} events, none censored", len(y))
    seen, names, others = _events(event, label, remarks)
    known = [other for other in others if other not in _unknown(others)]
    competing = [
        other for other in known if known[1:] and not _CENSORED.fullmatch(label_key(other))
    ]
    count = int(seen.sum())
    until = f"{event.name!r} = {' or '.join(map(repr, names))}"
    account = f"{y.name!r} until {until}: {count} events, {len(y) - count} censored"
    return Response(y, seen, account, count, competing=competing)


def _with_companions(response: Response, responses: Mapping[str, pd.Series]) -> Response:
    if (entry := responses.get("entry")) is not None:
        refuse_strays(entry, "Correct these cells; for dates, name a start too.", always=True)
        response = replace(
            response, entry=entry, account=f"{response.account}, at risk after {entry.name!r}"
        )
    if (column := responses.get("strata")) is not None:
        strata = Strata(str(column.name), sorted(column.unique()))
        account = f"{response.account}, in {len(strata.labels)} strata of {column.name!r}"
        response = replace(response, stratum=strata.numbers(column), strata=strata, account=account)
    return response


def _events(event: pd.Series, label: Any, remarks: Remarks) -> tuple[Array, list[str], list[str]]:
    """Return the rows with an event, its labels, and the other labels, which are censored."""
    labels = unify_labels(event)
    if labels.nunique() > _MAX_STATUS_CODES:
        raise InputError(
            f"Column {event.name!r} has {labels.nunique()} different values, too many to tell "
            "events from censored times. Check that it is the right column, or recode it to two."
        )
    seen, names, others = _choose(labels, label, "event_value")
    if len(others) > 1:
        counts = ", ".join(f"{other!r} ({np.sum(labels == other)} rows)" for other in others)
        remarks.notes.append(f"These values of {event.name!r} count as censored: {counts}.")
    if unknown := _unknown(others):
        remarks.warnings.append(
            f"In {event.name!r}, {listing(unknown)} counts as censored, but may mean that the "
            "status is missing. If so, name it with --na-values (in Python, make it NaN)."
        )
    if label is None and marks_censoring(event.name):
        no = others[0] if others else plain_coding(map(label_key, names))[1]
        remarks.warnings.append(
            f"{event.name!r} = {names[0]!r} was taken for the event, but the name suggests that it "
            f"marks the censored rows. If so, the two are swapped: pass --event-value {no} (in "
            f"Python, event_value=). If not, --event-value {names[0]} confirms it."
        )
    return seen, names, others


def _unknown(censored: list[str]) -> list[str]:
    """Return those of the `censored` labels that may stand for a missing status."""
    several = len(censored) > 1  # a lone -1 or 9 is the code for censoring
    return [
        label
        for label in censored
        if says_missing(label) or (several and _MISSING_CODE.fullmatch(label_key(label)))
    ]


def _choose(labels: pd.Series, label: Any, option: str) -> tuple[Array, list[str], list[str]]:
    """Return the mask of the rows with `label`, which may be a list; those labels; and the rest.

    Without a `label` the coding must be standard, such as 1/0, or the error asks for `option`.
    """
    spelling = {label_key(text): text for text in sorted(labels.unique())}
    plain = plain_coding(spelling)[0]
    holds = f"Column {labels.name!r} holds {listing(spelling.values(), _MAX_STATUS_CODES)}."
    if label is None and plain is None:
        if len(spelling) == 1:
            raise InputError(
                f"Column {labels.name!r} has one class only, {listing(spelling.values())}. "
                "Check that it is the right column, and that the table has both kinds of row."
            )
        raise InputError(f"{holds} Which is the event? Name it with {flag(option)}.")
    wanted: Any = plain if label is None else label
    if isinstance(wanted, str) and label_key(wanted) not in spelling:
        wanted = wanted.split(",")
    names = {}
    for one in wanted if pd.api.types.is_list_like(wanted) else [wanted]:
        if (key := label_key(one)) not in spelling and key != plain:
            raise InputError(f"{holds} {one!r} is not among them. Name it with {flag(option)}.")
        names[key] = spelling.get(key, key)
    others = [text for key, text in spelling.items() if key not in names]
    return labels.isin(names.values()).to_numpy(), list(names.values()), others
