"""`plan_study`, against published examples, other libraries and simulation."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from scipy import special, stats
from statsmodels.api import GLM, Logit, add_constant, families

import covpen_utils as cp
from covpen_utils.extensions.applied.inference.estimation import DEFAULT_STRENGTH
from covpen_utils.extensions.planning.effect import DEBIAS_STRENGTH

both_models = pytest.mark.parametrize("model", ["logit", "cox"])


def plan(model="logit", *, covariates=40, events=0.3, c_statistic=0.8, **settings):
    settings.setdefault("exposure", "binary" if "exposed" in settings else "continuous")
    return cp.plan_study(
        model, covariates=covariates, events=events, c_statistic=c_statistic, **settings
    )


def classical_fit(model, X, risks, rng):
    """Return the first standard error and the likelihood ratio statistic, by another library."""
    time = rng.exponential(np.exp(-risks))
    end = rng.exponential(1, len(risks))
    if model == "logit":
        fit = Logit(time < end, add_constant(X)).fit(disp=False)
        return fit.bse[1], fit.llr
    table = pd.DataFrame(X).assign(time=np.minimum(time, end), event=time < end)
    fit = CoxPHFitter().fit(table, "time", "event")
    return fit.standard_errors_.iloc[0], fit.log_likelihood_ratio_test().test_statistic


# An effect


def test_the_sizes_of_the_last_release():
    found = plan(covariates=80, ratio=2.5, exposed=0.4, r_squared=0.1)
    assert list(found.sizes.values()) == [364, 204, 271, 2667]
    assert found.cautions == ()


def test_the_plan_is_for_the_penalty_of_debias():
    assert DEBIAS_STRENGTH == DEFAULT_STRENGTH


def test_hsiehs_examples():
    """Tables II and I of Hsieh, Bloch and Larsen (1998), as R's powerMediation quotes them."""
    continuous = plan(events=0.5, ratio=np.exp(0.405), power=0.95)
    binary = plan(events=0.45, ratio=1.5, exposed=0.5, power=0.95)
    assert continuous.sizes["Hsieh's formula"] == 317
    assert binary.sizes["Hsieh's formula"] == 1281


def test_the_example_of_hsieh_and_lavori():
    """Page 557 of their paper (2000), as R's powerSurvEpi quotes it. Their test is one-sided."""
    study = plan("cox", events=0.738, ratio=np.e, sd=0.3126, r_squared=0.1837, alpha=0.1).study
    assert study.expected(107, "Schoenfeld's formula")["power"] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(("ratio", "exposed"), [(2.5, 0.4), (4, 0.2), (0.25, 0.2)])
def test_the_fair_rival_is_near_the_expected_likelihood_ratio(ratio, exposed):
    """Self's method: fit the model without the exposure to the outcomes' chances."""
    found = plan(ratio=ratio, exposed=exposed)
    study = found.study
    z = np.tile(np.linspace(-6, 6, 61), 2)
    exposure = np.repeat([0, 1], 61)
    shares = special.softmax(-(z**2) / 2) * np.where(exposure, exposed, 1 - exposed) * 2
    rest = np.sqrt(study.spread**2 - study.effect**2) * z
    chances = special.expit(study.mean_risk + np.log(ratio) * (exposure - exposed) + rest)
    deviance = GLM(chances, add_constant(z), families.Binomial(), var_weights=shares).fit().deviance
    patients = (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2 / deviance
    assert found.sizes["After Self et al."] == pytest.approx(patients, rel=0.04)
    assert found.sizes["Hsieh's formula"] != pytest.approx(patients, rel=0.04)


@both_models
@pytest.mark.parametrize("ratio", [0.25, 4])
def test_the_information_is_that_of_a_classical_fit(model, ratio):
    study = plan(model, events=0.2, c_statistic=0.75, ratio=ratio, exposed=0.2).study
    rng = cp.random_stream(0)
    X = rng.standard_normal((20_000, 2))
    X[:, 0] = ((rng.random(len(X)) < 0.2) - 0.2) / 0.4
    risks = study.mean_risk + X @ [study.effect, np.sqrt(study.spread**2 - study.effect**2)]
    se, _ = classical_fit(model, X, risks, rng)
    each = 1 / (len(X) * se**2)
    assert study.information(study.effect) == pytest.approx(each, rel=0.08)
    assert study.information(0) != pytest.approx(each, rel=0.15)


@both_models
@pytest.mark.parametrize("events", [0.002, 0.3])
def test_with_few_covariates_the_error_is_the_classical_one(model, events):
    study = plan(model, covariates=3, events=events, c_statistic=0.85, ratio=1.01).study
    se = np.log(study.expected(1e9)["width"]) / (2 * stats.norm.isf(0.025))
    assert se == pytest.approx((1e9 * study.information(0)) ** -0.5, rel=0.005)


@both_models
def test_the_size_is_the_smallest_that_reaches_the_power(model):
    found = plan(model, ratio=1.5)
    one_fewer = found.study.expected(found.patients - 1)
    assert one_fewer["power"] < 0.8 <= found.study.expected(found.patients)["power"]


def test_the_size_is_the_smallest_that_reaches_the_width():
    found = plan(ratio=1, width=1.5)
    one_fewer = found.study.expected(found.patients - 1)
    assert one_fewer["width"] > 1.5 >= found.study.expected(found.patients)["width"]


def test_a_unit_or_the_coding_of_a_class_does_not_change_the_size():
    assert plan(ratio=1.5).patients == plan(ratio=1.5**0.1, sd=10).patients
    binary = plan(ratio=2, exposed=0.2).patients
    assert binary == plan(ratio=0.5, exposed=0.8).patients
    assert binary == plan(events=0.7, ratio=0.5, exposed=0.2).patients
    assert binary < 0.9 * plan(ratio=0.5, exposed=0.2).patients


@both_models
def test_a_strong_exposure_that_few_have_leaves_room_for_a_low_c_statistic(model):
    settings = {"covariates": 5, "exposed": 0.1, "ratio": 0.2}
    study = plan(model, c_statistic=0.6, **settings).study
    rng = cp.random_stream(0)
    exposure = np.log(0.2) * ((rng.random(40_000) < 0.1) - 0.1)
    rest = rng.normal(0, np.sqrt(study.spread**2 - study.effect**2), len(exposure))
    risks = study.mean_risk + exposure + rest
    time = rng.exponential(np.exp(-risks))
    end = rng.exponential(1, len(risks))
    observed = np.minimum(time, end) if model == "cox" else time > end
    assert concordance_index(observed, -risks, time < end) == pytest.approx(0.6, abs=0.01)


def test_the_c_statistic_of_a_binary_exposure_alone_is_the_exact_one():
    """With 10% exposed and 30% cases, 2.9% of the cases are exposed, and 13.0% of the others."""
    settings = {"covariates": 5, "exposed": 0.1, "ratio": 0.2}
    assert plan(c_statistic=0.552, **settings).patients > 0
    with pytest.raises(cp.InputError, match=r"0\.55"):
        plan(c_statistic=0.549, **settings)


def test_a_whole_number_of_covariates_may_be_a_float():
    found = plan(covariates=10.0, ratio=2)
    assert found.sizes == plan(covariates=10, ratio=2).sizes
    assert isinstance(found.study.covariates, int)


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"covariates": 20.5}, "For fewer"),
        ({"covariates": 10**6}, "For fewer"),
        ({"c_statistic": 80}, "At 0.5"),
        ({"ratio": 5000}, "logarithm"),
        ({"alpha": 0.95}, "30%"),
        ({"goal": "prediction", "slope": 0.5}, "endless"),
    ],
)
def test_a_hint_is_given_only_where_it_applies(settings, hint):
    with pytest.raises(cp.InputError) as refusal:
        plan(**({"ratio": 2} | settings))
    assert hint not in str(refusal.value)


# Prediction


@pytest.mark.parametrize(
    ("events", "c_statistic", "patients", "sd"), [(0.1, 0.7, 2497, 0.080), (0.5, 0.9, 457, 0.088)]
)
def test_the_size_and_the_scatter_of_an_independent_solver(events, c_statistic, patients, sd):
    found = plan(goal="prediction", covariates=12, events=events, c_statistic=c_statistic)
    assert found.patients == pytest.approx(patients, abs=1)
    assert found.study.slope_sd(patients) == pytest.approx(sd, abs=0.001)


def test_the_simulations_of_pavlou_and_colleagues():
    """The values are those of the example in the README of their R package, samplesizedev."""
    found = plan(goal="prediction", covariates=10, events=0.2, c_statistic=0.85)
    assert found.study.riley_criteria()["shrinkage"] == pytest.approx(308, abs=2)
    assert found.sizes["RS equations, for the chance"] == pytest.approx(699, rel=0.03)
    expected = found.study.expected(500)
    assert expected["slope"] == pytest.approx(0.902, abs=0.02)
    assert expected["chance"] == pytest.approx(0.674, abs=0.05)
    assert expected["c_statistic"] == pytest.approx(0.841, abs=0.002)
    assert found.study.slope_sd(500) == pytest.approx(0.0998, rel=0.05)


def test_cox_and_snells_r_squared_is_that_of_a_large_cox_fit():
    study = plan("cox", goal="prediction").study
    rng = cp.random_stream(0)
    X = rng.standard_normal((20_000, 1))
    _, statistic = classical_fit("cox", X, study.mean_risk + study.spread * X[:, 0], rng)
    assert study.cox_snell == pytest.approx(-np.expm1(-statistic / len(X)), abs=0.015)


def test_the_sizes_are_the_smallest_that_reach_the_slope_and_the_chance():
    found = plan(goal="prediction", slope=0.8, slope_range=[0.9, 1.1], chance=0.95)
    for (measure, target), patients in zip(
        found.targets.items(), found.sizes.values(), strict=False
    ):
        assert found.study.expected(patients - 1)[measure] < target
        assert found.study.expected(patients)[measure] >= target


def test_few_covariates_get_a_caution():
    assert "are so few" in plan(goal="prediction", covariates=4).cautions[0]
    assert not plan(goal="prediction", covariates=12).cautions


def test_where_a_formula_has_no_answer_none_is_given():
    found = plan("cox", goal="prediction", events=0.9, c_statistic=0.85, slope=0.7)
    assert "Riley's formula" not in found.sizes
    assert np.isnan(list(found.study.expected(42).values())).all()
    with pytest.raises(cp.NoSolutionError):
        found.study.best_penalty(42)


def test_the_best_penalty_matches_the_ordinary_fit_with_fewer_patients():
    found = plan(goal="prediction", covariates=30, events=0.5, slope=0.7)
    study = found.study
    fewer = study.best_penalty(found.patients).patients
    z, weights = special.roots_hermitenorm(30)
    weights = np.outer(weights, weights) / (2 * np.pi)
    chances = special.expit(study.spread * z)

    def log_loss(patients, tau):
        losses = []
        for replicate in range(300):
            rng = cp.random_stream(0, patients, replicate)
            X = rng.standard_normal((patients, 30))
            case = rng.random(patients) < special.expit(study.spread * X[:, 0])
            coef = 2 * cp.fit(cp.Logit(intercept=0), X, 2 * case - 1, tau=tau).beta
            fitted = coef[0] * z + np.linalg.norm(coef[1:]) * z[:, None]
            losses.append(np.sum(weights * (np.logaddexp(0, fitted) - chances * fitted)))
        return np.mean(losses)

    ordinary = log_loss(found.patients, 0)
    assert log_loss(fewer, study.best_penalty(fewer).tau) == pytest.approx(ordinary, abs=0.004)
    assert log_loss(fewer, 0) > ordinary + 0.02


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model": "weibull"}, "'logit', 'cox'"),
        ({"model": ["logit"]}, "Unknown model"),
        ({"goal": "predict"}, "Did you mean 'prediction'"),
        ({"exposure": "yes"}, "'binary', 'continuous'"),
        ({"exposure": "binary"}, "Give the share that is exposed"),
        ({"events": 30}, "write 0.3 for 30%"),
        ({"events": 1}, "events must be"),
        ({"events": float("nan")}, "events must be"),
        ({"power": 80}, "write 0.3 for 30%"),
        ({"covariates": 20.5}, "whole number"),
        ({"ratio": None}, "goal='prediction'"),
        ({"ratio": "two"}, "ratio must be a number"),
        ({"ratio": -0.4}, "not its logarithm"),
        ({"ratio": 1}, "no effect"),
        ({"r_squared": 1}, "r_squared must be"),
        ({"width": 0.5}, "has the width 3"),
        ({"width": 1.001, "sd": 1e-9}, "No study could be large enough"),
        ({"c_statistic": 0.98}, "almost determine"),
        ({"c_statistic": 0.55, "ratio": 5}, "exposure alone"),
        ({"goal": "prediction", "slope": 1}, "slope must be"),
        ({"goal": "prediction", "chance": 80}, "write 0.3 for 30%"),
        ({"goal": "prediction", "slope_range": 0.85}, "two numbers"),
        ({"goal": "prediction", "slope_range": [1.15, 0.85]}, "both sides"),
    ],
)
def test_impossible_settings_get_a_sentence(settings, cause):
    with pytest.raises(cp.InputError, match=cause):
        plan(**({"ratio": 2} | settings))
