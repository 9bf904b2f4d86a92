"""The result of `debias`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from covpen_utils.errors import (
    Array,
    InputError,
    check_choice,
    check_count,
    check_number,
)
from covpen_utils.extensions.applied.design.prepare import Data
from covpen_utils.extensions.applied.inference import bands, predictions
from covpen_utils.extensions.applied.inference.calibration import Calibration
from covpen_utils.extensions.applied.inference.joint import METHODS, Hypothesis, JointTest
from covpen_utils.extensions.applied.inference.proportional_hazards import Schoenfeld
from covpen_utils.extensions.applied.inference.uncertainty import Uncertainty
from covpen_utils.extensions.applied.numbers import round_changes, two_valued
from covpen_utils.extensions.applied.report import content, page
from covpen_utils.models import Model


@dataclass(frozen=True, repr=False, eq=False)
class Debiased:
    """The result of `debias`: unbiased coefficients, their uncertainty, tests and predictions.

    Print it for an account of what was modelled. `summary` gives the coefficients with their
    intervals, and `report` writes everything to one page. Below, p is the number of coefficients.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    strength : float
        The strength of the `penalty`: τ′ for the empirical one, and η′ for the oracle.
    warnings : list of str
        Reasons to doubt the result: data that look mistaken, or assumptions that fail here.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 3))
    >>> result = cp.debias("logit", X, X[:, 0] + rng.logistic(size=300) > 0)
    >>> result.coef.round(1).to_dict()
    {'x0': 0.9, 'x1': 0.1, 'x2': 0.1}
    >>> result.test(["x1", "x2"]).df
    2
    >>> result.predict([[1, 0, 0], [-1, 0, 0]]).round(1).tolist()
    [0.7, 0.3]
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
        return self._uncertainty.fit.model

    @property
    def coef(self) -> pd.Series:
        """The p log odds ratios or log hazard ratios, each for one unit of its covariate."""
        names = pd.Index(self._data.terms.names, name="covariate")
        return pd.Series(self._uncertainty.fit.beta * self._unit, names, name="coef")

    @property
    def _unit(self) -> float:
        """The factor that turns the fit's β̂ into `coef`."""
        return self.model.coefficient_scale / self.K

    @property
    def K(self) -> float:
        """The factor by which the penalised fit was inflated. `coef` is already divided by it."""
        return self._calibration.K

    @property
    def S(self) -> float:
        """The estimated signal strength: the standard deviation of the true linear predictor.

        The predictor is half the log odds for logit, as in the paper, and otherwise the log hazard.
        """
        return self._calibration.S

    @property
    def penalty(self) -> str:
        """The kind of penalty: "oracle" with a known covariance, otherwise "empirical"."""
        return "empirical" if self._data.design.covariance is None else "oracle"

    @property
    def baseline(self) -> Any:
        """The corrected baseline, for a row whose covariates are all zero.

        For logit it is a dict with the ``intercept``, in log odds, and for Weibull with ``shape``
        and ``scale``. For Cox it is a DataFrame of ``cumulative_hazard`` and ``survival``,
        indexed by the event time, and first by the stratum if there are strata.
        """
        return self._baseline(self._data.means)

    @property
    def baseline_at_means(self) -> Any:
        """The corrected baseline in the form of `baseline`, for a row at the covariates' means.

        Prefer it where zero lies far outside the data, as for a calendar year.
        """
        return self._baseline(np.zeros_like(self._data.means))

    def _baseline(self, below_means: Array) -> Any:
        """Return the baseline for the row that lies `below_means` under the covariates' means."""
        shifts = -(self._data.offsets + below_means) @ self._uncertainty.fit.beta / self.K
        theta = predictions.common_baseline(self._data, self._calibration)
        found = self._fitted.baseline(self._fitted.shifted(theta, shifts))
        return self._by_time(found) if isinstance(found, pd.DataFrame) else found

    def _by_time(self, found: pd.DataFrame) -> pd.DataFrame:
        """Index a curve by its times, and first by the strata's labels if there are any."""
        if not (strata := self._data.strata):
            return found.drop(columns="stratum").set_index("time")
        found["stratum"] = np.array(strata.labels, object)[found["stratum"]]
        return found.set_index(["stratum", "time"])

    @property
    def description(self) -> str:
        """A sentence on the model and the outcome, with the counts of events or classes."""
        return self._data.outcome.description

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that were used in the fit."""
        return self._data.used

    @property
    def clusters(self) -> int | None:
        """The number of clusters, or None if the rows were taken to be independent."""
        return None if self._data.cluster is None else int(self._data.cluster.max()) + 1

    @property
    def notes(self) -> list[str]:
        """Sentences on the rows and columns that were left out, and why."""
        return self._data.notes

    @property
    def filled(self) -> pd.Series:
        """The number of cells that were filled in each column with gaps, in falling order.

        It is empty unless the fit had ``missing="impute"``.
        """
        gaps = self._data.gaps
        return pd.Series(name="filled", dtype=int) if gaps is None else gaps.copy()

    @property
    def formula(self) -> str | None:
        """The formula as it was given, or None if there was none."""
        return formula.text if (formula := self._data.terms.formula) else None

    @property
    def reference(self) -> dict[str, str]:
        """The reference level of each categorical column, by the column's name."""
        return {name: levels[0] for name, levels in self._data.terms.levels.items()}

    @property
    def typical_change(self) -> pd.Series:
        """Each covariate's standard deviation or, if it has only two values, their difference."""
        X = self._data.centred
        span = np.nanmax(X, axis=0) - np.nanmin(X, axis=0)
        return pd.Series(np.where(two_valued(X), span, np.nanstd(X, axis=0)), self.coef.index)

    @property
    def round_change(self) -> pd.Series:
        """The change in each covariate for which the report gives the odds or hazard ratio.

        It is `typical_change` rounded to 1, 2 or 5 times a power of ten. It is at least 1 for whole
        numbers, and is not rounded for a covariate with two values.
        """
        typical = self.typical_change
        return pd.Series(round_changes(self._data.centred, typical.to_numpy()), typical.index)

    @property
    def compared_with(self) -> dict[str, str]:
        """The reference level of each dummy, by the name of the dummy's coefficient."""
        reference, terms = self.reference, self._data.terms
        return {term.name: reference[term.column] for term in terms if term.level is not None}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of coefficients, with their intervals and p-values.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1.

        Returns
        -------
        DataFrame
            A row for each coefficient. ``coef`` is the log ratio for one unit, ``se`` its standard
            error, and ``lower`` and ``upper`` its interval. ``p_value`` tests that it is zero, and
            ``p_adjusted`` controls the false discovery rate (Benjamini–Hochberg). ``ratio``,
            ``ratio_lower`` and ``ratio_upper`` are the exponentials.

        Notes
        -----
        ``coef / se`` does not give the p-value. ``se`` includes the uncertainty of the scale that
        all coefficients share, which a test of zero does not need. Intervals and p-values also
        follow the shape of the penalised likelihood, so an interval need not be symmetric. It
        excludes zero exactly when ``p_value`` < 1 − `level`.
        """
        _check_level(level)
        coef, uncertainty = self.coef, self._uncertainty
        table = pd.DataFrame({"coef": coef, "se": uncertainty.se * self._unit})
        table["lower"], table["upper"] = uncertainty.interval(ndtri((1 + level) / 2)) * self._unit
        table["p_value"] = uncertainty.p_values()
        # Benjamini–Hochberg. SciPy's version takes longer to import than a large fit takes to run.
        falling = table["p_value"].sort_values(ascending=False)
        table["p_adjusted"] = (falling * len(coef) / np.arange(len(coef), 0, -1)).cummin()
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["coef", "lower", "upper"]].to_numpy())
        table[["ratio", "ratio_lower", "ratio_upper"]] = ratios
        return table

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Returns
        -------
        DataFrame of shape (p, p)
            Labelled as `coef` is. Its diagonal holds the squares of ``se`` in `summary`.
        """
        names = self.coef.index
        return pd.DataFrame(self._uncertainty.covariance * self._unit**2, names, names)

    def test(
        self, names: Any, *, method: str = "auto", resamples: int = 999, seed: int = 0
    ) -> JointTest:
        """Test that the coefficients of `names` are all zero, with the others kept in the model.

        Parameters
        ----------
        names : str or list of str
            Columns, coefficients or terms of the formula. A factor stands for all its dummies,
            and a column that is no term of the formula for all the terms that are made of it.
        method : "auto", "bootstrap" or "chi2"
            Where the p-value comes from. "auto" takes χ² where that is accurate, and otherwise
            the bootstrap. With few events or a strong signal, χ² can give far too small a p-value.
        resamples : int
            The most data sets that the bootstrap may draw. Its smallest p-value is
            1/(`resamples` + 1).
        seed : int
            The seed of the bootstrap.

        Returns
        -------
        JointTest
            With the ``statistic``, its ``df`` and the ``p_value``. Print it for a sentence.
        """
        check_choice("method", method, METHODS)
        most, seed = check_count("resamples", resamples, 19), check_count("seed", seed, 0)
        if not (found := self._data.terms.find(names)):
            raise InputError("Name at least one column to test.")
        tested = sorted(set().union(*found.values()))
        test = Hypothesis(self._uncertainty, tuple(found), tested).test(method, most, seed)
        return replace(test, related=self._data.terms.related(tested))

    def factor_tests(self) -> pd.DataFrame:
        """Test each column or term that has several coefficients, such as a factor or a spline.

        Any bootstrap here has at most 199 draws. Use `test` to resolve a smaller p-value.

        Returns
        -------
        DataFrame
            A row for each such term, with the attributes ``statistic``, ``df``, ``p_value``,
            ``resolution``, ``related`` and ``caution`` of its `JointTest`.
        """
        return self._factor_tests.copy()

    @cached_property
    def _factor_tests(self) -> pd.DataFrame:
        names = [name for name, own in self._data.terms.groups.items() if len(own) > 1]
        tests = [self._quick_test(name) for name in names]
        columns = ["statistic", "df", "p_value", "resolution", "related", "caution"]
        return pd.DataFrame(map(vars, tests), pd.Index(names, name="column"), columns)

    @cached_property
    def _shared_column_tests(self) -> list[JointTest]:
        """For each column that is in several terms of the formula, the test of all of these."""
        return [self._quick_test(groups) for groups in self._data.terms.sharing]

    def _quick_test(self, names: Any) -> JointTest:
        """Test with fewer draws on a large table, so that printing a result stays quick."""
        return self.test(names, resamples=int(np.clip(2e7 / self._data.design.X.size, 24, 199)))

    def predict(self, X: Any, times: Any = None, *, strata: Any = None) -> pd.Series | pd.DataFrame:
        """Predict for new rows, allowing for the noise in the coefficients.

        The model is averaged over what each row's true linear predictor could be, given the fitted
        one. That draws extreme predictions towards the others, and keeps them calibrated.

        Parameters
        ----------
        X : DataFrame, array, Series or dict
            New rows, or a single one. Columns are matched by name, or by position in an array.
            After a fit with ``missing="impute"`` they may have gaps, which are averaged over too.
        times : float or list of float, optional
            The times at which to predict. A survival model needs them, and no other takes them.
        strata : label or list of labels, optional
            After a fit with strata, the stratum of all rows or of each. By default it is read from
            the column of `X` that has the name of the fitted one.

        Returns
        -------
        Series or DataFrame
            Each row's probability of the modelled class or, with `times`, its probabilities of
            survival, in a column for each time.

        Warns
        -----
        CovpenWarning
            If a row lies far from all fitted rows, or a time is past the end of Cox's follow-up;
            and if recurrent or competing events change what the survival curve means.
        """
        if times is not None and self.horizon is None:
            raise InputError("times are for survival models only.")
        return predictions.predict(self._data, self._calibration, X, times, strata)

    def predict_interval(
        self, X: Any, times: Any = None, *, level: float = 0.95, strata: Any = None
    ) -> pd.DataFrame:
        """Return confidence intervals for the probability, or the survival, of given rows.

        The estimate plugs in `coef` and `baseline`. It is not `predict`, which draws a row towards
        the others: that forecasts better, but is biased for any one row.

        Parameters
        ----------
        X, times, strata
            As for `predict`. Gaps in a row widen its interval by what they could hold.
        level : float
            The confidence level, between 0 and 1. It holds for each row and time separately.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, for each row of `X` and within it each time.
        """
        if times is not None and self.horizon is None:
            raise InputError("times are for survival models only.")
        return bands.interval(self._data, self._uncertainty, _check_level(level), X, times, strata)

    def median_survival(self, X: Any, *, level: float = 0.95, strata: Any = None) -> pd.DataFrame:
        """Return the times at which the curves of `predict_interval` fall to a half.

        Parameters
        ----------
        X, level, strata
            As for `predict_interval`.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper`` for each row. Infinity means "not reached".
        """
        return bands.median(self._data, self._uncertainty, _check_level(level), X, strata)

    def baseline_interval(self, level: float = 0.95) -> pd.DataFrame:
        """Return `predict_interval` at the covariates' means, by stratum if any and event time."""
        return self._by_time(bands.baseline(self._data, self._uncertainty, _check_level(level)))

    def _baseline_to_the_end(self, level: float) -> pd.DataFrame:
        """Return `baseline_interval`, continued from the last event to the end of follow-up."""
        level = _check_level(level)
        return self._by_time(bands.baseline(self._data, self._uncertainty, level, to_the_end=True))

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test, for each term of a Cox or Weibull model, that its effect is constant in time.

        Returns
        -------
        DataFrame
            A row for each term, with a factor's dummies together: the χ² ``statistic``, ``df``,
            ``p_value``, and ``p_adjusted`` for the number of terms by Holm's method.
        """
        return self._test_of_hazards.copy()

    @cached_property
    def _test_of_hazards(self) -> pd.DataFrame:
        return Schoenfeld(self._data, self._calibration).test()

    def coef_over_time(self, most: int = 3, level: float = 0.95) -> pd.DataFrame:
        """Smooth the Schoenfeld residuals of the terms that fail `test_proportional_hazards` worst.

        Parameters
        ----------
        most : int
            The number of terms. A factor is shown by the dummy that changes most clearly.
        level : float
            The confidence level, between 0 and 1, at each time separately.

        Returns
        -------
        DataFrame
            The local coefficient's ``estimate``, ``lower`` and ``upper``, with its term's
            ``p_adjusted``, by covariate and time. Equal shares of the events lie between the times.
        """
        residuals = Schoenfeld(self._data, self._calibration)
        return residuals.smooth(self.coef, check_count("most", most), _check_level(level))

    @property
    def horizon(self) -> float | None:
        """The median observed time, at which `calibration` looks; None without times."""
        return self.model.horizon(self._data.outcome.t)

    def calibration(self, groups: int = 5) -> pd.DataFrame:
        """Compare leave-one-out predictions with the outcomes, in groups of equal size.

        A survival model is judged at the time `horizon`, against the Kaplan–Meier estimate.

        Parameters
        ----------
        groups : int
            The number of groups into which the rows are sorted by their predictions.

        Returns
        -------
        DataFrame
            A row for each group: its number of ``rows``, its mean ``predicted`` and ``observed``
            values, and a 95% bootstrap interval for the observed one, ``lower`` to ``upper``.
        """
        groups = check_count("groups", groups)
        return predictions.compare(self._calibration, self.horizon, groups)

    def report(
        self,
        path: str | Path,
        *,
        level: float = 0.95,
        title: str = "",
        tests: JointTest | Sequence[JointTest] = (),
    ) -> Path:
        """Write the report, as one HTML file that needs no other.

        Parameters
        ----------
        path : str or Path
            The file to write. Missing folders are made, and an existing file is replaced.
        level : float
            The confidence level of the intervals, between 0 and 1.
        title : str, optional
            The heading of the page.
        tests : JointTest or list of JointTest, optional
            Results of this fit's `test`, to show below the coefficients.

        Returns
        -------
        Path
            The file that was written.
        """
        tests = [tests] if isinstance(tests, JointTest) else list(tests)
        if not all(map(self._is_own, tests)):
            raise InputError("tests must come from this fit, as in tests=[result.test('age')].")
        return page.write(path, page.page(self, level, title, tests))

    def _is_own(self, test: Any) -> bool:
        """Tell whether `test` is a joint test of this very fit."""
        if not isinstance(test, JointTest):
            return False
        return bool(np.isclose(self.test(test.names, method="chi2").statistic, test.statistic))

    def _repr_html_(self) -> str:
        return page.parts(self, ["account", "coefficients"])

    def __repr__(self) -> str:
        return content.account(self)


def _check_level(level: float) -> float:
    if not check_number("level", level, positive=True) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level:g}.")
    return level
