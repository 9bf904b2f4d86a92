"""What every study has: a model, its covariates, a share of events and a C statistic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize, special

from covpen_utils.errors import InputError, check_choice
from covpen_utils.extensions.planning.outcomes import OUTCOMES, Outcome
from covpen_utils.models import Model, get_model
from covpen_utils.models.event_share import with_event_share
from covpen_utils.theory.solver import RSSolution, mle_limit, solve_rs

RS_METHOD = "RS equations"
TEN_EVENTS_RULE = "Ten events a covariate"

NORMAL_NODES = np.linspace(-6, 6, 121)
NORMAL_MASSES = special.softmax(-(NORMAL_NODES**2) / 2)
"""With `NORMAL_NODES`, a standard normal variable on a grid."""

WIDEST_SPREAD = 4.0  # beyond it, the covariates almost determine the outcome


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
        check_choice("model", self.model, OUTCOMES)
        few = "For fewer, use the usual formula."
        require("covariates", self.covariates, 3, 100_000, if_low=few)
        if self.covariates % 1:
            raise InputError(f"covariates must be a whole number, not {self.covariates:g}.")
        object.__setattr__(self, "covariates", int(self.covariates))
        require_share("events", self.events, 0.001, self._outcome.most_events)
        no_signal = "At 0.5 nothing has an effect on the outcome."
        require_share("c_statistic", self.c_statistic, 0.51, 0.99, if_low=no_signal)
        highest = self._outcome.concordance(WIDEST_SPREAD * NORMAL_NODES, NORMAL_MASSES)
        if self.c_statistic > highest:
            raise InputError(
                f"With a C statistic above {highest:.3f}, the covariates almost determine this "
                "outcome. The coefficients are then unreliable, and so would this plan be."
            )

    @property
    def spread(self) -> float:
        """The standard deviation of the true log odds, or log hazards."""
        return _spread(self._outcome, self.c_statistic)

    @property
    def mean_risk(self) -> float:
        """The mean of the risks, which gives the share of events."""
        return self._outcome.offset(self.spread * NORMAL_NODES, NORMAL_MASSES)

    @property
    def rarer(self) -> float:
        """The share of events, or for the logit that of the rarer outcome."""
        return self._outcome.rarer

    @property
    def fewest_for_mle(self) -> float:
        """The number of patients below which the maximum likelihood estimate does not exist."""
        return self.covariates / _mle_limit(self._outcome, self.spread)

    def in_theory(self) -> tuple[Model, float]:
        """Return the true model, and its signal strength S on the paper's scale."""
        return _in_theory(self._outcome, self.spread)

    def solve(self, zeta: float, tau: float = 0.0) -> RSSolution:
        """Solve the RS equations at ζ covariates for each patient, and the empirical penalty τ′."""
        return _solve(self._outcome, self.spread, zeta, tau)

    @property
    @abstractmethod
    def methods(self) -> tuple[str, ...]:
        """The names of the formulas: first the RS equations, and then the most usual one."""

    @abstractmethod
    def expected(self, patients: float, method: str = RS_METHOD) -> dict[str, float]:
        """Return what one of the `methods` expects of a study with so many `patients`."""

    @abstractmethod
    def sizes(self, targets: Mapping[str, float]) -> dict[str, int]:
        """Return the fewest patients that reach the `targets`, by each of the `methods`."""

    def cautions(self, patients: int) -> list[str]:
        """Return the reasons to doubt the RS equations for a study with so many `patients`."""
        if patients * self.rarer < 50:
            return [f"there are fewer than 50 {self._rarer_name}"]
        return []

    def advice(self, sizes: Mapping[str, int], targets: Mapping[str, float]) -> list[str]:
        """Return the reasons to take more patients than the RS equations ask for in `sizes`."""
        return []

    @property
    def _outcome(self) -> Outcome:
        return OUTCOMES[self.model](self.events)

    @property
    def _rarer_name(self) -> str:
        return "events" if self.rarer == self.events else "patients without the event"


def require(
    name: str, value: Any, low: float, high: float, *, if_low: str = "", if_high: str = ""
) -> None:
    """Raise unless `value` is a number from `low` to `high`, with the hint for its side."""
    rule = f"{name} must be a number from {low:g} to {high:g}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise InputError(rule)
    if not low <= float(value) <= high:
        hint = if_low if value < low else if_high
        raise InputError(f"{rule} {hint}".strip())


def require_share(name: str, value: Any, low: float, high: float, *, if_low: str = "") -> None:
    """Raise as `require` does, with a hint if the share looks like a percentage."""
    percentage = isinstance(value, Real) and float(value) > 1
    if_high = "It is a share, so write 0.3 for 30%." if percentage else ""
    require(name, value, low, high, if_low=if_low, if_high=if_high)


# These do not depend on the number of covariates or on the goal, so plans share their results.


@lru_cache
def _spread(outcome: Outcome, c_statistic: float) -> float:
    def excess(spread: float) -> float:
        return outcome.concordance(spread * NORMAL_NODES, NORMAL_MASSES) - c_statistic

    return optimize.brentq(excess, 0, WIDEST_SPREAD)


@lru_cache
def _in_theory(outcome: Outcome, spread: float) -> tuple[Model, float]:
    S = spread / get_model(outcome.model).coefficient_scale
    return with_event_share(outcome.model, S=S, share=outcome.share), S


@lru_cache
def _mle_limit(outcome: Outcome, spread: float) -> float:
    truth, S = _in_theory(outcome, spread)
    return mle_limit(truth, S=S)


@lru_cache(maxsize=512)
def _solve(outcome: Outcome, spread: float, zeta: float, tau: float) -> RSSolution:
    truth, S = _in_theory(outcome, spread)
    return solve_rs(truth, zeta=zeta, S=S, tau=tau)
