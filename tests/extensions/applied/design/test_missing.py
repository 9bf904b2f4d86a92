"""`missing="impute"`, against closed forms and against the rows before their gaps were made."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.special import expit

import covpen_utils as cp
from covpen_utils.extensions.applied.design import imputation_model
from covpen_utils.extensions.applied.design.new_rows import new_basis

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


def correlated(rng, n, p, rho=0.7):
    covariance = toeplitz(rho ** np.arange(p))
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(covariance).T
    return pd.DataFrame(X).add_prefix("x"), covariance


def study(n=300, p=5, seed=0, share=0.1):
    rng = np.random.default_rng(seed)
    X = correlated(rng, n, p)[0]
    return X.mask(rng.random(X.shape) < share), rng.random(n) < expit(X.x0 - X.x2), X, rng


def impute(X, y, model="logit", **options):
    return cp.debias(model, X, y, missing="impute", **options)


def test_conditional_moments_are_the_textbook_ones():
    rng = np.random.default_rng(0)
    X, A = correlated(rng, 40, 6)
    X, scale, mean = (
        X.mask(rng.random(X.shape) < 0.4).to_numpy(copy=True),
        *rng.uniform(1, 9, (2, 6)),
    )
    X[0] = np.nan
    law, beta = imputation_model.Normal(mean[None], scale, np.linalg.inv(A)), rng.standard_normal(6)
    filled, hidden = law.expect(X, np.zeros(40, int))[0], law.covariance(np.isnan(X), beta, beta)
    A = A * np.outer(scale, scale)
    for row, ours, variance in zip(X, filled, hidden, strict=True):
        seen = ~np.isnan(row)
        gain = A[:, seen] @ np.linalg.inv(A[np.ix_(seen, seen)])
        assert ours == pytest.approx(mean + gain @ (row - mean)[seen])
        assert variance == pytest.approx(beta @ (A - gain @ A[seen]) @ beta, abs=1e-9)


@pytest.mark.parametrize("rho", [0, 0.7, 0.95])
def test_fills_are_nearly_the_best_and_know_their_error(rho):
    rng = np.random.default_rng(1)
    X, A = correlated(rng, 400, 120, rho)
    gaps, group = rng.random(X.shape) < 0.1, np.zeros(400, int)
    holed, X = X.mask(gaps).to_numpy(), X.to_numpy()
    (filled, unknown), best = (
        imputation_model.learn(holed, group, B).expect(holed, group) for B in (None, A)
    )
    error = np.mean((filled - X)[gaps] ** 2)
    assert error < 1.4 * np.mean((best[0] - X)[gaps] ** 2)
    assert np.trace(unknown) / gaps.sum() == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("model", ["logit", "cox", "weibull"])
def test_gaps_that_follow_another_covariate_leave_no_bias(model):
    rng = np.random.default_rng(2)
    X, beta = correlated(rng, 6000, 5)[0], np.array([0, 0.5, 0.5, 0, -0.3])
    holed = X.assign(
        **{k: X[k].mask(rng.random(6000) < 0.6 * expit(2 * X.x3)) for k in X[["x1", "x2"]]}
    )
    y = rng.standard_exponential(6000) / np.exp(X @ beta)
    y = rng.random(6000) < expit(X @ beta) if model == "logit" else y
    ours, means = impute(holed, y, model), cp.debias(model, holed.fillna(holed.mean()), y)
    assert len(ours.index) == 6000
    assert np.abs((ours.coef - beta) / ours.summary().se).max() < 3
    assert np.abs((means.coef - beta) / means.summary().se).max() > 4


def test_the_fills_ignore_the_outcome_units_and_the_order_of_rows():
    X, y, _, rng = study()
    result = impute(X, y)
    assert np.array_equal(result._data.design.X, impute(X, ~y[::-1].to_numpy())._data.design.X)
    order, units = rng.permutation(300), np.array([1e6, 1, 1e-4, 3, 1])
    other = impute((X * units + 50).iloc[order], y.iloc[order])
    assert (other.coef * units).to_numpy() == pytest.approx(result.coef, rel=1e-4)


def test_without_gaps_nothing_changes_but_predict_takes_them():
    holed, y, X, _ = study()
    result, plain = impute(X, y), cp.debias("logit", X, y)
    pd.testing.assert_frame_equal(result.summary(), plain.summary())
    assert (len(result.filled), len(plain.filled), result.notes) == (0, 0, [])
    assert result.predict(holed).notna().all()
    with pytest.raises(cp.InputError, match="missing='impute' can predict"):
        plain.predict(holed)


def test_a_prediction_averages_over_what_the_gap_could_hold():
    rng = np.random.default_rng(3)
    X = correlated(rng, 8000, 2)[0]
    result = impute(X.mask(rng.random(X.shape) < 0.1), rng.random(8000) < expit(3 * X.x0))
    expected = expit(3 * rng.normal(0.7, np.sqrt(1 - 0.7**2), 100_000)).mean()  # not expit(2.1)
    assert result.predict({"x0": None, "x1": 1}).item() == pytest.approx(expected, abs=0.02)


def test_factors_are_filled_counted_and_still_known_as_factors():
    X, y, whole, rng = study(600)
    site = pd.cut(whole.x0, [-9, 0, 1, 9], labels=list("abc")).astype(object)
    site[np.flatnonzero(~y)[:12]] = "d"
    X = X.assign(site=site.mask(rng.random(600) < 0.2), dose=(X.x4 > 0).mask(X.x3.isna()) * 5.0)
    result = impute(X, y.astype(float).mask(y.index == 7))
    assert len(result.index) == 599
    assert result.filled.to_dict() == X.drop(7).isna().sum().to_dict()
    assert f"{result.filled['site']} in 'site'" in result.notes[1]
    assert result.test("site", method="chi2").df == 3
    assert result.round_change[["site[b]", "dose"]].tolist() == pytest.approx([1, 5])
    assert any("'site[d]' have no events" in text for text in result.warnings)
    assert result.predict(X.assign(site=None)).between(0, 1).all()


def test_a_product_of_two_gaps_gets_their_covariance():
    _, y, X, _ = study(4000)
    holed = X.copy()
    holed.loc[:799, ["x0", "x1"]] = np.nan
    data = impute(holed, y, formula="x0 * x1")._data
    assert data.design.X[0, 2] + data.means[2] == pytest.approx(0.7, abs=0.06)


def test_a_logarithm_is_filled_on_its_own_scale():
    X, y, *_ = study()
    logged = impute(X.assign(x0=np.exp(X.x0)), y, formula="log(x0) + x1 + x2 + x3 + x4")
    assert logged.coef.to_numpy() == pytest.approx(impute(X, y).coef, rel=1e-5)
    assert 0 < logged.predict(X[:1].assign(x0=np.nan)).item() < 1


def test_gaps_do_not_hide_collinear_columns():
    X, y, whole, rng = study(p=30)
    more = pd.DataFrame({"total": whole.x1 + whole.x7 + whole.x20, "inches": whole.x3 / 2.54})
    result = impute(X.join(more.mask(rng.random(more.shape) < 0.2)), y)
    assert list(result.coef.index) == list(X)
    assert result.notes[1].endswith("collinear with 'x1', 'x7', 'x20'.")
    assert len(result.predict(X)) == 300


@pytest.mark.parametrize("size", [4, 200])
def test_strata_help_to_fill_and_absorb_what_is_constant_in_them(size):
    rng = np.random.default_rng(4)
    stratum = np.arange(800) // size
    level = rng.normal(0, 5, 800)[stratum]
    whole = correlated(rng, 800, 2, 0)[0].assign(level=level)
    whole["x0"] += level
    X, time = whole.mask(rng.random(whole.shape) < 0.1), rng.exponential(np.exp(level - whole.x0))
    result = impute(X, time, "cox", strata=stratum)
    assert "Left out 'level': constant within each stratum." in result.notes
    assert abs(result.coef["x0"] - 1) < 3 * result.summary().se["x0"] < 0.4
    assert result.predict(X[:9], [0.01], strata=stratum[:9]).notna().all(axis=None)


def test_a_known_covariance_fills_a_table_wider_than_long():
    rng = np.random.default_rng(5)
    X, A = correlated(rng, 150, 200)
    y = rng.random(150) < expit(2 * X.x0)
    data = impute(X.mask(rng.random(X.shape) < 0.3), y, covariance=A)._data
    variance = data.design.covariance.matrix.diagonal().mean()
    assert variance == pytest.approx(data.design.X.var(), abs=0.03)
    assert variance < 0.9


def test_warnings():
    X, y, whole, rng = study(400, 12, share=0.05)
    assert impute(X, y).warnings == []
    assert "--missing impute" in cp.debias("logit", X, y).warnings[0]
    (mostly,) = impute(X.assign(x5=X.x5.mask(X.index < 260)), y).warnings
    assert mostly.startswith("Mostly missing: 'x5'")
    (uneven,) = impute(X.assign(x5=X.x5.mask(y & (rng.random(400) < 0.5))), y).warnings
    assert "depends on the outcome: 'x5'" in uneven
    assert "Filling such gaps" in uneven
    assert (
        "The value -99 in 'x1'" in impute(X.assign(x1=X.x1.mask(X.index < 5, -99)), y).warnings[0]
    )
    with pytest.raises(cp.InputError, match="Did you mean 'impute'"):
        cp.debias("logit", whole, y, missing="imput")


def test_a_categorical_column_that_costs_rows_is_named():
    _, y, X, _ = study()
    X["stage"] = np.resize([1, 2, 3, np.nan], 300)
    assert "75 in 'stage'" in cp.debias("logit", X, y, categorical=["stage"]).warnings[0]


def test_noise_in_the_coefficients_is_not_taken_for_hidden_signal():
    shares = []
    for seed in range(5):
        _, y, X, _ = study(300, 60, seed)
        X.iloc[:135, 30:] = np.nan  # these have no effect, so their gaps hide nothing
        result = impute(X, y)
        data, calibration = result._data, result._calibration
        naive = data.imputation.hidden(data.terms, X.to_numpy(), data.stratum, calibration.fit.beta)
        shares.append(calibration.left_out.hidden.sum() / naive.sum())
    assert np.mean(shares) < 0.25


def test_what_products_leave_unknown_adds_up_over_the_rows():
    X, y, whole, rng = study(3000)
    X = whole.assign(x0=X.x0, x4=rng.normal(2, 1, 3000))
    data, beta = impute(X, y, formula="x0 * x4 + x1")._data, np.array([1, 5, -2, 0.5])
    rows = data.terms, new_basis(data.terms, X, gaps=True), data.stratum
    truth = (whole.x0 - data.imputation.fill(*rows)[:, 0]) * (1 + 0.5 * X.x4)
    assert data.imputation.hidden(*rows, beta).mean() == pytest.approx(np.mean(truth**2), rel=0.2)
    assert beta @ data.imputation.unknown(*rows) @ beta == pytest.approx(np.mean(truth**2), rel=0.2)


@pytest.mark.parametrize("share", [0, 0.2])
def test_the_calibration_table_holds_shares_of_the_modelled_class(share):
    X, y, *_ = study(2000, share=share)
    table = impute(X, y).calibration()
    assert table["observed"].mean() == pytest.approx(y.mean())
    assert table["predicted"].to_numpy() == pytest.approx(table["observed"], abs=0.07)


@pytest.mark.parametrize(("share", "warned"), [(0.05, False), (0.25, True)])
def test_an_interaction_with_many_gaps_is_warned_of(share, warned):
    X, y, *_ = study(share=share)
    warnings = impute(X, y, formula="x0 * x2").warnings
    assert any("lack a part of 'x0:x2'." in text for text in warnings) == warned
    assert "lack a part" not in str(impute(X, y, formula="x0 + x2").warnings)
