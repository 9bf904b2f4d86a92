import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from classical import real_table
from extra_models import Gaussian
from lifelines import CoxPHFitter, KaplanMeierFitter, WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import covpen_utils as cp

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


def log_hazard(survival):
    return np.log(-np.log(np.asarray(survival, float)))


def error(band, link=log_hazard):
    return np.abs(link(band["upper"]) - link(band["lower"])) / (2 * 1.96)


@pytest.fixture(scope="module")
def gbsg():
    X, time, event = real_table("survival/gbsg", ["rfstime", "status"], ["pid"])
    return X[["grade", "size", "hormon"]], time, event


def test_logit_agrees_with_statsmodels():
    X, y = real_table("carData/Mroz", ["lfp"])
    peer = sm.GLM(y == "yes", sm.add_constant(X), sm.families.Binomial()).fit()
    expected = peer.get_prediction(sm.add_constant(X), which="linear")
    found = cp.debias("logit", X, y).predict_interval(X)
    assert found.index.equals(X.index)
    assert_allclose((logit(found["estimate"]) - expected.predicted) / expected.se, 0, atol=0.4)
    assert_allclose(error(found, logit), expected.se, rtol=0.12)


def test_cox_agrees_with_lifelines_curve_and_median(gbsg):
    X, time, event = gbsg
    peer = CoxPHFitter().fit(X.assign(time=time, event=event), "time", "event")
    result, times = cp.debias("cox", X, time, event=event), [1500, 365]
    found = result.predict_interval(X[5:25], times)
    assert list(found.index[:3]) == [(5, 1500), (5, 365), (6, 1500)]
    expected = peer.predict_survival_function(X[5:25], times).T.to_numpy().ravel()
    assert_allclose(found["estimate"], expected, atol=0.01)
    medians = result.median_survival(X[5:25])["estimate"]
    assert_allclose(medians, peer.predict_median(X[5:25]), rtol=0.08)


def test_weibull_agrees_with_the_delta_method_on_lifelines_fit(gbsg):
    X, time, event = gbsg
    peer = WeibullAFTFitter().fit(X.assign(time=time, event=event), "time", "event")
    names = [("lambda_", name) for name in [*X, "Intercept"]] + [("rho_", "Intercept")]
    rows, (*slopes, log_shape) = X[:20].assign(one=1).to_numpy(), peer.params_[names]
    expected = np.exp(log_shape) * (np.log(400) - rows @ slopes)
    gradient = np.c_[-np.exp(log_shape) * rows, expected]
    variance = np.sum(gradient @ peer.variance_matrix_.loc[names, names].to_numpy() * gradient, 1)
    found = cp.debias("weibull", X, time, event=event).predict_interval(X[:20], 400)
    assert_allclose(log_hazard(found["estimate"]), expected, atol=0.03)
    assert_allclose(error(found), np.sqrt(variance), rtol=0.08)


@pytest.mark.parametrize("ties", [False, True])
def test_without_an_effect_each_stratum_has_the_band_of_kaplan_and_meier(ties):
    rng = np.random.default_rng(0)
    site, x = np.arange(2000) % 4 == 0, rng.normal(size=(2000, 1))
    time, entry = rng.exponential(np.where(site, 5, 10)), rng.integers(0, 3, 2000)
    time = np.ceil(time) if ties else time
    site, x, time, entry = (values[entry < time] for values in (site, x, time, entry))
    result = cp.debias("cox", x, time, entry=entry, strata=np.where(site, "a", "b"))
    for name, own in (("a", site), ("b", ~site)):
        peer = KaplanMeierFitter().fit(time[own], entry=entry[own], timeline=[3, 8])
        found = result.predict_interval(x[own].mean(axis=0), [3, 8], strata=name)
        assert_allclose(found["estimate"], peer.survival_function_.iloc[:, 0], atol=0.004)
        assert_allclose(found[["lower", "upper"]], peer.confidence_interval_, atol=0.005)


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_the_median_is_where_each_curve_of_the_band_falls_to_a_half(gbsg, model):
    X, time, event = gbsg
    result = cp.debias(model, X, time, event=event)
    medians = result.median_survival(X[:12], level=0.9)
    assert np.isinf(medians["upper"]).any() == (model == "cox")
    for (row, column), median in medians.stack().items():
        times = [median * (1 - 1e-6), median] if median < np.inf else [time.max()]
        curve = result.predict_interval(X.loc[[row]], times, level=0.9)[column]
        assert list(curve > 0.5) == [True, False][: len(times)]


def test_the_band_stays_open_before_the_first_event_and_after_the_last_row():
    rng = np.random.default_rng(0)
    time = np.minimum(np.ceil(rng.exponential(3, 200)), 6)
    result = cp.debias("cox", rng.normal(size=(200, 2)), time)
    start, before, first, last, after = result.predict_interval([0, 0], [0, 0.5, 1, 5, 6]).values
    assert_allclose([start, before, after], [[1, 1, 1], [1, first[1], 1], [0, 0, last[2]]])


def test_the_baselines_band_is_around_the_baseline():
    rng = np.random.default_rng(0)
    site = rng.integers(0, 2, 300)
    X = rng.normal(size=(300, 2)) + site[:, None]
    result = cp.debias("cox", X, rng.exponential(np.exp(-X[:, 0])), strata=site)
    band, curve = result.baseline_interval(), result.baseline_at_means["survival"]
    pd.testing.assert_series_equal(band["estimate"], curve, check_names=False)
    own = band.loc["1"]
    assert_allclose(own, result.predict_interval(X.mean(axis=0), own.index, strata=1))


def test_a_gap_in_a_new_row_adds_the_variance_of_what_it_could_hold():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    result = cp.debias("logit", X, rng.random(4000) < expit(X[:, 0]), missing="impute")
    found = error(result.predict_interval([[np.nan, 0], [0, 0]]), logit)
    assert_allclose(found, [1, 0.035], rtol=0.12)


@pytest.mark.parametrize("model", ["logit", "weibull", "cox"])
def test_copies_of_one_arm_in_clusters_leave_both_arms_bands_as_wide(model):
    """At the end of follow-up, each arm's estimate rests on that arm alone."""
    arm = np.arange(800) % 2
    time = np.random.default_rng(0).exponential(1 + arm / 2)
    copies, errors = np.arange(800).repeat(1 + 3 * arm), []
    for rows, cluster in ((np.arange(800), None), (copies, copies)):
        X, y, event = arm[rows, None], np.minimum(time[rows], 1), time[rows] < 1
        if model == "logit":
            band = cp.debias(model, X, event, cluster=cluster).predict_interval([[0], [1]])
        else:
            result = cp.debias(model, X, y, event=event, cluster=cluster)
            band = result.predict_interval([[0], [1]], 1)
        errors.append(error(band, logit if model == "logit" else log_hazard))
    assert_allclose(*errors, rtol=0.05)


def test_a_users_model_gets_what_its_hooks_allow():
    class LogNormal(Gaussian):
        def predict(self, y, theta, time):
            return np.exp(y + np.exp(2 * theta[0]) / 2)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 1))
    y = x[:, 0] + rng.normal(size=2000)
    result = cp.debias(LogNormal(), x, y)
    expected = np.sqrt((1 + 1 / 2) / 2000)  # the variances of the mean and of σ²/2
    assert_allclose(error(result.predict_interval([[0]]), np.log), expected, rtol=0.08)
    with pytest.raises(cp.InputError, match="proportional hazards model"):
        result.median_survival(x)
    with pytest.raises(cp.InputError, match="define its predict"):
        cp.debias(Gaussian(), x, y).predict_interval(x)


def test_mistakes_are_named(gbsg):
    X, time, event = gbsg
    result = cp.debias("cox", X, time, event=event)
    for call, text in [
        (lambda: result.predict_interval(X), "pass times"),
        (lambda: result.predict_interval(X, 1, level=95), "between 0 and 1"),
        (lambda: result.median_survival(X, strata="a"), "no strata"),
        (lambda: cp.debias("logit", X, event).predict_interval(X, 1), "survival models only"),
    ]:
        with pytest.raises(cp.InputError, match=text):
            call()
    with pytest.warns(cp.CovpenWarning, match="Follow-up ends") as caught:
        result.predict_interval(X[:1], 5000)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_clustered_band_does_not_depend_on_the_clock(model):
    rng = np.random.default_rng(0)
    X, site = rng.normal(size=(300, 2)), np.arange(300) % 25
    time = rng.exponential(np.exp(rng.normal(size=25)[site] - X[:, 0]))
    times = np.quantile(time, [0.2, 0.4, 0.6, 0.8])
    plain, cubed = (
        cp.debias(model, X, time**power, cluster=site).predict_interval(X[:3], times**power)
        for power in (1, 3)
    )
    assert_allclose(cubed, plain, rtol=1e-4)


def test_nothing_happens_before_anyone_of_the_stratum_is_at_risk():
    rng = np.random.default_rng(0)
    x, late = rng.normal(size=(120, 1)), np.arange(120) % 2
    entry = 60 + 10 * late + rng.random(120)
    time = entry + rng.exponential(np.exp(-x[:, 0]))
    result = cp.debias("cox", x, time, entry=entry, strata=late)
    for stratum in (0, 1):
        own = late == stratum
        median = result.median_survival([[2.5]], strata=stratum)
        assert median["lower"].item() == time[own].min()
        band = result.predict_interval([[2.5]], [30, entry[own].min()], strata=stratum)
        assert (band == 1).all(axis=None)


def test_a_stratum_without_a_jump_is_skipped_with_a_sentence(tmp_path):
    rng = np.random.default_rng(0)
    X, time = rng.normal(size=(103, 2)), np.r_[rng.exponential(size=100), 1, 1, 1]
    result = cp.debias("cox", X, time, strata=["a", "c"] * 50 + ["b"] * 3)
    with pytest.warns(cp.CovpenWarning, match="stratum 'b' is left out") as caught:
        band = result.baseline_interval()
    assert caught[0].filename == __file__
    assert band.groupby("stratum").size().to_dict() == {"a": 50, "c": 50}
    assert np.isfinite(result.median_survival(X[:2], strata="c")["estimate"]).all()
    page = result.report(tmp_path / "report.html").read_text("utf-8")
    assert "The baseline survival curve" in page
    assert "stratum &#39;b&#39; is left out" in page
    with pytest.raises(cp.InputError, match="'b' has no band"):
        result.predict_interval(X[:1], 1, strata="b")


def recurrences(rate):
    """Return the spans of 300 people up to the time 1. Some are far more prone to events."""
    rng, spans = np.random.default_rng(0), []
    for person in range(300):
        ends = [*np.sort(rng.random(rng.poisson(rate * rng.exponential()))), 1]
        spans += [(person, person % 2, a, b, b < 1) for a, b in pairwise([0, *ends])]
    return pd.DataFrame(spans, columns=["id", "drug", "start", "stop", "event"])


@pytest.mark.parametrize("share_followed_up", [1, 0.3])
def test_curves_warn_of_recurrent_events_and_the_advice_gives_the_share_free_of_them(
    share_followed_up,
):
    table, row = recurrences(2), {"drug": 0}
    first = table[table["start"] == 0]
    table = table[(table["start"] == 0) | (table["id"] < 300 * share_followed_up)]
    roles = {"model": "cox", "time": "stop", "event": "event", "entry": "start", "cluster": "id"}
    result = cp.debias_table(table, **roles)
    for call in (result.predict, result.predict_interval, result.median_survival):
        with pytest.warns(cp.CovpenWarning, match="mean number of events.*first event") as caught:
            call(row) if call == result.median_survival else call(row, 0.99)
        assert caught[0].filename == __file__
    advised = cp.debias_table(first, **roles)
    with warnings.catch_warnings(action="error"):
        survival = advised.predict(row, 0.99).iloc[0, 0]
    assert survival == pytest.approx(1 / (1 + 2), abs=0.06)


def test_relatives_whose_spans_follow_by_chance_are_no_recurrences():
    rng = np.random.default_rng(0)
    x, entry = rng.normal(size=(400, 1)), rng.uniform(0, 1, 400)
    result = cp.debias(
        "cox", x, entry + rng.exponential(size=400), entry=entry, cluster=[*range(200)] * 2
    )
    with warnings.catch_warnings(action="error"):
        assert 0 < result.predict(x[:1], 1).iloc[0, 0] < 1
