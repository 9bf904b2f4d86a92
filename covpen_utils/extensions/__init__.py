"""What goes beyond the paper. It imports the core, which works with this folder deleted.

- ``ridge.py``: the RS equations for any quadratic penalty.
- ``scatter.py``: how far one data set's overlaps stray from their limits.
- ``cox/``: Cox's proportional hazards model.
- ``planning/``: the size of a study.
- ``applied/``: `debias`, the tool for real tables.
"""
