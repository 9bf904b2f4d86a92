"""Testing several coefficients at once, by the loss in the penalised objective without them."""

import math
import sys
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc
from tqdm import tqdm

from covpen_utils.errors import Array, CovpenWarning, InputError
from covpen_utils.fitting.peak import Peak
from covpen_utils.inference.calibration import calibrate
from covpen_utils.inference.geometry import Geometry
from covpen_utils.inference.latent import fit_nuisance
from covpen_utils.inference.uncertainty import Uncertainty
from covpen_utils.report.content import joint_test

METHODS = ("auto", "bootstrap", "chi2")
_TOLERATED = 0.1
"""χ² serves if the statistic's mean is off by less than this many standard deviations."""


@dataclass(frozen=True)
class JointTest:
    """The test that the coefficients of `names` are all zero.

    Attributes
    ----------
    statistic : float
        Twice the loss in the penalised objective without them, times u²/v².
    df : int
        The number of coefficients.
    resolution : float
        The smallest p-value that the bootstrap could have given; 0 if the p-value is from χ².
    resamples : int
        The number of data sets that the bootstrap drew.
    """

    names: tuple[str, ...]
    statistic: float
    df: int
    p_value: float
    resolution: float = 0.0
    resamples: int = 0

    def __repr__(self) -> str:
        return joint_test(self.names, self)


class Hypothesis:
    """That the coefficients at the positions `tested` are zero."""

    def __init__(self, uncertainty: Uncertainty, names: tuple[str, ...], tested: list[int]) -> None:
        self.uncertainty, self.names, self.tested = uncertainty, names, tested
        self.full, self.geometry = uncertainty.peak, uncertainty.calibration.geometry
        self.kept = np.setdiff1d(np.arange(len(self.full.beta)), tested)
        self.design = self.full.design.only(self.kept)
        self.null = self._without(self.full.t)
        self.loss = self._loss(self.full, self.null)

    def _without(self, t: Array) -> Peak | None:
        """Fit the other coefficients, if any, under the same penalty on the predictor."""
        if not len(self.kept):
            return None
        strength = self.full.strength * len(self.full.beta) / len(self.kept)
        return Peak(self.full.model, self.design, t, strength)

    def _baseline(self, full: Peak) -> tuple[Array, Array]:
        """Return the predictors and θ of the model with no covariates."""
        zero, model = np.zeros(len(full.xi)), full.model
        return zero, fit_nuisance(model, full.t, zero, zero + 1e-9, model.start(full.t))[0]

    def _loss(self, full: Peak, null: Peak | None) -> float:
        lower = null.height if null else full.model.log_density(full.t, *self._baseline(full)).sum()
        return max(full.height - lower, 0)

    def _is_chi_squared(self) -> bool:
        """Whether the three known causes of a larger statistic are all slight here."""
        k, uncertainty, beta = len(self.tested), self.uncertainty, np.zeros(len(self.full.beta))
        if self.null:
            beta[self.kept] = self.null.beta
        bias = uncertainty.displacement(beta)[self.tested]
        penalty = bias @ np.linalg.solve(uncertainty.noise[np.ix_(self.tested, self.tested)], bias)
        sparseness = uncertainty.sparseness[self.tested].sum() / 3
        dimension = 0.4 * k * self.geometry.zeta**2
        return penalty + sparseness + dimension < _TOLERATED * np.sqrt(2 * k)

    def _truth(self) -> tuple[Array, Array]:
        """Return predictors and θ to draw from: the null fit, rescaled to its signal strength."""
        if self.null is None:
            return self._baseline(self.full)
        try:
            calibration = calibrate(self.null, Geometry(self.design))
        except InputError:  # each remaining coefficient rests on a single row
            return self.null.xi, self.null.theta
        xi = self.null.xi * calibration.S / (self.null.xi.std() + 1e-300)
        centre, _ = calibration.cavity.priors(calibration.K)
        return xi + centre.mean(), calibration.theta

    def _pivot(self, full: Peak, loss: float) -> float:
        return loss / full.dispersion(self.geometry.informative, self.geometry.zeta)

    def _exceeds(self, t: Array, observed: float) -> bool:
        """Whether the outcomes `t` give a statistic as large; so they count if they defy a fit."""
        try:
            with np.errstate(all="ignore"):
                full = Peak(self.full.model, self.full.design, t, self.full.strength)
                loss = self._loss(full, self._without(t))
                return not self._pivot(full, loss) < observed * (1 - 1e-9)
        except ValueError:  # CovpenError, or a root that is not bracketed
            return True

    def test(self, method: str, most: int, seed: int) -> JointTest:
        """Refer the statistic to χ² or to a bootstrap of at `most` so many draws.

        The bootstrap stops once p is sure to pass 0.05. The share of larger statistics at that
        point is still a valid p-value (Besag and Clifford, 1991).
        """
        statistic, df = 2 * self.loss / self.uncertainty.calibration.dispersion, len(self.tested)
        analytic = JointTest(self.names, float(statistic), df, float(chdtrc(df, statistic)))
        if method == "chi2" or (method == "auto" and self._is_chi_squared()):
            return analytic
        model, truth, rng = self.full.model, self._truth(), np.random.default_rng(seed)
        observed, larger, drawn = self._pivot(self.full, self.loss), 0, 0
        enough = math.ceil((most + 1) / 20)
        with tqdm(total=most, unit=" resamples", delay=2, leave=False, file=sys.stderr) as bar:
            while drawn < most and larger < enough:
                try:
                    t = model.resample(self.full.t, *truth, rng)
                except NotImplementedError as error:
                    warnings.warn(f"This p-value may be too small: {error}", CovpenWarning, 3)
                    return analytic
                larger, drawn = larger + self._exceeds(t, observed), drawn + 1
                bar.update()
        p_value = larger / drawn if larger == enough else (larger + 1) / (most + 1)
        return JointTest(self.names, analytic.statistic, df, p_value, 1 / (most + 1), drawn)
