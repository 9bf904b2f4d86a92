"""Fits to Gaussian covariates without their matrix. Notebook 19 derives the method.

Whitened Gaussian rows have the same law in any orthonormal coordinates. So we put the signal on the
first axis, and let each further axis be the new direction of one of the optimiser's gradients. A
fit then needs one column for each step, and has exactly the law of a fit to the whole matrix.

The idea is that of Lu (2021), "Householder Dice", *IEEE Trans. Inf. Theory* 67, 8264–8272.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf, isfinite, log, sqrt

import numpy as np
from scipy.linalg.blas import daxpy, ddot

from covpen_utils.errors import Array, ConvergenceError, MemoryLimitError
from covpen_utils.fitting.design import Design, gram, require_more_rows
from covpen_utils.fitting.optimiser import maximise
from covpen_utils.models import Model
from covpen_utils.runtime.memory import free_for_all_processes
from covpen_utils.simulation.protocol import Spectrum

_WORK_VECTORS = 50
"""The vectors of length n that a fit holds beside its columns. Cox, with the most, holds 38."""
_USUAL_STEPS = 30
"""A run starts only if there is memory for this many steps, which an ordinary fit takes."""
_MOST_STEPS = 2000
"""A fit that would take more has failed: its time grows with the square of its steps."""
_STEPS_TO_JUDGE_PACE = 128
"""Ordinary fits end sooner. Judged at its first step, any fit with p > 2000 looks hopeless."""
_PROJECT_AGAIN = 0.5
"""A projection that leaves less than this share of a vector is repeated, to remove its rounding
error. Without that, V is up to 40% off for Weibull at n = 300, ζ = 0.9 and η′ = 0.002."""
_ROUNDING = 1e-12
"""If a projection leaves less than this share, the rest is rounding error alone."""


def working_bytes(n: int, p: int, steps: float = _USUAL_STEPS) -> float:
    """Return the memory of a fit: two vectors for each step, and its work space."""
    return 8 * (n * (2 * min(steps, p) + _WORK_VECTORS) + 8 * p)


def norm(vector: Array) -> float:
    return sqrt(vector.dot(vector))  # at 2000 rows, NumPy's own takes a tenth of a fit's time


class _DrawnDesign(Design, ABC):
    """A whitened design whose columns are drawn one by one, the `signal`'s first.

    `X` holds the `k` columns drawn so far, and β is zero beyond them. Each column has a partner,
    a vector that helps to span the scores seen so far.
    """

    tolerance = 1e-5  # fits of a million rows scatter by 1e-3
    flat = 1e-10  # Gaussian columns have no outliers, and Cox's sums lose all digits at 1e-15

    def __init__(self, signal: Array, p: int, rng: np.random.Generator, memory: float) -> None:
        self.n: int = len(signal)
        self.p = p
        self.rng = rng
        self.rank = min(p, self.n + 1)  # after the signal's, n columns span all possible scores
        self.room = (memory - working_bytes(self.n, p, 0)) // (16 * self.n)
        # The system hands this memory over only as it is written to.
        self.vectors = np.empty((min(self.width, int(self.room)), 2, self.n))
        self.k = 0
        self._add(signal, 0.0)
        self._last_scores = np.zeros(self.n)
        self._step_lengths: list[float] = []

    @property
    def width(self) -> int:
        return min(self.rank, _MOST_STEPS)

    @property
    @abstractmethod
    def basis(self) -> Array:
        """Orthonormal rows, and rows of zeros. All undrawn columns are at right angles to them."""

    @abstractmethod
    def draw_column(self, u: Array, g: Array) -> None:
        """Add the column for the scores' new direction `u`, with noise `g` across u and `basis`."""

    @abstractmethod
    def signal_and_noise(self, beta: Array) -> tuple[float, float]:
        """Return the lengths of the estimate along the signal and across it, after whitening."""

    def times(self, beta: Array) -> Array:
        return self.X @ beta[: self.k]

    def transposed_times(self, scores: Array) -> Array:
        if not self.complete:
            # The basis spans the last scores, so only their change can be new.
            self._extend(scores - self._last_scores)
            self._last_scores = scores.copy()
        product = np.zeros(self.width)
        product[: self.k] = scores @ self.X
        return product

    def covariance_times(self, multiple: float, beta: Array) -> Array:
        return multiple * beta

    def whitener(self, oracle: bool) -> Callable[[Array], Array]:
        return np.copy

    def hessian(self, curvature: Array, oracle: float) -> Array:
        return gram(self.X * np.sqrt(curvature)[:, None], np.eye(self.k), oracle)

    def _add(self, column: Array, partner: Array | float) -> None:
        self.vectors[self.k, 0] = column
        self.vectors[self.k, 1] = partner
        self.k += 1
        self.X = self.vectors[: self.k, 0].T
        self.complete = self.k == self.rank

    def _extend(self, scores: Array) -> None:
        """Draw the one column that the product with `scores` needs, unless it needs none."""
        size = norm(scores)
        u = self._across_basis(scores)
        length = norm(u)
        if length > _ROUNDING * size:
            self._require_steps(self.k + 1)
            u /= length
            g = self.rng.standard_normal(self.n)
            g = daxpy(u, g, a=-ddot(g, u))
            self.draw_column(u, self._across_basis(g))

    def _across_basis(self, vector: Array) -> Array:
        """Return `vector` less its projection on the basis."""
        basis = self.basis
        rest = vector - (basis @ vector) @ basis
        if norm(rest) < _PROJECT_AGAIN * norm(vector):
            rest -= (basis @ rest) @ basis
        return rest

    def record_step(self, length: float) -> None:
        """Give up early if, at the pace so far, the steps would outgrow their limits."""
        lengths = self._step_lengths
        lengths.append(length)
        taken = len(lengths)
        if taken < _STEPS_TO_JUDGE_PACE or self.complete:
            return
        longest = max(filter(isfinite, lengths))
        shortest_lately = min(longest, *lengths[taken // 2 :])
        share_done = log(longest / shortest_lately) / log(longest / self.tolerance)
        expected = taken / share_done if share_done > 0 else inf
        self._require_steps(max(taken, min(expected, self.rank)))

    def _require_steps(self, steps: float) -> None:
        if steps > _MOST_STEPS:
            raise ConvergenceError(
                f"The fit would not converge in {_MOST_STEPS} matrix-free steps. The estimate may "
                "not exist, or the penalty may be too weak for these data: try a stronger one."
            )
        if steps > self.room:
            raise MemoryLimitError(
                f"A matrix-free fit needs at least {steps:.0f} steps here, but a worker has memory "
                f"for {self.room:.0f}. Lower n or n_jobs, or use a stronger penalty."
            )


class _GaussianColumns(_DrawnDesign):
    """The columns themselves, in rotated coordinates, as the oracle penalty needs them.

    The partners are an orthonormal basis of the scores seen so far.
    """

    @property
    def basis(self) -> Array:
        return self.vectors[: self.k, 1]

    def draw_column(self, u: Array, g: Array) -> None:
        # The undrawn columns' products with u make a vector, along which we lay the new axis.
        length = sqrt(self.rng.chisquare(self.p - self.k))
        self._add(length * u + g, u)

    def signal_and_noise(self, beta: Array) -> tuple[float, float]:
        return beta[0], norm(beta[1:])


class _OrthonormalColumns(_DrawnDesign):
    """An orthonormal basis of the space that the columns span.

    Without the oracle penalty the fitted predictors depend on that space alone, and in such a
    basis the steps stay few as p nears n. The partners are at right angles to the space.
    """

    def __init__(self, signal: Array, p: int, rng: np.random.Generator, memory: float) -> None:
        require_more_rows(len(signal), p)
        self.signal_length = norm(signal)
        super().__init__(signal / self.signal_length, p, rng, memory)

    @property
    def basis(self) -> Array:
        return self.vectors[: self.k].reshape(-1, self.n)

    def draw_column(self, u: Array, g: Array) -> None:
        unseen_inside = self.p - self.k
        unseen_outside = self.n - self.p - (self.k - 1)
        if unseen_outside <= 0:
            self._add(u, 0.0)
            return
        share_inside = self.rng.beta(unseen_inside / 2, unseen_outside / 2)
        cosine = sqrt(share_inside)
        sine = sqrt(1 - share_inside)
        g /= norm(g)
        self._add(cosine * u + sine * g, sine * u - cosine * g)

    def signal_and_noise(self, beta: Array) -> tuple[float, float]:
        # From this basis back to the covariates, by the law of their triangular factor.
        noise = norm(beta[1:]) / sqrt(self.rng.chisquare(self.n - self.p + 1))
        return (beta[0] - noise * self.rng.standard_normal()) / self.signal_length, noise


class DataSet:
    """The true predictors and the `outcomes` of n rows. Each fit draws the rest as it goes.

    A fit may use so many bytes of `memory`. That can end a run, but never changes a result.
    """

    def __init__(
        self, truth: Model, spectrum: Spectrum, n: int, rng: np.random.Generator, memory: float
    ) -> None:
        self.spectrum = spectrum
        self.rng = rng
        self.memory = memory if memory < inf else free_for_all_processes()
        self.signal = rng.standard_normal(n)
        self.outcomes = truth.sample(spectrum.S * self.signal, rng)
        self.state = rng.bit_generator.state

    def fit(
        self, model: Model, t: Array, start: Array, eta: float, tau: float
    ) -> tuple[dict[str, float], Array]:
        """Return the overlaps of the estimate, and its θ."""
        rng = self.rng
        rng.bit_generator.state = self.state  # so that no fit depends on those before it
        columns = _GaussianColumns if eta else _OrthonormalColumns
        design = columns(self.signal, self.spectrum.p, rng, self.memory)
        beta, theta = maximise(model, design, t, eta, tau, start=start)
        signal, noise = design.signal_and_noise(beta)
        return self.spectrum.overlaps(signal / self.spectrum.S, noise, rng), theta
