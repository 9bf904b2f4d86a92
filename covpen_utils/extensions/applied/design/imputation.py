"""Filling each missing value with its conditional mean, and the variance that this leaves."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from covpen_utils.errors import Array, InputError
from covpen_utils.extensions.applied.design import imputation_model
from covpen_utils.extensions.applied.design.terms import Terms
from covpen_utils.fitting.design import Covariance


@dataclass(frozen=True)
class Imputation:
    """A multivariate normal distribution, `law`, of the columns of `Terms.basis`.

    The outcome plays no part. A logarithm or a spline is filled on its own scale, a factor's
    dummies with fractions, and an interaction with the expected product of its parts.
    """

    law: imputation_model.Normal

    @classmethod
    def learn(
        cls, terms: Terms, basis: Array, stratum: Array, known: Covariance | None
    ) -> "Imputation":
        """Fit the distribution. A `known` covariance is used if each term is a single part."""
        plain = terms.positions == [[k] for k in range(basis.shape[1])]
        if known and not plain and np.isnan(basis).any():
            raise InputError(
                "With a known covariance, gaps cannot be filled if there are interactions or "
                "constant terms. Leave these out, or the covariance, or drop the incomplete rows."
            )
        return cls(
            imputation_model.learn(basis, stratum, known.matrix if known and plain else None)
        )

    def fill(self, terms: Terms, basis: Array, stratum: Array) -> Array:
        """Return the design matrix of rows whose `basis` has gaps."""
        gaps, filled = np.isnan(basis), self.law.expect(basis, stratum)[0]
        matrix, unit = terms.multiply(filled), np.eye(basis.shape[1])
        for j, own in enumerate(terms.positions):
            for a, b in combinations(own, 2):  # E[ab] = E[a]E[b] + Cov(a, b)
                if (both := gaps[:, a] & gaps[:, b]).any():
                    rest = _product_without(filled[both], own, a, b)
                    matrix[both, j] += rest * self.law.covariance(gaps[both], unit[a], unit[b])
        return matrix

    def hidden(self, terms: Terms, basis: Array, stratum: Array, beta: Array) -> Array:
        """Return the variance of each row's X·`beta`, given its observed values: shape (n,).

        This is a linear approximation, which is exact unless an interaction lacks two of its parts.
        """
        positions = terms.positions
        slope: Array = np.zeros(basis.shape[1])
        if max(map(len, positions)) == 1:
            slope[np.ravel(positions)] = beta
        else:
            filled, slope = self.law.expect(basis, stratum)[0], np.zeros(basis.shape)
            for own, coefficient in zip(positions, beta, strict=True):
                for k in own:
                    slope[:, k] += coefficient * _product_without(filled, own, k)
        return self.law.covariance(np.isnan(basis), slope, slope)

    def unknown(self, terms: Terms, basis: Array, stratum: Array) -> Array:
        """Return the terms' covariance given the observed values, averaged over rows: (p, p).

        In an interaction, the parts that multiply a missing one enter by their mean square.
        """
        (filled, total), positions = self.law.expect(basis, stratum), terms.positions
        parts = np.concatenate(positions)
        total = (total * np.outer(self.law.scale, self.law.scale))[np.ix_(parts, parts)]
        if len(parts) > len(positions):
            rest = np.array([_product_without(filled, own, k) for own in positions for k in own])
            starts = np.cumsum([0, *map(len, positions[:-1])])
            total *= rest @ rest.T / len(basis)
            total = np.add.reduceat(np.add.reduceat(total, starts, axis=0), starts, axis=1)
        return (total + total.T) / (2 * len(basis))


def _product_without(filled: Array, parts: list[int], *without: int) -> Array:
    """Return each row's product of the `parts`, except those in `without`."""
    return filled[:, [k for k in parts if k not in without]].prod(axis=1)
