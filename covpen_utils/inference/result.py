"""The result of `debias`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from covpen_utils.errors import (
    Array,
    CovpenWarning,
    InputError,
    check_array,
    check_choice,
    check_count,
    check_number,
)
from covpen_utils.inference.calibration import Calibration
from covpen_utils.inference.data import Data
from covpen_utils.inference.joint import METHODS, Hypothesis, JointTest
from covpen_utils.inference.uncertainty import Uncertainty
from covpen_utils.models import Model
from covpen_utils.report import content, page
from covpen_utils.report.numbers import round_changes, two_valued
from covpen_utils.tables.columns import find_columns

_NODES = np.linspace(-7, 7, 141)
_NORMAL = np.array([_NODES, softmax(-(_NODES**2) / 2)])


@dataclass(frozen=True, repr=False, eq=False)
class Debiased:
    """Unbiased coefficients, their uncertainty, and predictions. Print it for an account.

    Attributes
    ----------
    strength : float
        The strength of the `penalty`.
    warnings : list of str
        Where the theory is strained on this table.
    """

    model: Model
    _data: Data
    _uncertainty: Uncertainty
    strength: float
    warnings: list[str]

    @property
    def _calibration(self) -> Calibration:
        return self._uncertainty.calibration

    @property
    def _fitted(self) -> Model:
        return self._uncertainty.peak.model

    @property
    def coef(self) -> pd.Series:
        """Log odds ratios or log hazard ratios, for one unit of each covariate."""
        names = pd.Index(self._data.terms.names, name="covariate")
        return pd.Series(self._uncertainty.peak.beta * self._unit, names, name="coef")

    @property
    def _unit(self) -> float:
        return self.model.coefficient_scale / self.K

    @property
    def K(self) -> float:
        """The inflation factor of the penalised fit, which `coef` no longer has."""
        return self._calibration.K

    @property
    def S(self) -> float:
        """Ŝ, the standard deviation of the true predictor: of half the log odds, for logit."""
        return self._calibration.S

    @property
    def penalty(self) -> str:
        """The kind of penalty: "oracle" with a known covariance, otherwise "empirical"."""
        return "empirical" if self._data.design.covariance is None else "oracle"

    @property
    def baseline(self) -> Any:
        """The corrected baseline, at covariates of zero.

        That is a dict with the ``intercept``, or the Weibull ``shape`` and ``scale``. For Cox it
        is a DataFrame of ``cumulative_hazard`` and ``survival`` by time, and by stratum if any.
        """
        return self._baseline(self._data.means)

    @property
    def baseline_at_means(self) -> Any:
        """The same at the covariates' means, where it is finite however far they lie from 0."""
        return self._baseline(np.zeros_like(self._data.means))

    def _baseline(self, below_means: Array) -> Any:
        shifts = -(self._data.offsets + below_means) @ self._uncertainty.peak.beta / self.K
        found = self._fitted.baseline(self._fitted.shifted(self._calibration.theta, shifts))
        if not isinstance(found, pd.DataFrame):
            return found
        if not (strata := self._data.strata):
            return found.drop(columns="stratum").set_index("time")
        found["stratum"] = np.array(strata.labels, object)[found["stratum"]]
        return found.set_index(["stratum", "time"])

    @property
    def description(self) -> str:
        """What was modelled, with counts."""
        return self._data.outcome.description

    @property
    def index(self) -> pd.Index:
        """The rows that were used."""
        return self._data.index

    @property
    def notes(self) -> list[str]:
        """The rows and columns that were left out, and why."""
        return self._data.notes

    @property
    def reference(self) -> dict[str, str]:
        """The reference level of each categorical column."""
        return {name: levels[0] for name, levels in self._data.terms.levels.items()}

    @property
    def typical_change(self) -> pd.Series:
        """Each covariate's standard deviation or, if it has two values, their difference."""
        X = self._data.centred
        return pd.Series(np.where(two_valued(X), np.ptp(X, axis=0), X.std(axis=0)), self.coef.index)

    @property
    def round_change(self) -> pd.Series:
        """A round number near each `typical_change`, for which the report gives the ratio."""
        typical = self.typical_change
        return pd.Series(round_changes(self._data.centred, typical.to_numpy()), typical.index)

    @property
    def compared_with(self) -> dict[str, str]:
        """The reference level of each dummy."""
        reference, terms = self.reference, self._data.terms
        return {term.name: reference[term.column] for term in terms if term.level is not None}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficient table, with intervals at the confidence `level`.

        The columns are ``coef``, ``se``, ``lower``, ``upper``, ``p_value``, ``p_adjusted``
        (Benjamini–Hochberg), and the exponentials ``ratio``, ``ratio_lower``, ``ratio_upper``.

        ``se`` includes the uncertainty of the common scale; the test of a zero coefficient does
        not need it. Intervals and p-values follow the shape of the penalised likelihood, so an
        interval need not be symmetric. It excludes zero exactly when ``p_value`` < 1 − `level`.
        """
        if not check_number("level", level, positive=True) < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level:g}.")
        coef, uncertainty = self.coef, self._uncertainty
        table = pd.DataFrame({"coef": coef, "se": uncertainty.se * self._unit})
        table["lower"], table["upper"] = uncertainty.interval(ndtri((1 + level) / 2)) * self._unit
        table["p_value"] = uncertainty.p_values()
        # SciPy has this too, in a module that takes longer to import than a large fit takes.
        falling = table["p_value"].sort_values(ascending=False)
        table["p_adjusted"] = (falling * len(coef) / np.arange(len(coef), 0, -1)).cummin()
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["coef", "lower", "upper"]].to_numpy())
        table[["ratio", "ratio_lower", "ratio_upper"]] = ratios
        return table

    def vcov(self) -> pd.DataFrame:
        """Return the covariance of the coefficients. Its diagonal holds the squares of ``se``."""
        names = self.coef.index
        return pd.DataFrame(self._uncertainty.covariance * self._unit**2, names, names)

    def test(
        self, names: Any, *, method: str = "auto", resamples: int = 999, seed: int = 0
    ) -> JointTest:
        """Test that the coefficients of `names` are all zero, with the others held in the model.

        Parameters
        ----------
        names : str or list of str
            Columns, coefficients or terms of the formula. A factor stands for all its dummies.
        method : "auto", "bootstrap" or "chi2"
            Where the p-value comes from. "auto" takes χ² where that is accurate, and otherwise
            the bootstrap. On a hard table χ² gives p-values that are far too small.
        resamples : int
            The most data sets that the bootstrap may draw. It resolves 1/(`resamples` + 1).
        seed : int
        """
        check_choice("method", method, METHODS)
        most, seed = check_count("resamples", resamples, 19), check_count("seed", seed, 0)
        return self._hypothesis(names).test(method, most, seed)

    @cached_property
    def _columns(self) -> dict[str, list[int]]:
        """The positions of each column's coefficients."""
        positions: dict[str, list[int]] = {}
        for j, term in enumerate(self._data.terms):
            positions.setdefault(term.column, []).append(j)
        return positions

    def _hypothesis(self, names: Any) -> Hypothesis:
        known = {name: [j] for j, name in enumerate(self.coef.index)} | self._columns
        found = tuple(dict.fromkeys(find_columns(names, known)))
        if not found:
            raise InputError("Name at least one column to test.")
        return Hypothesis(self._uncertainty, found, sorted({j for k in found for j in known[k]}))

    def factor_tests(self) -> pd.DataFrame:
        """Return ``statistic``, ``df``, ``p_value`` and ``resolution`` for each factor of three
        or more levels. Where a bootstrap is needed it is a short one; `test` resolves more."""
        return self._factor_tests.copy()

    @cached_property
    def _factor_tests(self) -> pd.DataFrame:
        most = int(np.clip(2e7 / self._data.design.X.size, 24, 199))
        names = [name for name, own in self._columns.items() if len(own) > 1]
        tests = [self.test(name, resamples=most) for name in names]
        columns = ["statistic", "df", "p_value", "resolution"]
        return pd.DataFrame(map(vars, tests), pd.Index(names, name="column"), columns)

    def _average(self, x: Array, s2: Array, stratum: Array, time: float | None) -> Array:
        """Average the model's prediction over what a fitted predictor `x` leaves unknown."""
        calibration, own = self._calibration, {"strata": stratum} if self._data.strata else {}
        centre, spread = calibration.cavity.prior(self.K, x, s2)
        total = np.zeros(len(x))
        for z, weight in np.array_split(_NORMAL, 1 + min(len(x) // 10_000, 140), axis=1):
            y = centre + spread * z[:, None]
            total += weight @ self._fitted.predict(y, calibration.theta, time, **own)
        return total

    def predict(self, X: Any, times: Any = None, *, strata: Any = None) -> pd.Series | pd.DataFrame:
        """Predict for new rows, or for one, allowing for the noise in the coefficients.

        Returns the probability of the modelled class or, with `times`, a DataFrame of the
        probabilities of survival, a column for each time. After a fit with strata, each row's is
        taken from its column in `X`, or from `strata`.
        """
        if times is not None and self.horizon is None:
            raise InputError("times are for survival models only.")
        data, centred = self._data, self._data.terms.transform(X) - self._data.means
        stratum = np.zeros(len(centred), int)
        if data.strata:
            stratum = data.strata.of_new_rows(X, strata, len(centred))
            centred -= data.offsets[stratum]
        elif strata is not None:
            raise InputError("This fit has no strata.")
        x, s2 = centred @ self._uncertainty.peak.beta, self._calibration.geometry.row_scale(centred)
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) and len(X) == len(x) else None
        if times is None:
            return pd.Series(self._average(x, s2, stratum, None), index, name="prediction")
        times = check_array("times", np.atleast_1d(times), 1)
        if times.max() > (end := self._fitted.follow_up(stratum).min(initial=np.inf)):
            text = f"Follow-up ends at {end:g}. Past it the curve stays flat, so it is too high."
            warnings.warn(text, CovpenWarning, stacklevel=2)
        signed = self.model.takes_time_zero
        curves = [
            self._average(x, s2, stratum, check_number("A time", t, signed=signed)) for t in times
        ]
        return pd.DataFrame(np.transpose(curves), index, pd.Index(times, name="time"))

    @property
    def horizon(self) -> float | None:
        """For a survival model the median observed time, at which `calibration` looks."""
        return self.model.horizon(self._data.outcome.t)

    def calibration(self, groups: int = 5) -> pd.DataFrame:
        """Compare leave-one-out predictions with the outcomes, in equal groups of rows.

        Returns each group's ``rows``, its mean ``predicted`` and ``observed`` values, and a
        bootstrap 95% interval of the latter, ``lower`` to ``upper``.
        """
        cavity, time, rng = self._calibration.cavity, self.horizon, np.random.default_rng(0)
        s2 = self._calibration.geometry.s2
        predicted, table = (
            self._average(cavity.left_out, s2, self._fitted.strata(cavity.t), time),
            [],
        )
        order = np.lexsort([cavity.left_out, predicted.round(12)])
        for rows in np.array_split(order, min(check_count("groups", groups), len(order))):
            samples = [rows, *rng.choice(rows, (200, len(rows)))]
            observed, *others = (self._fitted.observed(cavity.t[..., i], time) for i in samples)
            bounds = np.quantile(others, [0.025, 0.975])
            table.append([len(rows), predicted[rows].mean(), observed, *bounds])
        return pd.DataFrame(table, columns=["rows", "predicted", "observed", "lower", "upper"])

    def report(
        self,
        path: str | Path,
        *,
        level: float = 0.95,
        title: str = "",
        tests: Sequence[JointTest] = (),
    ) -> Path:
        """Write the report to `path`, as one HTML file that needs no other; return the path.

        It shows the joint `tests` too, which are results of `test`.
        """
        return page.write(path, page.page(self, level, title, tests))

    def _repr_html_(self) -> str:
        return page.parts(self, ["account", "coefficients"])

    def __repr__(self) -> str:
        return content.account(self)
