"""Clusters: groups of rows that are not independent, such as the visits of one patient."""

from collections.abc import Iterator

import pandas as pd

from covpen_utils.errors import Array, InputError, flag, listing
from covpen_utils.extensions.applied.design.columns import as_labels
from covpen_utils.extensions.applied.io.numerals import LONG_NUMBER
from covpen_utils.extensions.applied.labels import tidy


def as_ids(raw: pd.Series) -> pd.Series:
    """Return the clusters' ids, with NaN where one is missing. Integers keep all their digits."""
    return raw if raw.dtype.kind in "iuf" else as_labels(raw).rename(raw.name)


def merged_ids(raw: pd.Series, ids: pd.Series) -> Iterator[str]:
    """Warn if different clusters or strata in `raw` may have become one of the `ids`."""
    if raw.dtype.kind == "f":
        single_precision = (raw.astype("float32") == raw).sum() == raw.count()  # as Stata's float
        if (raw.abs() >= (2**24 if single_precision else LONG_NUMBER)).any():
            yield (
                f"The ids in {raw.name!r} are floating-point numbers too long to keep all their "
                "digits, so different ones may have become equal. Store them as text; for "
                "read_table, name the column with categorical=."
            )
    elif raw.dtype.kind == "O":
        spellings = raw.astype(object).map(tidy).set_axis(ids)[ids.notna().to_numpy()]
        spellings = spellings.drop_duplicates()
        if len(merged := spellings.index[spellings.index.duplicated()]):
            yield (
                f"In {raw.name!r}, {listing(spellings[merged[0]])} were taken for one label. "
                "If they are different groups, make their labels differ by more than spelling."
            )


def number_clusters(ids: pd.Series) -> Array:
    """Return the number of each row's cluster, from 0, in the sorted order of the `ids`."""
    numbers, distinct = pd.factorize(ids, sort=True)
    if len(distinct) < 2:
        raise InputError(
            f"Column {ids.name!r} has one value in the rows that are used, but errors for "
            f"clusters need at least 2 of them. Check the column, or leave out {flag('cluster')}."
        )
    return numbers
