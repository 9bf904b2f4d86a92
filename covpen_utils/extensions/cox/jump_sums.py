"""Sums over the jumps of one stratum's baseline, from which its confidence band is made."""

from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.extensions.cox.risk_sets import RiskSets


class JumpSums(NamedTuple):
    """A stratum's baseline just after each of its m jumps."""

    times: Array
    """The times of the jumps: shape (m,)."""
    log_hazard: Array
    """log Λ: shape (m,)."""
    means: Array
    """The mean of the risk sets' means so far, weighted by their jumps: shape (m, k)."""
    variance: Array
    """The variance of log Λ for independent rows and a known β: shape (m,)."""

    def position(self, times: Array) -> Array:
        """Return the number of the last jump up to each time, or 0 before the first."""
        return np.maximum(self.times.searchsorted(times, "right") - 1, 0)


def sum_jumps(
    sets: RiskSets, stratum: int, theta: Array, set_means: Array, theta_variance: Array
) -> JumpSums:
    """Accumulate a stratum's jumps. The three arrays have a row for each jump of any stratum."""
    own = sets.strata == stratum
    largest = theta.max()  # exp(θ) itself could overflow
    jumps = np.exp(theta[own] - largest)
    total = jumps.cumsum()
    means = np.cumsum(jumps[:, None] * set_means[own], axis=0) / total[:, None]
    variance = np.cumsum(jumps**2 * theta_variance[own]) / total**2
    return JumpSums(sets.times[own], largest + np.log(total), means, variance)


def log_hazard_gradient(sets: RiskSets, stratum: int, theta: Array, times: Array) -> Array:
    """Return ∂ log Λ/∂θ, each jump's share of Λ, at `times` after a jump: shape (jumps, times)."""
    passed = (sets.strata == stratum) & (sets.times <= times[:, None])
    jumps = passed * np.exp(theta - theta.max())
    return jumps.T / jumps.sum(axis=1)
