"""Testing several coefficients at once, by the loss in the penalised objective without them."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from covpen_utils.errors import Array, CovpenError, CovpenWarning, listing
from covpen_utils.extensions.applied import numbers
from covpen_utils.extensions.applied.inference.calibration import calibrate
from covpen_utils.extensions.applied.inference.leverage import Leverage
from covpen_utils.extensions.applied.inference.penalised_fit import PenalisedFit
from covpen_utils.extensions.applied.inference.posterior import fit_nuisance
from covpen_utils.extensions.applied.inference.sandwich import FEW_CLUSTERS, LEAST_DF
from covpen_utils.extensions.applied.inference.uncertainty import Uncertainty
from covpen_utils.fitting.design import Covariance, Design
from covpen_utils.runtime.progress import progress_bar

METHODS = ("auto", "bootstrap", "chi2")
_HEAVY_PENALTY = 0.75
"""Below this v²/u², Ŝ is too low to draw outcomes at. Drawn there, a logit at S = 3 on the digits
of docs/evidence.md rejects 10% of true hypotheses."""
_MARGIN = 1.3
"""Their signal is then this multiple of the one at which the penalty weighs as much as in the data.
With no margin, that logit rejects 7%."""
_TOLERATED = 0.1
"""χ² serves if the statistic's mean is off by less than this many standard deviations."""


@dataclass(frozen=True)
class JointTest:
    """The test that the coefficients of `names` are all zero.

    Attributes
    ----------
    statistic : float
        Twice the loss in the penalised objective without them, times u²/v². With robust errors or
        clusters it is rescaled for these, so that χ² is still its reference.
    df : int
        The number of coefficients.
    p_value : float
        The chance of so large a statistic if the coefficients are zero.
    resolution : float
        The smallest p-value that the bootstrap could have given; 0 if the p-value is from χ².
    resamples : int
        The number of data sets that the bootstrap drew.
    related : tuple of str
        The terms that share a column with the tested ones, and stay in the model.
    caution : str
        Why the test may not keep its level; empty if there is no such reason.
    """

    names: tuple[str, ...]
    statistic: float
    df: int
    p_value: float
    resolution: float = 0.0
    resamples: int = 0
    related: tuple[str, ...] = ()
    caution: str = ""

    def __repr__(self) -> str:
        sentences = [
            f"Joint test of {listing(self.names, 12)}: statistic {numbers.number(self.statistic)} "
            f"on {self.df:g} df, {self._verdict()}.",
            f"It leaves {listing(self.related)} in the model." if self.related else "",
            self.caution,
        ]
        return " ".join(filter(None, sentences))

    def _verdict(self) -> str:
        smallest = numbers.short(self.resolution, 2)
        p = numbers.p_value(self.p_value)
        if self.resolution and self.p_value <= self.resolution:
            return f"p <= {smallest}, the smallest that it can resolve"
        limit = f" (a bootstrap that resolves {smallest})" if self.resolution else ""
        return (f"p < {p[1:]}" if p.startswith("<") else f"p = {p}") + limit


def _with_best_theta(fit: PenalisedFit, y: Array) -> tuple[Array, Array]:
    """Return the predictors `y`, and the θ that suits them best on the outcomes of `fit`."""
    no_spread = np.full(len(y), 1e-9)
    return y, fit_nuisance(fit.model, fit.t, y, no_spread, fit.model.start(fit.t))[0]


class Hypothesis:
    """That the coefficients at the positions `tested` are zero.

    Attributes
    ----------
    full, null : PenalisedFit
        The fits with and without them. `null` is None if no coefficient is left.
    kept : ndarray of shape (p − k,)
        The positions of the other coefficients, whose columns are the `design`.
    loss : float
        How far the penalised objective of `null` is below that of `full`.
    """

    def __init__(self, uncertainty: Uncertainty, names: tuple[str, ...], tested: list[int]) -> None:
        self.uncertainty = uncertainty
        self.names = names
        self.tested = tested
        self.full = uncertainty.fit
        self.leverage = uncertainty.calibration.leverage
        self.sandwich = uncertainty.calibration.sandwich
        self.kept = np.setdiff1d(np.arange(len(self.full.beta)), tested)
        self.design = _only(self.full.design, self.kept)
        self.null = self._without(self.full.t)
        self.loss = self._loss(self.full, self.null)

    def _without(self, t: Array) -> PenalisedFit | None:
        """Fit the other coefficients, if any, under the same penalty on the predictor."""
        if not len(self.kept):
            return None
        strength = self.full.strength * len(self.full.beta) / len(self.kept)
        return PenalisedFit(self.full.model, self.design, t, strength, self.full.weights)

    def _loss(self, full: PenalisedFit, null: PenalisedFit | None) -> float:
        if null:
            return max(full.objective - null.objective, 0)
        no_covariates = _with_best_theta(full, np.zeros_like(full.xi))
        return max(full.objective - full.model.log_density(full.t, *no_covariates).sum(), 0)

    def _is_chi_squared(self) -> bool:
        """Whether the penalty's bias, sparse events and ζ together hardly raise the statistic."""
        k = len(self.tested)
        beta = np.zeros_like(self.full.beta)
        if self.null:
            beta[self.kept] = self.null.beta
        bias = self.uncertainty.displacement(beta)[self.tested]
        noise = self.uncertainty.noise[np.ix_(self.tested, self.tested)]
        penalty = bias @ np.linalg.solve(noise, bias)
        sparseness = self.uncertainty.sparseness[self.tested].sum() / 3
        dimension = 0.4 * k * self.leverage.zeta**2
        return penalty + sparseness + dimension < _TOLERATED * np.sqrt(2 * k)

    def _truth(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return predictors and θ to draw from: the null fit, rescaled to its signal strength."""
        if self.null is None:
            return _with_best_theta(self.full, np.zeros_like(self.full.xi))
        try:
            calibration = calibrate(self.null, Leverage(self.design), self.sandwich.cluster)
        except CovpenError:  # as when each remaining coefficient rests on a single row
            return self.null.xi, self.null.theta
        unit = self.null.xi / (self.null.xi.std() + 1e-300)
        centre = calibration.left_out.priors(calibration.K)[0].mean()
        truth = calibration.S * unit + centre, calibration.theta
        target = self._dispersion(self.null)
        if target > _HEAVY_PENALTY:
            return truth
        # Under a heavy penalty Ŝ is too low, so the statistic would be smaller in the draws than in
        # the data. The fit is scaled up until v²/u² is as low in the draws as here, and then by a
        # margin, since that fixes S loosely.
        with suppress(ValueError), np.errstate(all="ignore"):  # any of these fits may fail
            for S in calibration.S * 1.15 ** np.arange(12):
                truth = _with_best_theta(self.null, S * unit)
                draws = (self.null.model.resample(self.null.t, *truth, rng) for _ in range(3))
                if not np.mean([self._dispersion(self._without(t)) for t in draws]) > target:
                    break
            truth = _with_best_theta(self.null, _MARGIN * S * unit)
        return truth

    def _dispersion(self, fit: Any) -> float:
        zeta = self.leverage.zeta * len(fit.beta) / len(self.full.beta)
        return fit.dispersion(self.leverage.weights, zeta)

    def _exceeds(self, t: Array, observed: float) -> bool:
        """Whether the outcomes `t` give a statistic as large. A fit that fails counts as yes."""
        try:
            with np.errstate(all="ignore"):
                full = PenalisedFit(
                    self.full.model, self.full.design, t, self.full.strength, self.full.weights
                )
                loss = self._loss(full, self._without(t))
                return not loss / self._dispersion(full) < observed * (1 - 1e-9)
        except ValueError:  # CovpenError, or a root that is not bracketed
            return True

    def _caution(self) -> str:
        if self.sandwich.cluster is None:
            return ""
        count = self.sandwich.cluster.max() + 1
        if count >= FEW_CLUSTERS and self.sandwich.df[self.tested].min() >= LEAST_DF:
            return ""
        return (
            "This test may not keep its level: its coefficients rest on too few of the "
            f"{count} clusters. Treat the p-value as rough."
        )

    def test(self, method: str, most: int, seed: int) -> JointTest:
        """Refer the statistic to χ² or to a bootstrap of at `most` so many draws.

        The bootstrap stops once p is sure to pass 0.05 and ten draws have exceeded the statistic;
        with 19 draws, the quickest test at 5%, one will do. The share of such draws is then still
        a valid p-value (Besag and Clifford, 1991).
        """
        uncertainty = self.uncertainty
        df = len(self.tested)
        unit = uncertainty.calibration.dispersion / 2
        statistic = self.sandwich.adjust(
            self.loss / unit, self.tested, uncertainty.noise, uncertainty.robust
        )
        p_value = float(chdtrc(df, statistic))
        analytic = JointTest(self.names, float(statistic), df, p_value, caution=self._caution())
        if analytic.caution:
            warnings.warn(analytic.caution, CovpenWarning, 3)
        if method == "chi2" or (method == "auto" and self._is_chi_squared()):
            return analytic
        model = self.full.model
        rng = np.random.default_rng(seed)
        try:
            model.resample(self.full.t, self.full.xi, self.full.theta, rng)
        except NotImplementedError as error:
            warnings.warn(f"This p-value may be too small: {error}", CovpenWarning, 3)
            return analytic
        truth = self._truth(rng)
        observed = statistic * unit / self._dispersion(self.full)
        enough = 1 if most < 20 else max(10, math.ceil((most + 1) / 20))
        larger = drawn = 0
        with progress_bar(total=most, unit=" resamples", delay=2) as bar:
            while drawn < most and larger < enough:
                larger += self._exceeds(model.resample(self.full.t, *truth, rng), observed)
                drawn += 1
                bar.update()
        p_value = larger / drawn if larger == enough else (larger + 1) / (most + 1)
        return replace(analytic, p_value=p_value, resolution=1 / (most + 1), resamples=drawn)


def _only(design: Design, columns: Array) -> Design:
    """Return the design of these columns."""
    if design.covariance is None or not len(columns):
        return Design(design.X[:, columns])
    block = design.covariance.matrix[np.ix_(columns, columns)]
    return Design(design.X[:, columns], Covariance(block, len(columns)))
