"""Every model gets the same tests."""

import numpy as np
import pytest
import statsmodels.api as sm
from extra_models import Gaussian, Probit
from numpy.testing import assert_allclose
from scipy import stats

from covpen_utils import Cox, InputError, Logit, Model, Population, Weibull, fit, solve_rs
from covpen_utils.extensions.applied.inference.intercept import WithIntercept
from covpen_utils.models.base import is_built_in

MODELS = [
    Logit(),
    Logit(intercept=-0.8),
    Weibull(0.4, 1.7),
    Gaussian(0.6),
    WithIntercept(Logit()),
    WithIntercept(Gaussian()),
]


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def case(request):
    model, rng = request.param, np.random.default_rng(0)
    y = rng.normal(size=60)
    event = rng.random(60) < 0.6 if isinstance(model, Weibull) else None
    return model, model.encode(model.sample(y, rng), event), y, model.theta + 0.1


def slope(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def test_derivatives_match_differences(case):
    model, t, y, theta = case
    score, curvature = model.derivatives(t, y, theta)
    assert_allclose(score, slope(lambda h: model.log_density(t, y + h, theta)), atol=1e-7)
    assert_allclose(curvature, -slope(lambda h: model.derivatives(t, y + h, theta)[0]), atol=1e-7)


def test_nuisance_derivatives_match_differences(case):
    model, t, y, theta = case
    score, cross, curvature = model.nuisance_derivatives(t, y, theta)
    assert score.shape == (len(theta), len(y))
    for j, unit in enumerate(np.eye(len(theta))):

        def along(method, unit=unit):
            return slope(lambda h: np.asarray(method(t, y, theta + h * unit)))

        assert_allclose(score[j], along(model.log_density), atol=1e-6)
        assert_allclose(cross[j], -along(model.derivatives)[0], atol=1e-6)
        assert_allclose(
            curvature[j], -along(lambda *a: model.nuisance_derivatives(*a)[0]), atol=1e-6
        )


@pytest.mark.parametrize("u2", [1e-4, 0.7, 300.0])
def test_proximal_map_is_stationary_and_equals_the_numerical_default(case, u2):
    model, t, y, theta = case
    xi = model.prox(t, 15 * y, u2, theta)
    assert_allclose(xi - 15 * y, u2 * model.derivatives(t, xi, theta)[0], atol=1e-8)
    assert_allclose(xi, Model.prox(model, t, 15 * y, u2, theta), atol=1e-9)


def test_outcome_grid_carries_the_law_of_the_sampler(case):
    model, y = case[0], np.array([0.8])
    t, widths = model.outcome_grid(3.0, 0.3)
    probability = widths * np.exp(model.log_density(t, y, model.theta))
    assert probability.sum() == pytest.approx(1, abs=1e-9)
    draws = np.atleast_2d(model.encode(model.sample(y.repeat(40_000), np.random.default_rng(1))))[0]
    for power in (1, 2):
        exact = probability @ np.atleast_2d(t)[0] ** power
        assert abs(np.mean(draws**power) - exact) < 4 * stats.sem(draws**power) + 1e-9


def test_weibull_matches_scipy():
    model, time, y = Weibull(0.3, 0.5), np.array([0.2, 1.0, 3.0]), 0.4
    law = stats.weibull_min(2, scale=np.exp(-0.3 - 0.5 * y))
    found = model.log_density(model.encode(time, [1, 0, 1]), y, model.theta)
    assert_allclose(found, np.where([1, 0, 1], law.logpdf(time) + np.log(time), law.logsf(time)))
    assert model.predict(y, model.theta, 0.7) == pytest.approx(law.sf(0.7))


def test_logit_coefficient_is_half_the_log_odds():
    assert Logit().predict(np.array([0.3]), [], None) == pytest.approx(stats.logistic.cdf(0.6))


def test_nuisance_correction_inverts_the_bias_at_any_baseline():
    standard, biased = (solve_rs(m, zeta=0.4, S=1, tau=0.3) for m in (Weibull(), Weibull(-30, 0.2)))
    corrected = Weibull.correct_nuisance(
        biased.nuisance, *Weibull().bias_factors(standard.nuisance)
    )
    assert corrected == pytest.approx({"phi": -30, "sigma": 0.2}, rel=1e-7)


def test_declaring_an_intercept_gives_its_name_derivatives_and_bootstrap():
    class Shifted(Probit):
        has_intercept = True
        theta = np.array([-0.5])

        def log_density(self, t, y, theta):
            return super().log_density(t, y + theta[0], theta)

        def derivatives(self, t, y, theta):
            return super().derivatives(t, y + theta[0], theta)

        def sample(self, y, rng):
            return super().sample(y - 0.5, rng)

    X, y = Population(3).draw(Shifted(), 300)
    ours = fit(Shifted(), X, y)
    theirs = sm.Probit(y > 0, sm.add_constant(X)).fit(disp=0, tol=1e-12).params
    assert_allclose([ours.nuisance["intercept"], *ours.beta], theirs, atol=1e-6)
    redrawn = Shifted().resample(y, np.zeros(10_000), np.ones(1), np.random.default_rng(0))
    assert np.mean(redrawn > 0) == pytest.approx(stats.norm.cdf(1), abs=0.015)


def test_an_unnormalised_density_is_named():
    class Sloppy(Gaussian):
        def log_density(self, t, y, theta):
            return super().log_density(t, y, theta) + 1

    with pytest.raises(InputError, match="normalising constant"):
        solve_rs(Sloppy(), zeta=0.3, S=1)


def test_only_the_packages_own_models_go_unchecked():
    cox = Cox(censoring=1)
    on_data, _ = cox.on_data(cox.encode([1.0, 2.0, 3.0]))
    assert all(map(is_built_in, [Logit(), Weibull(), cox, cox.in_theory(1.0, cox), on_data]))
    namesake = type("Logit", (Logit,), {"__module__": Logit.__module__})
    patched = Logit()
    patched.prox = Logit().prox
    assert not any(map(is_built_in, [namesake(), patched]))
