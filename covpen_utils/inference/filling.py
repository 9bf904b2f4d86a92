"""Each term's expected value given the rest of its row, and what that leaves unknown."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from covpen_utils.errors import Array, InputError
from covpen_utils.fitting.design import Covariance
from covpen_utils.inference import normal
from covpen_utils.tables.terms import Terms


@dataclass(frozen=True)
class Filling:
    """A normal `law` for the basis of the terms. It never sees the outcome.

    So a logarithm or a spline is filled on its own scale, a factor's dummies with something like
    probabilities, and an interaction with the expected product of its parts.
    """

    law: normal.Normal

    @classmethod
    def learn(
        cls, terms: Terms, basis: Array, stratum: Array, known: Covariance | None
    ) -> "Filling":
        """Learn the law. A `known` covariance of the terms is used if it is that of the basis."""
        plain = terms.positions == [[k] for k in range(basis.shape[1])]
        if known and not plain and np.isnan(basis).any():
            raise InputError(
                "With a known covariance, gaps cannot be filled if there are interactions or "
                "constant terms. Leave these out, or the covariance, or drop the incomplete rows."
            )
        return cls(normal.learn(basis, stratum, known.matrix if known and plain else None))

    def fill(self, terms: Terms, basis: Array, stratum: Array) -> Array:
        """Return the design matrix of rows whose `basis` has gaps."""
        gaps, filled = np.isnan(basis), self.law.expect(basis, stratum)[0]
        matrix, unit = terms.multiply(filled), np.eye(basis.shape[1])
        for j, own in enumerate(terms.positions):
            for a, b in combinations(own, 2):  # E[ab] = E[a]E[b] + Cov(a, b)
                if (both := gaps[:, a] & gaps[:, b]).any():
                    rest = filled[both][:, [k for k in own if k not in (a, b)]].prod(axis=1)
                    matrix[both, j] += rest * self.law.covariance(gaps[both], unit[a], unit[b])
        return matrix

    def hidden(self, terms: Terms, basis: Array, stratum: Array, beta: Array) -> Array:
        """Return the variance of each row's X·`beta` that its gaps leave unknown.

        It is to first order in the gaps, which is exact unless a product lacks two of its parts.
        """
        positions = terms.positions
        slope: Array = np.zeros(basis.shape[1])
        if max(map(len, positions)) == 1:
            slope[np.ravel(positions)] = beta
        else:
            filled, slope = self.law.expect(basis, stratum)[0], np.zeros(basis.shape)
            for own, coefficient in zip(positions, beta, strict=True):
                for k in own:
                    slope[:, k] += coefficient * filled[:, [m for m in own if m != k]].prod(axis=1)
        return self.law.covariance(np.isnan(basis), slope, slope)

    def covariance_after(self, basis: Array, stratum: Array, known: Covariance) -> Covariance:
        """Return the covariance of filled rows: the `known` one, less what the gaps hide."""
        if not np.isnan(basis).any():
            return known
        lost = self.law.expect(basis, stratum)[1] * np.outer(self.law.scale, self.law.scale)
        return Covariance(known.matrix - (lost + lost.T) / (2 * len(basis)), len(lost))
