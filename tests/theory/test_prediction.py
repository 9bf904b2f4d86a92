"""How well a fit predicts, and the penalties of least error."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from extra_models import Gaussian, LeastSquares, Poisson, Probit, ThinnedPoisson, Tobit
from lifelines.utils import concordance_index
from scipy.special import gamma

import covpen_utils as cp
from covpen_utils.theory.prediction import share_ranked_rightly

REFERENCE = pd.read_csv(Path(__file__).with_name("one_study.csv"))
PAIRS = np.kron(np.eye(20), [[1, 0.8], [0.8, 1]])
FIRST = np.eye(40)[0]


def numbers(solution):
    quality = cp.prediction_quality(solution)
    return [quality.log_loss, quality.calibration_slope, quality.concordance]


@pytest.mark.parametrize("row", list(REFERENCE.itertuples()), ids=lambda row: str(row.Index))
def test_against_an_independent_solver(row):
    model = cp.Logit(None if np.isnan(row.intercept) else row.intercept)
    solution = cp.solve_rs(model, zeta=row.zeta, S=row.S, eta=row.eta, tau=row.tau)
    expected = [row.log_loss, row.calibration_slope, row.concordance]
    assert numbers(solution) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("setting", [{"zeta": 0.5, "S": 2}, {"zeta": 2, "S": 0.5, "eta": 500}])
def test_a_linear_model_has_closed_forms(setting):
    fit, S = cp.solve_rs(Gaussian(1.5), **setting), setting["S"]
    variance = fit.nuisance["sigma"] ** 2
    squared_error = 1.5**2 + (S - fit.w) ** 2 + fit.v**2
    log_loss = (np.log(2 * np.pi * variance) + squared_error / variance) / 2
    slope = fit.w * S / (fit.w**2 + fit.v**2)
    correlation = fit.w * S / (np.hypot(fit.w, fit.v) * np.hypot(S, 1.5))
    assert numbers(fit)[:2] == pytest.approx([log_loss, slope], rel=1e-7)
    assert numbers(fit)[2] == pytest.approx(0.5 + np.arcsin(correlation) / np.pi, abs=1e-4)


@pytest.mark.parametrize(("zeta", "S", "tau"), [(0.3, 1, 0.3), (0.8, 2, 0.1), (0.9, 1, 0.01)])
def test_the_weibull_log_loss_is_its_closed_form_or_is_withheld(zeta, S, tau):
    fit = cp.solve_rs("weibull", zeta=zeta, S=S, tau=tau)
    shape = 1 / fit.nuisance["sigma"]
    level = shape * fit.nuisance["phi"]
    hazard = gamma(1 + shape) * np.exp(level + ((fit.w - shape * S) ** 2 + fit.v**2) / 2)
    exact = hazard - np.log(shape) - level + shape * np.euler_gamma
    quality = cp.prediction_quality(fit)
    if exact < 1000:
        assert quality.log_loss == pytest.approx(exact, rel=1e-3)
    else:
        assert np.isnan(quality.log_loss)
        assert "too rare" in quality.notes[0]


@pytest.mark.parametrize("model", [cp.Weibull(0.5, 2, censoring=0.5), cp.Cox(censoring=2)], ids=str)
def test_survival_against_fits_and_a_library_on_new_rows(model):
    fit, rng = cp.solve_rs(model, zeta=0.3, S=1.5, tau=0.3), np.random.default_rng(0)
    signal, noise = rng.standard_normal((2, 30_000))
    x = fit.w * signal + fit.v * noise
    outcomes = model.sample(1.5 * signal, rng)
    _, slope, concordance = numbers(fit)
    assert cp.fit(model, x[:, None], outcomes).beta[0] == pytest.approx(slope, abs=0.015)
    harrell = concordance_index(outcomes["time"], -x, outcomes["event"])
    assert harrell == pytest.approx(concordance, abs=0.008)


def test_the_log_loss_leaves_out_the_law_of_the_censoring():
    censored, setting = cp.Weibull(censoring=0.5), {"zeta": 0.01, "S": 1, "tau": 1}
    told = numbers(cp.solve_rs(censored, **setting))
    assert numbers(cp.solve_rs("weibull", truth=censored, **setting)) == pytest.approx(told)
    cox = cp.solve_rs(cp.Cox(censoring=0.5), **setting)
    assert numbers(cox) == pytest.approx(told, abs=1e-3)
    assert "smooth" in cp.prediction_quality(cox).notes[0]


def test_ridge_against_fits_judged_on_new_rows():
    rng, root = np.random.default_rng(0), np.linalg.cholesky(PAIRS).T
    new = rng.standard_normal((20_000, 40)) @ root
    expected_outcome = np.tanh(new[:, 0])
    losses, errors = [], []
    for _ in range(150):
        X = rng.standard_normal((200, 40)) @ root
        T = cp.Logit().sample(X[:, 0], rng)
        beta = cp.fit("logit", X, T, eta=0.5, covariance=np.eye(40)).beta
        x = new @ beta
        losses.append(np.mean(np.logaddexp(x, -x) - expected_outcome * x))
        errors.append(beta - FIRST)
    ridge = cp.solve_ridge("logit", zeta=0.2, covariance=PAIRS, beta=FIRST, eta=0.5)
    assert np.mean(losses) == pytest.approx(numbers(ridge)[0], abs=0.008)

    bias, spread = np.mean(errors, axis=0), np.cov(np.transpose(errors))
    for metric, arguments in [(np.eye(40), {"alpha2": 2.78, "S0": 1}), (PAIRS, {})]:
        risk = cp.asymptotic_risk(ridge, **arguments)
        assert risk.squared_bias == pytest.approx(bias @ metric @ bias, rel=0.1)
        assert risk.variance == pytest.approx(np.trace(metric @ spread), rel=0.1)


def test_the_risk_of_ridge_is_its_own():
    ridge = cp.solve_ridge("logit", zeta=0.2, covariance=PAIRS, beta=FIRST, eta=0.5)
    assert cp.asymptotic_risk(ridge, alpha2=1 / 0.36, S0=1).mse == pytest.approx(0.456, abs=5e-4)
    with pytest.raises(cp.InputError, match=r"alpha2 = 2\.778"):
        cp.asymptotic_risk(ridge, S0=1)
    with pytest.raises(cp.InputError, match="solve_ridge"):
        cp.asymptotic_risk(replace(ridge, beta=None))
    with pytest.raises(cp.InputError, match="not 'logit'"):
        cp.asymptotic_risk("logit")


@pytest.mark.parametrize(
    ("model", "S"),
    [
        (Poisson(), 0.7),
        (ThinnedPoisson(), 1),
        (ThinnedPoisson(), 1.5),
        (Tobit(), 1),
        (LeastSquares(), 1),
        (Gaussian(25), 15),  # its grid has the widths 1
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_concordance_is_that_of_simulated_pairs_with_unequal_outcomes(model, S):
    fit = cp.solve_rs(model, zeta=0.3, S=S, eta=0.01)
    rng = np.random.default_rng(0)
    signal, noise = rng.standard_normal((2, 2, 1_000_000))
    lead = np.subtract(*(fit.w * signal + fit.v * noise))
    difference = np.subtract(*model.sample(S * signal, rng))
    simulated = np.mean((lead * difference > 0)[difference != 0])
    assert numbers(fit)[2] == pytest.approx(simulated, abs=0.002)  # four standard errors


def test_without_noise_equal_predictors_count_half():
    pairs = np.array([[0.2, 0.1], [0.5, 0.2]])
    assert share_ranked_rightly(pairs, np.array([0.0, 1.0]), 0) == pytest.approx(0.7)


class Waiting(cp.Model):
    """Exponential times with the rate eʸ, so that a larger y means a smaller outcome."""

    def log_density(self, t, y, theta):
        return y + t - np.exp(y + t)

    def derivatives(self, t, y, theta):
        return 1 - np.exp(y + t), np.exp(y + t)

    def sample(self, y, rng):
        return np.log(rng.standard_exponential(y.shape)) - y

    def outcome_grid(self, reach, step):
        t = np.arange(-25 - reach, 4 + reach, step)
        return t, np.full(len(t), step)


class Spread(cp.Model):
    """Normal outcomes with the precision eʸ. Neither large nor small ones suggest a large y."""

    def log_density(self, t, y, theta):
        return (y - t**2 * np.exp(y) - np.log(2 * np.pi)) / 2

    def derivatives(self, t, y, theta):
        return (1 - t**2 * np.exp(y)) / 2, t**2 * np.exp(y) / 2

    def sample(self, y, rng):
        return rng.standard_normal(y.shape) * np.exp(-y / 2)

    def outcome_grid(self, reach, step):
        width = step * np.exp(-reach / 2)
        t = np.arange(width / 2, 7 * np.exp(reach / 2), width)
        return np.append(-t[::-1], t), np.full(2 * len(t), width)


def test_a_users_outcomes_are_ranked_as_the_predictor_moves_them_or_not_at_all():
    waiting = cp.solve_rs(Waiting(), zeta=0.2, S=1)
    weibull = replace(cp.solve_rs("weibull", zeta=0.2, S=1), v=waiting.v, w=waiting.w)
    assert numbers(waiting)[2] == pytest.approx(numbers(weibull)[2], abs=1e-4)
    quality = cp.prediction_quality(cp.solve_rs(Spread(), zeta=0.2, S=0.3, eta=1))
    assert np.isfinite([quality.log_loss, quality.calibration_slope]).all()
    assert np.isnan(quality.concordance)
    assert "no concordance" in quality.notes[0]


def test_unbiased_coefficients_can_predict_worse_than_a_coin():
    setting = {"zeta": 0.5, "S": 3, "penalty": "empirical"}
    assert numbers(cp.zero_bias("logit", **setting))[:2] == pytest.approx([0.937, 0.23], abs=5e-3)
    assert numbers(cp.least_mse("logit", **setting))[:2] == pytest.approx([0.611, 0.41], abs=5e-3)
    best = cp.least_log_loss("logit", **setting)
    assert [best.tau, *numbers(best)[:2]] == pytest.approx([0.615, 0.477, 0.972], abs=1e-3)


@pytest.mark.parametrize(
    ("model", "truth", "S", "penalty"),
    [
        (Probit(), "logit", 1, "oracle"),
        ("weibull", cp.Weibull(censoring=1), 1, "oracle"),
        ("cox", None, 1, "oracle"),
        (cp.Weibull(censoring=1), None, 3, "oracle"),
        (cp.Weibull(censoring=1), None, 3, "empirical"),
    ],
)
def test_no_strength_nearby_has_less_error(model, truth, S, penalty):
    setting = {"zeta": 0.4, "S": S, "penalty": penalty, "truth": truth}
    errors = {
        cp.least_log_loss: lambda fit: cp.prediction_quality(fit).log_loss,
        cp.least_mse: lambda fit: cp.asymptotic_risk(fit).mse,
    }
    for search, error in errors.items():
        best = search(model, **setting)
        for factor in (0.98, 1.02):
            other = cp.solve_penalised(model, strength=factor * best.strength, **setting)
            assert error(other) > error(best)


def test_without_a_signal_the_fit_is_a_coin_and_no_penalty_is_best():
    assert numbers(cp.solve_rs("logit", zeta=0.2, S=0))[1:] == pytest.approx([0, 0.5], abs=1e-9)
    with pytest.raises(cp.NoSolutionError, match="still falling"):
        cp.least_log_loss("logit", zeta=0.2, S=0, penalty="oracle")
