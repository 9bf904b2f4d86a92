"""From a user's outcome columns to numbers: classes, times and events."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covpen_utils.errors import InputError, listing, rows
from covpen_utils.tables.cells import clean, refuse_strays
from covpen_utils.tables.columns import refuse_infinite
from covpen_utils.text import label_key, plain_coding, unify_labels


@dataclass(frozen=True)
class Expected:
    """What the outcome should be."""

    kind: str
    """Either "classes", "time", or "any", which is passed on as it is."""
    text: bool
    """Whether it may hold text."""
    label: Any
    """The class or the event that the user named, or None."""


@dataclass(frozen=True)
class Response:
    """An outcome, as a model encodes it: classes are ±1, and events true or false."""

    y: Any
    event: Any
    account: str
    """What is modelled, with counts."""
    events: int
    """The number of events, or the size of the rarer class."""


def type_responses(responses: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """Return the outcome and the columns that go with it, as floats or as labels."""
    typed = {}
    for role, raw in responses.items():
        typed[role] = clean(raw.astype(object) if raw.dtype.kind == "b" else raw)
        refuse_infinite(typed[role])
    return typed


def read_response(responses: Mapping[str, pd.Series], expected: Expected) -> Response:
    """Read typed, complete columns."""
    y, event = responses["y"], responses.get("event")
    if not expected.text:
        refuse_strays(y, "Correct these cells or leave them empty.", always=True)
    if expected.kind == "classes":
        return _classes(y, event, expected.label)
    if expected.kind == "time":
        return _times(y, event, expected.label)
    return Response(y, event, f"{y.name!r}: {len(y)} rows", len(y))


def _classes(y: pd.Series, event: pd.Series | None, label: Any) -> Response:
    chosen, name, other = split_classes(y, label, "positive")
    count, rest = int(chosen.sum()), int((~chosen).sum())
    if not count or not rest:
        raise InputError(
            f"Column {y.name!r} has one class only in the complete rows. "
            "The model needs rows of both classes."
        )
    account = f"{y.name!r} = {name!r} ({count} rows) against {other!r} ({rest} rows)"
    return Response(2.0 * chosen - 1, event, account, min(count, rest))


def _times(y: pd.Series, event: pd.Series | None, label: Any) -> Response:
    if event is None:
        if label is not None:
            raise InputError(f"The event value {label!r} needs an event column.")
        return Response(y, None, f"{y.name!r}: {len(y)} events, none censored", len(y))
    seen, name, _ = split_classes(event, label, "event_value")
    count = int(seen.sum())
    counts = f"{count} events, {len(y) - count} censored"
    return Response(y, seen, f"{y.name!r} until {event.name!r} = {name!r}: {counts}", count)


def split_classes(column: pd.Series, label: Any, option: str) -> tuple[NDArray[np.bool_], str, str]:
    """Return the rows that carry `label`, its spelling in the column, and the other label's.

    Without a `label` the coding must be a plain one; `option` is the argument to ask for if not.
    """
    labels = unify_labels(column)
    counts = labels.value_counts()
    spelling = {label_key(text): text for text in sorted(counts.index)}
    if len(spelling) > 2:
        rare = ~labels.isin(counts.index[:2])
        raise InputError(
            f"Column {column.name!r} must have two values, but has {len(spelling)}: "
            f"{listing(counts.index)} (see {rows(column, rare)}). Recode it to two."
        )
    plain = plain_coding(spelling)[0]
    key = plain if label is None else label_key(label)
    if key is None or (key not in spelling and key != plain):
        if key is None and len(spelling) == 1:
            raise InputError(
                f"Column {column.name!r} has one class only, {listing(spelling.values())}. "
                "Check that it is the right column, and that the table has both kinds of row."
            )
        problem = "Which is the event?" if key is None else f"{label!r} is not among them."
        raise InputError(
            f"Column {column.name!r} holds {listing(spelling.values())}. {problem} "
            f"Name it with --{option.replace('_', '-')} (in Python, {option}=)."
        )
    name = spelling.pop(key, key)
    return (labels == name).to_numpy(), name, next(iter(spelling.values()), "")
