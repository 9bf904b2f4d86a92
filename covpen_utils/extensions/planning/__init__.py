"""The size of a study. It goes beyond the paper, and loads on first use.

Start with ``plan.py``: its `plan_study` is the one way in. `study` holds what every study has, and
each goal adds its formulas: `effect` for a test of one effect, `prediction` for a prediction model.
Notebook 21 explains the formulas, and simulates them.
"""
