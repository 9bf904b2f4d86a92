"""Covariates, with the matrices that the penalties are made of."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg.blas import dsymv, dsyrk, dtrsv
from scipy.linalg.lapack import dtrtri

from covpen_utils.errors import Array, InputError, NoSolutionError
from covpen_utils.fitting.matrices import Covariance, cholesky


def gram(X: Array, plus: Array | None = None, times: float = 0.0) -> Array:
    """Return XᵀX + `times`·`plus`, in the lower triangle."""
    if plus is None:
        return dsyrk(1.0, X.T, lower=1)
    return dsyrk(1.0, X.T, beta=times, c=plus, lower=1)


def cholesky_solve(factor: Array, vector: Array) -> Array:
    """Return (LLᵀ)⁻¹·vector for the lower `factor` L."""
    return dtrsv(factor, dtrsv(factor, vector, lower=1), lower=1, trans=1, overwrite_x=1)


def inverse_diagonal(factor: Array) -> Array:
    """Return the diagonal of (LLᵀ)⁻¹ for the lower `factor` L."""
    inverse = dtrtri(factor, lower=1)[0]
    return np.einsum("ij,ij->j", inverse, inverse)


def require_more_rows(n: int, p: int) -> None:
    """Raise unless p < n, as every fit without the oracle penalty needs."""
    if p >= n:
        raise NoSolutionError(
            f"With p = {p} covariates and n = {n} rows the estimate does not exist: the "
            "empirical penalty, and no penalty, need p < n. Use the oracle penalty."
        )


class Design:
    """The matrix X, of shape (n, p), with the factorisations that several fits to it share.

    Until it forms a Hessian, the optimiser uses only the products below. So a subclass can draw
    X as it is needed: see ``simulation/matrix_free.py``.
    """

    tolerance = 5e-9
    """A fit ends at a step this short, measured as the typical change of a linear predictor."""
    flat = 1e-60
    """An estimate diverges if slope and curvature fall below this share of the first curvature.
    That is far above underflow, which looks like a maximum, and far below an outlier's effect."""
    complete = True
    """Whether all of X is known, so that a Hessian can be formed."""

    def __init__(self, X: Array, covariance: Covariance | None = None) -> None:
        self.X = np.ascontiguousarray(X)
        self.covariance = covariance
        self.n, self.p = self.X.shape

    @property
    def width(self) -> int:
        """The length of the optimiser's β."""
        return self.p

    def times(self, beta: Array) -> Array:
        """Return Xβ."""
        return self.X.dot(beta)

    def transposed_times(self, scores: Array) -> Array:
        """Return Xᵀ·scores."""
        return scores.dot(self.X)

    def covariance_times(self, multiple: float, beta: Array) -> Array:
        """Return this `multiple` of A₀β."""
        return dsymv(multiple, self._known_covariance.matrix, beta, lower=1)

    def whitener(self, oracle: bool) -> Callable[[Array], Array]:
        """Return a function that solves with the penalty's matrix: A₀ if `oracle`, or XᵀX."""
        factor = self._known_covariance.factor if oracle else self.gram_factor
        return partial(cholesky_solve, factor)

    def record_step(self, length: float) -> None:
        """Take note of a step of the optimiser. A subclass may raise, to end a hopeless fit."""

    @property
    def _known_covariance(self) -> Covariance:
        if self.covariance is None:
            raise InputError("The oracle penalty (eta > 0) needs the covariance of the covariates.")
        return self.covariance

    def hessian(self, curvature: Array, oracle: float) -> Array:
        """Return Xᵀdiag(`curvature`)X + `oracle`·A₀, in the lower triangle."""
        weighted = self.X * np.sqrt(curvature)[:, None]
        if self.covariance is None or not oracle:
            return gram(weighted)
        return gram(weighted, self.covariance.matrix, oracle)

    @cached_property
    def gram_factor(self) -> Array:
        """The Cholesky factor of XᵀX."""
        require_more_rows(self.n, self.p)
        factor, broken = cholesky(gram(self.X), scratch=True)
        if broken is not None:
            raise NoSolutionError(
                f"Column {broken} of X is constant or a combination of earlier columns. "
                "Drop it, or use the oracle penalty."
            )
        return factor
