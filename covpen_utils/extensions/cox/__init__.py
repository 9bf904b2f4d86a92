"""Cox's proportional hazards model. It goes beyond the paper, and loads on first use.

Start with ``model.py``. Its `Cox` has an unknown baseline hazard, which takes one of two forms:

- on a data set, a jump at each event time (`step_baseline`), with sums over `risk_sets`;
- in the RS equations, a smooth curve with a few parameters (`smooth_baseline`).

``outcome.py`` names the rows of the array that holds the times, events, entries and strata.
`jump_sums` serves the confidence band of the baseline, and `spans` finds recurrent events.
"""
