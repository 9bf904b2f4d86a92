"""The Weibull proportional hazards model, with right censoring."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import roots_laguerre

from covpen_utils.errors import Array, InputError, check_number, rows
from covpen_utils.loader import from_extension
from covpen_utils.models import censoring
from covpen_utils.models.base import Model, built_in
from covpen_utils.models.hazards import EVENT, LOG_TIME, ProportionalHazards, survival_grid
from covpen_utils.models.kaplan_meier import draw_censoring

_MAX_TIE_PROBABILITY = 0.02
"""`debias` warns if two events, taken at random, are more likely than this to be tied."""
_USE_COX = "The Cox model needs no such assumption: --model cox (in Python, model='cox')."


@built_in
@dataclass(frozen=True)
class Weibull(ProportionalHazards):
    """The Weibull model: cumulative hazard exp(y) (e^φ T)^(1/σ) (equations 42 and 43).

    β holds log hazard ratios. The likelihood is concave in y and θ = (φ/σ, 1/σ). The outcomes `t`
    have the shape (2, n), with the rows log T and event, and the density is that of log T.

    Parameters
    ----------
    phi, sigma : float
        The true φ₀ and σ₀, which theory and simulation use. A fit ignores them.
    censoring : float, default 0
        The rate of the exponential censoring times in theory and simulation. A fit ignores it too.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.solve_rs(cp.Weibull(sigma=2), zeta=0.2, S=1)
    >>> print(f"K = {solution.K:.2f}, sigma = {solution.nuisance['sigma']:.2f}")
    K = 1.15, sigma = 1.75
    """

    phi: float = 0.0
    sigma: float = 1.0
    censoring: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        check_number("phi", self.phi, signed=True)
        check_number("sigma", self.sigma, positive=True)
        check_number("censoring", self.censoring)

    def log_exposure(self, t: Array, theta: Array) -> Array:
        return theta[0] + theta[1] * t[LOG_TIME]

    def _log_time(self, log_hazard: Array, y: Array | float) -> Array:
        """Return the log T at which the true cumulative hazard has this logarithm."""
        return self.sigma * (log_hazard - y) - self.phi

    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        log_hazard = y + self.log_exposure(t, theta)
        of_event = t[EVENT] * (log_hazard + np.log(theta[1])) - np.exp(log_hazard)
        return of_event + censoring.log_censoring_density(t, self.censoring)

    def sample(self, y: Array, rng: np.random.Generator) -> Array:
        time = np.exp(self._log_time(np.log(rng.standard_exponential(y.shape)), y))
        return censoring.censor(time, self.censoring, rng)

    def outcome_grid(self, reach: float, step: float) -> tuple[Array, Array]:
        return survival_grid(-self.phi, self.sigma, self.censoring, reach, step)

    @property
    def theta(self) -> Array:
        return np.array([self.phi, 1.0]) / self.sigma

    def nuisance(self, theta: Array) -> dict[str, float]:
        return {"phi": float(theta[0] / theta[1]), "sigma": float(1 / theta[1])}

    def nuisance_derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array, Array]:
        score, hazard = self.derivatives(t, y, theta)
        rate = t[EVENT] / theta[1]
        mixed = hazard * t[LOG_TIME]
        curvature = np.array([[hazard, mixed], [mixed, mixed * t[LOG_TIME] + rate / theta[1]]])
        return np.array([score, score * t[LOG_TIME] + rate]), curvature[0], curvature

    def start(self, t: Array) -> Array:
        spread = t[LOG_TIME].std()
        longest = t[LOG_TIME].max()
        if not spread > 1e-12:
            raise InputError("All times are equal, so the Weibull shape cannot be estimated.")
        if (t[LOG_TIME][t[EVENT] > 0] == longest).all():
            raise InputError(
                "Every event is at the last time, so the Weibull shape cannot be estimated."
            )
        shape = 1.5 / spread
        exposure = np.exp(shape * (t[LOG_TIME] - longest)).sum()
        return np.array([np.log(t[EVENT].sum() / exposure) - shape * longest, shape])

    def gauss_rule(self, y: Array, order: int) -> tuple[Array, Array]:
        if self.censoring:
            return super().gauss_rule(y, order)
        hazard, probability = roots_laguerre(order)
        return censoring.censored_grid(self._log_time(np.log(hazard), y), probability, 0.0)

    def nuisance_directions(self, t: Array) -> Array:
        if not self._theta_adds_a_line():
            return super().nuisance_directions(t)
        ones = np.ones(t.shape[-1])
        return np.array([ones, -ones, (t[LOG_TIME] + self.phi) / self.sigma])

    def _theta_adds_a_line(self) -> bool:
        """Tell whether a change of θ adds a line in log T to y, as it may not in a subclass."""
        if len(self.theta) != 2:
            return False
        log_time = self._log_time(np.array([-1.0, 0.5]), 0.0)
        t = np.array([log_time, np.ones(2)])
        change = np.array([0.2, 0.1]) * self.theta[1] / (1 + np.abs(self.theta).sum())
        by_theta = self.derivatives(t, np.zeros(2), self.theta + change)[0]
        by_predictor = self.derivatives(t, change[0] + change[1] * log_time, self.theta)[0]
        return np.allclose(by_theta, by_predictor)

    def on_data(self, t: Array, *, exact: bool = False) -> tuple[Model, Array]:
        if not self.censoring:
            return self, t
        uncensored = copy(self)  # unlike `replace`, this keeps any stand-ins for wrong methods
        vars(uncensored)["censoring"] = 0.0
        return uncensored, t

    def _reported_likelihood(self, t: Array, y: Array, theta: Array) -> float:
        """Return the log likelihood of the times themselves, rather than of their logarithms."""
        return super()._reported_likelihood(t, y, theta) - float(t[EVENT] @ t[LOG_TIME])

    def encode(self, y: Any, event: Any = None) -> Array:
        time, seen = censoring.times_and_events(y, event)
        bad = time <= 0
        if bad.any():
            name = f"Column {y.name!r}" if getattr(y, "name", None) else "y"
            raise InputError(
                f"{name} has a zero or negative time in {rows(y, bad)}. "
                "Times must be positive: correct or remove them."
            )
        return np.array([np.log(time), seen])

    def resample(self, t: Array, y: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Draw outcomes at the predictors `y` and at θ, censored as `t` is."""
        log_time = (np.log(rng.standard_exponential(y.shape)) - y - theta[0]) / theta[1]
        end = draw_censoring(t[LOG_TIME], t[EVENT], rng)
        return np.array([np.minimum(log_time, end), log_time <= end])

    def cautions(self, t: Array) -> Iterator[str]:
        """Yield a warning if many events are tied."""
        counts = np.unique(t[LOG_TIME][t[EVENT] > 0], return_counts=True)[1]
        if counts @ (counts - 1) > _MAX_TIE_PROBABILITY * counts.sum() ** 2:
            yield (
                f"The times are coarse: {counts.sum()} events fall on {len(counts)} distinct "
                f"times, which the Weibull model takes for exact. {_USE_COX}"
            )

    def rival(self, t: Array, theta: Array) -> tuple[Model, str] | None:
        """Return a baseline that may bend away from the Weibull's at θ, and a warning for that."""
        rival = from_extension("bending_baseline")(t, theta)
        warning = f"The baseline hazard is visibly not Weibull, which biases the result. {_USE_COX}"
        return None if rival is None else (rival, warning)

    def baseline(self, theta: Array) -> dict[str, float]:
        """Return the shape and scale of the survival curve exp(−(T/scale)^shape) at y = 0."""
        with np.errstate(over="ignore"):
            return {"shape": float(theta[1]), "scale": float(np.exp(-theta[0] / theta[1]))}

    def bias_factors(self, nuisance: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return g = σ/σ₀ and h = (φ − φ₀)/σ₀ (equation 51), from ``phi`` and ``sigma`` by name.

        `nuisance` is that of an `RSSolution` or a `Fit`, or a table with these columns. Without
        censoring, theory's g and h do not depend on φ₀ or σ₀, so ``Weibull()`` gives them all.
        """
        return nuisance["sigma"] / self.sigma, (nuisance["phi"] - self.phi) / self.sigma

    @staticmethod
    def correct_nuisance(nuisance: Mapping[str, Any], g: Any, h: Any) -> dict[str, Any]:
        """Return ``phi`` and ``sigma`` of `nuisance`, corrected by theory's `bias_factors`."""
        sigma = nuisance["sigma"] / g
        return {"phi": nuisance["phi"] - h * sigma, "sigma": sigma}
