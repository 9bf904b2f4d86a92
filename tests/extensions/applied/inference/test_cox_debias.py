import tracemalloc

import numpy as np
import pandas as pd
import pytest
from classical import real_table
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy import stats

import covpen_utils as cp
from covpen_utils.app.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


def table(n=300, p=4, seed=0):
    """The log hazard ratio of x0 is 1, and site b has three times the hazard of site a."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    frame["site"] = rng.choice(["a", "b"], n)
    frame["x0"] += frame["site"] == "b"
    time = rng.exponential(size=n) / np.exp(frame["x0"]) / np.where(frame["site"] == "b", 3, 1)
    end = rng.exponential(1.5, n)
    return frame.assign(days=np.minimum(time, end), died=time < end)


def cox(frame, **options):
    return cp.debias_table(frame, model="cox", time="days", event="died", **options)


@pytest.mark.parametrize(
    ("name", "time", "event", "drop"),
    [
        ("survival/gbsg", "rfstime", "status", ["pid"]),
        ("survival/mgus2", "futime", "death", ["id", "ptime", "pstat"]),
        ("survival/rotterdam", "dtime", "death", ["pid", "rtime", "recur"]),
        ("survival/flchain", "futime", "death", ["chapter"]),  # it has events at time zero
    ],
)
def test_real_tables_agree_with_lifelines(name, time, event, drop):
    X, time, event = real_table(name, [time, event], drop)
    peer = CoxPHFitter().fit(X.assign(time=time, event=event), "time", "event")
    for covariance in (None, X.cov()):
        found = cp.debias(
            "cox", X, time, event=event, covariance=covariance, errors="model"
        ).summary()
        assert_allclose((found["coef"] - peer.params_) / peer.standard_errors_, 0, atol=0.3)
        assert_allclose(found["se"], peer.standard_errors_, rtol=0.1)


def test_the_baseline_and_the_predictions_are_the_true_ones_in_each_stratum():
    result = cox(table(6000), strata="site")
    for site, rate in (("a", 1), ("b", 3)):
        curve = result.baseline.loc[site].loc[0.1:0.5]
        assert_allclose(curve["cumulative_hazard"], rate * curve.index, rtol=0.15)
    new = pd.DataFrame({"x0": [0, 1.0], "x1": 0, "x2": 0, "x3": 0, "site": ["b", "a"]})
    expected = np.exp(-np.outer([3, np.e], [0.1, 0.4]))
    assert_allclose(result.predict(new, [0.1, 0.4]), expected, atol=0.03)
    assert_allclose(
        result.predict(new.iloc[0, :4], [0.1, 0.4], strata="B"), expected[:1], atol=0.03
    )
    check = result.calibration()
    assert_allclose(check["predicted"], check["observed"], atol=0.04)
    with pytest.warns(cp.CovpenWarning, match="Follow-up ends"):
        result.predict(new, 1e3)


@pytest.mark.parametrize("case", ["plain", "years", "entry"])
def test_unbiased_with_honest_intervals(case):
    slopes, covered, truth = [], [], np.eye(1, 75)[0]
    for seed in range(32):
        frame, options = table(500, 75, seed).query("site == 'a'").drop(columns="site"), {}
        if case == "years":
            frame["days"] = np.ceil(frame["days"] * 3)
        if case == "entry":
            frame["from"] = np.random.default_rng(seed).exponential(0.1, len(frame))
            frame, options = frame[frame["from"] < frame["days"]], {"entry": "from"}
        found = cox(frame, **options).summary()
        slopes.append(found["coef"].iloc[0])
        covered.append(np.mean((found["lower"] < truth) & (truth < found["upper"])))
    assert abs(np.mean(slopes) - 1) < 3 * stats.sem(slopes) < 0.2
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.parametrize("change", [np.sqrt, np.log, lambda days: np.expm1(days) * 1e4])
def test_only_the_order_of_the_times_matters(change):
    frame = table(p=30).assign(days=lambda f: f["days"].round(2) + 0.02)
    frame["from"] = frame["days"] * np.random.default_rng(0).random(300) / 2
    other = frame.assign(days=change(frame["days"]), **{"from": change(frame["from"])})
    first, second = (cox(f, entry="from", strata="site").summary() for f in (frame, other[::-1]))
    assert_allclose(first, second, atol=1e-5, rtol=1e-5)


def test_the_bootstrap_agrees_with_chi_squared():
    for scale in (1e6, 4):  # without ties and with many
        frame = table(200).assign(days=lambda f, scale=scale: np.ceil(f["days"] * scale))
        result = cox(frame.assign(since=frame["days"] / 9 - 0.1), strata="site", entry="since")
        found = result.test(["x1", "x2"], method="bootstrap", resamples=599).p_value
        assert found == pytest.approx(result.test(["x1", "x2"], method="chi2").p_value, rel=0.5)
        assert (
            result.test(list(result.coef.index), method="bootstrap", resamples=19).p_value == 0.05
        )


def test_entry_and_strata_get_clear_messages():
    frame = table()
    with pytest.raises(cp.InputError, match="entry is at or after the time in rows 0, 1"):
        cox(frame.assign(since=frame["days"]), entry="since")
    frame.loc[~frame["died"] & (frame.index < 40), "site"] = "c"
    result = cox(frame.assign(beds=frame["site"].map({"a": 10, "b": 25, "c": 7})), strata="site")
    assert "no events in the stratum 'c'" in result.warnings[0]
    assert "Left out 'beds': constant within each stratum." in result.notes
    with pytest.raises(cp.InputError, match=r"no baseline for the stratum 'c'.*'a', 'b'"):
        result.predict(frame, 0.1)
    with pytest.raises(cp.InputError, match="Give the new rows a column 'site'"):
        result.predict(frame.drop(columns="site"), 0.1)
    assert "40 strata" in cox(table().assign(site=np.arange(300) % 40), strata="site").warnings[-1]
    with pytest.raises(cp.InputError, match="Weibull takes no strata"):
        cp.debias_table(frame, time="days", event="died", strata="site")
    with pytest.raises(cp.InputError, match="Cox model needs a time column"):
        cp.debias_table(frame, model="cox", outcome="died")


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (frame := table().assign(since=lambda f: f["days"] / 4)).to_csv("t.csv", index=False)
    flags = "--model cox --time days --event died --entry since --strata site"
    assert main(["debias", "t.csv", *flags.split()]) == 0
    expected = cox(frame, entry="since", strata="site").coef
    assert_allclose(pd.read_csv("t_coefficients.csv")["coef"], expected, rtol=1e-6)
    assert "The baseline survival curve" in (tmp_path / "t_report.html").read_text("utf-8")


def test_weibull_points_to_cox_only_when_it_should():
    def warned(change, seed):
        frame = table(400, 10, seed)
        frame["days"] = change(frame["days"])
        return "--model cox" in " ".join(cp.debias_table(frame, time="days", event="died").warnings)

    assert sum(warned(np.sqrt, seed) for seed in range(20)) <= 2
    assert warned(lambda days: np.log1p(30 * days), 0)  # a Gompertz baseline
    assert warned(lambda days: np.ceil(days * 5), 0)


def test_nothing_holds_rows_by_events():
    X, y = cp.Population(3).draw(cp.Cox(0.5), 20_000)
    tracemalloc.start()
    cp.debias("cox", X, y).summary()
    fit = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit < 20_000**2 / 4  # bytes


@pytest.mark.parametrize("months", [36, 48, 60, 80, 120])
def test_efron_under_heavy_ties_is_the_classical_fit(months):
    X, time, event = real_table("survival/mgus2", ["futime", "death"], ["id", "ptime", "pstat"])
    frame = X.iloc[:, [0, 2, -1]].assign(days=np.ceil(time / months), died=event)
    peer = CoxPHFitter().fit(frame, "days", "died")
    result = cp.debias_table(frame, model=cp.Cox(ties="efron"), time="days", event="died")
    assert_allclose((result.coef - peer.params_) / peer.standard_errors_, 0, atol=0.3)


def test_new_rows_that_cannot_be_meant():
    frame = table()
    result = cox(frame, strata="site")
    with pytest.raises(cp.InputError, match="different indexes"):
        result.predict(frame.filter(like="x"), 1, strata=frame["site"][::-1])
    with pytest.warns(cp.CovpenWarning, match="2 of the new rows lie over five times"):
        result.predict(frame[:3].assign(x1=[0, 99, -99]), 0.1)


def test_a_test_names_the_related_terms_that_stay():
    result = cox(table(), formula="x0 * site + x1")
    assert str(result.test("site")).endswith("It leaves 'x0:site' in the model.")
    assert result.test(["site", "x0", "x0:site"]).related == result.test("x1").related == ()


def test_the_report_takes_only_its_own_tests(tmp_path):
    result, path = cox(table()), tmp_path / "report.html"
    for tests in (["x1"], [cox(table(seed=1)).test("x1")]):
        with pytest.raises(cp.InputError, match="from this fit"):
            result.report(path, tests=tests)
    for tests in (result.test("x1"), map(result.test, ["x1"])):
        assert "Joint test of" in result.report(path, tests=tests).read_text("utf-8")


def test_r_functions_are_translated():
    with pytest.raises(cp.InputError, match="Use --strata"):
        cox(table(), formula="x0 + strata(site)")


def test_a_flag_given_twice_is_warned_of(tmp_path, capsys):
    table().to_csv(file := tmp_path / "a.csv", index=False)
    flags = ["--time", "days", "--event", "died", "--formula", "x0", "--formula", "x1"]
    assert main(["debias", str(file), *flags, "--out", str(tmp_path), "--no-report"]) == 0
    assert capsys.readouterr().err.endswith("--formula takes one value, so only 'x1' was used.\n")


def test_a_late_entry_tells_of_a_low_risk():
    """Only those who live to their entry are seen, so it is informative about the predictor."""
    rng, slopes = np.random.default_rng(0), []
    for _ in range(30):
        X, entry = rng.standard_normal((900, 120)), rng.lognormal(-1, 2, 900)
        time = rng.exponential(np.exp(-2 * X[:, 0]))
        seen = np.flatnonzero(time > entry)[:300]
        slopes.append(cp.debias("cox", X[seen], time[seen], entry=entry[seen]).coef.iloc[0] / 2)
    assert np.mean(slopes) == pytest.approx(1, abs=4 * stats.sem(slopes))
