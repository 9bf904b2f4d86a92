"""The Weibull proportional hazards model, with right censoring."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import roots_laguerre, wrightomega

from covpen_utils.errors import Array, InputError, check_array, check_number, rows
from covpen_utils.models.base import Model
from covpen_utils.models.censoring import check_events, draw_censoring, kaplan_meier


@dataclass(frozen=True)
class Weibull(Model):
    """Cumulative hazard exp(y) (e^φ T)^(1/σ), so that β holds log hazard ratios.

    The likelihood is concave in y and θ = (φ/σ, 1/σ). An encoded outcome is the pair
    (log T, event), and the density is that of log T.

    Parameters
    ----------
    phi, sigma : float
        The true φ₀ and σ₀, which theory and simulation use. A fit ignores them.
    """

    phi: float = 0.0
    sigma: float = 1.0

    has_intercept = True
    outcome_kind = "time"
    ratio_name = "hazard ratio"

    def __post_init__(self) -> None:
        check_number("phi", self.phi, signed=True)
        check_number("sigma", self.sigma, positive=True)

    @staticmethod
    def _log_hazard(log_time: Array, y: Array | float, theta: Array) -> Array:
        """Return the logarithm of the cumulative hazard."""
        return y + (theta[0] + theta[1] * log_time)

    def _log_time(self, log_hazard: Array, y: Array | float) -> Array:
        """Invert `_log_hazard` at the true nuisance values."""
        return self.sigma * (log_hazard - y) - self.phi

    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        log_hazard = self._log_hazard(t[0], y, theta)
        return t[1] * (log_hazard + np.log(theta[1])) - np.exp(log_hazard)

    def derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array]:
        hazard = np.exp(self._log_hazard(t[0], y, theta))
        return t[1] - hazard, hazard

    def sample(self, y: Array, rng: np.random.Generator) -> Array:
        return np.exp(self._log_time(np.log(rng.standard_exponential(y.shape)), y))

    def outcome_grid(self, reach: float, step: float) -> tuple[Array, Array]:
        # The log of a unit exponential ends abruptly at 3.5, but has a long, smooth left tail,
        # along which the nodes may spread out.
        knee = -3 - 0.7 * reach
        even = np.arange(knee - 4.6, 3.5 + reach, step)
        extra = np.exp((knee - even) / 1.5)
        widths = self.sigma * step * (1 + extra / 1.5)
        return _uncensored(self._log_time(even - extra, 0.0)), widths

    @property
    def theta(self) -> Array:
        return np.array([self.phi, 1.0]) / self.sigma

    def nuisance(self, theta: Array) -> dict[str, float]:
        return {"phi": float(theta[0] / theta[1]), "sigma": float(1 / theta[1])}

    def nuisance_derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array, Array]:
        score, hazard = self.derivatives(t, y, theta)
        rate, mixed = t[1] / theta[1], hazard * t[0]
        curvature = np.array([[hazard, mixed], [mixed, mixed * t[0] + rate / theta[1]]])
        return np.array([score, score * t[0] + rate]), curvature[0], curvature

    def start(self, t: Array) -> Array:
        spread = t[0].std()
        if not spread > 1e-12:
            raise InputError("All times are equal, so the Weibull shape cannot be estimated.")
        shape, longest = 1.5 / spread, t[0].max()
        exposure = np.exp(shape * (t[0] - longest)).sum()
        return np.array([np.log(t[1].sum() / exposure) - shape * longest, shape])

    def prox(self, t: Array, x: Array, u2: float | Array, theta: Array) -> Array:
        top = x + u2 * t[1]
        return top - wrightomega(self._log_hazard(t[0], top + np.log(u2), theta))

    def gauss_rule(self, y: Array, order: int) -> tuple[Array, Array]:
        hazard, probability = roots_laguerre(order)
        return _uncensored(self._log_time(np.log(hazard), y)), probability

    def encode(self, y: Any, event: Any = None) -> Array:
        name = f"Column {y.name!r}" if getattr(y, "name", None) else "y"
        time = check_array(name, y, 1)
        if (bad := time <= 0).any():
            raise InputError(
                f"{name} has a zero or negative time in {rows(y, bad)}. "
                "Times must be positive: correct or remove them."
            )
        return np.array([np.log(time), check_events(event, len(time))])

    def resample(self, t: Array, y: Array, theta: Array, rng: np.random.Generator) -> Array:
        log_time = (np.log(rng.standard_exponential(y.shape)) - y - theta[0]) / theta[1]
        end = draw_censoring(t[0], t[1], rng)
        return np.array([np.minimum(log_time, end), log_time <= end])

    def unbounded(self, t: Array) -> Array:
        return t[1] - 1

    def baseline(self, theta: Array) -> dict[str, float]:
        """Return the shape and scale of the survival curve exp(−(T/scale)^shape) at y = 0."""
        with np.errstate(over="ignore"):
            return {"shape": float(theta[1]), "scale": float(np.exp(-theta[0] / theta[1]))}

    def predict(self, y: Array, theta: Array, time: float | None) -> Array:
        if time is None:
            raise InputError("A survival model predicts at given times: pass times=[...].")
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(-np.exp(self._log_hazard(np.log(np.array(time)), y, theta)))

    def observed(self, t: Array, time: float | None) -> float:
        """Return the Kaplan–Meier estimate of survival past `time`."""
        return kaplan_meier(np.exp(t[0]), t[1], time)

    def horizon(self, t: Array) -> float:
        return float(np.median(np.exp(t[0])))

    def bias_factors(self, nuisance: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return g = σ/σ₀ and h = (φ − φ₀)/σ₀ of an RS solution's or a fit's `nuisance`.

        In theory neither depends on φ₀ or σ₀, so ``Weibull()`` gives them for any data set.
        """
        return nuisance["sigma"] / self.sigma, (nuisance["phi"] - self.phi) / self.sigma

    @staticmethod
    def correct_nuisance(nuisance: Mapping[str, Any], g: Any, h: Any) -> dict[str, Any]:
        """Remove the bias of estimates of φ and σ, given the theory's `bias_factors`."""
        sigma = nuisance["sigma"] / g
        return {"phi": nuisance["phi"] - h * sigma, "sigma": sigma}


def _uncensored(log_time: Array) -> Array:
    return np.array([log_time, np.ones_like(log_time)])
