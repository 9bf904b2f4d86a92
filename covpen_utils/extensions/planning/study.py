"""What every study has: a model, its covariates, a share of events and a C statistic."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import optimize, special

from covpen_utils.errors import Array, InputError, check_choice
from covpen_utils.models import Model, get_model
from covpen_utils.models.event_share import constant_for_share, with_event_share
from covpen_utils.theory.solver import RSSolution, mle_limit, solve_rs

OURS = "RS equations"
TEN_EVENTS = "Ten events a covariate"
SHARE = "It is a share, so write 0.3 for 30%."

NODES = np.linspace(-6, 6, 121)
MASSES = special.softmax(-(NODES**2) / 2)
"""With `NODES`, a standard normal variable on a grid."""

_WIDEST_SPREAD = 4.0  # beyond it, the covariates almost determine the outcome
_MOST_EVENTS = 0.9999  # with no censoring at all, the odds of an event would be infinite
_LOG_TIME_STEP = 0.5
_TIMES = np.exp(np.arange(-30, 3, _LOG_TIME_STEP))[:, None]


@dataclass(frozen=True)
class Study(ABC):
    """The settings of `plan_study` that every goal needs, and what follows from them.

    A patient's *risk* is the log odds of an event. For Cox's model it is also the log hazard, in
    the unit of time that gives the exponential censoring times the mean 1.
    """

    model: str
    covariates: int
    events: float
    c_statistic: float

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("logit", "cox"))
        few = "For fewer, use the usual formula."
        require("covariates", self.covariates, 3, 100_000, few, whole=True)
        require("events", self.events, 0.001, 1 if self.model == "cox" else 0.999, SHARE)
        no_signal = "At 0.5 nothing has an effect on the outcome."
        require("c_statistic", self.c_statistic, 0.51, 0.99, no_signal)
        highest = true_concordance(self.model, self.events, _WIDEST_SPREAD)
        if self.c_statistic > highest:
            raise InputError(
                f"With a C statistic above {highest:.3f}, the covariates almost determine this "
                "outcome. The coefficients are then unreliable, and so would this plan be."
            )

    @property
    def spread(self) -> float:
        """The standard deviation of the true log odds, or log hazards."""
        return _spread(self.model, self.events, self.c_statistic)

    @property
    def mean_risk(self) -> float:
        """The mean of the risks, which gives the share of events."""
        return risk_offset(self.spread * NODES, MASSES, self.events)

    @property
    def rarer(self) -> float:
        """The share of events, or for the logit that of the rarer outcome."""
        return min(self.events, 1 - self.events) if self.model == "logit" else self.events

    @property
    def fewest_for_mle(self) -> float:
        """The number of patients below which the maximum likelihood estimate does not exist."""
        return self.covariates / _mle_limit(self.model, self.events, self.spread)

    def in_theory(self) -> tuple[Model, float]:
        """Return the true model, and its signal strength S on the paper's scale."""
        return _in_theory(self.model, self.events, self.spread)

    def solve(self, zeta: float, tau: float = 0.0) -> RSSolution:
        """Solve the RS equations at ζ covariates for each patient, and the empirical penalty τ′."""
        return _solve(self.model, self.events, self.spread, zeta, tau)

    @property
    @abstractmethod
    def methods(self) -> tuple[str, ...]:
        """The names of the formulas: first the RS equations, and then the most usual one."""

    @abstractmethod
    def expected(self, patients: float, method: str = OURS) -> dict[str, float]:
        """Return what one of the `methods` expects of a study with so many `patients`."""

    @abstractmethod
    def sizes(self, targets: Mapping[str, float]) -> dict[str, int]:
        """Return the fewest patients that reach the `targets`, by each of the `methods`."""

    def cautions(self, patients: int) -> list[str]:
        """Return the reasons to doubt the RS equations for a study with so many `patients`."""
        if patients * self.rarer < 50:
            return [f"there are fewer than 50 {self._rarer_name}"]
        return []

    @property
    def _rarer_name(self) -> str:
        return "events" if self.rarer == self.events else "patients without the event"


def require(
    name: str, value: Any, low: float, high: float, hint: str, *, whole: bool = False
) -> None:
    """Raise, with this `hint`, unless `value` is a number from `low` to `high`."""
    kind: Any = Integral if whole else Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= value <= high:
        number = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {number} from {low:g} to {high:g}, not {value!r}. {hint}")


def risk_offset(y: Array, masses: Array, events: float) -> float:
    """Return the constant that, added to the predictors `y`, gives this share of `events`."""
    return constant_for_share(y, masses, min(events, _MOST_EVENTS))


def follow_up(risks: Array) -> tuple[Array, Array]:
    """Return the chances to be at risk, and to have the event, by span of log time and by risk."""
    at_risk = np.exp(-_TIMES * (1 + np.exp(risks)))
    return at_risk, at_risk * np.exp(risks) * _TIMES * _LOG_TIME_STEP


def true_concordance(model: str, events: float, spread: float) -> float:
    """Of the pairs whose outcomes can be ranked, return the share that the risks rank rightly."""
    y = spread * NODES
    own = np.exp(y + risk_offset(y, MASSES, events))  # the odds of an event
    other = own[:, None]
    # Two patients are ranked in the order (own, other) with the chance own / divisor.
    divisor = (1 + own) * (1 + other) if model == "logit" else own + other + 2
    weights = np.outer(MASSES, MASSES) / divisor
    return float(np.sum(weights * np.maximum(own, other)) / np.sum(weights * (own + other)))


# These do not depend on the number of covariates or on the goal, so plans share their results.


@lru_cache
def _spread(model: str, events: float, c_statistic: float) -> float:
    def excess(spread: float) -> float:
        return true_concordance(model, events, spread) - c_statistic

    return optimize.brentq(excess, 0, _WIDEST_SPREAD)


@lru_cache
def _in_theory(model: str, events: float, spread: float) -> tuple[Model, float]:
    S = spread / get_model(model).coefficient_scale
    return with_event_share(model, S=S, share=min(events, _MOST_EVENTS)), S


@lru_cache
def _mle_limit(model: str, events: float, spread: float) -> float:
    truth, S = _in_theory(model, events, spread)
    return mle_limit(truth, S=S)


@lru_cache(maxsize=512)
def _solve(model: str, events: float, spread: float, zeta: float, tau: float) -> RSSolution:
    truth, S = _in_theory(model, events, spread)
    return solve_rs(truth, zeta=zeta, S=S, tau=tau)
