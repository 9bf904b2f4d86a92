"""Dates and durations, which Stata, SPSS and SAS store as numbers with a display format.

pyreadstat converts only the commonest formats, and wraps durations at 24 hours.
"""

import re

import numpy as np
import pandas as pd

from covpen_utils.extensions.applied.io.grid import Remarks

_DAY = 86_400  # seconds
# For each package: the formats, the seconds in their unit, and their origin; None for a duration.
_FORMATS: dict[str, list[tuple[str, float, str | None]]] = {
    "Stata": [(r"%-?t[cC].*", 0.001, "1960"), (r"%-?t?d.*", _DAY, "1960")],
    "SPSS": [
        (r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", 1, "1582-10-14"),
        (r"[DM]?TIME", 1, None),
    ],
    "SAS": [
        (r"DATETIME|DATEAMPM|MDYAMPM|TOD|DT(DATE|MONYY|WKDATX|YEAR|YYQC)", 1, "1960"),
        (r"(B|E|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|EURDFDT", 1, "1960"),
        (r"TIME|TIMEAMPM|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)", 1, None),
        (r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(B|E|IS)8601DA", _DAY, "1960"),
        (r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON|NENGO", _DAY, "1960"),
        (r"(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])|MINGUO|NLDATE[A-Z]*|EURDF[A-Z]+", _DAY, "1960"),
    ],
}
_CLOCK_ONLY = re.compile(r"%-?t[cC][Hh][HhMmSsAaPp:._]*|TOD")
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


def convert_times(column: pd.Series, package: str, shown: str, remarks: Remarks) -> pd.Series:
    """Return numbers as dates or durations, if their display format `shown` says so."""
    if shown.startswith(("%tb", "%-tb")):
        remarks.warnings.append(
            f"Column {column.name!r} counts the days of a business calendar ({shown}), and was "
            "read as numbers. Drop it, or convert it in Stata with dofb()."
        )
    if period := re.match(r"%-?t([wmqh])", shown):
        column, shown = _first_days(column, _PERIODS_IN_A_YEAR[period[1]]), "%td"
    name = shown if package == "Stata" else shown.upper().rstrip("0123456789.")
    found = next((row for row in _FORMATS[package] if re.fullmatch(row[0], name)), None)
    if found is None:
        return column
    seconds, origin = column.astype(float) * found[1], found[2]
    # A clock can show a date's time of day too, but that is counted from 1960.
    if _CLOCK_ONLY.fullmatch(name) and seconds.abs().max() < 3650 * _DAY:
        origin = None
    if origin:
        seconds += np.datetime64(origin, "s").astype(float)
    if (outside := seconds.abs() >= pd.Timedelta.max.total_seconds() - 1).any():
        remarks.notes.append(
            f"Read {outside.sum()} in {column.name!r} as missing: a date must lie between the "
            "years 1678 and 2261, and a duration below 292 years."
        )
    spans = pd.to_timedelta((1000 * seconds.mask(outside)).round(), unit="ms")
    return spans + pd.Timestamp(0) if origin else spans


def _first_days(periods: pd.Series, in_a_year: int) -> pd.Series:
    """Return the first day of each week, month, quarter or half year. Both count from 1960."""
    years, part = divmod(periods.fillna(0).to_numpy(int), in_a_year)
    months, days = (0, 7 * part) if in_a_year == 52 else (part * 12 // in_a_year, 0)
    first = (np.datetime64("1960-01") + 12 * years + months).astype("M8[D]") + days
    return periods.where(periods.isna(), (first - np.datetime64("1960-01-01")).astype(float))
