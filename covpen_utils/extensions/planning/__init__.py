"""The size of a study. Notebook 21 explains the formulas, and simulates them.

- ``plan.py``: `plan_study`, the one way in. Start here.
- ``study.py``: what every study has, and its RS solutions.
- ``outcomes.py``: what differs between a binary outcome and a survival time.
- ``effect.py``: the power and the precision of a test of one effect.
- ``confounding.py``: how much a confounded exposure can change them.
- ``prediction.py``: the calibration slope of a prediction model.
- ``riley.py``: the usual criteria for the size of a prediction study.
"""
