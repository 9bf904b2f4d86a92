"""Unbiased coefficients for a table of real data."""

import warnings
from collections.abc import Mapping
from typing import Any

from covpen_utils.errors import CovpenWarning, InputError, check_choice, check_number
from covpen_utils.inference.data import prepare
from covpen_utils.inference.estimation import DEFAULT_STRENGTH, ZERO_BIAS, estimate
from covpen_utils.inference.result import Debiased
from covpen_utils.models import Model, get_model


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
    result = estimate(model, data, strength)
    for message in result.notes + result.warnings:
        warnings.warn(message, CovpenWarning, stacklevel=2)
    return result
