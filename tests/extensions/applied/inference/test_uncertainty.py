"""Each coefficient's own error, where rows are not equally informative."""

import numpy as np
import pandas as pd
import pytest
from classical import real_table
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import covpen_utils as cp

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


def rare_dummy(events):
    """400 rows with a tenth events, and a dummy on 12 more that has these `events`."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=412), "rare": np.arange(412) < 12})
    return X, np.r_[np.arange(12) < events, np.arange(400) < 40]


def test_a_rare_null_dummy_keeps_its_level_exactly():
    """The dummy's count of events is binomial, so the level is a sum over its 13 values."""
    p = np.array(
        [cp.debias("logit", *rare_dummy(k)).summary()["p_value"].iloc[1] for k in range(13)]
    )
    chance = stats.binom.pmf(np.arange(13), 12, 0.1)
    assert 0.01 < chance[p < 0.05].sum() < 0.05
    assert 1e-5 < chance[p < 0.001].sum() < 0.001


@pytest.mark.parametrize("model", ["logit", "weibull", "cox"])
@pytest.mark.parametrize(("n", "size"), [(400, 12), (4000, 12), (4000, 3)])
def test_a_level_without_events_gets_the_near_end_of_the_rule_of_three(model, n, size):
    """At the upper end, the chance of seeing no event is 0.05. Wald's end runs off with n."""
    rng, level = np.random.default_rng(0), np.arange(n) < size
    time = np.where(level, 1, np.minimum(rng.exponential(size=n), 1))
    y, event = (time < 1, None) if model == "logit" else (time, time < 1)
    X = pd.DataFrame({"level": level, "x": rng.normal(size=n)})
    row = cp.debias(model, X, y, event=event).summary().iloc[0]
    exact = np.log(-np.log(0.05) / size)
    if model == "logit":
        exact = special.logit(1 - 0.05 ** (1 / size)) - special.logit(1 - np.exp(-1))
    assert exact - 0.2 < row["upper"] < exact + 0.7
    assert (row["p_value"] < 0.05) == (row["upper"] < 0)


def test_a_sparse_interval_follows_the_likelihood():
    """Against a known baseline, four exponential times give a gamma likelihood."""
    rng, rare = np.random.default_rng(0), np.arange(3000) < 4
    time = np.r_[[0.4, 0.8, 1.2, 1.6], rng.exponential(size=2996)]
    row = cp.debias("weibull", rare, time).summary().iloc[0]
    gap = lambda b: 8 * (np.exp(b) - 1 - b) - 1.96**2  # noqa: E731
    exact = [optimize.brentq(gap, *bracket) for bracket in ((-9, 0), (0, 9))]
    assert_allclose(row[["lower", "upper"]] - row["coef"], exact, atol=0.06)
    assert abs(sum(exact)) > 0.3


def test_every_coefficient_is_covered_on_a_skewed_design():
    X = real_table("DAAG/spam7", ["yesno"])[0].sample(600, random_state=0).to_numpy()
    beta, rng, covered = np.array([0, 1.5, 0.8, 0, 1.2, 0]), np.random.default_rng(0), []
    for _ in range(100):
        table = cp.debias("logit", X, rng.random(600) < special.expit(X @ beta)).summary()
        covered.append((table["lower"] < beta) & (beta < table["upper"]))
    assert np.mean(covered, axis=0).min() >= 0.88  # three Monte Carlo errors below 0.95


def test_vcov_is_a_covariance_with_the_errors_on_its_diagonal():
    X, y = cp.Population(60).draw("logit", 200)
    result = cp.debias("logit", X, y)
    vcov = result.vcov()
    assert list(vcov.index) == list(vcov.columns) == list(result.coef.index)
    assert_allclose(np.diag(vcov), result.summary()["se"] ** 2)
    assert_allclose(vcov, vcov.T)
    assert np.linalg.eigvalsh(vcov)[0] > 0


@pytest.mark.parametrize(("events", "words"), [(0, "no events"), (12, "only events"), (1, None)])
def test_a_dummy_with_one_outcome_is_named(events, words):
    found = cp.debias("logit", *rare_dummy(events)).warnings
    assert len(found) == bool(words)
    assert not words or ("'rare" in found[0] and words in found[0])


@pytest.mark.parametrize("reference", ["a", "c"])
def test_a_level_without_events_is_named_even_as_the_reference(reference):
    rng, site = np.random.default_rng(0), np.repeat(list("abc"), [100, 100, 15])
    event = (site != "c") & (rng.random(215) < 0.6)
    X, time = pd.DataFrame({"site": site}), rng.exponential(size=215)
    result = cp.debias("weibull", X, time, event=event, reference={"site": reference})
    assert [text for text in result.warnings if "'site[c]' have no events" in text]


def test_levels_seen_once_leave_the_inflation_alone():
    X, y = cp.Population(40).draw("logit", 400)
    with_levels = cp.debias("logit", np.c_[X, np.eye(400)[:, :10]], y)
    assert_allclose(with_levels.K, cp.debias("logit", X[10:], y[10:]).K, rtol=0.06)


def test_a_penalty_that_outweighs_the_data_is_flagged():
    for S, flagged in ((1, False), (4, True)):
        result = cp.debias("logit", *cp.Population(120, S=S).draw("logit", 400))
        assert any("outweighs" in text for text in result.warnings) == flagged


def test_rows_of_unequal_length_do_not_widen_the_errors():
    """The null z-scores have a mean square of 1. With one scale for all rows it would be 0.73."""
    rng, squares = np.random.default_rng(0), []
    for _ in range(50):
        X = rng.standard_normal((300, 120)) * rng.choice([0.3, 1.4], (300, 1))
        table = cp.debias("logit", X, rng.random(300) < special.expit(2 * X[:, 0])).summary()
        squares.append(stats.chi2.isf(table["p_value"][1:], 1).mean())
    assert np.mean(squares) == pytest.approx(1, abs=4 * stats.sem(squares))


@pytest.mark.parametrize("outcome", [True, False])
def test_a_far_row_is_warned_of_only_if_the_fit_rests_on_it(outcome):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(3000)
    y = rng.random(3000) < special.expit(2 * x)
    result = cp.debias("logit", np.r_[45, x][:, None], np.r_[outcome, y])
    assert ("Extreme leverage in row 0" in str(result.warnings)) != outcome


@pytest.mark.parametrize("digits", [9, 1])
@pytest.mark.parametrize(
    ("side", "words"), [(1, "before the others"), (-1, "no others are at risk")]
)
def test_a_level_that_fails_first_or_last_is_named(side, words, digits):
    rng = np.random.default_rng(0)
    time = rng.exponential(size=300).round(digits)
    X = pd.DataFrame({"x": rng.normal(size=300), "g": side * time < np.quantile(side * time, 0.15)})
    found = [text for text in cp.debias("cox", X, time).warnings if "no maximum" in text]
    assert any(words in text and "'g" in text for text in found)
    X.loc[np.argsort(time)[150], "g"] = True  # one row in the middle gives it a maximum
    assert "no maximum" not in str(cp.debias("cox", X, time).warnings)
