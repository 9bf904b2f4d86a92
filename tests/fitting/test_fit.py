import numpy as np
import pandas as pd
import pytest
from extra_models import Gaussian, Probit
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from statsmodels.duration.hazard_regression import PHReg

from covpen_utils import (
    CovpenWarning,
    Cox,
    InputError,
    Logit,
    NoSolutionError,
    Population,
    Weibull,
    fit,
    solve_rs,
)


@pytest.mark.parametrize(
    ("n", "p", "eta", "tau"),
    [
        (200, 100, 0.5, 0),
        (200, 100, 0, 0.1),
        (200, 180, 0, 0.01),
        (200, 60, 0.2, 0.3),
        (60, 150, 0.01, 0),
        (300, 10, 0, 0),
        (900, 450, 0.5, 0),
        (900, 450, 0, 0.3),
    ],
)
def test_logit_matches_scikit_learn(n, p, eta, tau):
    population = Population(p)
    X, y = population.draw("logit", n)
    metric = eta * population.covariance + tau * X.T @ X / n if eta or tau else np.eye(p)
    white = linalg.inv(linalg.cholesky(metric))
    peer = LogisticRegression(
        C=4 / p if eta or tau else np.inf, fit_intercept=False, solver="newton-cholesky", tol=1e-13
    )
    expected = white @ peer.fit(X @ white, y).coef_[0] / 2
    found = fit("logit", X, y, eta=eta, tau=tau, covariance=population.covariance)
    assert_allclose(found.beta, expected, rtol=0, atol=1e-7)


def test_censored_weibull_matches_lifelines():
    X, time = Population(8).draw("weibull", 300)
    event, time = time < 1.5, np.minimum(time, 1.5)
    table = pd.DataFrame(X).add_prefix("x").assign(time=time, event=event)
    peer = WeibullAFTFitter().fit(table, "time", "event", fit_options={"ftol": 1e-15}).params_
    found, shape = fit("weibull", X, time, event=event), np.exp(peer["rho_"].item())
    assert_allclose(found.beta, -shape * peer["lambda_"][table.columns[:8]], atol=1e-5)
    assert found.nuisance == pytest.approx(
        {"phi": -peer["lambda_", "Intercept"], "sigma": 1 / shape}, abs=1e-5
    )


@pytest.mark.parametrize("seed", range(12))
def test_penalised_weibull_is_within_1e7_of_its_maximum(seed):
    rng = np.random.default_rng(seed)
    n, p, strength = 100, int(rng.integers(5, 95 if seed % 2 else 200)), 10 ** rng.uniform(-2, 1)
    population = Population(p, rng.uniform(0.3, 3), seed)
    X, time = population.draw("weibull", n)
    how = {"tau": strength} if seed % 2 else {"eta": strength, "covariance": population.covariance}
    found = fit("weibull", X, time, **how)
    # One exact Newton step, written out here, measures the distance that is left.
    design, shape = np.c_[X, np.ones(n), np.log(time)], 1 / found.nuisance["sigma"]
    point = np.r_[found.beta, found.nuisance["phi"] * shape, shape]
    penalty = linalg.block_diag(p * strength * how.get("covariance", X.T @ X / n), 0, 0)
    hazard, last = np.exp(design @ point), np.eye(p + 2)[-1]
    gradient = design.T @ (1 - hazard) + n / shape * last - penalty @ point
    hessian = design.T * hazard @ design + n / shape**2 * np.outer(last, last) + penalty
    assert np.abs(linalg.solve(hessian, gradient)[:p]).max() < 1e-7


@pytest.mark.parametrize("model", ["logit", "weibull"])
@pytest.mark.parametrize("how", [{"eta": 0.3}, {"tau": 0.3}, {"eta": 0.1, "tau": 0.1}])
@pytest.mark.parametrize("seed", range(3))
def test_covariance_under_linear_maps(model, how, seed):
    rng, population = np.random.default_rng(seed), Population(25, seed=seed)
    (X, y), A = population.draw(model, 80), population.covariance
    M = rng.normal(size=(25, 25)) * 10 ** rng.uniform(-5, 5, 25)
    plain, mapped = (
        fit(model, X, y, covariance=A, **how),
        fit(model, X @ M, y, covariance=M.T @ A @ M, **how),
    )
    assert_allclose(M @ mapped.beta, plain.beta, atol=1e-7)
    assert mapped.nuisance == pytest.approx(plain.nuisance, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-200, 1e-9, 86400e3, 1e200])
def test_times_in_any_unit(unit):
    X, time = Population(30).draw("weibull", 100)
    plain, scaled = (fit("weibull", X, time * factor, tau=0.2) for factor in (1, unit))
    assert_allclose(scaled.beta, plain.beta, atol=1e-7)
    assert scaled.nuisance["phi"] == pytest.approx(plain.nuisance["phi"] - np.log(unit), abs=1e-6)


def test_separable_data_need_a_penalty_however_weak():
    X = np.random.default_rng(0).normal(size=(80, 5))
    y = np.sign(X[:, 0])
    for tau in (1, 1e-6):
        beta = fit("logit", X, y, tau=tau).beta
        assert_allclose(X.T @ (y - np.tanh(X @ beta)), 5 * tau * X.T @ X @ beta / 80, atol=1e-8)
    with pytest.raises(NoSolutionError, match="separate"):
        fit("logit", X, y)


@pytest.mark.parametrize("seed", range(10))
def test_partial_separation_is_not_mistaken_for_convergence(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(100, 4)), rng.choice([-1, 1], 100)
    X[:, 3] = (y > 0) & (rng.random(100) < 0.2)
    with pytest.raises(NoSolutionError):
        fit("logit", X @ (rng.normal(size=(4, 4)) if seed % 2 else np.eye(4)), y)


def test_a_users_model_gives_least_squares():
    X, y = Population(20).draw(Gaussian(3), 60)
    beta, (squares,), *_ = np.linalg.lstsq(X, y)
    found = fit(Gaussian(), X, y)
    assert_allclose(found.beta, beta, atol=1e-7)
    assert found.nuisance["sigma"] ** 2 == pytest.approx(squares / 60)


X, Y = Population(3).draw("logit", 30)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"y": Y > 0}, InputError, "−1 or \\+1"),
        ({"y": Y[1:]}, InputError, "30 rows but y has 29"),
        ({"X": np.where(X[4, 1] == X, np.nan, X)}, InputError, "row 4"),
        ({"X": X[:, 0]}, InputError, "matrix"),
        ({"X": np.c_[X, X[:, 0] - X[:, 1]]}, NoSolutionError, "Column 3"),
        ({"X": X[:3], "y": Y[:3]}, NoSolutionError, "p < n"),
        ({"eta": 1}, InputError, "needs the covariance"),
        ({"eta": 1, "covariance": np.eye(2)}, InputError, "3 × 3"),
        ({"eta": 1, "covariance": np.ones((3, 3))}, InputError, "positive definite"),
        ({"eta": 1, "covariance": np.eye(3) + np.eye(3, k=1) / 4}, InputError, "symmetric"),
        ({"tau": -1}, InputError, "negative"),
        ({"event": Y > 0}, InputError, "no censoring"),
        ({"model": "weibull"}, InputError, "zero or negative time"),
        ({"model": "weibull", "y": Y**2}, InputError, "All times are equal"),
        ({"model": "weibull", "y": Y + 2, "event": 0 * Y}, InputError, "no events"),
        ({"model": "weibull", "y": Y + 2, "event": Y}, InputError, "0 \\(censored\\)"),
    ],
)
def test_errors_name_the_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        fit(**{"model": "logit", "X": X, "y": Y, "tau": 0.3} | arguments)


@pytest.mark.parametrize("mean", [1e4, -1e7])
@pytest.mark.parametrize("penalty", [{}, {"eta": 0.3, "covariance": np.eye(3)}])
@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_survival_fit_ignores_a_covariates_mean(model, penalty, mean):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    time = rng.exponential(np.exp(-X[:, 0] / 2))
    centred, far = (fit(model, X + np.array([m, 0, 0]), time, **penalty) for m in (0, mean))
    assert_allclose(far.beta, centred.beta, atol=1e-7)


@pytest.mark.parametrize(("model", "strata"), [("weibull", None), ("cox", np.arange(90) % 2)])
def test_the_baseline_is_at_covariates_of_zero(model, strata):
    """At the maximum, the rows' cumulative hazards add up to the number of events."""
    X, time = Population(3).draw("weibull", 90)
    found = fit(model, X + 5, time, strata=strata)
    hazard = found.baseline(time, 0 if strata is None else strata) * np.exp((X + 5) @ found.beta)
    assert hazard.sum() == pytest.approx(90)


@pytest.mark.parametrize("value", [1.0, 0.1, 1e4 + 0.1])
@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_survival_fit_refuses_a_constant_column(model, value):
    X, time = Population(3).draw("weibull", 90)
    with pytest.raises(NoSolutionError):
        fit(model, np.c_[X, np.full(90, value)], time)


@pytest.mark.parametrize("stratum", [-1, 2, 0.5, "1", None, np.array([0, 2])])
def test_a_baseline_refuses_a_stratum_that_does_not_exist(stratum):
    X, time = Population(3).draw("weibull", 60)
    for last, result in [
        (1, fit("cox", X, time, strata=np.arange(60) % 2 + 1)),
        (0, fit("weibull", X, time)),
        (0, solve_rs("weibull", zeta=0.2, S=1)),
    ]:
        assert (result.baseline([0.5, 1], stratum=last) > 0).all()
        with pytest.raises(InputError, match=f"no stratum .* from 0 to {last}"):
            result.baseline([0.5, 1], stratum=stratum)


@pytest.mark.parametrize(
    ("model", "cause"),
    [("weibull", "Every event is at the last time"), (Cox(ties="grouped"), "no survivor")],
)
def test_equal_event_times_are_not_called_equal_times(model, cause):
    event = Y > 0
    with pytest.raises(InputError, match=cause):
        fit(model, X, np.where(event, 5, np.linspace(1, 4, 30)), event=event)
    with pytest.raises(InputError, match="All times are equal"):
        fit(model, X, np.full(30, 5))
    outlived = fit(model, X, np.where(event, 5, np.linspace(1, 9, 30)), event=event, tau=0.3)
    assert np.isfinite(outlived.beta).all()


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_labelled_covariance_is_matched_to_the_columns_of_X(library):
    frame = pytest.importorskip(library).DataFrame  # environment.yml has no polars
    population = Population(4)
    X, y = population.draw("logit", 50)
    expected = fit("logit", X, y, eta=0.5, covariance=population.covariance).beta
    table = frame(dict(zip("abcd", X.T, strict=True)))
    backwards = frame(dict(zip("dcba", population.covariance[::-1, ::-1], strict=True)))
    found = fit("logit", table, y, eta=0.5, covariance=backwards).beta
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.filterwarnings("error::covpen_utils.CovpenWarning")
@pytest.mark.parametrize("index", [[1, 2, 3, 4], list("1234"), list("ABCD"), list("abcx"), [7] * 4])
def test_the_rows_of_a_covariance_may_have_other_labels_than_its_columns(index):
    population = Population(4)
    X, y = population.draw("logit", 50)
    expected = fit("logit", X, y, eta=0.5, covariance=population.covariance).beta
    backwards = pd.DataFrame(population.covariance[::-1, ::-1], index, list("dcba"))
    found = fit("logit", pd.DataFrame(X, columns=list("abcd")), y, eta=0.5, covariance=backwards)
    assert found.beta == pytest.approx(expected, abs=1e-7)
    with pytest.raises(InputError, match="covariance must be"):
        fit("logit", X, y, eta=0.5, covariance=backwards.iloc[[0, 1, 3, 2]])


@pytest.mark.parametrize("names", [["V1", "V2", "V3"], [1, 2, 3], ["a", "b", "C"]])
def test_a_covariance_with_other_names_is_matched_by_position_with_a_warning(names):
    population = Population(3)
    X, y = population.draw("logit", 50)
    expected = fit("logit", X, y, eta=0.5, covariance=population.covariance).beta
    covariance = pd.DataFrame(population.covariance, names, names)
    with pytest.warns(CovpenWarning, match="matched by position") as caught:
        found = fit(
            "logit", pd.DataFrame(X, columns=list("abc")), y, eta=0.5, covariance=covariance
        )
    assert found.beta == pytest.approx(expected, abs=1e-7)
    assert caught[0].filename == __file__


def test_the_log_likelihood_leaves_out_the_penalty():
    X, y = Population(5).draw("logit", 80)
    found = fit(Logit(intercept=0.0), X, y, tau=0.5)
    chance = expit(2 * (X @ found.beta + found.nuisance["intercept"]))
    assert found.log_likelihood == pytest.approx(stats.bernoulli.logpmf(y > 0, chance).sum())


def test_the_weibull_log_likelihood_is_that_of_the_times():
    model = Weibull(-2, 0.7, censoring=0.1)
    X, y = Population(5).draw(model, 80)
    X += 3
    found = fit(model, X, y)
    phi, sigma = found.nuisance.values()
    law = stats.weibull_min(1 / sigma, scale=np.exp(-phi - sigma * X @ found.beta))
    expected = np.where(y["event"], law.logpdf(y["time"]), law.logsf(y["time"])).sum()
    assert found.log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("last", [1.0, np.inf])
def test_the_cox_log_likelihood_is_the_partial_one_of_statsmodels(ties, last):
    X, y = Population(5).draw(Cox(0.3), 120)
    time = np.minimum(np.ceil(5 * y["time"]) / 5, last)
    strata = np.arange(120) % 2
    found = fit(Cox(ties=ties), X, time, event=y["event"], strata=strata)
    peer = PHReg(time, X, y["event"], strata=strata, ties=ties)
    assert found.log_likelihood == pytest.approx(peer.loglike(found.beta))


@pytest.mark.parametrize("eta", [1e4, 1e9, 1e14])
def test_a_tiny_estimate_has_its_leading_digits(eta):
    """So strong a penalty keeps the logit's score at its value for zero, which is linear."""
    population = Population(80)
    X, y = population.draw("logit", 40)
    penalty = 80 * eta * (population.covariance + 10 * X.T @ X / 40)
    expected = np.linalg.solve(X.T @ X + penalty, X.T @ y)
    found = fit("logit", X, y, eta=eta, tau=10 * eta, covariance=population.covariance).beta
    assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


def test_an_estimate_of_exactly_zero_is_found():
    half = np.random.default_rng(0).standard_normal((30, 5))
    found = fit("logit", np.vstack([half, half]), np.repeat([-1, 1], 30), tau=0.1)
    assert_allclose(found.beta, 0, atol=1e-14)


def test_a_likelihood_that_underflows_has_no_maximum():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((700, 650))
    with pytest.raises(NoSolutionError):
        fit(Probit(), X, Probit().sample(X[:, 0], rng))
