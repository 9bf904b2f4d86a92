"""The penalised estimator on one data set.

- ``estimator.py``: `fit`, the place to start;
- ``optimiser.py``: the search for the maximum;
- ``design.py``: X, and the matrices of the two penalties;
- ``matrices.py``: a covariance as users give it, matched by its labels and checked.
"""
