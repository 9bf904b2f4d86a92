"""A study that builds a prediction model. The equation numbers are those of notebook 21."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import optimize, special

from covpen_utils.errors import check_choice, check_number
from covpen_utils.extensions.planning import riley
from covpen_utils.extensions.planning.study import (
    NORMAL_MASSES,
    NORMAL_NODES,
    RS_METHOD,
    Study,
    require,
)
from covpen_utils.extensions.scatter import overlap_covariance
from covpen_utils.theory.prediction import (
    calibration_slope,
    concordance,
    least_log_loss,
    prediction_quality,
)
from covpen_utils.theory.solver import RSSolution

_CHANCE_METHOD = "RS equations, for the chance"
_RILEY_METHOD = "Riley's formula"
_MLE_MARGIN = 1.1  # nearer than this factor to its limit, the ordinary fit often does not exist
_SLOPE_TOLERANCE = 0.02
_DERIVATIVE_STEP = 1e-3  # relative to K or v


@dataclass(frozen=True)
class BestPenalty:
    """What the empirical penalty of the least log loss on new patients would achieve.

    Attributes
    ----------
    tau : float
        Its strength τ′, in a study of the size that was given.
    slope, c_statistic : float
        The calibration slope and the C statistic on new patients, in that study.
    patients : int
        The fewest with which the best penalty has as low a log loss as the ordinary fit has in
        that study.
    """

    tau: float
    slope: float
    c_statistic: float
    patients: int


@dataclass(frozen=True)
class PredictionStudy(Study):
    """A `Study` that fits a prediction model by ordinary maximum likelihood.

    `slope_range` holds the lowest and the highest calibration slope that would be acceptable.
    """

    slope_range: tuple[float, float]

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = self.slope_range
        hint = "The range must leave room on both sides of the ideal slope, 1."
        require("The lower end of slope_range", low, 0.5, 0.95, if_high=hint)
        require("The upper end of slope_range", high, 1.05, 2, if_low=hint)

    @property
    def methods(self) -> tuple[str, ...]:
        return RS_METHOD, _RILEY_METHOD

    @cached_property
    def cox_snell(self) -> float:
        """Cox and Snell's R² of the true model, from its gain in log likelihood for a patient."""
        risks = self.spread * NORMAL_NODES + self.mean_risk
        gain = self._outcome.log_likelihood_gain(risks, NORMAL_MASSES)
        return float(-np.expm1(-2 * gain))

    @property
    def cox_snell_by_royston(self) -> float | None:
        """That R² as Riley et al. approximate it from Harrell's C. It is None for the logit."""
        return self._outcome.cox_snell_by_royston(self.c_statistic)

    def expected(self, patients: float, method: str = RS_METHOD) -> dict[str, float]:
        """Return the ``slope`` on new patients, its ``chance`` to be in range, and ``c_statistic``.

        All are NaN if the ordinary fit might not exist. Riley's formula gives only the slope,
        by his first criterion.
        """
        patients = check_number("patients", patients, positive=True)
        if check_choice("method", method, self.methods) == _RILEY_METHOD:
            return {"slope": riley.expected_slope(self.cox_snell, self.covariates / patients)}
        if patients < self._fewest:
            return dict.fromkeys(["slope", "chance", "c_statistic"], np.nan)
        return {
            "slope": self._slope(patients),
            "chance": self._chance(patients),
            "c_statistic": concordance(self._fit(patients)),
        }

    def sizes(self, targets: Mapping[str, float]) -> dict[str, int]:
        slope = targets["slope"]
        # The heuristic slope, 1 − p/χ² with χ² the model's likelihood ratio, gives a start.
        start = self.covariates / (1 - slope) / -np.log1p(-self.cox_snell)
        sizes = {RS_METHOD: self._smallest(self._slope, slope, start)}
        sizes[_CHANCE_METHOD] = self._smallest(self._chance, targets["chance"], sizes[RS_METHOD])
        if criteria := self.riley_criteria(slope):
            sizes[_RILEY_METHOD] = max(criteria.values())
        return sizes

    def riley_criteria(self, slope: float = 0.9, cox_snell: float | None = None) -> dict[str, int]:
        """Return the patients that each criterion of Riley et al. asks for. Theirs is the largest.

        The keys are ``shrinkage``, for this `slope`; ``optimism``; and ``overall risk``. Cox's
        model lacks the last, which needs a time of prediction. Cox and Snell's R² is that of the
        true model, unless you give another. If it exceeds the slope, the result is empty.
        """
        cox_snell = self.cox_snell if cox_snell is None else cox_snell
        require("slope", slope, 0.01, 0.999)
        require("cox_snell", cox_snell, 1e-12, 1)
        return riley.criteria(self._outcome, self.covariates, cox_snell, slope)

    def advice(self, sizes: Mapping[str, int], targets: Mapping[str, float]) -> list[str]:
        if sizes.get(_RILEY_METHOD, 0) <= sizes[RS_METHOD]:
            return []
        criteria = self.riley_criteria(targets["slope"])
        strictest = max(criteria, key=criteria.__getitem__)
        return [
            f"Riley's criterion for the {strictest} asks for {criteria[strictest]:,} patients, "
            "so take that larger size"
        ]

    def cautions(self, patients: int) -> list[str]:
        reasons = super().cautions(patients)
        if patients >= self._fewest:
            # By this much the mean slope exceeds its limit: James and Stein have p − 2 for p.
            slope = self._slope(patients)
            if 2 * slope * (1 - slope) / self.covariates > _SLOPE_TOLERANCE:
                reasons.append("the covariates are so few that the mean slope may be higher")
        return reasons

    def slope_sd(self, patients: float) -> float:
        """Return the slope's standard deviation from study to study, by equation (4)."""
        fit = self._fit(check_number("patients", patients, positive=True))
        slope = calibration_slope(fit)
        by_K = calibration_slope(replace(fit, w=fit.w * (1 + _DERIVATIVE_STEP))) - slope
        by_v = calibration_slope(replace(fit, v=fit.v * (1 + _DERIVATIVE_STEP))) - slope
        gradient = np.array([by_K / fit.K, by_v / fit.v]) / _DERIVATIVE_STEP
        covariance = overlap_covariance(fit).loc[["K", "v"], ["K", "v"]].to_numpy()
        return float(np.sqrt(gradient @ covariance @ gradient / patients))

    def best_penalty(self, patients: float) -> BestPenalty:
        """Return what the best empirical penalty would achieve with so many `patients`."""
        patients = check_number("patients", patients, positive=True)
        truth, S = self.in_theory()
        ordinary_loss = prediction_quality(self._fit(patients)).log_loss

        def best(size: float) -> RSSolution:
            return least_log_loss(truth, zeta=self.covariates / size, S=S, penalty="empirical")

        def gain(size: float) -> float:
            return ordinary_loss - prediction_quality(best(size)).log_loss

        fit = best(patients)
        enough = _crossing(gain, patients, self.covariates + 2, tolerance=1e-3)
        return BestPenalty(fit.tau, calibration_slope(fit), concordance(fit), int(np.ceil(enough)))

    @property
    def _fewest(self) -> float:
        return np.ceil(_MLE_MARGIN * self.fewest_for_mle)

    def _fit(self, patients: float) -> RSSolution:
        return self.solve(self.covariates / patients)

    def _slope(self, patients: float) -> float:
        return calibration_slope(self._fit(patients))

    def _chance(self, patients: float) -> float:
        """Take the logarithm of one study's slope to be normal."""
        slope = self._slope(patients)
        ends = np.log(np.divide(self.slope_range, slope)) * slope / self.slope_sd(patients)
        return float(np.ptp(special.ndtr(ends)))

    def _smallest(self, measure: Callable[[float], float], target: float, start: float) -> int:
        def surplus(patients: float) -> float:
            return measure(patients) - target

        return int(np.ceil(_crossing(surplus, start, self._fewest, tolerance=1e-6)))


def _crossing(
    surplus: Callable[[float], float], start: float, fewest: float, tolerance: float
) -> float:
    """Return the size from which the rising `surplus` is positive, or `fewest` if it always is."""
    surplus = cache(surplus)
    low = high = max(start, fewest)
    while surplus(high) < 0:
        low = high
        high *= 1.5
    while surplus(low) >= 0:
        if low == fewest:
            return fewest
        high = low
        low = max(low / 1.5, fewest)
    return optimize.brentq(surplus, low, high, rtol=tolerance)
