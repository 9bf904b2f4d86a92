"""From prepared data to a result: the fit, its calibration and its warnings."""

from functools import cache

import pandas as pd
from scipy.optimize import brentq

from covpen_utils.errors import rows
from covpen_utils.inference.calibration import Calibration, Geometry, calibrate
from covpen_utils.inference.data import Data
from covpen_utils.inference.result import Debiased
from covpen_utils.models import Model
from covpen_utils.models.intercept import WithIntercept

DEFAULT_STRENGTH = 0.3
ZERO_BIAS = "zero-bias"
_WEAKEST = 0.003


def estimate(model: Model, data: Data, strength: float | str) -> Debiased:
    """Fit and calibrate at the penalty `strength`, a number or `ZERO_BIAS`."""
    fitted = model if model.has_intercept else WithIntercept(model)
    geometry = Geometry(data.design)

    @cache
    def at(level: float) -> Calibration:
        return calibrate(fitted, geometry, data.outcome.t, level)

    cautions = list(data.warnings)
    if isinstance(strength, str):
        low = high = DEFAULT_STRENGTH
        while at(high).K > 1 and high < 1e4:
            low, high = high, 3 * high
        while at(low).K < 1 and low > _WEAKEST:
            low, high = low / 3, low
        if at(low).K >= 1 >= at(high).K and low < high:
            strength = brentq(lambda level: at(level).K - 1, low, high, rtol=1e-7)
        else:
            strength = DEFAULT_STRENGTH
            cautions.append("No penalty gives K = 1 here, so the default fit was divided by its K.")
    calibration = at(float(strength))
    cautions += _strains(data, geometry, calibration)
    return Debiased(model, fitted, data, geometry, calibration, float(strength), cautions)


def _strains(data: Data, geometry: Geometry, calibration: Calibration) -> list[str]:
    """Say in plain words where the theory is strained."""
    (n, p), events, found = data.design.X.shape, data.outcome.events, []
    if events < max(25, min(p, n / 3)):
        found.append(
            f"There are few events for this model ({events}, for {p} covariates). "
            "Treat the intervals and p-values as rough."
        )
    if data.design.covariance is None and p > 0.7 * n:
        found.append(
            f"There are nearly as many covariates ({p}) as rows ({n}), so the estimates are very "
            "noisy and their correction is less reliable."
        )
    # Extreme: the odds ℓ/(1 − ℓ) are ten times the usual ones, and ℓ is not small.
    extreme = geometry.leverage > max(0.3, 10 * p / (n + 9 * p))
    if extreme.any():
        found.append(
            f"Extreme leverage in {rows(pd.Series(index=data.index, dtype=float), extreme)}: an "
            "outlier, or a level seen only once or twice. Do not trust a coefficient that rests "
            "on such a row; check the row, or merge rare levels."
        )
    if calibration.runaway:
        found.append(
            "The estimate of the signal strength ran away and was capped: the covariates predict "
            "the outcome almost perfectly. Signs and p-values still mean something, but the "
            "coefficients may be larger than shown, even beyond their intervals. Check that no "
            "covariate was derived from the outcome."
        )
    elif calibration.scale_variance > 0.3**2:
        found.append(
            "The signal strength is poorly determined, so the common scale of the coefficients is "
            f"uncertain by about {calibration.scale_variance**0.5:.0%}. The intervals include this."
        )
    return found
