"""The paper's estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from covpen_utils.errors import Array, InputError, check_array, check_number
from covpen_utils.fitting.design import Design
from covpen_utils.fitting.matrices import Covariance, aligned, labels_of
from covpen_utils.fitting.optimiser import maximise
from covpen_utils.models import Model, encode, get_model
from covpen_utils.models.hazards import baseline_hazard, no_baseline


@dataclass(frozen=True)
class Fit:
    """The result of `fit`, on the paper's scale.

    Attributes
    ----------
    beta : ndarray of shape (p,)
        The coefficients β̂, accurate to 1e-7.
    nuisance : mapping
        The nuisance estimates, named as in `RSSolution`.
    baseline : callable
        For a survival model, ``baseline(times, stratum=0)`` is the cumulative hazard at X = 0.
        Strata are numbered from 0, in the sorted order of their labels.
    log_likelihood : float
        Σᵢ log p(Tᵢ | Xᵢ·β̂, σ̂), without the penalty. For Cox it is the log partial likelihood.
    """

    beta: Array
    nuisance: Mapping[str, float]
    baseline: Callable[..., Array] = field(default=no_baseline, repr=False, compare=False)
    log_likelihood: float = field(default=np.nan, compare=False)


def fit(
    model: str | Model,
    X: Any,
    y: Any,
    *,
    eta: float = 0.0,
    tau: float = 0.0,
    covariance: Any = None,
    event: Any = None,
    entry: Any = None,
    strata: Any = None,
) -> Fit:
    """Maximise Σᵢ log p(Tᵢ | Xᵢ·β, σ) − (p/2) β·(τ′ XᵀX/n + η′ A₀)β, and return a `Fit`.

    This is the paper's estimator (equation 10) on its scale: a logit has no intercept, and its log
    odds ratios are 2β. For a table of real data, use `debias`.

    Parameters
    ----------
    model : {"logit", "weibull", "cox"} or Model
    X : array_like of shape (n, p)
    y : array_like of shape (n,)
        ±1 for logit; times, in any unit, for Weibull and Cox.
    eta, tau : float
        The oracle and empirical penalties η′ and τ′. With p ≥ n, `eta` must be positive.
        τ′ penalises the mean of Xβ too, so centre any column whose mean is far from zero.
    covariance : array_like of shape (p, p), optional
        A₀, which the oracle penalty needs. If it and `X` are data frames, their columns are
        matched by name; or by position, with a warning, if their names differ.
    event : array_like of shape (n,), optional
        1 where the event was seen, 0 where the time is censored.
    entry, strata : array_like of shape (n,), optional
        For Cox: the time after which a row is at risk, and the label of its baseline.

    Raises
    ------
    NoSolutionError
        If the maximum does not exist, as when the covariates separate the outcomes.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> X, y = cp.Population(p=20).draw("logit", 200, 0)  # the truth is (1, 0, 0, …)
    >>> print(cp.fit("logit", X, y, tau=0.25).beta[:3].round(2))
    [0.79 0.1  0.28]
    """
    model = get_model(model)
    eta = check_number("eta", eta)
    tau = check_number("tau", tau)
    labels = labels_of(X)
    X = check_array("X", X, 2)
    t = encode(model, y, event, entry=entry, strata=strata)
    if t.shape[-1] != len(X):
        raise InputError(f"X has {len(X)} rows but y has {t.shape[-1]}.")
    model, t = model.on_data(t)
    strata_count = int(model.strata(t).max()) + 1
    known = None
    if eta and covariance is not None:
        covariance = aligned({"covariance": covariance}, "X", labels)["covariance"]
        known = Covariance(covariance, X.shape[1])
    # An intercept absorbs the means, so centring only aids precision. But τ′XᵀX depends on them.
    means = X.mean(axis=0) if model.has_intercept and not tau else None
    design = Design(X if means is None else X - means, known)
    beta, theta = maximise(model, design, t, eta, tau)
    with np.errstate(all="ignore"):
        log_likelihood = model._reported_likelihood(t, design.times(beta), theta)
    if means is not None:
        theta = model.shifted(theta, np.full(strata_count, -means @ beta))
    beta.flags.writeable = False
    baseline = partial(baseline_hazard, model, theta, strata_count)
    return Fit(beta, model.nuisance(theta), baseline, log_likelihood)
