"""Cox's proportional hazards model, whose baseline is any increasing function."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from covpen_utils.errors import (
    Array,
    InputError,
    NoSolutionError,
    check_array,
    check_choice,
    check_number,
    rows,
)
from covpen_utils.extensions.cox.outcome import EVENT, LOG_TIME, TIME
from covpen_utils.extensions.cox.smooth_baseline import LANDMARKS, SmoothBaseline
from covpen_utils.extensions.cox.step_baseline import StepBaseline
from covpen_utils.models.base import Model, built_in
from covpen_utils.models.censoring import censor, log_censoring_density, times_and_events
from covpen_utils.models.existence import LEAST_INFORMATION, joint_probability, no_information
from covpen_utils.models.hazards import ProportionalHazards, survival_grid

_KNOT_QUANTILES = ndtr(np.linspace(-3, 3.6, 11))
"""The quantiles of the event times at which the RS equations' baseline has its knots."""
_MIN_KNOT_GAP = 0.7
"""In log cumulative hazard. The quadrature could not resolve the bends between closer knots."""


@built_in
@dataclass(frozen=True)
class Cox(ProportionalHazards):
    """Cox's model: the cumulative hazard is exp(y) Λ(T), for an unknown baseline Λ.

    β holds log hazard ratios. Only the order of the times matters, so theory and simulation take
    the true Λ(T) = T. The fitted baseline is a step function on a data set (see `on_data`), and a
    smooth curve in the RS equations (see `in_theory`). The names `t`, `y` and `theta` are those of
    `Model`.

    Parameters
    ----------
    censoring : float, default 0
        The rate of the exponential censoring times in theory and simulation. A fit ignores it.
    ties : {"auto", "efron", "breslow", "grouped"}, default "auto"
        How to treat equal event times. "grouped" is the exact likelihood of times that were
        rounded up. "auto" is Efron's approximation in `fit`, as in other packages, and "grouped"
        in `debias`, since under heavy ties both approximations shrink the coefficients.

    References
    ----------
    Cox (1972). Regression models and life-tables. *J. R. Stat. Soc. B* 34, 187–220.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.solve_rs(cp.Cox(censoring=0.5), zeta=0.2, S=1)
    >>> print(f"K = {solution.K:.3f}, v = {solution.v:.3f}")
    K = 1.211, v = 0.835
    """

    censoring: float = 0.0
    ties: str = "auto"

    takes_time_zero = True
    companions = ("entry", "strata")

    def __post_init__(self) -> None:
        check_number("censoring", self.censoring)
        check_choice("ties", self.ties, ("auto", "efron", "breslow", "grouped"))

    def log_exposure(self, t: Array, theta: Array) -> Array:
        """Return log Λ(T) of the true baseline, which is log T, with the shape (n,)."""
        return t[LOG_TIME]

    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        """Return the joint log density of log T and the event indicator, for the true baseline."""
        log_hazard = y + t[LOG_TIME]
        return t[EVENT] * log_hazard - np.exp(log_hazard) + log_censoring_density(t, self.censoring)

    def sample(self, y: Array, rng: np.random.Generator) -> Array:
        """Draw survival times from the true model.

        Parameters
        ----------
        y : ndarray of shape (n,)
            The linear predictors.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (n,)
            The times. With censoring, a record array with the fields ``time`` and ``event``.
        """
        return censor(rng.standard_exponential(y.shape) * np.exp(-y), self.censoring, rng)

    def outcome_grid(self, reach: float, step: float) -> tuple[Array, Array]:
        """Return quadrature nodes for the outcome, as `Model.outcome_grid` describes.

        Returns
        -------
        t : ndarray of shape (2, m)
            Log times and event indicators. With censoring, each time appears with both indicators.
        widths : ndarray of shape (m,)
            The nodes' widths in log time.
        """
        return survival_grid(0.0, 1.0, self.censoring, reach, step)

    def nuisance(self, theta: Array) -> dict[str, float]:
        """Return the true Λ at the times 0.25, 0.5 and 1, under names like "Lambda(0.5)"."""
        return dict(LANDMARKS)

    def in_theory(self, S: float, truth: Model) -> Model:
        """Return the model that the RS equations fit: one with a smooth baseline of 13 parameters.

        Parameters
        ----------
        S : float
            The signal strength.
        truth : Model
            The model that generates the data. The knots lie at quantiles of its event times.

        Returns
        -------
        SmoothBaseline
            At θ = 0 it has the baseline of `truth`.
        """
        t, widths = truth.outcome_grid(5 * S, 0.1)
        z = np.linspace(-5, 5, 21 + 20 * int(S))[:, None]
        probability = joint_probability(truth, S, z, t, widths)
        order = np.argsort(t[LOG_TIME], kind="stable")
        events = (probability.sum(axis=0) * t[EVENT])[order]
        if not events.sum() > LEAST_INFORMATION:
            raise NoSolutionError(no_information(truth))
        share = (np.cumsum(events) - events / 2) / events.sum()
        knots = np.interp(_KNOT_QUANTILES, share[events > 0], t[LOG_TIME][order][events > 0])
        at_one, at_e = truth.log_cumulative_hazard(truth.theta, np.exp([0.0, 1.0]))
        shape = at_e - at_one
        for k in reversed(range(len(knots) - 1)):
            knots[k] = min(knots[k], knots[k + 1] - _MIN_KNOT_GAP / shape)
        return SmoothBaseline(knots, np.array([at_one, shape]))

    def nuisance_directions(self, t: Array) -> Array:
        """Return what the baseline can add to the predictors: any increasing function of time.

        So the estimate ends where some linear predictor ranks every event above all who outlive it.

        Returns
        -------
        ndarray of shape (k, m)
            A constant of either sign, and a step upwards at each of the distinct times in `t`.
        """
        ones = np.ones(t.shape[-1])
        earlier = t[LOG_TIME] < np.unique(t[LOG_TIME])[:, None]
        return np.vstack([ones, -ones, -1.0 * earlier])

    def encode(self, y: Any, event: Any = None, entry: Any = None, strata: Any = None) -> Array:
        """Check survival data, and gather them in one array.

        Parameters
        ----------
        y : array_like of shape (n,)
            The times, or records with the fields ``time`` and ``event``.
        event : array_like of shape (n,), optional
            1 for an event and 0 for a censored time. By default every time is an event.
        entry : array_like of shape (n,), optional
            The time after which each row is at risk. By default it always was.
        strata : array_like of shape (n,), optional
            The label of each row's stratum. Each stratum has a baseline of its own.

        Returns
        -------
        ndarray of shape (5, n)
            Log time, event, time, entry, and the stratum's number in the sorted order of labels.
        """
        time, seen = times_and_events(y, event)
        start = np.full(len(time), -np.inf)
        codes = np.zeros(len(time))
        if entry is not None:
            start = check_array("entry", entry, 1)
        if strata is not None:
            codes = pd.factorize(pd.Series(strata), sort=True)[0]
        if not len(start) == len(codes) == len(time):
            raise InputError("entry and strata must hold one value for each time.")
        if (codes < 0).any():
            raise InputError(f"The stratum is missing in {rows(strata, codes < 0)}.")
        late = start >= time
        if late.any():
            raise InputError(
                f"The entry is at or after the time in {rows(entry, late)}. A row is at risk from "
                "just after its entry, so the time must be later, and on the same clock. Correct "
                "or remove these rows."
            )
        with np.errstate(divide="ignore"):
            return np.array([np.log(np.maximum(time, 0)), seen, time, start, codes])

    def on_data(self, t: Array, *, exact: bool = False) -> tuple[Model, Array]:
        """Return the model that is fitted to one data set: a baseline that jumps at its events.

        Parameters
        ----------
        t : ndarray of shape (5, n)
            The outcomes, from `encode`.
        exact : bool, default False
            Whether ``ties="auto"`` means "grouped" rather than "efron".

        Returns
        -------
        model : StepBaseline
            Its θ holds the logarithms of the jumps.
        t : ndarray of shape (8, n)
            The outcomes, with three more rows that locate each among the jumps.
        """
        default = "grouped" if exact else "efron"
        return StepBaseline.of(t, default if self.ties == "auto" else self.ties)

    def horizon(self, t: Array) -> float:
        """Return the median of the observed times, at which predictions are judged."""
        return float(np.median(t[TIME]))
