"""Which of a column's two labels is the event."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covpen_utils.errors import InputError, listing, rows
from covpen_utils.text import label_key, plain_coding, unify_labels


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
