"""The paper's simulations, and their comparison with theory. Read the first four in this order.

- ``protocol.py`` draws the data;
- ``replicates.py`` fits one data set;
- ``sweeps.py`` repeats that over a table of settings, which ``points.py`` reads;
- ``agreement.py`` compares the fits with theory;
- ``matrix_free.py`` fits without the matrix of covariates, which reaches a million rows;
- ``execution.py`` takes the replicates from the workers or from the cache.
"""
