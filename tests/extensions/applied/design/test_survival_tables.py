"""Survival tables with rounded ties, thin risk sets and competing events."""

import warnings

import numpy as np
import pandas as pd
import pytest

import covpen_utils as cp

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
N, rng = 300, np.random.default_rng(2)
X = pd.DataFrame({"age": rng.integers(40, 80, N)})
TENTHS = np.ceil(rng.exponential(8 * np.exp(-0.04 * (X["age"] - 60))))
DIED = rng.random(N) < 0.7
BEGAN = rng.integers(20_000, 20_150, N)
ROW = {"age": 60}


def cox(time=TENTHS / 10, **options):
    return cp.debias("cox", X, time, **{"event": DIED} | options)


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.summary(), expected.summary())
    pd.testing.assert_frame_equal(result.baseline, expected.baseline)
    pd.testing.assert_frame_equal(result.predict(ROW, [0.2, 1]), expected.predict(ROW, [0.2, 1]))


def test_a_subtraction_splits_no_ties():
    began, ended = BEGAN / 10, (BEGAN + TENTHS) / 10
    assert len(set(ended - began)) > len(set(TENTHS))
    assert_same(cox(ended, start=began), cox())
    assert_same(cox(ended - began), cox())
    assert_same(cox(ended.astype("float32"), start=began.astype("float32")), cox())
    late = TENTHS // 2
    assert_same(cox(ended, start=began, entry=(BEGAN + late) / 10), cox(entry=late / 10))


def test_nor_of_months_that_have_no_short_decimal():
    result = cox((BEGAN + TENTHS) / 12 - BEGAN / 12)
    assert result.predict(ROW, 2 / 12)[2 / 12][0] == pytest.approx(
        cox().predict(ROW, 0.2).iloc[0, 0]
    )


def test_a_time_asked_of_predict_meets_its_tie():
    below, at, before = cox().predict(ROW, [0.3 - 1e-13, 0.3, 0.2999]).iloc[0]
    assert below == at < before


@pytest.mark.parametrize("stretch", [lambda t: 1.7e9 + t, lambda t: 10.0 ** (t / 10 - 20)])
def test_times_that_really_differ_stay_apart(stretch):
    ranks = pd.Series(np.random.default_rng(0).permutation(N) + 1.0)
    assert len(cox(stretch(ranks)).baseline) == len(cox(ranks).baseline) > 200


def test_ties_is_an_option_for_cox():
    efron = cp.debias(cp.Cox(ties="efron"), X, TENTHS / 10, event=DIED, ties="efron")
    assert_same(cox(ties="efron"), efron)
    assert abs(cox(ties="breslow").coef["age"]) < abs(efron.coef["age"])
    for model, ties, cause in [
        (cp.Cox(ties="efron"), "breslow", "Give one"),
        ("weibull", "efron", "takes no ties"),
        ("cox", "effron", "Did you mean 'efron'"),
    ]:
        with pytest.raises(cp.InputError, match=cause):
            cp.debias(model, X, TENTHS, event=DIED, ties=ties)


@pytest.mark.parametrize("strata", [None, np.arange(N) // 150])
def test_an_event_among_few_early_entrants_is_warned_of(strata):
    time, entry, died = TENTHS + 100, np.full(N, 100.0), DIED.copy()
    assert cox(time, entry=entry, strata=strata).warnings == []
    time[N - 1], entry[-2:], died[-1] = 20, 0, True
    (text,) = cox(time, entry=entry, event=died, strata=strata).warnings
    assert "At time 20 there is an event with only 2 at risk" in text
    assert "start follow-up at 20" in text


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_competing_events_make_the_ratios_cause_specific(model, tmp_path):
    status = np.where(DIED, 1, np.resize([0, 2], N))
    result = cp.debias(model, X, TENTHS, event=status, event_value=1)
    assert "cause-specific: '2' counts as censored" in result.description
    for curve in (
        lambda: result.predict(ROW, 5),
        lambda: result.median_survival(ROW),
        result.baseline_interval,
    ):
        with pytest.warns(cp.CovpenWarning, match="'2' counts as censored.*overstates the risk"):
            curve()
    assert "overstates the risk" in result.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("others", [["1"], ["alive", "lost to follow-up"]])
def test_kinds_of_censoring_do_not(others):
    result = cox(event=np.where(DIED, "2", np.resize(others, N)), event_value="2")
    assert "cause-specific" not in result.description
    with warnings.catch_warnings(action="error"):
        result.predict(ROW, 0.5)


def warnings_about(phrase, result):
    return [text for text in result.warnings if phrase in text]


@pytest.mark.parametrize("model", ["cox", "weibull"])
@pytest.mark.parametrize("filler", [0, 0.5])
def test_survivors_whose_times_were_filled_in_are_warned_of(model, filler):
    result = cp.debias(model, X, np.where(DIED, TENTHS, filler), event=DIED)
    (text,) = warnings_about("empty cells", result)
    assert f"{sum(~DIED)} of the {sum(~DIED)} censored rows have the time {filler}" in text
    assert "last contact" in text


def test_so_are_some_of_them_in_strata_and_events_that_were_filled_in():
    third = ~DIED & (np.arange(N) % 3 == 0)
    result = cox(np.where(third, 0, TENTHS), strata=np.arange(N) % 2)
    assert warnings_about(f"{sum(third)} of the {sum(~DIED)} censored rows", result)
    most = DIED & (np.arange(N) % 4 > 0)
    assert warnings_about(f"{sum(most)} of the {sum(DIED)} events", cox(np.where(most, 0, TENTHS)))


def test_times_that_were_rounded_down_to_zero_are_not():
    years = TENTHS // 10
    assert (years == 0).mean() > 0.5
    assert not warnings_about("empty cells", cox(years))


@pytest.mark.parametrize(
    "label",
    [
        *["Unknown", "[Not Available]", "Not Reported", "not_recorded", "[Unknown]", "(Missing)"],
        *["N/K", "NR", "unavailable", "No data", "Don’t know", "Unknown/not stated", "?", "'--"],
        "-99",
    ],
)
def test_a_status_that_says_it_is_missing_is_warned_of_and_is_no_competing_event(label):
    status = np.where(DIED, "dead", np.resize(["alive", label], N))
    result = cox(event=status, event_value="dead")
    (text,) = warnings_about("status is missing", result)
    assert repr(label) in text
    assert "cause-specific" not in result.description


@pytest.mark.parametrize(
    ("others", "warned"),
    [
        (["Not Reported"], True),
        (["-1"], False),
        (["alive", "not relapsed", "no event", "NED", "died of unknown cause"], False),
    ],
)
def test_a_lone_word_for_missing_is_warned_of_but_no_real_status(others, warned):
    result = cox(event=np.where(DIED, "1", np.resize(others, N)), event_value="1")
    assert bool(warnings_about("status is missing", result)) == warned
