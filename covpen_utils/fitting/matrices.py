"""Covariance matrices as users give them: matched by their labels, checked and factorised."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from covpen_utils.errors import Array, CovpenWarning, InputError, check_array, listing

COLLINEAR = 1e-11
"""A column is collinear if its 1 − R² on the earlier columns is below this."""

Labels = list[Any] | None
"""The names of the covariates along one axis of an argument, if it has any."""


def cholesky(
    matrix: Array, tolerance: float = COLLINEAR, *, scratch: bool = False
) -> tuple[Array, int | None]:
    """Return the lower Cholesky factor, and the first column at which it breaks down, if any.

    With `scratch`, the factor overwrites the lower triangle of `matrix`; the rest is not zeroed.
    """
    least = tolerance * matrix.diagonal()
    factor, failed = dpotrf(matrix, lower=1, clean=not scratch, overwrite_a=scratch)
    sound = factor.diagonal() ** 2 > least
    if failed:
        sound[failed - 1] = False
    first_unsound = int(sound.argmin())
    return factor, None if sound[first_unsound] else first_unsound


class Covariance:
    """A checked covariance matrix A₀ with its Cholesky factor.

    Errors call it `name`, and say that its size `p` must match the argument `matching`.
    """

    def __init__(
        self, matrix: Array, p: int, name: str = "covariance", matching: str = "X"
    ) -> None:
        matrix = check_array(name, matrix, 2)
        if matrix.shape != (p, p):
            raise InputError(f"{name} must be {p} × {p} to match {matching}, not {matrix.shape}.")
        self.matrix = matrix.T if matrix.flags.c_contiguous else np.asfortranarray(matrix)
        self.factor, broken = cholesky(self.matrix, 1e-15)
        if broken is not None:
            raise InputError(f"{name} must be positive definite.")
        # Two products with a vector find asymmetry far quicker than a transposed copy does.
        scale = np.sqrt(matrix.diagonal())
        probe = np.sqrt(np.arange(1.0, p + 1)) / scale
        if (np.abs(matrix @ probe - probe @ matrix) > 1e-7 * p * scale).any():
            raise InputError(f"{name} must be symmetric.")


def labels_of(values: Any) -> Labels:
    """Return the columns of a data frame, the index of a pandas Series, or None."""
    if hasattr(values, "iloc"):
        return list(values.axes[-1])
    columns = getattr(values, "columns", None)  # other libraries' frames have no index
    return list(getattr(values, "column_names", columns)) if columns is not None else None


def aligned(matrices: Mapping[str, Any], name: str, labels: Labels) -> dict[str, Any]:
    """Return the named square `matrices`, in the order of the `labels` of the argument `name`.

    Labelled arguments are matched by label, and others by position.
    """
    columns = {key: labels_of(matrix) for key, matrix in matrices.items()}
    orders = _orders({name: labels, **columns})
    result = {}
    for key, matrix in matrices.items():
        matrix = _rows_as_columns(matrix)
        if key in orders and np.shape(matrix) == (len(orders[key]),) * 2:
            matrix = check_array(key, matrix, 2)[np.ix_(orders[key], orders[key])]
        result[key] = matrix
    return result


def _rows_as_columns(matrix: Any) -> Any:
    """Put a frame's rows in the order of its columns, if they have the same labels.

    Rows with other labels, such as numbers, stay. If they are out of order it is not symmetric.
    """
    if hasattr(matrix, "iloc") and matrix.ndim == 2:
        index = list(matrix.index)
        header = list(matrix.columns)
        if _is_reordering(index, header):
            return matrix.iloc[_positions(index, header)]
    return matrix


def _is_reordering(labels: list[Any], wanted: list[Any]) -> bool:
    return set(labels) == set(wanted) and len(set(labels)) == len(labels) == len(wanted)


def _positions(labels: list[Any], wanted: list[Any]) -> list[int]:
    position = {label: i for i, label in enumerate(labels)}
    return [position[label] for label in wanted]


def _match_by_position(first: str, wanted: list[Any], name: str, labels: list[Any]) -> None:
    """Warn that two arguments have other labels. Raise if one that they share is out of place."""
    unmatched = sorted(set(labels) ^ set(wanted), key=str)
    cause = f"only one has {listing(unmatched)}" if unmatched else "a label is repeated"
    message = f"The labels of {first} and {name} do not match: {cause}."
    shared = set(labels) & set(wanted)
    if len(labels) != len(wanted) or any(
        one != other and shared & {one, other} for one, other in zip(labels, wanted, strict=True)
    ):
        advice = "Give them the same labels, or pass plain arrays to match them by position."
        raise InputError(f"{message} {advice}")
    warnings.warn(f"{message} They are matched by position.", CovpenWarning, stacklevel=5)


def _orders(arguments: Mapping[str, Labels]) -> dict[str, list[int]]:
    """Return positions that bring arguments into the order of the first, for those not in it."""
    labelled = {name: labels for name, labels in arguments.items() if labels is not None}
    if len({frozenset(labels) for labels in labelled.values()}) > 1:
        # The numbers 0, 1, … that pandas supplies are no labels, unless all arguments use them.
        labelled = {
            name: labels for name, labels in labelled.items() if labels != list(range(len(labels)))
        }
    first, wanted = next(iter(labelled.items()), ("", []))
    orders = {}
    for name, labels in labelled.items():
        if labels == wanted:
            continue
        if not _is_reordering(labels, wanted):
            _match_by_position(first, wanted, name, labels)
            continue
        if unlabelled := [other for other in arguments if other not in labelled]:
            raise InputError(
                f"{first} and {name} have their labels in different orders, and {unlabelled[0]} "
                "has none. Label it too, or put them all in one order."
            )
        orders[name] = _positions(labels, wanted)
    return orders
