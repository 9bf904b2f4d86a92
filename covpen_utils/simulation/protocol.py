"""The paper's data: Gaussian covariates with a random covariance, and β₀ = e₁."""

import numpy as np
from scipy.linalg.blas import dtrmm

from covpen_utils.errors import Array, check_count, check_number
from covpen_utils.fitting.design import inverse_diagonal
from covpen_utils.fitting.matrices import Covariance
from covpen_utils.models import Model, get_model
from covpen_utils.runtime.memory import require_memory

_EIGENVALUE_RANGE = (0.1, 10)


def random_stream(seed: int, *key: int) -> np.random.Generator:
    """Return a generator that depends on `seed` and `key` alone, and is independent of others."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def working_bytes(n: int, p: int) -> int:
    """Return the memory it takes to make a covariance, draw n rows from it and fit them."""
    return 8 * (3 * n * p + 7 * p**2)


class Population:
    """The paper's simulation protocol (§3.1): one covariance, and the data sets drawn from it.

    A₀ = ODOᵀ has a uniformly random rotation O and eigenvalues D uniform on [0.1, 10], and is then
    rescaled so that β₀·A₀β₀ = S².

    Parameters
    ----------
    p, seed : int
        The number of covariates, and the seed of both A₀ and the data sets.
    S : float
        The signal strength.

    Attributes
    ----------
    covariance : ndarray of shape (p, p)
        A₀.
    beta : ndarray of shape (p,)
        β₀, the first basis vector.
    alpha2 : float
        α² = Tr(A₀⁻¹)/p (equation 28).

    Examples
    --------
    >>> import covpen_utils as cp
    >>> population = cp.Population(p=20, S=1)
    >>> X, y = population.draw("logit", 200, 0)
    >>> overlaps = population.overlaps(cp.fit("logit", X, y).beta)
    >>> print(f"K = {overlaps['K_exact']:.2f}, V = {overlaps['V_exact']:.2f}")
    K = 1.33, V = 0.64
    """

    def __init__(self, p: int, S: float = 1.0, seed: int = 0) -> None:
        self.p = check_count("p", p, 2)
        self.seed = check_count("seed", seed, 0)
        self.S = check_number("S", S, positive=True)
        require_memory(working_bytes(0, self.p))
        rng = random_stream(seed, p)
        # The signs of the columns of O, which QR leaves open, cancel in ODOᵀ.
        rotation = np.linalg.qr(rng.standard_normal((p, p)))[0]
        root = rotation * np.sqrt(rng.uniform(*_EIGENVALUE_RANGE, p))
        root *= S / np.linalg.norm(root[0])
        self.covariance = root @ root.T
        self.checked = Covariance(self.covariance, p)
        self.beta = np.eye(1, p)[0]
        self.alpha2 = float(inverse_diagonal(self.checked.factor).mean())

    def correlate(self, white: Array) -> Array:
        """Turn `white`, of shape (n, p) and covariance I, into rows of covariance A₀."""
        return dtrmm(1.0, self.checked.factor, white.T, lower=1).T

    def draw(self, model: str | Model, n: int, replicate: int = 0) -> tuple[Array, Array]:
        """Return X, of shape (n, p), and n outcomes of `model`: data set number `replicate`."""
        rng = random_stream(self.seed, self.p, check_count("replicate", replicate, 0))
        X = self.correlate(rng.standard_normal((check_count("n", n), self.p)))
        return X, get_model(model).sample(X @ self.beta, rng)

    def overlaps(self, estimate: Array) -> dict[str, float]:
        """Return the inflation and the length of the noise in an `estimate` β̂ of shape (p,).

        ``K`` = β̂·β₀/‖β₀‖² and ``V`` = ‖β̂ − Kβ₀‖/α are equations 30 and 31, corrected. ``K_exact``
        and ``V_exact`` are the same projections after whitening, as theory defines them (12).
        """
        white = estimate.dot(self.checked.factor)  # whitening leaves β₀ on the first axis
        return {
            "K": estimate[0],
            "V": np.sqrt(estimate[1:].dot(estimate[1:]) / self.alpha2),
            "K_exact": white[0] / self.S,
            "V_exact": np.sqrt(white[1:].dot(white[1:])),
        }


class Spectrum:
    """A `Population` in the eigenbasis of its A₀, where 2p numbers describe it.

    Attributes
    ----------
    eigenvalues, beta : ndarray of shape (p,)
        D, and β₀ in this basis: the first row of the rotation, which is a uniform unit vector.
    """

    def __init__(self, p: int, S: float, seed: int) -> None:
        self.p = p
        self.S = S
        rng = random_stream(seed, p)
        self.beta = rng.standard_normal(p)
        self.beta /= np.linalg.norm(self.beta)
        self.eigenvalues = rng.uniform(*_EIGENVALUE_RANGE, p)
        self.eigenvalues *= S**2 / (self.eigenvalues @ self.beta**2)

    def overlaps(self, K: float, V: float, rng: np.random.Generator) -> dict[str, float]:
        """Return `Population.overlaps` of an estimate whose ``K_exact`` and ``V_exact`` are given.

        After whitening, its noise has a uniform direction at right angles to the signal.
        """
        root = np.sqrt(self.eigenvalues)
        signal = root * self.beta
        white = rng.standard_normal(len(root))
        white -= signal * (signal @ white) / (signal @ signal)
        noise = V * white / (np.linalg.norm(white) * root)
        along = noise @ self.beta
        alpha = np.sqrt(np.mean(1 / self.eigenvalues))
        across = np.linalg.norm(noise - along * self.beta)
        return {"K": K + along, "V": across / alpha, "K_exact": K, "V_exact": V}
