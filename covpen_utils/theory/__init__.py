"""The replica-symmetric (RS) equations, which predict the estimator when n and p are large.

Read two files, beside the paper's §2.2:

- ``equations.py``: the four equations;
- ``iteration.py``: how they are solved.

Those two use ``quadrature.py`` for the expectations, ``start.py`` for a first guess, and
``broyden.py`` for Broyden's quasi-Newton method. They call the methods of ``models/base.py``.

What a user calls:

- ``solver.py``: `solve_rs` and `zero_bias`, which return the `RSSolution` of ``solution.py``;
- ``table.py``: the same over a grid of settings;
- ``risk.py``: the error of the coefficients;
- ``prediction.py``: the quality on new rows, with ``refit.py`` for the calibration slope.

The rest serves hard settings and users' own models, and can be skipped:

- ``entrance.py`` checks a setting, once, and builds its equations;
- ``recovery.py`` starts again from an easier setting if the iteration fails;
- ``diagnosis.py`` says why there may be no root;
- ``accuracy.py`` treats a curvature that jumps, and states a solution's accuracy.
"""
