"""A confounded exposure, against large fits by other libraries, and against simulated power."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from scipy import special
from statsmodels.api import Logit, add_constant

import covpen_utils as cp

both_models = pytest.mark.parametrize("model", ["logit", "cox"])
OBSERVATIONAL = {
    "covariates": 10,
    "events": 0.104,
    "c_statistic": 0.785,
    "ratio": 0.5,
    "exposed": 0.25,
    "r_squared": 0.137,
}


def plan(model="logit", **settings):
    return cp.plan_study(model, **OBSERVATIONAL | settings)


def draw(study, patients, rng):
    """Return the standardised exposure and rest, the times and the events."""
    dose, normal = rng.standard_normal((2, patients))
    if study.exposed:
        dose = ((special.ndtr(dose) < study.exposed) - study.exposed) / study.exposure_sd
    rest = study.confounding * dose + np.sqrt(1 - study.confounding**2) * normal
    time = rng.exponential(np.exp(-study.mean_risk - study.effect * dose - study.rest_sd * rest))
    end = rng.exponential(1, patients)
    return np.c_[dose, rest], np.minimum(time, end), time < end


def first_coefficient(model, X, time, event):
    """Return it with its standard error."""
    if model == "logit":
        fit = Logit(event, add_constant(X)).fit(disp=False)
        return fit.params[1], fit.bse[1]
    fit = CoxPHFitter().fit(pd.DataFrame(X).assign(time=time, event=event), "time", "event")
    return fit.params_.iloc[0], fit.standard_errors_.iloc[0]


@both_models
@pytest.mark.parametrize(
    ("exposure", "crude_ratio"), [("binary", 0.25), ("binary", 1.2), ("continuous", 0.4)]
)
def test_a_large_study_finds_the_crude_ratio_and_the_information(model, exposure, crude_ratio):
    study = plan(model, events=0.2, exposure=exposure, crude_ratio=crude_ratio).study
    X, time, event = draw(study, 30_000, cp.random_stream(0))
    crude, se = first_coefficient(model, X[:, :1], time, event)
    assert crude == pytest.approx(np.log(crude_ratio) * study.exposure_sd, abs=3 * se)
    _, se = first_coefficient(model, X, time, event)
    information = 1 / (len(X) * se**2 * (1 - study.confounding**2))
    assert study.information(study.effect) == pytest.approx(information, rel=0.08)
    if exposure == "binary":
        unconfounded = replace(study, confounding=0.0).information(study.effect)
        assert unconfounded != pytest.approx(information, rel=0.15)


def test_the_power_holds_with_the_crude_ratio_and_falls_short_without():
    settled = plan(crude_ratio=0.23)

    def significant(patients, replicate):
        X, _, event = draw(settled.study, patients, cp.random_stream(0, replicate))
        full, reduced = (Logit(event, add_constant(x)).fit(disp=False) for x in (X, X[:, 1]))
        return 2 * (full.llf - reduced.llf) > 1.96**2

    def power(patients):
        """That of the likelihood ratio test, with a Monte Carlo error below 0.02."""
        return np.mean([significant(patients, replicate) for replicate in range(600)])

    assert power(settled.patients) == pytest.approx(0.8, abs=0.05)
    assert power(plan().patients) < 0.7


def test_without_a_crude_ratio_the_size_is_the_released_one_with_a_range_and_a_caution():
    found = plan()
    assert found.patients == 1493
    assert found.patients_range == pytest.approx((1100, 2200), rel=0.03)
    [caution] = found.cautions
    assert f"{found.patients_range[1]:,}" in caution


@pytest.mark.parametrize("crude_ratio", [0.25, 0.5, 1.2])
def test_a_crude_ratio_settles_the_size_within_the_range(crude_ratio):
    fewest, most = plan().patients_range
    found = plan(crude_ratio=crude_ratio)
    assert fewest < found.patients < most
    assert found.patients_range is None
    assert found.cautions == ()


def test_a_trial_has_no_range_and_a_continuous_exposure_a_narrow_one():
    assert plan(r_squared=0).patients_range is None
    found = plan(exposure="continuous", ratio=1.5)
    assert found.patients_range == pytest.approx((found.patients, found.patients), rel=0.01)
    assert found.cautions == ()


def test_a_plan_for_a_width_is_cautioned_too():
    assert plan(width=2).cautions
    assert not plan(width=2, r_squared=0.01).cautions


def test_the_coding_of_the_exposure_does_not_change_the_plan():
    recoded = {"ratio": 2, "exposed": 0.75}
    assert plan(**recoded).patients_range == plan().patients_range
    assert plan(**recoded, crude_ratio=4).patients == plan(crude_ratio=0.25).patients


def test_a_crude_ratio_of_zero_is_none_as_in_the_notebook():
    assert plan(crude_ratio=0.0) == plan()


def test_a_trial_with_a_crude_ratio_is_cautioned_however_slight_its_confounding():
    found = plan(r_squared=0, crude_ratio=0.5)
    assert 0 < found.study.r_squared < 0.01
    assert len(found.cautions) == 1


def test_a_crude_ratio_that_needs_a_larger_r_squared_gets_it():
    found = plan(r_squared=0, crude_ratio=0.25)
    assert found.study.r_squared == pytest.approx(found.study.confounding**2)
    assert found.patients == pytest.approx(plan(crude_ratio=0.25).patients, rel=0.05)
    assert len(found.cautions) == 1


@both_models
def test_a_rare_exposure_that_the_covariates_all_but_determine_is_still_planned(model):
    found = plan(model, exposed=0.001, r_squared=0.99, c_statistic=0.9)
    assert found.patients_range[0] <= found.patients < found.patients_range[1]
    assert found.cautions


@pytest.mark.parametrize(
    ("crude_ratio", "cause"), [(500, "too weak"), (-0.7, "logarithm"), ("0.5", "must be a number")]
)
def test_an_impossible_crude_ratio_is_refused(crude_ratio, cause):
    with pytest.raises(cp.InputError, match=cause):
        plan(crude_ratio=crude_ratio)
