"""A baseline hazard that jumps at the event times: Cox's model on one data set."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtri

from covpen_utils.errors import Array, ConvergenceError, InputError
from covpen_utils.extensions.cox.outcome import ENTRY, EVENT, LOG_TIME, SLOTS, STRATUM, TIME
from covpen_utils.extensions.cox.risk_sets import RiskSets, Slots
from covpen_utils.extensions.cox.smooth_baseline import LANDMARKS
from covpen_utils.models.base import Model, Profiled, built_in
from covpen_utils.models.hazards import ProportionalHazards
from covpen_utils.models.kaplan_meier import draw_censoring, kaplan_meier
from covpen_utils.models.nuisance_hessian import NuisanceHessian

_PERIODS = 8
"""`nuisance_scores` divides time into this many periods, with equal numbers of events."""
_EVENTS_PER_STRATUM = 25
"""With fewer events than this in the average stratum, `debias` warns."""


@built_in
class StepBaseline(ProportionalHazards, Profiled):
    """Cox's model with one nuisance parameter for each jump of the baseline: its logarithm.

    Maximised over these parameters θ, the likelihood is Cox's partial likelihood.

    A row's log likelihood is φ(y + θₖ) − Λeʸ, where k is the jump at its event; a censored row has
    no first term. For an event at a known instant, φ(z) = z. For an event that is only known to
    lie in an interval (``ties="grouped"``), φ(z) = log(1 − exp(−eᶻ)), and Λ stops before that
    interval (Prentice and Gloeckler, 1978).

    `t` has the shape (8, n): log time, event, time, entry, stratum, entry slot, exit slot and
    tie group. `cox.outcome` names these rows.
    """

    def __init__(self, t: Array, ties: str) -> None:
        self.sets = RiskSets(t[TIME], t[EVENT], t[ENTRY], t[STRATUM], ties)
        self.ties = ties
        if not len(self.sets.group):
            if np.ptp(t[TIME]) == 0:
                raise InputError("All times are equal, so they have no order to explain.")
            raise InputError(
                "At each event time, every row that is still at risk has the event, so there is "
                "no survivor to compare the events with. Check the times and the event coding."
            )
        self._is_interval = np.append(self.sets.grouped, False)
        self._last_time = np.full(len(self.sets.bounds) - 1, -np.inf)
        np.maximum.at(self._last_time, self.strata(t), t[TIME])

    @classmethod
    def of(cls, t: Array, ties: str) -> tuple[Model, Array]:
        """Return the model for the outcomes `t`, and `t` with the three rows of its slots."""
        model = cls(t, ties)
        return model, np.vstack([t[: SLOTS.start], *model.sets.slots])

    def on_data(self, t: Array, *, exact: bool = False) -> tuple[Model, Array]:
        return self.of(t, self.ties)

    def log_exposure(self, t: Array, theta: Array) -> Array:
        level = theta.max()  # with covariates far from zero, exp(θ) itself could overflow
        exposure = self.sets.exposure(_slots(t), np.exp(theta - level))
        with np.errstate(divide="ignore"):
            return level + np.log(np.maximum(exposure, 0))

    def _event_jumps(self, t: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return masks of the events at an instant and in an interval, and each row's θₖ."""
        sets = self.sets
        group = _slots(t).tie_group
        interval = self._is_interval[group]
        instant = (group < len(sets.size)) & ~interval
        own = sets.by_group(theta / sets.size[sets.group])[group]
        return instant, interval, own

    def _event_derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array]:
        """Return φ′ and −φ″ at y + θₖ for each row; both are zero for a censored row."""
        instant, interval, own = self._event_jumps(t, theta)
        first = instant + np.zeros(y.shape)
        second = np.zeros(y.shape)
        if interval.any():
            hazard = np.exp(np.clip(y[..., interval] + own[interval], -300, 6))
            slope = hazard / np.expm1(hazard)
            first[..., interval] = slope
            second[..., interval] = np.maximum(slope * (slope + hazard - 1), 0)
        return first, second

    def log_density(self, t: Array, y: Array, theta: Array) -> Array:
        instant, interval, own = self._event_jumps(t, theta)
        value = instant * (y + own) - np.exp(y + self.log_exposure(t, theta))
        if interval.any():
            hazard = np.exp(np.clip(y[..., interval] + own[interval], -700, 6))
            value[..., interval] += np.log(-np.expm1(-hazard))
        return value

    def _reported_likelihood(self, t: Array, y: Array, theta: Array) -> float:
        """Return the log partial likelihood, where θ is the `profile` at `y`.

        A jump that d events share, at a known instant, adds d log d − d to the `log_density`.
        """
        sets = self.sets
        events = sets.ending(_slots(t), np.ones(len(y))) / sets.size[sets.group]
        events = events[~sets.grouped[sets.group]]
        return super()._reported_likelihood(t, y, theta) - float(events @ (np.log(events) - 1))

    def derivatives(self, t: Array, y: Array, theta: Array) -> tuple[Array, Array]:
        first, second = self._event_derivatives(t, y, theta)
        hazard = np.exp(y + self.log_exposure(t, theta))
        return first - hazard, second + hazard

    def prox(self, t: Array, x: Array, u2: float | Array, theta: Array) -> Array:
        instant, interval, _ = self._event_jumps(t, theta)
        y = super().prox(np.vstack([t[LOG_TIME], instant, t[TIME:]]), x, u2, theta)
        if interval.any():
            u2 = np.broadcast_to(u2, x.shape)
            y[interval] = Model.prox(self, t[:, interval], x[interval], u2[interval], theta)
        return y

    def start(self, t: Array) -> Array:
        return self.profile(t, np.zeros(t.shape[1]))

    def profile(self, t: Array, y: Array, weight: Array | None = None) -> Array:
        """Return the log jumps that maximise the likelihood at the predictors `y`.

        Breslow's formula gives them. For grouped times it is the start of Newton's method.
        """
        sets = self.sets
        slots = _slots(t)
        level = y.max()
        risk = _mean(np.exp(y - level), weight)
        events = sets.ending(slots, np.ones(len(risk))) / sets.size[sets.group]
        exposed = np.maximum(sets.at_risk(slots, risk), 1e-300)
        intervals = sets.grouped[sets.group]
        # If these rows include none of a jump's events, make it tiny, so that its log is finite.
        events = np.maximum(events, 1e-9)
        half_exposed = intervals * sets.ending(slots, risk) / 2
        theta = np.log(events / (exposed + half_exposed))
        if not intervals.any():
            return theta - level
        inside = self._is_interval[slots.tie_group]
        t = t[:, inside]
        y = y[..., inside] - level
        weight = None if weight is None else weight[:, inside]
        slots = _slots(t)
        for _ in range(200):
            # A jump's score is zero where log Σφ′ = θ + log(exposed), summing over its events.
            first, second = self._event_derivatives(t, y, theta)
            first = sets.ending(slots, _mean(first, weight)) + 1e-9
            second = sets.ending(slots, _mean(second, weight))
            gap = np.log(first / exposed) - theta
            newton = gap / (1 + second / first)
            step = np.where(intervals, np.clip(newton, -2, 2), 0)
            theta = theta + step
            if not np.abs(step).max() > 1e-6:
                return theta - level
        raise ConvergenceError("The baseline hazard could not be estimated.")

    def coupling(
        self, t: Array, y: Array, theta: Array, weight: Array | None = None
    ) -> NuisanceHessian:
        level = y.max()
        second = self._event_derivatives(t, y, theta)[1]
        return _StepHessian(self.sets, _slots(t), np.exp(y - level), np.exp(theta + level), second)

    def nuisance_scores(self, t: Array, y: Array, theta: Array, weight: Array) -> Array:
        """Return each row's score for scaling the hazard in each period: shape (periods, n).

        There are too many jumps to give each a score, so they are pooled into a few periods of
        time, across the strata.
        """
        sets = self.sets
        events_before = sets.running_total(sets.events)
        so_far = events_before[np.arange(len(theta)) + sets.strata]
        last_slots = sets.bounds[1:] + np.arange(len(sets.bounds) - 1)
        in_stratum = events_before[last_slots][sets.strata]
        periods = np.eye(_PERIODS)[(_PERIODS * so_far / in_stratum).astype(int)]
        return self.scores_along(t, y, theta, periods, weight)

    def scores_along(
        self, t: Array, y: Array, theta: Array, directions: Array, weight: Array | None = None
    ) -> Array:
        sets = self.sets
        slots = _slots(t)
        level = theta.max()
        own = sets.by_group(directions / sets.size[sets.group, None])[slots.tie_group].T
        exposure = sets.exposure(slots, directions * np.exp(theta - level)[:, None]).T
        first = _mean(self._event_derivatives(t, y, theta)[0], weight)
        return own * first - exposure * _mean(np.exp(y + level), weight)

    def log_cumulative_hazard(self, theta: Array, times: Array, strata: Array | int = 0) -> Array:
        level = theta.max()
        with np.errstate(divide="ignore"):
            return level + np.log(self.sets.total_at(np.exp(theta - level), times, strata))

    def nuisance(self, theta: Array) -> dict[str, float]:
        with np.errstate(over="ignore"):
            values = np.exp(self.log_cumulative_hazard(theta, np.array([*LANDMARKS.values()])))
        return dict(zip(LANDMARKS, values.tolist(), strict=True))

    def strata(self, t: Array) -> Array:
        return t[STRATUM].astype(int)

    def background(self, t: Array) -> Array:
        """Return the normal score of the entry time within its stratum, and its square.

        Those who survived until a late entry tend to have a low risk, so the calibration adjusts
        for it. Ranks are used, because Cox's model depends on the order of the times alone.
        """
        if t[ENTRY].min() == t[ENTRY].max():
            return super().background(t)
        entries = pd.Series(t[ENTRY]).groupby(self.strata(t))
        score = ndtri((entries.rank() - 0.5) / entries.transform("size")).to_numpy()
        return np.c_[score, score**2]

    def means_while_at_risk(self, t: Array, X: Array) -> Array:
        """Average the risk sets' plain means of `X` over each row's time at risk: shape (n, p)."""
        equal_risks = np.zeros(len(X))
        theta = self.profile(t, equal_risks)
        coupling = self.coupling(t, equal_risks, theta)
        set_means = coupling.solve(coupling.gather(X))
        exposure = coupling.scatter(np.ones(len(theta)))
        return coupling.scatter(set_means) / np.maximum(exposure, 1e-200)[:, None]

    def follow_up(self, strata: Array) -> Array:
        return self._last_time[strata]

    def shifted(self, theta: Array, shifts: Array) -> Array:
        return theta + shifts[self.sets.strata]

    def baseline(self, theta: Array) -> Any:
        """Return the cumulative hazard and the survival, by stratum number and event time."""
        sets = self.sets
        curve = pd.DataFrame({"stratum": sets.strata, "time": sets.times}).iloc[sets.starts]
        times = curve["time"].to_numpy()
        strata = curve["stratum"].to_numpy()
        with np.errstate(over="ignore"):
            hazard = np.exp(self.log_cumulative_hazard(theta, times, strata))
        return curve.assign(cumulative_hazard=hazard, survival=np.exp(-hazard))

    def observed(self, t: Array, time: float | None) -> float:
        return kaplan_meier(t[TIME], t[EVENT], time, t[ENTRY])

    def resample(self, t: Array, y: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Draw new times from the fitted hazard, and censor them as the data were.

        Draws that fall on the same jump are spread just before its time, so that they are not
        tied. Those in a grouped interval stay tied, as in the data.
        """
        sets = self.sets
        strata = self.strata(t)
        total = sets.running_total(np.exp(theta))
        reached = total[_slots(t).entry] + rng.standard_exponential(len(y)) * np.exp(-y)
        moments = np.unique(t[[TIME, ENTRY]])
        half_gap = np.diff(moments[np.isfinite(moments)]).min(initial=1) / 2
        time = np.empty(len(y))
        for stratum, own in pd.Series(strata).groupby(strata).indices.items():
            a, b = sets.bounds[stratum : stratum + 2]
            hazard = total[a + stratum : b + stratum + 1]
            position = np.interp(reached[own], hazard, np.arange(b - a + 1), right=b - a + 1)
            k = np.maximum(np.ceil(position).astype(int) - 1, 0)
            instant = ~self._is_interval[np.append(sets.group[a:b], -1)[k]]
            jump_time = np.append(sets.times[a:b], np.inf)[k]
            time[own] = jump_time - instant * half_gap * (k + 1 - position)
        censored_at = draw_censoring(t[TIME], t[EVENT], rng, t[ENTRY])
        end = np.minimum(censored_at, self._last_time[strata])
        return np.array([t[LOG_TIME], time <= end, np.minimum(time, end), t[ENTRY], t[STRATUM]])

    def cautions(self, t: Array) -> Iterator[str]:
        count = len(self._last_time)
        events = int(t[EVENT].sum())
        if count > 1 and events < _EVENTS_PER_STRATUM * count:
            yield (
                f"There are {count} strata for {events} events. So many baselines use up "
                "information that the correction does not count, so with many covariates the "
                "intervals are too narrow. Merge strata, or use the column as a covariate."
            )

    def sample(self, y: Array, rng: np.random.Generator) -> NoReturn:
        raise NotImplementedError("A StepBaseline can be fitted, but cannot generate data.")

    def outcome_grid(self, reach: float, step: float) -> NoReturn:
        raise NotImplementedError("A StepBaseline can be fitted, but cannot generate data.")


def _slots(t: Array) -> Slots:
    return Slots(*t[SLOTS].astype(int))


def _mean(values: Array, weight: Array | None) -> Array:
    """Average the k values of each row, of shape (k, n), if there are weights to do so."""
    return values if weight is None else np.einsum("ki,ki->i", values, weight)


class _StepHessian(NuisanceHessian):
    """The products of `NuisanceHessian`, computed as sums over the risk sets.

    No term of the likelihood has two jumps in it, so D is diagonal. `risk` is eʸ and `second` is
    −φ″, for each row.
    """

    def __init__(
        self, sets: RiskSets, slots: Slots, risk: Array, jumps: Array, second: Array
    ) -> None:
        self.sets = sets
        self.slots = slots
        self.risk = risk
        self.jumps = jumps
        self.second = second

    def gather(self, values: Array) -> Array:
        total = self.jumps * self.sets.at_risk(self.slots, (self.risk * values.T).T).T
        if self.sets.grouped.any():
            total += self.sets.ending(self.slots, (self.second * values.T).T).T
        return total.T

    def scatter(self, values: Array) -> Array:
        total = self.risk * self.sets.exposure(self.slots, (self.jumps * values.T).T).T
        if self.sets.grouped.any():
            total += self.second * self.sets.by_group(values)[self.slots.tie_group].T
        return total.T

    def solve(self, values: Array) -> Array:
        return (values.T / self._diagonal).T

    @cached_property
    def _diagonal(self) -> Array:
        return self.gather(np.ones(len(self.risk)))
