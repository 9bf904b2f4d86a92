import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from extra_models import Gaussian
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import covpen_utils as cp

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
MODELS = ["logit", "weibull"]


def draw(model, n, p, S=1.0, seed=0):
    """Return AR(0.5) rows, outcomes, events, the true coefficients and the covariance."""
    rng, A = np.random.default_rng(seed), linalg.toeplitz(0.5 ** np.arange(p))
    X, beta = rng.standard_normal((n, p)) @ linalg.cholesky(A), rng.standard_normal(p)
    beta[1::2] = 0
    beta *= S / np.sqrt(beta @ A @ beta)
    if model == "logit":
        return X, rng.random(n) < special.expit(2 * X @ beta - 0.5), None, 2 * beta, A
    time, end = 3 * rng.weibull(1.5, n) * np.exp(-X @ beta / 1.5), 4 * rng.weibull(1.5, n)
    return X, np.minimum(time, end), time < end, beta, A


def test_large_sample_logit_is_classical():
    X, y, *_ = draw("logit", 5000, 5)
    X += 2
    result, peer = cp.debias("logit", X, y), sm.Logit(y, sm.add_constant(X)).fit(disp=False)
    table, se = result.summary(), peer.bse[1:]
    assert_allclose((table["coef"] - peer.params[1:]) / se, 0, atol=0.1)
    assert_allclose((table[["lower", "upper"]] - peer.conf_int()[1:]).div(se, axis=0), 0, atol=0.2)
    assert result.baseline["intercept"] == pytest.approx(peer.params[0], abs=0.1 * peer.bse[0])
    assert_allclose(result.predict(X), peer.predict(), atol=0.005)


def test_large_sample_weibull_is_classical():
    X, time, event, *_ = draw("weibull", 5000, 5)
    frame = pd.DataFrame(X + 0.5).add_prefix("x")
    result = cp.debias("weibull", frame, time, event=event)
    peer = WeibullAFTFitter().fit(frame.assign(time=time, event=event), "time", "event")
    names = [("lambda_", name) for name in frame] + [("rho_", "Intercept")]
    shape, table = np.exp(peer.params_[names[-1]]), result.summary()
    coef = -shape * peer.params_[names[:-1]].to_numpy()
    jacobian = np.c_[-shape * np.eye(5), coef]
    se = np.sqrt(
        np.diag(jacobian @ peer.variance_matrix_.loc[names, names].to_numpy() @ jacobian.T)
    )
    assert_allclose((table["coef"] - coef) / se, 0, atol=0.1)
    assert_allclose((table["lower"] - coef) / se, -1.96, atol=0.2)
    assert_allclose((table["upper"] - coef) / se, 1.96, atol=0.2)
    scale = np.exp(peer.params_["lambda_", "Intercept"])
    assert result.baseline == pytest.approx({"shape": shape, "scale": scale}, rel=0.005)
    curves = peer.predict_survival_function(frame[:50], times=[1, 4]).T
    assert_allclose(result.predict(frame[:50], times=[1, 4]), curves, atol=0.005)


def test_a_users_linear_model_gives_least_squares():
    X, y = cp.Population(40).draw(Gaussian(), 400)
    result, peer = (
        cp.debias(Gaussian(), X, y + 3, errors="model"),
        sm.OLS(y + 3, sm.add_constant(X)).fit(),
    )
    assert_allclose(result.coef, peer.params[1:], rtol=0.02)
    assert_allclose(result.summary()["se"], peer.bse[1:], rtol=0.1)
    assert result.baseline == pytest.approx(
        {"intercept": peer.params[0], "sigma": peer.scale**0.5}, rel=0.02
    )


def test_a_strong_signal_on_few_covariates_stays_near_the_mle():
    for seed in range(8):
        X, y, *_ = draw("logit", 400, 8, S=2, seed=seed)
        mle = sm.Logit(y, sm.add_constant(X)).fit(disp=False).params[1:]
        assert 0.85 < cp.debias("logit", X, y).coef @ mle / (mle @ mle) < 1


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("n", "p", "option"), [(300, 90, "default"), (300, 90, "zero-bias"), (160, 240, "covariance")]
)
def test_unbiased_with_honest_intervals(model, n, p, option):
    slopes, covered = [], []
    for seed in range(20 if p < n else 40):  # the scale is far noisier past p = n
        X, y, event, truth, A = draw(model, n, p, seed=seed)
        options = {"default": {}, "zero-bias": {"strength": option}, "covariance": {option: A}}
        result = cp.debias(model, X, y, event=event, **options[option])
        table = result.summary()
        slopes.append(table["coef"] @ truth / (truth @ truth))
        covered.append(np.mean((table["lower"] < truth) & (truth < table["upper"])))
        assert (abs(result.K - 1) < 1e-5) == (option == "zero-bias")
    assert abs(np.mean(np.log(slopes))) < 4 * stats.sem(np.log(slopes)) < 0.35
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("S", [0, 2])
def test_intervals_and_p_values_agree_at_every_level(model, S):
    X, y, event, *_ = draw(model, 150, 45, S)
    result = cp.debias(model, X, y, event=event)
    table = result.summary()
    assert_allclose(
        table["p_adjusted"], sm.stats.multipletests(table["p_value"], method="fdr_bh")[1]
    )
    assert_allclose(np.log(table["ratio_upper"]), table["upper"])
    for name, p_value in table["p_value"].clip(1e-7, 0.99).items():
        for alpha in (p_value * 0.9999, p_value * 1.0001):
            row = result.summary(1 - alpha).loc[name]
            assert (row["lower"] * row["upper"] > 0) == (row["p_value"] < alpha)
            assert row["lower"] < row["coef"] < row["upper"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_units_origins_and_row_order_change_only_the_units(model, seed):
    X, y, event, *_ = draw(model, 150, 30, seed=seed)
    rng, unit = np.random.default_rng(seed), 1 if event is None else 86400
    scale, order = 10 ** rng.uniform(-6, 6, 30), rng.permutation(150)
    moved = (X + rng.normal(size=30) * 1e4) * scale
    plain = cp.debias(model, X, y, event=event)
    other = cp.debias(
        model, moved[order], (y * unit)[order], event=None if event is None else event[order]
    )
    columns = ["coef", "se", "lower", "upper"]
    assert_allclose(
        other.summary()[columns].mul(scale, axis=0), plain.summary()[columns], atol=1e-6
    )
    assert_allclose([other.S, other.K], [plain.S, plain.K], rtol=1e-6)
    assert_allclose(other.predict(moved, other.horizon), plain.predict(X, plain.horizon), atol=1e-6)
    assert_allclose(other.calibration(), plain.calibration(), atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_a_level_seen_once_acts_like_leaving_its_row_out(model):
    X, y, event, *_ = draw(model, 300, 30)
    result = cp.debias(model, np.c_[X, np.arange(300) == 0], y, event=event)
    without = cp.debias(model, X[1:], y[1:], event=None if event is None else event[1:])
    table, expected = result.summary(), without.summary()
    assert_allclose((table["coef"][:30] - expected["coef"]) / expected["se"], 0, atol=0.1)
    assert_allclose(table["se"][:30], expected["se"], rtol=0.02)
    assert np.isfinite(table[["coef", "lower", "upper"]]).all(axis=None)
    assert "Extreme leverage in row 0" in result.warnings[0]


@pytest.mark.parametrize("p", [1, 5, 80])
def test_a_deterministic_outcome_is_finite_and_flagged(p):
    X = np.random.default_rng(0).normal(size=(200, p))
    with pytest.warns(cp.CovpenWarning, match="ran away"):
        first = cp.debias("logit", X, X[:, 0] > 0).summary().iloc[0]
    assert 0 < first["lower"] < first["coef"] < first["upper"] < 200


def test_a_dummy_seen_in_one_class_only_is_finite():
    X, y, *_ = draw("logit", 200, 5)
    last = cp.debias("logit", np.c_[X, y & (np.arange(200) < 40)], y).summary().iloc[-1]
    assert 0 < last["lower"] < last["upper"] < 20


def test_few_events_are_flagged_and_a_healthy_table_is_not():
    X, y, *_ = draw("logit", 300, 10)
    assert not cp.debias("logit", X, y).warnings
    assert "few events" in cp.debias("logit", X, np.arange(300) < 9).warnings[0]


def test_no_n_by_n_matrix():
    X, y, *_ = draw("logit", 20_000, 3)
    tracemalloc.start()
    cp.debias("logit", X, y).predict(X)
    fit = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit < 20_000**2 / 2  # bytes: a sixteenth of such a matrix


def test_a_covariance_is_matched_by_name():
    X, y, _, _, A = draw("logit", 100, 6)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    named = pd.DataFrame(A, frame.columns, frame.columns).loc[list("cfabed"), list("bdacfe")]
    expected = cp.debias("logit", X, y, covariance=A).coef
    assert_allclose(cp.debias("logit", frame, y, covariance=named).coef, expected)


@pytest.mark.parametrize("model", ["logit", "cox"])
def test_a_true_model_of_two_groups_looks_calibrated(model):
    """Within a group, the left-out predictions are in the order of the rows' own outcomes."""
    rng, group = np.random.default_rng(0), np.arange(2000) % 2
    time = rng.exponential(1 + group)
    table = cp.debias(model, group, time < 1 if model == "logit" else time).calibration()
    assert_allclose(table["observed"], table["predicted"], atol=0.075)  # three standard errors
