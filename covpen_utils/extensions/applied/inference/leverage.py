"""The rows' leverages, and their distances from the centre of the covariates."""

import numpy as np
from scipy.linalg.blas import dtrsm

from covpen_utils.errors import Array, InputError
from covpen_utils.fitting.design import Design

_ISOLATED = 0.99
"""A row of higher leverage fixes a coefficient by itself, and says nothing about the rest. Kept
in the calibration, ten levels seen once take K from 1.03 to about 1.5 on 400 rows."""
FARTHEST = 3.0
"""A row counts as lying at most this many times as far out, in variance, as a typical one. With no
limit, a group of rows with one outcome only takes K from 1.03 to 0.44 on a table of 3343 × 10."""
_MANY_COVARIATES = 20
"""In the errors, the rows' own scales get the weight p²/(p² + this²). With full weight, a dummy
on four rows gets an interval a third too narrow; with none, rows of unequal length widen all."""


class Leverage:
    """The rows' distances from the centre. `design` must be centred.

    Attributes
    ----------
    hat : ndarray of shape (n,)
        The hat diagonal, with the intercept; zero where the covariance is known.
    informative : ndarray of bool, of shape (n,)
        The rows that calibrate the fit.
    zeta : float
        p/n, less one coefficient and one row for each isolated row.
    s2 : ndarray of shape (number of informative rows,)
        s², how far each informative row lies from the others, with a mean of one.
    weights : ndarray of shape (n,)
        The rows' scales for the errors: s² up to `FARTHEST`, shrunk towards their mean of one.
        They are zero for the rows that are not informative.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        n, p = design.X.shape
        known = design.covariance
        self._factor = design.gram_factor if known is None else known.factor
        distance = leverages(design.X, self._factor)
        self.hat = distance + 1 / n if known is None else np.zeros(n)
        self.informative = self.hat < _ISOLATED
        dimensions = p - np.count_nonzero(~self.informative)
        if dimensions < 1 or self.informative.sum() < 10:
            raise InputError(
                "Nearly every coefficient rests on a single row. Check for an outlier, drop "
                "covariates, merge rare levels, or add rows."
            )
        self.zeta = dimensions / self.informative.sum()
        distance = distance[self.informative]
        if known is None:
            distance /= 1 - distance  # as if the row were new
        self._unit = distance.mean()
        self.s2 = np.maximum(distance / self._unit, 1e-12)
        capped = np.minimum(self.s2, FARTHEST)
        own_share = dimensions**2 / (dimensions**2 + _MANY_COVARIATES**2)
        self.weights = np.zeros(n)
        self.weights[self.informative] = 1 + own_share * (capped / capped.mean() - 1)

    def row_scale(self, X: Array) -> Array:
        """Return s² for centred new rows."""
        return np.maximum(leverages(X, self._factor) / self._unit, 1e-12)


def leverages(X: Array, factor: Array) -> Array:
    """Return Xᵢ·(LLᵀ)⁻¹Xᵢ for each row, without forming the hat matrix."""
    whitened = dtrsm(1.0, factor, X.T, lower=1)
    return np.einsum("ij,ij->j", whitened, whitened)
