"""How far the fit would move without each row, or without each cluster of rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array

from covpen_utils.errors import Array
from covpen_utils.extensions.applied.inference.penalised_fit import PenalisedFit

DETERMINING = 0.95
"""A row or cluster of higher leverage determines a coefficient alone, and cannot be left out.
With no limit, a dummy for one cluster makes the other errors 3 to 350 times too large."""
_BLOCK = 250_000  # numbers in a working array


class Pulls(NamedTuple):
    """The pulls on β̂ of m clusters."""

    step: Array
    """β̂ less the fit without each one, by one Newton step: shape (m, p)."""
    half: Array
    """The same with the square root of the correction for leverage, as in HC2 and CR2 errors."""
    leverage: Array
    """The largest eigenvalue of each one's block of the hat matrix: shape (m,)."""


class RowPulls(NamedTuple):
    """The same for single rows, whose corrections for leverage are plain numbers."""

    half: Array
    """As in `Pulls`: shape (n, p)."""
    correction: Array
    """1/√(1 − leverage): shape (n, 1)."""

    @property
    def step(self) -> Array:
        return self.half * self.correction


def sum_by(cluster: Array, values: Array) -> Array:
    """Add up the rows of `values` within each cluster."""
    n = len(cluster)
    return csr_array((np.ones(n), cluster, np.arange(n + 1))).T @ values


class Influence:
    """The rows' scores for β and their parts of the Hessian H, with θ profiled out.

    Attributes
    ----------
    _root : ndarray of shape (p, p)
        The inverse of H's Cholesky factor, which whitens the other two.
    _scores, _weighted : ndarray of shape (n, p + 1)
        The scores, and the rows times the root of their curvature. The last column is for the
        intercept, which has leverage too.
    """

    def __init__(self, fit: PenalisedFit) -> None:
        X = fit.design.X
        self._root = np.tril(dtrtri(fit.profile_factor, lower=1)[0])
        intercept = fit.h.sum() ** -0.5
        mean_rows = fit.mean_rows(X)
        work = fit.scores_along(-mean_rows)  # one array serves both, to save memory
        work += fit.g[:, None] * X
        self._scores = self._whiten(work, fit.g * intercept)
        curvature = np.maximum(fit.curvature, 1e-200)[:, None]
        np.divide(fit.coupling.scatter(mean_rows), -curvature, out=work)
        work += X
        self._weighted = self._whiten(work, intercept)
        self._weighted *= np.sqrt(fit.h)[:, None]

    def _whiten(self, rows: Array, last: Array | float) -> Array:
        whitened = np.empty((len(rows), rows.shape[1] + 1))
        np.matmul(rows, self._root.T, out=whitened[:, :-1])
        whitened[:, -1] = last
        return whitened

    def of_rows(self) -> RowPulls:
        leverage = np.einsum("ij,ij->i", self._weighted, self._weighted)
        correction = 1 / np.sqrt(1 - np.minimum(leverage, DETERMINING))[:, None]
        half = self._scores[:, :-1] @ self._root
        half *= correction
        return RowPulls(half, correction)

    def of_clusters(self, cluster: Array) -> Pulls:
        """With W a cluster's whitened rows and s its score, the step is (I − WᵀW)⁻¹s."""
        scores = sum_by(cluster, self._scores)
        step = scores.copy()
        half = scores.copy()
        leverage = np.empty(len(scores))
        for members, rows in _by_size(cluster, scores.shape[1]):
            W = self._weighted[rows]
            if W.shape[1] < W.shape[2]:  # WWᵀ is the smaller matrix, and has the same eigenvalues
                values, vectors = np.linalg.eigh(W @ W.mT)
                vectors = W.mT @ (vectors / np.sqrt(np.maximum(values, 1e-12))[:, None])
            else:
                values, vectors = np.linalg.eigh(W.mT @ W)
            along = np.einsum("cj,cjk->ck", scores[members], vectors)
            leverage[members] = values[:, -1]
            remaining = 1 - np.minimum(values, DETERMINING)
            step[members] += np.einsum("cjk,ck->cj", vectors, along * (remaining**-1 - 1))
            half[members] += np.einsum("cjk,ck->cj", vectors, along * (remaining**-0.5 - 1))
        return Pulls(step[:, :-1] @ self._root, half[:, :-1] @ self._root, leverage)

    def shares(self, cluster: Array) -> Array:
        """Return each cluster's part of the diagonal of H⁻¹, of the shape (clusters, p)."""
        return sum_by(cluster, (self._weighted[:, :-1] @ self._root) ** 2)


def _by_size(cluster: Array, columns: int) -> Iterator[tuple[Array, Array]]:
    """Yield some clusters of one size, and the numbers of their rows, a line for each."""
    sizes = np.bincount(cluster)
    order = np.argsort(cluster, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        blocks = min(len(alike), 1 + len(alike) * size * columns // _BLOCK)
        for members in np.array_split(alike, blocks):
            yield members, order[starts[members, None] + np.arange(size)]
