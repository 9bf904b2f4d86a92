"""Leaving out each column of a design matrix that is a linear function of earlier ones."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtrtri

from covpen_utils.errors import Array, listing
from covpen_utils.fitting.design import Design, cholesky, gram

_EXACT = 1e-9  # a column is collinear if earlier ones leave less than this share of its variance
_SUSPECT = 0.4
"""A filled column is examined if those before it leave less than this share of its variance."""
_MOST_PARTNERS = 30


def drop_collinear(
    matrix: Array, seen: Array, names: list[str], notes: list[str]
) -> tuple[Design, list[int]]:
    """Return the design, and the columns that it keeps.

    `matrix` is centred. `seen` holds its columns with NaN where a gap was filled.
    """

    def note(j: int, partners: Array) -> None:
        others = listing(names[k] for k in partners)
        notes.append(f"Left out {names[j]!r}: it duplicates or is collinear with {others}.")

    products, kept = gram(matrix), list(range(len(names)))
    if seen is not matrix and np.isnan(seen).any():
        for j, partners in _collinear_where_observed(products, seen):
            kept.remove(j)
            note(j, partners)
    while True:
        factor, broken = cholesky(products[np.ix_(kept, kept)], _EXACT)
        if broken is None:
            break
        j, earlier = kept.pop(broken), kept[:broken]
        block = np.tril(products[np.ix_(earlier, earlier)])
        weights = np.linalg.solve(block + np.tril(block, -1).T, products[j, earlier])
        involved = np.abs(weights) * np.sqrt(block.diagonal()) > 1e-4 * np.sqrt(products[j, j])
        note(j, np.array(earlier, dtype=int)[involved])
    design = Design(matrix if len(kept) == len(names) else matrix[:, kept])
    design.gram_factor = factor
    return design, kept


def _collinear_where_observed(products: Array, seen: Array) -> Iterator[tuple[int, Array]]:
    """Yield each column that is collinear with earlier ones where all are observed, with those.

    Imputed values break such a relation slightly. Their errors alone would then decide the
    coefficients.
    """
    scale, known = np.sqrt(products.diagonal()), ~np.isnan(seen)
    factor = cholesky(products / np.outer(scale, scale) + 1e-6 * np.eye(len(scale)))[0]
    weights = np.abs(np.tril(dtrtri(factor, lower=1)[0], -1))
    for j in np.flatnonzero(factor.diagonal() ** 2 < _SUSPECT).tolist():
        likely = np.argsort(-weights[j])[: min(_MOST_PARTNERS, np.count_nonzero(weights[j]))]
        shared = np.logical_and.accumulate(known[:, [j, *likely]], axis=1).sum(axis=0)[1:]
        partners = _exact_predictors(seen, j, likely[shared > 2 * np.arange(len(likely)) + 10])
        # Check again with just these partners, which are observed together in more rows.
        if len(partners) and len(partners := _exact_predictors(seen, j, partners)):
            weights[:, j] = 0
            yield j, np.sort(partners)


def _exact_predictors(seen: Array, j: int, others: Array) -> Array:
    """Return those of the `others` of which column `j` is an exact linear function, if any."""
    block = seen[:, [j, *others]]
    block = block[~np.isnan(block).any(axis=1)]
    varies = np.ptp(block, axis=0) > 0
    if not varies[0] or varies.sum() < 2:
        return others[:0]
    block = block[:, varies] - block[:, varies].mean(axis=0)
    block /= np.linalg.norm(block, axis=0)
    weights = np.linalg.lstsq(block[:, 1:], block[:, 0])[0]
    exact = np.sum((block[:, 0] - block[:, 1:] @ weights) ** 2) < _EXACT
    return others[varies[1:]][exact & (np.abs(weights) > 1e-4)]
