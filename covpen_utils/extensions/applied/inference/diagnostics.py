"""Where the method is strained on a table, in plain words."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from covpen_utils.errors import Array, ConvergenceError, listing, rows
from covpen_utils.extensions.applied.design.prepare import Data
from covpen_utils.extensions.applied.inference.calibration import Calibration
from covpen_utils.extensions.applied.inference.drift import drifting_terms
from covpen_utils.extensions.applied.inference.influence import sum_by
from covpen_utils.extensions.applied.inference.penalised_fit import PenalisedFit
from covpen_utils.extensions.applied.inference.posterior import fit_nuisance, posterior
from covpen_utils.extensions.applied.inference.proportional_hazards import changing_effects
from covpen_utils.extensions.applied.inference.sandwich import FEW_CLUSTERS, LEAST_DF
from covpen_utils.extensions.applied.inference.uncertainty import Uncertainty
from covpen_utils.extensions.applied.numbers import two_valued
from covpen_utils.models.base import Profiled

_FALSE_ALARMS = 0.02
"""The level of the test against a model's rival."""
_MOST_PER_CLUSTER = 0.4
"""If more than 40 covariates are constant within 100 clusters, a logit's slope is 0.9 or less."""
_MOST_MOVED = 3
"""One mistyped age in survival/flchain can quarter that coefficient, though its leverage is not
extreme. The most influential row of survival/gbsg moves one by about two errors."""
_LEAST_DISPERSION = 0.5
"""Below this v²/u², the penalty supplies more of the objective's curvature than the rows do."""


def method_warnings(data: Data, uncertainty: Uncertainty) -> Iterator[str]:
    """Yield the warnings about one result."""
    n, p = data.design.X.shape
    events = data.outcome.events
    calibration = uncertainty.calibration
    if events < max(25, min(p, n / 3)):
        yield (
            f"There are few events for this model ({events}, for {p} covariates). "
            "Treat the intervals and p-values as rough."
        )
    if data.design.covariance is None and p > 0.7 * n:
        yield (
            f"There are nearly as many covariates ({p}) as rows ({n}), so the estimates are very "
            "noisy and their correction is less reliable."
        )
    # Extreme: the odds ℓ/(1 − ℓ) are ten times the usual ones, and ℓ is not small.
    extreme = calibration.leverage.hat > max(0.3, 10 * p / (n + 9 * p))
    # A far row whose outcome the others predict does not move the fit.
    extreme[calibration.leverage.informative] &= calibration.left_out.influence > 1
    if extreme.any():
        yield (
            f"Extreme leverage in {rows(pd.Series(index=data.index, dtype=float), extreme)}: an "
            "outlier, or a level seen only once or twice. Do not trust a coefficient that rests "
            "on such a row; check the row, or merge rare levels."
        )
    yield from _deciding_rows(data, uncertainty, ~extreme)
    if calibration.runaway:
        yield (
            "The estimate of the signal strength ran away and was capped: the covariates predict "
            "the outcome almost perfectly. Signs and p-values still mean something, but the "
            "coefficients may be larger than shown, even beyond their intervals. Check that no "
            "covariate was derived from the outcome."
        )
    elif uncertainty.scale_variance > max(0.3**2, uncertainty.noise_in_scale):
        yield (
            "The signal strength is poorly determined, so the common scale of the coefficients is "
            f"uncertain by about {uncertainty.scale_variance**0.5:.0%}. The intervals include this."
        )
    if calibration.dispersion < _LEAST_DISPERSION:
        yield (
            "The penalty outweighs the data, as it does with a strong signal or few events among "
            "many covariates. A single coefficient can then be biased, and its interval and "
            "p-value too confident. Confirm one that matters with a joint test (test, or --test)."
        )
    elif names := _terms(data, uncertainty.rotation**2 > uncertainty.noise.diagonal()):
        yield (
            f"The penalty may bias {listing(names)} by more than a standard error: much of the "
            "spread of the predictor comes from rows whose outcome is nearly certain. The "
            "intervals were widened for it. Compare with a fit at a smaller strength= (in Python)."
        )
    often_filled = compress(data.terms, np.isnan(data.centred).mean(axis=0) > 0.25)
    if products := dict.fromkeys(term.column for term in often_filled if len(term.parts) > 1):
        yield (
            f"Over a quarter of the rows lack a part of {listing(products)}. An interaction that "
            "is filled so often comes out a little too small, and its interval too narrow."
        )
    yield from _few_clusters(data, uncertainty)
    yield from _one_sided_levels(data, uncertainty)
    yield from drifting_terms(data, calibration)
    yield from changing_effects(data, calibration)
    yield from list(uncertainty.fit.model.cautions(uncertainty.fit.t)) or _misfit(calibration)


def _terms(data: Data, which: Array) -> list[str]:
    return list(compress(data.terms.names, which))


def _deciding_rows(data: Data, uncertainty: Uncertainty, unnamed: Array) -> Iterator[str]:
    """Name the rows, among the `unnamed`, that move a coefficient by several standard errors."""
    limit = _MOST_MOVED * np.sqrt(uncertainty.noise.diagonal())
    moved = (np.abs(uncertainty.calibration.sandwich.rows.step) > limit) & unnamed[:, None]
    if moved.any():
        yield (
            f"Leaving out {rows(pd.Series(index=data.index, dtype=float), moved.any(axis=1))} "
            f"would move {listing(_terms(data, moved.any(axis=0)))} by over {_MOST_MOVED} of the "
            "model's standard errors. Check for a mistyped value, or transform a skewed column."
        )


def _few_clusters(data: Data, uncertainty: Uncertainty) -> Iterator[str]:
    if data.cluster is None:
        return
    if (count := data.cluster.max() + 1) < FEW_CLUSTERS:
        yield (
            f"There are only {count} clusters. With fewer than {FEW_CLUSTERS}, the errors are "
            "themselves uncertain. The intervals allow for that, but treat them as rough, most of "
            "all for a covariate that is constant within clusters."
        )
    elif names := _terms(data, uncertainty.df < LEAST_DF):
        yield (
            f"Nearly all the information about {listing(names)} comes from two or three clusters "
            "at most, so the interval of such a coefficient is wide and rough. Merge rare levels, "
            "or leave out a covariate that singles out a cluster."
        )
    sizes = np.bincount(data.cluster)
    between_clusters = (sum_by(data.cluster, data.design.X) ** 2).T @ (1 / sizes)
    shared = np.sum(between_clusters > 0.9 * np.einsum("ij,ij->j", data.design.X, data.design.X))
    if sizes.mean() > 1.5 and shared > _MOST_PER_CLUSTER * count:
        yield (
            f"{shared} covariates hardly vary within a cluster, and there are only {count} "
            "clusters to estimate them from. The common scale of the coefficients can then be off "
            "by a tenth or more, and tests can reject too often. Keep fewer such covariates."
        )


def _misfit(calibration: Calibration) -> Iterator[str]:
    """Test the model against its more flexible rival, by the likelihood of the left-out rows."""
    model = calibration.fit.model
    t = calibration.left_out.t
    if not (found := model.rival(t, calibration.theta)):
        return
    rival, warning = found
    prior = calibration.left_out.priors(calibration.K)
    with np.errstate(all="ignore"), suppress(ConvergenceError, np.linalg.LinAlgError):
        best = fit_nuisance(rival, t, *prior, rival.theta)[1].log_likelihood
        gain = 2 * (best - posterior(model, t, *prior, calibration.theta).log_likelihood)
        if chdtrc(len(rival.theta) - len(calibration.theta), gain) < _FALSE_ALARMS:
            yield warning


def _groups(data: Data) -> Iterator[tuple[str, Array]]:
    """Yield the rows at each level of a factor, and at each value of a column that has two."""
    X = data.centred  # a filled gap is NaN here, so it is at no level
    middle = (np.nanmin(X, axis=0) + np.nanmax(X, axis=0)) / 2
    binary = two_valued(X)
    dummies: dict[str, list[int]] = {}
    for j, term in enumerate(data.terms):
        if term.level is not None:
            dummies.setdefault(term.column, []).append(j)
            yield term.name, X[:, j] > middle[j]
        elif binary[j]:
            for value in np.nanmin(X[:, j]), np.nanmax(X[:, j]):
                yield f"{term.name} = {round(value + data.means[j], 9) + 0:g}", X[:, j] == value
    for column, own in dummies.items():
        yield f"{column}[{data.terms.levels[column][0]}]", (X[:, own] < middle[own]).all(axis=1)


def _one_sided_levels(data: Data, uncertainty: Uncertainty) -> Iterator[str]:
    """Name the levels whose likelihood has no maximum: it rises for ever to one side."""
    found: dict[str, list[str]] = {}
    side = uncertainty.fit.model.unbounded(data.outcome.t)
    for name, where in _groups(data):
        if not where.any() or where.all():
            continue
        if (side[where] == -1).all() or (side[where] == 1).all():
            what = "have only events" if side[where][0] == 1 else "have no events"
            found.setdefault(what, []).append(name)
        elif side[~where].max() >= 0 and (sign := _monotone(uncertainty.fit, where)):
            what = "before the others have any" if sign > 0 else "once no others are at risk"
            found.setdefault(f"have all their events {what}", []).append(name)
    for what, names in found.items():
        # Where the order of the events is the cause, the straight path misses the likelihood.
        doubtful = (
            "its size, its interval and its p-value mean little"
            if "their events" in what
            else "its size and the far end of its interval mean little; with very few rows, so "
            "does its sign"
        )
        yield (
            f"The rows with {listing(names, 20)} {what}, so the likelihood has no maximum. The "
            f"penalty alone keeps such a coefficient finite, and {doubtful}. Merge rare levels, "
            "or test the column as a whole (test, or --test)."
        )


def _monotone(fit: PenalisedFit, where: Array) -> int:
    """Return 1 or −1 if the partial likelihood rises for ever with the risk `where`, or against it.

    Far out in that direction, each event that contradicts it adds about −1 to the score.
    """
    gap = fit.xi[where].mean() - fit.xi[~where].mean()
    if not isinstance(fit.model, Profiled) or abs(gap) < 1:
        return 0
    sign = int(np.sign(gap))
    y = sign * (5 + np.log(len(where))) * where
    score = fit.model.derivatives(fit.t, y, fit.model.profile(fit.t, y))[0]
    return sign if sign * score[where].sum() > -0.1 else 0
