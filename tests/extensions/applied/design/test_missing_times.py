"""Tables in which a row's outcome decides whether it has a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import covpen_utils as cp

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
N, rng = 200, np.random.default_rng(0)
SCORE = rng.normal(size=N).round(2)
DEATH, LOST = np.ceil(400 * rng.exponential(np.exp(-0.6 * SCORE))), rng.integers(50, 900, N)
DIED = pd.Series(DEATH <= LOST)
DAYS = pd.Series(np.minimum(DEATH, LOST))
TABLE = pd.DataFrame({"score": SCORE, "days": DAYS, "status": DIED * 1})
TWO_TIMES = TABLE.assign(days=DAYS.where(DIED), seen=DAYS.mask(DIED))
LOWER = (DAYS // 30 * 30).where(DIED, DAYS)
INTERVALS = pd.DataFrame({"score": SCORE, "left": LOWER, "right": (LOWER + 30).where(DIED)})


def fit(table, **options):
    return cp.debias_table(table, **{"model": "cox", "time": "days", "event": "status"} | options)


@pytest.mark.parametrize(
    "options", [{}, {"drop": ["seen"]}, {"missing": "impute"}, {"formula": "score"}]
)
def test_censored_rows_without_times_are_refused_and_their_times_found(options):
    with pytest.raises(cp.InputError, match=r"every row where 'status' is '0'.*'seen' may hold"):
        fit(TWO_TIMES, **options)


def test_copying_the_times_over_gives_the_right_value():
    mended = TWO_TIMES.assign(days=TWO_TIMES["days"].fillna(TWO_TIMES["seen"]))
    assert_allclose(fit(mended, drop=["seen"]).coef, fit(TABLE).coef)


def test_so_are_events_without_times():
    with pytest.raises(cp.InputError, match=r"every row where 'status' is '1'.*'days' may hold"):
        fit(TWO_TIMES, time="seen")


@pytest.mark.parametrize("event_value", ["dead", None])
def test_and_dates_of_death_beside_a_last_contact_for_everyone(event_value):
    first = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(range(N), "D"))
    last = first + pd.to_timedelta(DAYS, "D")
    table = TABLE.assign(first=first, days=last.where(DIED), last_contact=last)
    table["status"] = DIED.map({True: "dead", False: "alive"})
    with pytest.raises(cp.InputError, match=r"'status' is 'alive'.* 'last_contact' may hold"):
        fit(table, start="first", event_value=event_value)


def test_arrays_are_refused_too_and_no_column_is_blamed_without_a_reason():
    with pytest.raises(cp.InputError, match="empty in every row") as refusal:
        cp.debias("weibull", TABLE[["score"]], TWO_TIMES["days"], event=DIED)
    assert "score" not in str(refusal.value)


@pytest.mark.parametrize("open_end", ["", "Inf"])
@pytest.mark.parametrize("roles", [{}, {"event": "status"}, {"entry": "left"}])
def test_intervals_without_an_upper_end_are_refused(open_end, roles, tmp_path):
    table = INTERVALS.assign(status=DIED * 1) if "event" in roles else INTERVALS
    table.to_csv(tmp_path / "visits.csv", index=False, na_rep=open_end)
    with pytest.raises(cp.InputError, match=r"'right' is (empty|infinite).*'left' may hold"):
        cp.debias_file(tmp_path / "visits.csv", model="cox", time="right", **roles)


def test_without_a_status_or_telling_names_it_is_only_a_warning():
    unnamed = INTERVALS.rename(columns={"left": "seen", "right": "days"})
    for table in (unnamed, TWO_TIMES.drop(columns="status")):
        result = fit(table, event=None, drop=["seen"])
        assert any("'seen' may hold" in warning for warning in result.warnings)
    with pytest.raises(cp.InputError, match=r"No row is complete.*'seen' may hold"):
        fit(TWO_TIMES, event=None)


def test_if_some_censored_rows_have_a_time_the_warning_is_about_times():
    table = TABLE.assign(days=DAYS.where(DIED | (np.arange(N) % 4 == 0)))
    (warning,) = [text for text in fit(table).warnings if "depends on the outcome" in text]
    assert "needs a time" in warning
    assert "covariate" not in warning


@pytest.mark.parametrize("event", ["status", None])
@pytest.mark.parametrize("unused", ["Zürich".encode("latin-1"), [1, 2], {"ward": 3}])
def test_times_that_are_missing_by_accident_cost_only_their_rows(event, unused):
    gaps = np.arange(N) % 10 == 0
    table = TABLE.assign(days=DAYS.mask(gaps), notes=[unused] * N)
    result = fit(table, event=event, columns=["score"])
    expected = fit(TABLE[~gaps], event=event, columns=["score"])
    assert_allclose(result.coef, expected.coef)
    assert result.warnings == expected.warnings


def test_nor_are_a_few_censored_rows_or_an_unknown_status_refused():
    few = TABLE.assign(status=(np.arange(N) >= 6) * 1, days=DAYS.mask(np.arange(N) < 6))
    assert len(fit(few).index) == N - 6
    unknown = np.arange(N) < 20
    table = TABLE.assign(status=TABLE["status"].mask(unknown, 9), days=DAYS.mask(unknown))
    assert_allclose(fit(table).coef, fit(TABLE[~unknown]).coef)
