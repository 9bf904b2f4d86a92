"""Which rows are used."""

import numpy as np
import pandas as pd

from covpen_utils.errors import InputError, listing
from covpen_utils.tables.roles import Remarks


def complete_rows(columns: list[pd.Series], remarks: Remarks) -> np.ndarray:
    """Return the mask of the rows that lack nothing."""
    missing = np.array([pd.isna(column.to_numpy()) for column in columns])
    complete = missing.sum(axis=0) == 0
    if not complete.all():
        counts = zip(columns, missing.sum(axis=1), strict=True)
        by_count: dict[int, list[str]] = {}
        for column, count in sorted(counts, key=lambda pair: -pair[1]):
            by_count.setdefault(count, []).append(column.name)
        parts = [
            f"{count} in {'each of ' * (len(names) > 1)}{listing(names, len(names))}"
            for count, names in by_count.items()
            if count
        ]
        if not complete.any():
            raise InputError(f"No row is complete. Missing values: {parts[0]}.")
        remarks.notes.append(
            f"Dropped {np.sum(~complete)} of {len(complete)} rows with missing values: "
            f"{'; '.join(parts)}."
        )
    return complete
