"""Unbiased coefficients for a table of real data."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import pandas as pd
from scipy.optimize import brentq

from covpen_utils.errors import CovpenWarning, InputError, check_choice, check_number, rows
from covpen_utils.inference.calibration import Calibration, Geometry, calibrate
from covpen_utils.inference.data import Data, prepare
from covpen_utils.inference.result import Debiased
from covpen_utils.models import Model, get_model
from covpen_utils.models.intercept import WithIntercept

DEFAULT_STRENGTH = 0.3
ZERO_BIAS = "zero-bias"
_WEAKEST = 0.003


def debias(
    model: str | Model,
    X: Any,
    y: Any,
    *,
    event: Any = None,
    covariance: Any = None,
    positive: Any = None,
    event_value: Any = None,
    categorical: Any = (),
    reference: Mapping[str, Any] | None = None,
    keep: Any = (),
    strength: float | str = DEFAULT_STRENGTH,
) -> Debiased:
    """Estimate coefficients without inflation, with intervals, when p is large for n.

    The fit uses a covariant penalty and an intercept, and is divided by the inflation factor K,
    which is estimated from the rows. Coefficients are log odds ratios or log hazard ratios.
    The method is a heuristic backed by simulation, not a theorem: see docs/own-data.md.

    Parameters
    ----------
    model : "logit", "weibull" or Model
    X : DataFrame or array
        Covariates, without an intercept. Text columns become dummies. Incomplete rows, and id,
        date, free-text, constant and collinear columns, are left out and listed in the result.
    y : Series or array
        Two classes for logit; positive times for Weibull.
    event : Series or array, optional
        For Weibull: whether each time is an event or censored.
    covariance : DataFrame or array, optional
        The known covariance of the covariates. It selects the oracle penalty and allows p ≥ n.
    positive, event_value : optional
        The class to model, or the label of an event. Needed unless the coding is 0/1, ±1,
        True/False or yes/no.
    categorical : list of str
        Columns to turn into dummies whatever they hold.
    reference : dict, optional
        The reference level of some columns. The default is the first of a pandas Categorical,
        the "no" of a yes/no column, or else the commonest level.
    keep : list of str
        Columns to use although they look like ids or dates.
    strength : float or "zero-bias"
        τ′, or η′ with a `covariance`. "zero-bias" searches for the strength that gives K = 1,
        which is the paper's own estimator.

    Warns
    -----
    CovpenWarning
        Where data were left out, or the theory is strained.
    """
    model = get_model(model)
    if isinstance(strength, str):
        check_choice("strength", strength, [ZERO_BIAS])
    else:
        check_number("strength", strength, positive=True)
    if positive is not None and (event_value is not None or not model.labelled_outcome):
        raise InputError("positive names a class of a two-class outcome; event_value an event.")
    data = prepare(
        model,
        X,
        y,
        event,
        label=event_value if positive is None else positive,
        covariance=covariance,
        categorical=categorical,
        keep=keep,
        reference=reference or {},
    )
    fitted = model if model.has_intercept else WithIntercept(model)
    geometry = Geometry(data.design)

    @cache
    def at(level: float) -> Calibration:
        return calibrate(fitted, geometry, data.outcome.t, level)

    cautions = []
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
    for message in data.notes + cautions:
        warnings.warn(message, CovpenWarning, stacklevel=2)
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
