"""The two kinds of outcome, each with the formulas that are its own.

A patient's *risk* is the log odds of an event. For Cox's model it is also the log hazard, in the
unit of time that gives the exponential censoring times the mean 1. A population is a grid of
`risks`, with the share of the patients at each in `masses`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from covpen_utils.errors import Array
from covpen_utils.models.event_share import constant_for_share
from covpen_utils.theory.prediction import share_ranked_rightly

_MOST_EVENTS = 0.9999  # with no censoring at all, the odds of an event would be infinite
_WIDEST_LOG_RATIO = 60.0  # between the highest and the lowest dose
_LOG_TIME_STEP = 0.5
_TIMES = np.exp(np.arange(-30, 3, _LOG_TIME_STEP))[:, None]


@dataclass(frozen=True)
class Outcome(ABC):
    """An outcome of which a share `events` of the patients has the event."""

    events: float

    model: ClassVar[str]
    most_events: ClassVar[float]
    usual_formula: ClassVar[str]
    """The name of the simplest formula for the power."""

    @property
    def share(self) -> float:
        """The share of events, kept below 1."""
        return min(self.events, _MOST_EVENTS)

    def offset(self, y: Array, masses: Array) -> float:
        """Return the constant that turns the predictors `y` into risks."""
        return constant_for_share(y, masses, self.share)

    def concordance(self, y: Array, masses: Array) -> float:
        """Return the C statistic of the true predictors `y`."""
        odds = np.exp(y + self.offset(y, masses))
        pairs = np.outer(masses, masses) * self.outranks(odds[:, None], odds)
        return share_ranked_rightly(pairs, y, noise=0)

    def crude_effect(self, dose: Array, risks: Array, masses: Array) -> float:
        """Return the coefficient that a large study finds for `dose` as its only covariate."""
        score = self.crude_score(dose, risks, masses)
        reach = _WIDEST_LOG_RATIO / np.ptp(dose)
        if score(-reach) * score(reach) > 0:  # the dose all but determines the outcome
            return float(np.copysign(reach, score(0)))
        return optimize.brentq(score, -reach, reach, xtol=1e-9)

    def usual_power(
        self, ratio: float, exposed: float, patients: float, critical: float
    ) -> float | None:
        """Return the power for a binary exposure, if the usual formula has a variant for it."""
        return None

    def cox_snell_by_royston(self, c_statistic: float) -> float | None:
        """Return Cox and Snell's R² by way of Royston's D, which only survival times have."""
        return None

    @property
    def overall_risk_variance(self) -> float | None:
        """The variance of one outcome, unless it depends on a time of prediction."""
        return None

    @property
    @abstractmethod
    def null_log_likelihood(self) -> float:
        """That of one patient without covariates, as Riley et al. take it."""

    @property
    @abstractmethod
    def rarer(self) -> float:
        """The share of the patients whose number limits the information."""

    @property
    @abstractmethod
    def usual_information(self) -> float:
        """The information in one patient, if all had the same risk."""

    @abstractmethod
    def outranks(self, own: Array, other: Array) -> Array:
        """From two patients' odds, return the chance that the first is seen to fare worse."""

    @abstractmethod
    def information_weights(self, risks: Array) -> Array:
        """Return each patient's weight, with a row for each set in which patients are compared."""

    @abstractmethod
    def crude_score(self, dose: Array, risks: Array, masses: Array) -> Callable[[float], float]:
        """Return the derivative of the expected log likelihood of a model with `dose` alone."""

    @abstractmethod
    def log_likelihood_gain(self, risks: Array, masses: Array) -> float:
        """Return what the true model gains for each patient, over one without covariates."""


class BinaryOutcome(Outcome):
    """Yes or no, for a logistic model."""

    model = "logit"
    most_events = 0.999
    usual_formula = "Hsieh's formula"

    @property
    def rarer(self) -> float:
        return min(self.events, 1 - self.events)

    @property
    def usual_information(self) -> float:
        return self.events * (1 - self.events)

    @property
    def overall_risk_variance(self) -> float:
        return self.usual_information

    @property
    def null_log_likelihood(self) -> float:
        return -float(_entropy(self.events))

    def usual_power(self, ratio: float, exposed: float, patients: float, critical: float) -> float:
        """Compare two proportions, as Hsieh does."""
        groups = np.array([1 - exposed, exposed])
        y = np.log([1, ratio])
        chances = special.expit(y + self.offset(y, groups))
        null_se = np.sqrt(self.usual_information / groups.prod() / patients)
        se = np.sqrt(np.sum(chances * (1 - chances) / groups) / patients)
        return special.ndtr((np.ptp(chances) - critical * null_se) / se)

    def outranks(self, own: Array, other: Array) -> Array:
        return own / (1 + own) / (1 + other)

    def information_weights(self, risks: Array) -> Array:
        return np.atleast_2d(special.expit(risks) * special.expit(-risks))

    def crude_score(self, dose: Array, risks: Array, masses: Array) -> Callable[[float], float]:
        chances = special.expit(risks)

        def score(effect: float) -> float:
            fitted = special.expit(effect * dose + self.offset(effect * dose, masses))
            return masses @ (dose * (chances - fitted))

        return score

    def log_likelihood_gain(self, risks: Array, masses: Array) -> float:
        return float(-masses @ _entropy(special.expit(risks)) - self.null_log_likelihood)


class SurvivalOutcome(Outcome):
    """The time to an event, for Cox's model."""

    model = "cox"
    most_events = 1.0
    usual_formula = "Schoenfeld's formula"

    @property
    def rarer(self) -> float:
        return self.events

    @property
    def usual_information(self) -> float:
        return self.events

    @property
    def null_log_likelihood(self) -> float:
        """That of a constant hazard, with the mean follow-up as the unit of time."""
        return self.events * (np.log(self.events) - 1)

    def cox_snell_by_royston(self, c_statistic: float) -> float:
        """Go from C to D, to the variance of the log hazards, and to a gain for each event."""
        d = 5.5 * (c_statistic - 0.5) + 10.26 * (c_statistic - 0.5) ** 3
        variance = np.pi / 8 * d**2
        return 1 - (1 + variance) ** -self.events

    def outranks(self, own: Array, other: Array) -> Array:
        return own / (own + other + 2)  # the first of two events and two ends of follow-up

    def information_weights(self, risks: Array) -> Array:
        _, events = _follow_up(risks)  # each span of time has its own risk set
        return events

    def crude_score(self, dose: Array, risks: Array, masses: Array) -> Callable[[float], float]:
        at_risk, events = _follow_up(risks)
        dose_of_events = np.sum(events @ (masses * dose))
        events_by_span = events @ masses

        def score(effect: float) -> float:
            hazards = masses * np.exp(effect * dose)
            mean_dose = (at_risk @ (hazards * dose)) / (at_risk @ hazards + 1e-300)
            return dose_of_events - events_by_span @ mean_dose

        return score

    def log_likelihood_gain(self, risks: Array, masses: Array) -> float:
        """Set each event's hazard against its risk set's mean, as the partial likelihood does."""
        at_risk, events = _follow_up(risks)
        mean_hazard = (at_risk @ (masses * np.exp(risks))) / (at_risk @ masses + 1e-300)
        own = np.sum(masses * events * risks)
        return own - special.xlogy(events @ masses, mean_hazard + 1e-300).sum()


OUTCOMES: dict[str, type[BinaryOutcome | SurvivalOutcome]] = {
    kind.model: kind for kind in (BinaryOutcome, SurvivalOutcome)
}


def _entropy(chance: float | Array) -> Array:
    return special.entr(chance) + special.entr(1 - chance)


def _follow_up(risks: Array) -> tuple[Array, Array]:
    """Return the chances to be at risk, and to have the event, by span of log time and by risk."""
    at_risk = np.exp(-_TIMES * (1 + np.exp(risks)))
    return at_risk, at_risk * np.exp(risks) * _TIMES * _LOG_TIME_STEP
