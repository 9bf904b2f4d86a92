"""Warnings about tables that can be fitted, but probably not as the user means."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from covpen_utils.errors import Array, flag, listing
from covpen_utils.extensions.applied.design import column_heuristics
from covpen_utils.extensions.applied.design.independence import matched_sets, offer_cluster
from covpen_utils.extensions.applied.design.outcomes import Response
from covpen_utils.extensions.applied.design.spans import small_risk_sets
from covpen_utils.extensions.applied.io.grid import Remarks

# The usual codes for a missing value: 99, 998, 777, 99.9 and the like, and their negatives.
_NINES = [10**digits - 1 for digits in range(2, 10)]
_HIGH_CODES = {
    *(nines - less for nines in _NINES for less in (0, 1, 2)),
    *(nines // 9 * digit for nines in _NINES for digit in (7, 8)),
    *(nines + part for nines in _NINES for part in (0.9, 0.99)),
    *(2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1)),  # integers' limits
    float(np.finfo(np.float32).max),
}
_CODES = np.array(sorted({*_HIGH_CODES, *(-code for code in _HIGH_CODES), -9.9, -9.99, -9, -8, -7}))
_SUSPECTS = np.append(_CODES, [-1, 9])  # these two are codes only at the end of a column's range


def check(
    responses: Mapping[str, pd.Series],
    response: Response,
    columns: Mapping[str, pd.Series],
    unused: list[pd.Series],
    asked: list[str],
    timed: bool,
    remarks: Remarks,
) -> None:
    """Warn of likely mistakes in the fitted rows. `asked` lists the columns chosen by name."""
    y, warn = responses["y"], remarks.warnings.extend
    warn(_missing_codes({**columns, y.name: y} if timed else columns))
    unasked = {name: columns[name] for name in columns if name not in asked}
    dates = [
        name
        for name, column in unasked.items()
        if column_heuristics.may_be_spreadsheet_dates(column)
    ]
    warn(_dates_as_numbers(unasked.pop(name)) for name in dates)
    warn(_ids_as_numbers(unasked, "cluster" in responses))
    if timed:
        warn(_other_outcomes(y, columns))
    if timed and "event" not in responses:
        warn(_forgotten_event(y, [*columns.values(), *unused]))
    if response.strata:
        warn(matched_sets(responses["strata"], y, response.spans()[2]))
    if response.entry is not None:
        warn(small_risk_sets(*response.spans()))


def _dates_as_numbers(column: pd.Series) -> str:
    first, last = pd.to_datetime([column.min(), column.max()], unit="D", origin="1899-12-30")
    return (
        f"{column.name!r} may hold a spreadsheet's dates ({first:%Y-%m-%d} to {last:%Y-%m-%d}), "
        f"but was fitted as a number. If it does, leave it out with {flag('drop')}, unless you "
        "want a trend for each day."
    )


def _ids_as_numbers(columns: Mapping[str, pd.Series], clustered: bool) -> Iterator[str]:
    """Warn of covariates that may be ids or codes. The clear cases were left out before."""
    for name, column in columns.items():
        if column.dtype.kind != "f" or not column_heuristics.is_whole(
            (values := column_heuristics.present(column))[:30]
        ):
            continue
        if len(values) >= 30 and (values[1:] > values[:-1]).all():
            yield (
                f"{name!r} rises from each row to the next, like an id, but was fitted as a "
                f"number. If it is one, leave it out with {flag('drop')}."
            )
        elif column_heuristics.is_group_code(column):
            offer = f" Rows that share it may not be independent. {offer_cluster(name)}"
            yield (
                f"{name!r} is named like a code, but was fitted as a number. To compare its "
                f"values as groups, name it with {flag('categorical')}.{'' if clustered else offer}"
            )


def _missing_codes(columns: Mapping[str, pd.Series]) -> Iterator[str]:
    """Find numbers such as -99 or 999 that stand apart from the rest of their column."""
    found: dict[float, list[str]] = {}
    for name, column in columns.items():
        if column.dtype.kind == "f" and column.count():
            for code in _codes_in(column_heuristics.present(column)):
                found.setdefault(code, []).append(name)
    for code, names in found.items():
        count = sum(int((columns[name] == code).sum()) for name in names)
        text = f"{code:.10g}" if abs(code) < 1e10 else repr(code)
        yield (
            f"The value {text} in {listing(names)} ({count} {'cells' if count > 1 else 'cell'}"
            ") stands apart, like a code for a missing value, but was fitted as a number. If it is "
            f"one, pass --na-values {text} (in Python, replace it with NaN)."
        )


def _codes_in(values: Array) -> list[float]:
    """Return the usual codes for a missing value that lie well outside the other `values`."""
    ends = np.array([values.min(), values.max()])
    if not (np.abs(ends[:, None] / _SUSPECTS - 1) < 1e-7).any():
        return []
    distinct, counts = np.unique(values, return_counts=True)
    coded = np.isin(distinct.astype(np.float32), _CODES.astype(np.float32))
    coded &= (distinct > 0) | (distinct < -9) | (distinct[~coded].min(initial=0) >= -1)
    coded[0] |= distinct[0] == -1
    coded[-1] |= distinct[-1] == 9
    if len(rest := distinct[~coded]) < 2:
        return []
    low, high, many = rest[0], rest[-1], len(rest) > 10
    usual = np.median(counts[~coded])
    codes = []
    for code, count in zip(distinct[coded], counts[coded], strict=True):
        gap = max(low - code, code - high)
        if code == 9:  # beside answers such as 1 to 5, but not in the tail of a count
            apart = (
                gap >= 4
                and count >= 3
                and column_heuristics.is_whole(rest)
                and high - low < len(rest)
            )
        elif code == -1:  # not the bottom of a scale such as -1, 0, 1
            apart = low >= 0 and many and (low > (high - low) / 10 or count >= max(3, 3 * usual))
        elif code < 0 <= low:
            apart = many or gap > high - low
        else:
            piled = many and abs(code) > 100 and count >= max(3, 3 * usual)
            apart = gap > (0 if piled else max(5, (high - low) * (0.75 if count > 1 else 2)))
        if apart:
            codes.append(float(code))
    return codes


def _forgotten_event(time: pd.Series, columns: list[pd.Series]) -> Iterator[str]:
    """Find signs of censoring, where no event column was named."""
    remedy = f"Every time was taken for an event; name the event column with {flag('event')}."
    if names := [column.name for column in columns if column_heuristics.is_status(column)]:
        yield f"{listing(names)} may tell events from censored times. {remedy}"
    elif (last := int((time == time.max()).sum())) >= max(5, 10 * len(time) / time.nunique()):
        yield f"{last} times end together at {time.max():g}, as if censored there. {remedy}"


def _other_outcomes(time: pd.Series, columns: Mapping[str, pd.Series]) -> Iterator[str]:
    """Find covariates that equal the time in many rows, as the time to another event does."""
    times = time.to_numpy()
    for name, column in columns.items():
        same = column.to_numpy() == times
        if same.mean() > 0.25 and len(np.unique(times[same])) > 20:
            yield (
                f"{name!r} equals the time {time.name!r} in {same.mean():.0%} of the rows, so it "
                "looks like another outcome, which would distort every coefficient. Leave it out, "
                f"and its event column too, with {flag('drop')}."
            )
