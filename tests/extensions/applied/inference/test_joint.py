import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from extra_models import Gaussian
from scipy import stats

import covpen_utils as cp
from covpen_utils.models.kaplan_meier import draw_censoring, kaplan_meier

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


def fitted(model="logit", n=200, p=6, replicate=0, **options):
    X, y = cp.Population(p).draw(model, n, replicate)
    site = np.random.default_rng(replicate).choice(list("abcd"), n)
    return cp.debias(model, pd.DataFrame(X).add_prefix("x").assign(site=site), y, **options)


def test_a_factor_stands_for_its_dummies():
    result = fitted()
    whole, parts = result.test("site"), result.test(list(result.coef.index[-3:]))
    assert (whole.df, whole.statistic, whole.p_value) == (3, parts.statistic, parts.p_value)
    assert result.test(["site", result.coef.index[-1], "x1"]).df == 4
    assert str(whole).startswith("Joint test of 'site': statistic")


def test_bad_arguments_are_named():
    result = fitted()
    for names, options, words in [
        ("sight", {}, "Did you mean 'site'"),
        ([], {}, "at least one"),
        ("site", {"method": "wald"}, "Unknown method"),
        ("site", {"resamples": 5}, "resamples must be"),
    ]:
        with pytest.raises(cp.InputError, match=words):
            result.test(names, **options)


@pytest.mark.parametrize("model", ["logit", "weibull"])
def test_the_bootstrap_is_seeded_and_agrees_with_chi_squared_where_that_holds(model):
    result, options = fitted(model), {"method": "bootstrap", "resamples": 399}
    first, again, other = (result.test("site", seed=seed, **options) for seed in (0, 0, 1))
    assert first == again != other
    expected = result.test("site", method="chi2").p_value
    assert abs(np.log(first.p_value * other.p_value / expected**2)) / 2 < 3 / np.sqrt(40)
    strong = result.test("x0", method="bootstrap", resamples=49)
    assert strong.p_value == strong.resolution == 1 / 50
    assert "p <= 0.02, the smallest that it can resolve" in str(strong)


@pytest.mark.parametrize("oracle", [False, True])
@pytest.mark.parametrize("model", ["logit", "weibull"])
def test_every_column_can_be_tested_at_once(model, oracle):
    X, y = cp.Population(3).draw(model, 150)
    result = cp.debias(model, X, y, covariance=np.cov(X.T) if oracle else None)
    assert result.test(["x0", "x1", "x2"], method="bootstrap", resamples=19).p_value == 0.05
    assert result.test(["x1", "x2"], method="bootstrap", resamples=19).p_value > 0.05


def test_the_level_holds_where_chi_squared_fails():
    """The tested columns are functions of the signal, so they pick up what the penalty shrank."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 60))
    X[:, 1], X[:, 2] = X[:, 0] ** 3, np.sign(X[:, 0])
    rejected = {"chi2": 0, "auto": 0}
    for _ in range(30):
        result = cp.debias("logit", X, cp.Logit().sample(3 * X[:, 0], rng))
        for method in rejected:
            rejected[method] += (
                result.test(["x1", "x2"], method=method, resamples=19).p_value <= 0.05
            )
    assert rejected["auto"] <= stats.binom.ppf(0.999, 30, 0.05) < rejected["chi2"]


def test_a_users_model_gets_the_f_test_and_a_warning_if_it_cannot_resample():
    X, y = cp.Population(10).draw(Gaussian(), 500)
    result, peer = cp.debias(Gaussian(), X, y, errors="model"), sm.OLS(y, sm.add_constant(X)).fit()
    with pytest.warns(cp.CovpenWarning, match="Gaussian.resample"):
        test = result.test(["x1", "x2", "x3"], method="bootstrap")
    assert test.statistic == pytest.approx(3 * peer.f_test(np.eye(11)[2:5]).fvalue, rel=0.05)


def test_kaplan_meier_and_the_redrawn_censoring():
    rng = np.random.default_rng(0)
    time, end = rng.exponential(size=(2, 20_000)).round(2)
    seen, event = np.minimum(time, end), 1.0 * (time <= end)
    peer = stats.ecdf(stats.CensoredData.right_censored(seen, event == 0)).sf
    assert kaplan_meier(seen, event, 0.7) == pytest.approx(peer.evaluate(0.7))
    drawn = draw_censoring(seen, event, rng)
    assert (drawn >= seen).all()
    assert (drawn == seen)[event == 0].all()
    assert np.quantile(drawn, [0.25, 0.5, 0.75]) == pytest.approx(
        np.quantile(end, [0.25, 0.5, 0.75]), rel=0.05
    )
