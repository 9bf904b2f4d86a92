"""Groups of rows that have a baseline each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, InputError, listing, rows
from covpen_utils.extensions.applied.design.columns import as_labels
from covpen_utils.extensions.applied.io.frames import as_column, to_pandas
from covpen_utils.extensions.applied.io.grid import Remarks
from covpen_utils.extensions.applied.labels import find_label, tidy


@dataclass(frozen=True)
class Strata:
    """The strata of the column `name`. Stratum k has the label ``labels[k]``."""

    name: str
    labels: list[str]

    def numbers(self, column: pd.Series) -> Array:
        """Return the number of each row's stratum."""
        column = as_labels(column, self.labels)
        if column.isna().any():
            raise InputError(f"The stratum is missing in {rows(column, column.isna())}.")
        known = {label: number for number, label in enumerate(self.labels)}
        found = column.map({x: known.get(find_label(x, known) or "", -1) for x in column.unique()})
        if (unseen := found < 0).any():
            raise InputError(
                f"The fit has no baseline for the stratum {listing(column[unseen].unique())}, in "
                f"{rows(column, unseen)}. It saw events in {listing(self.labels, 12)}."
            )
        return found.to_numpy(int)

    def of_new_rows(self, X: Any, given: Any, count: int) -> Array:
        """Return the stratum numbers of new rows: from `given`, or from their column in `X`."""
        if given is None:
            table = to_pandas(X) if not isinstance(X, dict) else X
            own = [key for key in getattr(table, "keys", list)() if tidy(key) == self.name]
            if not own:
                raise InputError(
                    f"Each stratum has its own baseline. Give the new rows a column {self.name!r}, "
                    "or pass strata=."
                )
            given = table[own[0]]
        labelled = isinstance(given, pd.Series) and isinstance(X, pd.DataFrame)
        if labelled and not given.index.equals(X.index):
            raise InputError(
                f"X and strata have different indexes. Give X a column {self.name!r}, or pair "
                "them by position with strata.to_numpy()."
            )
        values = [given] * count if np.ndim(given) == 0 else given
        return self.numbers(as_column(values, "strata", count))


def in_strata_with_events(strata: pd.Series, event: Array, remarks: Remarks) -> Array:
    """Return the mask of the rows in strata with an event. The others carry no information."""
    useful = strata.isin(strata[event]).to_numpy()
    if not useful.all() and useful.any():
        remarks.warnings.append(
            f"There are no events in the stratum {listing(strata[~useful].unique())} of "
            f"{strata.name!r}, so its rows ({np.sum(~useful)}) were left out. Nothing can be "
            "predicted for it. To keep them, merge it with another."
        )
    return useful | ~useful.any()
