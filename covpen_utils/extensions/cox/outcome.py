"""The names of the rows of Cox's encoded outcomes `t`, which has a column for each observation.

`Cox.encode` gives the first five. `StepBaseline` adds three `SLOTS`, for the shape (8, n).
"""

from covpen_utils.models.hazards import EVENT, LOG_TIME

__all__ = ["ENTRY", "EVENT", "LOG_TIME", "SLOTS", "STRATUM", "TIME"]

TIME = 2
"""The time of the event or the censoring. Unlike its logarithm, it may be zero or negative."""
ENTRY = 3
"""The time after which the row is at risk; minus infinity if it always was."""
STRATUM = 4
"""The number of the row's stratum."""
SLOTS = slice(5, 8)
"""Where the row enters and leaves, among the jumps of the baseline: see `risk_sets.Slots`."""
