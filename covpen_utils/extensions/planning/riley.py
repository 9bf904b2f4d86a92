"""The sample size of Riley et al. (2019), *Statistics in Medicine* 38, 1276–1296.

It is the largest of three criteria. The constants are those of their program, pmsampsize.
"""

import math

from scipy import optimize

from covpen_utils.extensions.planning.outcomes import Outcome

_OPTIMISM = 0.05  # allowed in Nagelkerke's R²
_RISK_MARGIN = 0.05  # half the length of the 95% interval for the overall risk


def criteria(outcome: Outcome, covariates: int, cox_snell: float, slope: float) -> dict[str, int]:
    """Return the patients that each criterion asks for, or nothing if the method has no answer."""
    largest_cox_snell = -math.expm1(2 * outcome.null_log_likelihood)
    slope_for_optimism = cox_snell / (cox_snell + _OPTIMISM * largest_cox_snell)
    if cox_snell >= min(slope, slope_for_optimism):
        return {}
    sizes = {
        "shrinkage": covariates / _zeta(cox_snell, slope),
        "optimism": covariates / _zeta(cox_snell, slope_for_optimism),
    }
    if outcome.overall_risk_variance is not None:
        sizes["overall risk"] = (1.96 / _RISK_MARGIN) ** 2 * outcome.overall_risk_variance
    return {criterion: math.ceil(size) for criterion, size in sizes.items()}


def expected_slope(cox_snell: float, zeta: float) -> float:
    """Return the slope that the first criterion expects with ζ covariates for each patient."""

    def excess(slope: float) -> float:
        return _zeta(cox_snell, slope) - zeta

    lowest = cox_snell * (1 + 1e-12)
    return optimize.brentq(excess, lowest, 1) if excess(lowest) > 0 else cox_snell


def _zeta(cox_snell: float, slope: float) -> float:
    """Return the p/n at which equation (3) of notebook 21 expects this slope."""
    return (slope - 1) * math.log1p(-cox_snell / slope)
