"""A multivariate normal model of rows with missing values: its EM fit, and conditional moments."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import digamma, gammaln

from covpen_utils.errors import Array, ConvergenceError
from covpen_utils.runtime.progress import progress_bar

_BLOCK = 2_000_000  # numbers in a working array
_TOLERANCE = 3e-3
"""The search stops once no column's fills move by more than this many standard deviations."""
_MOST_STEPS = 500
_LEAST_VARIANCE = 1e-6


@dataclass(frozen=True)
class Normal:
    """Normal rows with their group's `means`. (row − means)/`scale` has the matrix `precision`."""

    means: Array
    scale: Array
    precision: Array

    def _blocks(self, gaps: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield rows with equally many gaps, the gaps' columns, and the precision among these."""
        counts = gaps.sum(axis=1)
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            pieces = min(len(alike), 1 + len(alike) * count**2 // _BLOCK)
            for rows in np.array_split(alike, pieces):
                columns = np.nonzero(gaps[rows])[1].reshape(len(rows), count)
                yield rows, columns, self.precision[columns[:, :, None], columns[:, None, :]]

    def expect(self, X: Array, group: Array) -> tuple[Array, Array]:
        """Return `X` with conditional means in its gaps, and the sum of the rows' conditional
        covariances, in units of `scale`."""
        gaps, p = np.isnan(X), X.shape[1]
        filled, total = np.where(gaps, self.means[group], X), np.zeros(p * p)
        pull = (filled - self.means[group]) @ (self.precision / self.scale[:, None])
        for rows, columns, precision in self._blocks(gaps):
            cells, covariance = (rows[:, None], columns), np.linalg.inv(precision)
            filled[cells] -= self.scale[columns] * np.einsum("ijk,ik->ij", covariance, pull[cells])
            pairs = columns[:, :, None] * p + columns[:, None, :]
            np.add.at(total, pairs.ravel(), covariance.ravel())
        return filled, total.reshape(p, p)

    def covariance(self, gaps: Array, left: Array, right: Array) -> Array:
        """Return each row's conditional covariance of X·`left` and X·`right`.

        These are vectors, or have a row for each row of `gaps`.
        """
        left, right = (np.broadcast_to(side * self.scale, gaps.shape) for side in (left, right))
        found = np.zeros(len(gaps))
        for rows, columns, precision in self._blocks(gaps):
            solved = np.linalg.solve(precision, right[rows[:, None], columns, None])[..., 0]
            found[rows] = np.sum(left[rows[:, None], columns] * solved, axis=1)
        return found


def learn(X: Array, group: Array, covariance: Array | None = None) -> Normal:
    """Fit the model by EM. With a known `covariance` only the means are fitted.

    The covariance is shrunk towards a diagonal by an inverse Wishart prior, whose weight the rows
    choose. Each column's entry in that diagonal follows its variance given all the others, so
    units do not matter, and columns that nearly determine each other go on doing so.
    """
    (n, p), gaps, table = X.shape, np.isnan(X), pd.DataFrame(X, copy=False)
    scale = np.nanstd(X, axis=0)
    scale[~(scale > 0)] = 1
    weights, counts = _group_weights(table, group), np.maximum(gaps.sum(axis=0), 1)
    start = np.eye(p) if covariance is None else np.linalg.inv(covariance / np.outer(scale, scale))
    law = Normal(np.tile(table.mean().fillna(0), (len(weights), 1)), scale, start)
    diagonal, before = np.ones(p), None
    bar = progress_bar(desc="Filling the gaps", total=100, delay=2)
    with bar:
        for step in range(_MOST_STEPS):
            filled, unknown = law.expect(X, group)
            if before is not None:
                moves = np.bincount(np.nonzero(gaps)[1], (filled[gaps] - before) ** 2, p)
                change = np.max(np.sqrt(moves / counts) / scale)
                if change < _TOLERANCE and step > 3:
                    return law
                done = np.log(max(change, _TOLERANCE)) / np.log(_TOLERANCE)
                bar.update(max(int(100 * done) - bar.n, 0))
            before, overall = filled[gaps], filled.mean(axis=0)
            filled -= overall
            offsets = weights * pd.DataFrame(filled, copy=False).groupby(group).mean().to_numpy()
            precision = law.precision
            if covariance is None:
                filled -= offsets[group]
                filled /= scale
                precision, diagonal = _shrink(filled.T @ filled + unknown, n - 1, diagonal)
            law = Normal(overall + offsets, scale, precision)
    raise ConvergenceError("The gaps could not be filled. Drop the columns that are mostly empty.")


def _group_weights(table: pd.DataFrame, group: Array) -> Array:
    """Return how much of each group's deviation from the mean to keep, as for a random effect."""
    if not group.any():
        return np.ones((1, table.shape[1]))
    groups = table.groupby(group)
    counts, total = groups.count(), table.count()
    within = ((groups.var() * (counts - 1)).sum() / (total - (counts > 0).sum())).fillna(0)
    between = (table.var() - within).clip(lower=0) / (1 - (counts**2).sum() / total**2 + 1e-9)
    signal = np.outer(groups.size(), between.fillna(0))
    return signal / (signal + within.to_numpy() + 1e-300)


def _shrink(scatter: Array, n: int, diagonal: Array) -> tuple[Array, Array]:
    """Return the precision of a new row, and the prior's `diagonal` for the next step.

    The prior has ν degrees of freedom and the scale matrix c·diag(`diagonal`); ν and c maximise
    the marginal likelihood of the `scatter` of `n` rows.
    """
    p, root = len(scatter), np.sqrt(diagonal)
    spectrum = np.maximum(np.linalg.eigvalsh(scatter / np.outer(root, root)), 0)
    steps = np.arange(p) / 2

    def cost(logs: Array) -> tuple[float, Array]:
        excess, c = np.exp(logs)
        prior, posterior = (p + excess) / 2, (p + excess + n) / 2
        growth = np.log1p(spectrum / c).sum()
        value = np.sum(gammaln(posterior - steps) - gammaln(prior - steps))
        value -= posterior * growth + n * p / 2 * logs[1]
        by_excess = (np.sum(digamma(posterior - steps) - digamma(prior - steps)) - growth) / 2
        by_c = posterior * np.sum(spectrum / (c + spectrum)) - n * p / 2
        return -value / p, -np.array([excess * by_excess, by_c]) / p

    limits = [(0, np.log(1e3 * (n + p))), (-10, 30)]
    found = minimize(cost, np.log([p, p]), jac=True, bounds=limits, tol=1e-13)
    excess, c = np.exp(found.x)
    inverse = np.linalg.inv(scatter + np.diag(c * diagonal))
    residual = 1 / ((p + excess + n) * inverse.diagonal())
    return inverse * (excess + n), np.maximum(residual, _LEAST_VARIANCE)
