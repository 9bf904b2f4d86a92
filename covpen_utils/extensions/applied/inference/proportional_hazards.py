"""The score test of proportional hazards (Grambsch and Therneau, 1994): see docs/survival.md."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, stdtrit

from covpen_utils.errors import Array, InputError, flag, listing
from covpen_utils.extensions.applied import numbers
from covpen_utils.extensions.applied.design.prepare import Data
from covpen_utils.extensions.applied.inference.calibration import Calibration
from covpen_utils.extensions.applied.inference.influence import sum_by
from covpen_utils.extensions.applied.inference.sandwich import as_chi_squared
from covpen_utils.extensions.cox.model import Cox
from covpen_utils.extensions.cox.step_baseline import StepBaseline
from covpen_utils.models.hazards import EVENT, LOG_TIME, ProportionalHazards

_CLEARLY = 0.005
"""The account warns below this adjusted p-value, so one sound model in 200 gets the warning."""
_BANDWIDTH = 0.15
"""The standard deviation of the kernel that smooths the residuals, as a share of the events."""
_ROUNDING = 1e-10
"""Added to a standardised variance, so that a score that is only rounding error counts as zero."""
_BLOCK = 250_000  # numbers in a working array
REMEDIES = (
    "Such a hazard ratio is an average over the follow-up, and survival curves can be off. If you "
    "only adjust for the term, cut it into a few groups, for a Cox model's "
    f"{flag('strata')}. If its effect is your question, split everyone's follow-up at the same "
    "times, name the spans with --entry and --cluster, and fit x + x:late, where late is 1 in the "
    "later spans."
)


class Schoenfeld:
    """Schoenfeld's residuals, for n rows, p coefficients and m jumps of the baseline.

    A Weibull fit gets Cox's baseline for them. The risk sets are weighted by the leave-one-out
    predictors over K. The fitted predictors have seen their own outcomes, which makes a strong
    effect seem to grow with time.

    Attributes
    ----------
    y, noise : ndarray of shape (n,)
        These predictors, and the share of each row's squared risk that comes from their noise.
    means, information : ndarray of shape (m, p)
        Each risk set's mean of the covariates, and their variance times its events.
    times, time_ranks : ndarray of shape (number of distinct event times,)
        The event times, and the share of the events that come before each.
    rank : ndarray of shape (m, 1)
        That share for each jump.
    centre, rough : ndarray of shape (p,)
        Each coefficient's mean rank, weighted by its information, and its statistic under the
        model's variance. Ranks that are centred so cancel a small error in the coefficient.
    """

    def __init__(self, data: Data, calibration: Calibration) -> None:
        fit = calibration.fit
        if not isinstance(fit.model, ProportionalHazards):
            raise InputError("Only a Cox or Weibull model has proportional hazards to test.")
        self.data = data
        self.X = fit.design.X
        self.y, self.noise = _left_out_predictors(calibration)
        self.model: Any = fit.model
        self.t = fit.t
        if not isinstance(fit.model, StepBaseline):
            outcomes = Cox().encode(np.exp(fit.t[LOG_TIME]), fit.t[EVENT])
            self.model, self.t = StepBaseline.of(outcomes, "breslow")
        self.theta = self.model.profile(self.t, self.y)

        coupling = self.model.coupling(self.t, self.y, self.theta)
        sums = coupling.gather(self.X)
        self.means = coupling.solve(sums)
        self.information = np.maximum(coupling.gather(self.X**2) - sums * self.means, 1e-200)

        self.times, time_of_jump = np.unique(self.model.sets.times, return_inverse=True)
        events = np.bincount(time_of_jump, self.model.sets.events)
        self.time_ranks = (events.cumsum() - events / 2) / events.sum()
        self.rank = self.time_ranks[time_of_jump, None]

        total = self.information.sum(axis=0)
        powers = self.rank ** np.arange(3)
        self.centre, mean_square = powers[:, 1:].T @ self.information / total
        score, rank_score = self._along(powers[:, :2]).T @ self.X
        variance = total * (mean_square - self.centre**2 + _ROUNDING)
        self.rough = (rank_score - self.centre * score) ** 2 / variance

    def _along(self, directions: Array) -> Array:
        """Return each row's score along the k `directions` of θ: shape (m, k) to (n, k)."""
        return self.model.scores_along(self.t, self.y, self.theta, directions).T

    def _scores(self, weights: Array, columns: list[int]) -> tuple[Array, Array]:
        """Weigh the residuals of k `columns`, with a row of `weights` for each jump.

        Returns
        -------
        scores : ndarray of shape (n, k)
            Each row's part of the weighted sum.
        parts : ndarray of shape (2n, k)
            Their squares add up to its variance, for independent rows: the events' residuals, and
            the noise that each row brings to the risk sets.
        """
        X = self.X.take(columns, axis=1)
        weighted_means = weights * self.means.take(columns, axis=1)
        scores = self._along(weights) * X - self._along(weighted_means)
        at_own_event = self.model.sets.at_own_event
        residuals = at_own_event(weights) * X - at_own_event(weighted_means)
        from_noise = self.noise[:, None] ** 0.5 * (residuals - scores)
        return scores, np.vstack([residuals, from_noise])

    def _design_effect(self, scores: Array, columns: list[int]) -> tuple[float, float]:
        """Return the factor by which clusters raise a variance of 1, and its degrees of freedom.

        Each cluster's sum of the `scores` is taken less its share of the total. A real trend
        would otherwise count as variance, and no statistic could exceed the number of clusters.
        """
        if (cluster := self.data.cluster) is None:
            return 1.0, np.inf
        squares = sum_by(cluster, np.sum(scores**2, axis=1)) + 1e-300
        share = squares / squares.sum()
        free = max(1 - share @ share, _ROUNDING)
        deviations = sum_by(cluster, scores) - np.outer(share, scores.sum(axis=0))
        # Predictors tie the clusters together: for pairs at ζ = 0.2, they add 10% of variance.
        ties = 1 + self.X.shape[1] / len(self.X)
        effect = max(ties * np.sum(deviations**2) / (free * len(columns)), 1)
        # Only the excess over 1 is estimated from the clusters (Satterthwaite). Where the covariate
        # itself differs between them, the excess may be large though it looks small.
        X = self.X[:, columns]
        excess = 1 - 1 / max(effect, np.sum(sum_by(cluster, X) ** 2) / np.sum(X**2))
        df = max(1 / (share @ share) - 1, 1)
        return effect, df / excess**2 if excess > 1e-3 else np.inf

    def test(self) -> pd.DataFrame:
        """Return what `Debiased.test_proportional_hazards` does."""
        groups = self.data.terms.groups
        terms = list(groups.values())
        step = 1 + _BLOCK // len(self.X)
        blocks = (terms[first : first + step] for first in range(0, len(terms), step))
        table = pd.DataFrame(index=pd.Index(groups, name="term"))
        table["statistic"] = [value for block in blocks for value in self._statistics(block)]
        table["df"] = [len(own) for own in terms]
        table["p_value"] = chdtrc(table["df"], table["statistic"])
        rising = table["p_value"].sort_values()
        table["p_adjusted"] = (rising * np.arange(len(table), 0, -1)).cummax().clip(upper=1)  # Holm
        return table

    def _statistics(self, terms: list[list[int]]) -> Iterator[float]:
        """Yield the χ² statistic for a trend in the coefficients of each of the `terms`."""
        columns = [j for own in terms for j in own]
        total = self.information[:, columns].sum(axis=0)
        scores, parts = self._scores((self.rank - self.centre[columns]) / np.sqrt(total), columns)
        for own, stop in zip(terms, np.cumsum([len(own) for own in terms]), strict=True):
            k = len(own)
            place = slice(stop - k, stop)
            variance = parts[:, place].T @ parts[:, place] + _ROUNDING * np.eye(k)
            whitened = scores[:, place] @ np.linalg.inv(np.linalg.cholesky(variance)).T
            statistic = np.sum(whitened.sum(axis=0) ** 2)
            effect, df = self._design_effect(whitened, own)
            yield as_chi_squared(statistic / effect, k, k, df)

    def smooth(self, coef: pd.Series, most: int, level: float) -> pd.DataFrame:
        """Return what `Debiased.coef_over_time` does: one Newton step from `coef` at each time."""
        table = self.test()
        grid = np.linspace(self.time_ranks[0], self.time_ranks[-1], 21)
        times = np.interp(grid, self.time_ranks, self.times)
        kernel = np.exp(-(((self.rank - grid) / _BANDWIDTH) ** 2) / 2)
        curves = {}
        for term in table["p_value"].nsmallest(most).index:
            j = max(self.data.terms.groups[term], key=self.rough.__getitem__)
            information = self.information[:, j]
            weights = kernel / (information @ kernel)
            local, parts = self._scores(weights, [j])
            overall = self._scores(np.full_like(self.rank, 1 / information.sum()), [j])[0]
            estimate = coef.iloc[j] + local.sum(axis=0) - overall.sum()
            se = np.sqrt(np.maximum(np.sum(parts**2, axis=0), information @ weights**2))
            at_each_time = np.hsplit(local / se, len(times))
            effect, df = np.transpose([self._design_effect(scores, [j]) for scores in at_each_time])
            margin = stdtrit(df, (1 + level) / 2) * np.sqrt(effect) * se
            curve = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
            curve["p_adjusted"] = table["p_adjusted"][term]
            curves[coef.index[j]] = pd.DataFrame(curve, times)
        return pd.concat(curves, names=["covariate", "time"])


def _left_out_predictors(calibration: Calibration) -> tuple[Array, Array]:
    """Return `Schoenfeld`'s `y` and `noise`. A row that cannot be left out keeps its fitted one."""
    left_out = calibration.left_out
    informative = calibration.leverage.informative
    y = calibration.fit.xi / calibration.K
    y[informative] = left_out.x / calibration.K
    noise = np.zeros(len(y))
    noise[informative] = -np.expm1(-left_out.s2 * (left_out.noise / calibration.K) ** 2)
    return y, noise


def changing_effects(data: Data, calibration: Calibration) -> Iterator[str]:
    """Warn if the hazards are clearly not proportional."""
    if not isinstance(calibration.fit.model, ProportionalHazards):
        return
    adjusted = Schoenfeld(data, calibration).test()["p_adjusted"].sort_values(kind="stable")
    if terms := listing(adjusted.index[adjusted < _CLEARLY]):
        yield (
            f"The hazards are not proportional: the effect of {terms} changes with time (smallest "
            f"adjusted p: {numbers.p_value(adjusted.iloc[0])}). {REMEDIES}"
        )
