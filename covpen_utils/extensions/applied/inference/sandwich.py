"""Sandwich errors: how far the rows' or the clusters' scores vary beyond what the model expects."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri, fdtrc, ndtri, stdtrit

from covpen_utils.errors import Array
from covpen_utils.extensions.applied.inference.influence import Influence
from covpen_utils.extensions.applied.inference.penalised_fit import PenalisedFit

FEW_CLUSTERS = 20
LEAST_DF = 3
"""With fewer clusters, or fewer degrees of freedom for a coefficient, a result is warned of."""


def effective_number(terms: Array) -> Array:
    """Return (Σv)²/Σv² for each column of positive `terms`: their number, if they were equal."""
    terms = terms / (terms.max(axis=0) + 1e-300)
    terms += 1e-100
    return terms.sum(axis=0) ** 2 / np.einsum("i...,i...->...", terms, terms)


def _satterthwaite(squares: Array) -> Array:
    """Return the degrees of freedom of each column's sum. A normal's square has E v² = 3(E v)²."""
    return 3 * effective_number(squares)


def as_chi_squared(statistic: float, k: int, df_above: float, df_below: float) -> float:
    """Refer `statistic`/k to an F distribution, and return the χ² on k df with that p-value."""
    p_value = fdtrc(df_above, df_below, statistic / k) if df_below < np.inf else 0.0
    return float(chdtri(k, p_value) if p_value > 1e-300 else statistic)


class Sandwich:
    """The pulls of the `rows` on one fit and, given each row's `cluster`, those of the `clusters`.

    Attributes
    ----------
    cluster : ndarray of shape (n,), or None
        The number of each row's cluster.
    _units : ndarray of shape (number of clusters or n, p)
        The pulls of the independent units, from which the errors are made.
    df : ndarray of shape (p,)
        The degrees of freedom of each coefficient's t test; infinite without clusters. It is the
        lesser of what the observed pulls give, and of what the design would give under the model.
    """

    def __init__(self, fit: PenalisedFit, cluster: Array | None) -> None:
        influence = Influence(fit)
        self.cluster = cluster
        self.rows = influence.of_rows()
        self.df = np.full(len(fit.beta), np.inf)
        self._units = self.rows.half
        if cluster is not None:
            self.clusters = influence.of_clusters(cluster)
            # Where many covariates belong to the cluster, CR2 covers 0.92–0.95 and the jackknife
            # 0.96–0.98. So their pulls are averaged, the jackknife's scaled as the rows' would be.
            ratio = np.sum(self.rows.half**2, axis=0) / (np.sum(self.rows.step**2, axis=0) + 1e-300)
            jackknife = self.clusters.step * np.sqrt(ratio)
            self._units = (self.clusters.half + jackknife) / 2
            by_design = np.minimum(effective_number(influence.shares(cluster)), cluster.max())
            self.df = np.minimum(by_design, _satterthwaite(self.clusters.half**2))

    def _factor(self, rows: Array, clusters: Array, variance: Array | float, robust: bool) -> Array:
        """Return the multiple of the model's `variance` that these squared pulls call for."""
        by_rows = rows.sum(axis=0) + 1e-300
        if self.cluster is not None:  # the design effect
            return clusters.sum(axis=0) / (np.minimum(by_rows, variance) if robust else by_rows)
        if not robust:
            return np.ones_like(by_rows)
        # The sandwich collapses where a coefficient rests on few events, so it may only widen.
        for_its_noise = stdtrit(_satterthwaite(rows), 0.975) / ndtri(0.975)
        return np.maximum(by_rows * for_its_noise**2 / variance, 1)

    def covariance(self, noise: Array, robust: bool) -> Array:
        """Return the model's covariance `noise` of β̂, with each variance corrected.

        G clusters show the correlations too, but not all p of them, so theirs get the weight
        G/(G + p) and the model's the rest.
        """
        variance = noise.diagonal()
        squares = self._units**2
        row_squares = squares if self.cluster is None else self.rows.half**2
        factor = self._factor(row_squares, squares, variance, robust)
        # One or two clusters cannot show how much clusters vary, so there it may only widen.
        least = np.where(self.df < LEAST_DF, 1, 0)
        scale = np.sqrt(np.maximum(factor, least))
        if self.cluster is None:
            return noise * scale * scale[:, None]
        pulls = self._units * np.sqrt(variance / (squares.sum(axis=0) + 1e-300))
        weight = len(pulls) / sum(pulls.shape)
        return (weight * pulls.T @ pulls + (1 - weight) * noise) * scale * scale[:, None]

    def adjust(self, statistic: float, tested: list[int], noise: Array, robust: bool) -> float:
        """Return a `statistic` of the `tested` coefficients, rescaled so that it follows χ².

        It is divided by their mean design effect (Rao and Scott, 1981). With clusters it is
        then referred to an F distribution, whose degrees of freedom allow for unequal design
        effects and for few clusters, and is replaced by the χ² value of the same p-value.
        """
        k = len(tested)
        root = np.linalg.cholesky(noise[np.ix_(tested, tested)])
        rows = solve_triangular(root, self.rows.half[:, tested].T, lower=True)
        units = solve_triangular(root, self._units[:, tested].T, lower=True)
        sizes = np.sum(units**2, axis=0)
        effect = float(self._factor(np.sum(rows**2, axis=0), sizes, k, robust))
        statistic /= max(effect, 1) if self.df[tested].min() < LEAST_DF else effect
        if self.cluster is None:
            return statistic
        # (Σλ)²/Σλ² for the design effects λ, from pairs of different clusters, which is unbiased.
        squared_sum = sizes.sum() ** 2 - sizes @ sizes
        sum_of_squares = np.sum((units @ units.T) ** 2) - sizes @ sizes
        df = np.clip(squared_sum / max(sum_of_squares, 1e-300), 1, k)
        return as_chi_squared(statistic, k, df, df / np.mean(1 / self.df[tested]))
