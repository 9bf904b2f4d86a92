"""From prepared data to a result: the fit, its calibration and its warnings."""

from functools import lru_cache

import numpy as np
from scipy.linalg import cho_solve
from scipy.optimize import brentq

from covpen_utils.errors import Array
from covpen_utils.extensions.applied.design.prepare import Data
from covpen_utils.extensions.applied.inference.calibration import Calibration, calibrate
from covpen_utils.extensions.applied.inference.diagnostics import method_warnings
from covpen_utils.extensions.applied.inference.intercept import with_intercept
from covpen_utils.extensions.applied.inference.leverage import Leverage
from covpen_utils.extensions.applied.inference.penalised_fit import (
    PenalisedFit,
    fit_with_bounded_penalty,
)
from covpen_utils.extensions.applied.inference.uncertainty import Uncertainty
from covpen_utils.fitting.design import cholesky
from covpen_utils.models import Model

DEFAULT_STRENGTH = 0.3
ZERO_BIAS = "zero-bias"
_WEAKEST = 0.003
_STRONGEST = 1e4
"""The range of penalties in which K = 1 is sought."""


def estimate(model: Model, data: Data, strength: float | str) -> tuple[Uncertainty, list[str]]:
    """Fit and calibrate at the penalty `strength`, a number or `ZERO_BIAS`; add the warnings."""
    fitted = with_intercept(model)
    leverage = Leverage(data.design)

    @lru_cache(4)
    def at(level: float) -> Calibration:
        fit = fit_with_bounded_penalty(fitted, data.design, data.outcome.t, level)
        return calibrate(fit, leverage, data.cluster, _variance_from_gaps(data, fit, leverage))

    cautions = list(data.warnings)
    if isinstance(strength, str):
        low = high = DEFAULT_STRENGTH
        while at(high).K > 1 and high < _STRONGEST:
            low = high
            high *= 3
        while at(low).K < 1 and low > _WEAKEST:
            high = low
            low /= 3
        if at(low).K >= 1 >= at(high).K and low < high:
            strength = brentq(lambda level: at(level).K - 1, low, high, rtol=1e-7)
        else:
            strength = DEFAULT_STRENGTH
            cautions.append("No penalty gives K = 1 here, so the default fit was divided by its K.")
    uncertainty = Uncertainty(at(float(strength)), data.errors == "robust")
    cautions += method_warnings(data, uncertainty)
    return uncertainty, cautions


def _variance_from_gaps(data: Data, fit: PenalisedFit, leverage: Leverage) -> Array | float:
    """Return the variance of each row's predictor that its filled gaps leave unknown.

    Gaps make their columns' coefficients noisy. The share of the variance that comes from this
    noise is taken out: counted as signal, it would inflate the other coefficients.
    """
    if data.imputation is None or data.basis is None:
        return 0.0
    rows = data.terms, data.basis, data.stratum
    unknown = data.imputation.unknown(*rows)
    factor = cholesky(fit.hessian)[0]
    dispersion = fit.dispersion(leverage.weights, leverage.zeta)
    noise = dispersion * np.trace(cho_solve((factor, True), unknown))
    signal = max(1 - noise / (fit.beta @ unknown @ fit.beta + 1e-200), 0)
    return signal * data.imputation.hidden(*rows, fit.beta)
