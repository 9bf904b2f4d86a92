"""Covariates whose mean among the rows at risk moves far in the course of the follow-up.

Cox's baseline absorbs such a movement, so it says nothing about β. The penalty charges for it all
the same, and shrinks the coefficient of that covariate more than the others.
"""

from collections.abc import Iterator

import numpy as np

from covpen_utils.errors import Array, listing
from covpen_utils.extensions.applied.design.prepare import Data
from covpen_utils.extensions.applied.inference.calibration import Calibration
from covpen_utils.extensions.cox.outcome import ENTRY
from covpen_utils.extensions.cox.step_baseline import StepBaseline

DRIFT_ADVICE = (
    "A term whose mean drifts far with time, or jumps at cuts that differ between people, can "
    "cause this. Cut everyone's follow-up at the same times, centre a covariate before you "
    "multiply it by a function of time, and subtract a trend that all rows share: use the age at "
    "the start, not the current age."
)
_LARGEST_BIAS = 0.5
"""In standard errors. A bias of this size takes the coverage of a 95% interval to 92%."""
_LARGEST_CHARGE = 2.0
"""A term drifts if that multiplies its penalty by more. A mean also moves as the rows of high risk
leave: with no such limit, plain delayed entry at S = 2 and ζ = 0.3 gets the warning."""


def drifting_terms(data: Data, calibration: Calibration) -> Iterator[str]:
    """Warn of the coefficients that drift, and that it moves by much of their error."""
    fit = calibration.fit
    if not isinstance(fit.model, StepBaseline) or fit.t[ENTRY].min() == fit.t[ENTRY].max():
        return
    charge, bias = _cost_of_drift(calibration, fit.model)
    affected = (charge > _LARGEST_CHARGE) & (np.abs(bias) > _LARGEST_BIAS)
    if affected.any():
        names = listing(np.array(data.terms.names)[affected])
        yield (
            f"The estimate for {names} may be far off: the penalty charges for a change "
            f"over time that the baseline absorbs. {DRIFT_ADVICE}"
        )


def _cost_of_drift(calibration: Calibration, model: StepBaseline) -> tuple[Array, Array]:
    """Compare the fit with one whose penalty ignores the drift, by a Newton step.

    Returns
    -------
    charge : ndarray of shape (p,)
        The factor by which the drift raises the penalty on moving each coefficient.
    bias : ndarray of shape (p,)
        Each corrected coefficient less that of the other fit, in standard errors.
    """
    fit = calibration.fit
    X = fit.design.X
    n, p = X.shape
    row_penalty = fit.ridge + fit.eta * p / n  # the oracle penalty, as if it came from the rows
    without_drift = X - model.means_while_at_risk(fit.t, X)
    fair = (without_drift.T * row_penalty) @ without_drift
    excess = (X.T * row_penalty) @ X - fair
    hessian = fit.profile_factor @ fit.profile_factor.T - excess
    inverse = np.linalg.pinv(hessian, hermitian=True)

    # Column j of the inverse is how all coefficients move when the j-th does.
    fair_charge = np.sum(inverse * (fair @ inverse), axis=0)
    excess_charge = np.sum(inverse * (excess @ inverse), axis=0)
    other_fit = fit.beta + inverse @ excess @ fit.beta
    se = np.sqrt(calibration.dispersion * np.abs(inverse.diagonal()))
    charge = 1 + excess_charge / (fair_charge + 1e-300)
    return charge, (fit.beta / calibration.K - other_fit) / (se + 1e-300)
