"""The same table in other containers, and the options and models that go with it."""

import inspect

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import covpen_utils as cp
from covpen_utils.models import Outcome

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
N, rng = 120, np.random.default_rng(2)
A = rng.normal(size=(N, 3))
Y, TIME = rng.random(N) < 1 / (1 + np.exp(-A[:, 0])), rng.exponential(30 * np.exp(A[:, 1])).round(3)
X = pd.DataFrame(A, columns=["a", "b", "c"])
MIXED = X.assign(
    a=X["a"].mask(X.index == 4),
    site=rng.choice(["north", "south"], N),
    stage=pd.Categorical(rng.choice(["1", "2", "3"], N)),
    smokes=pd.array([None, *(rng.random(N - 1) < 0.5)], "boolean"),
    waited=pd.to_timedelta(rng.integers(1, 900, N), "h"),
    seen=pd.date_range("2020-01-01", periods=N),
    ill=Y,
)
OTHER_FRAMES = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "arrow in pandas": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
}


@pytest.mark.parametrize("convert", OTHER_FRAMES.values(), ids=OTHER_FRAMES)
def test_other_frames_keep_their_names_and_types(convert):
    expected = cp.debias_table(MIXED, outcome="ill")
    result = cp.debias_table(convert(MIXED), outcome="ill")
    pd.testing.assert_series_equal(result.coef, expected.coef)
    assert result.notes == expected.notes
    new = MIXED.iloc[5:9, ::-1]
    assert_allclose(result.predict(convert(new)), expected.predict(new))


def test_a_covariance_in_another_frame_is_matched_by_name():
    covariance = X.cov()
    turned = pl.from_pandas(covariance.iloc[::-1, ::-1])
    expected = cp.debias("logit", X, Y, covariance=covariance)
    assert_allclose(cp.debias("logit", X, Y, covariance=turned).coef, expected.coef)


def test_an_enum_keeps_its_order():
    table = pl.from_pandas(MIXED).with_columns(pl.col("site").cast(pl.Enum(["south", "north"])))
    assert cp.debias("logit", table.drop("ill"), table["ill"]).reference["site"] == "south"


@pytest.mark.parametrize(
    ("covariates", "y"),
    [
        (A, Y[:, None]),
        (A, pl.DataFrame({"ill": Y})),
        (A, pa.array(Y)),
        (A, pa.chunked_array([Y])),
        (sparse.csr_matrix(A), Y),
        (sparse.coo_array(A), Y.tolist()),
        (X.astype(pd.SparseDtype(float, 0)), Y),
        (X.to_records(index=False), Y),
    ],
)
def test_other_arrays(covariates, y):
    expected, result = cp.debias("logit", A, Y), cp.debias("logit", covariates, y)
    assert_allclose(result.coef, expected.coef)
    assert_allclose(result.predict(covariates), expected.predict(A))


@pytest.mark.parametrize("names", [["event", "time"], ["time", "event"]])
def test_a_structured_outcome_holds_times_and_events(names):
    y = pd.DataFrame({"event": Y, "time": TIME})[names].to_records(index=False)
    expected = cp.debias("weibull", X, TIME, event=Y)
    assert_allclose(cp.debias("weibull", X, y).coef, expected.coef)


def test_masked_cells_are_missing():
    covariates, y = np.ma.array(A), np.ma.array(Y)
    covariates[3, 1] = y[7] = np.ma.masked
    result, kept = cp.debias("logit", covariates, y), np.delete(np.arange(N), [3, 7])
    assert_allclose(result.coef, cp.debias("logit", A[kept], Y[kept]).coef)
    with pytest.raises(cp.InputError, match="'x1' is missing in row 3"):
        result.predict(covariates)
    with pytest.raises(cp.InputError, match="missing or infinite in row 3"):
        cp.fit("logit", covariates, 2 * Y - 1)


def test_a_shuffled_index_beside_a_fresh_one_is_warned_of():
    y = pd.Series(Y).sample(frac=1, random_state=0)
    result = cp.debias("logit", X, y)
    assert_allclose(result.coef, cp.debias("logit", X, Y).coef)
    assert "by position, pass y.to_numpy()" in result.warnings[0]
    assert "y.to_numpy()" in cp.debias("logit", X.loc[y.index], pd.Series(Y)).warnings[0]
    assert cp.debias("logit", X.loc[y.index], y).warnings == []
    assert cp.debias("logit", X.rename(index=str), y.rename(index=str)).warnings == []


@pytest.mark.parametrize("hold", [pd.Series, np.asarray, pd.TimedeltaIndex.to_pytimedelta])
def test_durations_are_days(hold):
    wait = rng.integers(1, 50, N)
    expected = cp.debias("weibull", X.assign(wait=wait), TIME)
    table = X.assign(wait=hold(pd.to_timedelta(wait, "D")))
    result = cp.debias("weibull", table, hold(pd.to_timedelta(TIME, "D")))
    assert result.notes == [f"Read the durations in {name!r} as days." for name in ("y", "wait")]
    assert_allclose(
        result.predict(table, times=pd.to_timedelta([10], "D")),
        expected.predict(X.assign(wait=wait), times=10),
    )


def test_a_model_may_read_its_own_outcome():
    class Graded(cp.Logit):
        def read_outcome(self, y, event, label):
            high = y.isin(["severe", label])
            return Outcome(2.0 * high.to_numpy() - 1, "Graded.", int(high.sum()))

    class Renamed(cp.Weibull):
        def read_outcome(self, y, event, label):
            outcome = super().read_outcome(y, event, label)
            return Outcome(outcome.t, outcome.description.upper(), outcome.events)

    grades = np.where(Y, np.resize(["severe", "moderate"], N), "mild")
    result = cp.debias(Graded(), X, grades, positive="moderate")
    assert_allclose(result.coef, cp.debias("logit", X, Y).coef)
    result = cp.debias(Renamed(), X, TIME, event=np.where(Y, "dead", "well"), event_value="dead")
    assert_allclose(result.coef, cp.debias("weibull", X, TIME, event=Y).coef)
    assert f"'DEAD': {Y.sum()} EVENTS" in repr(result)


def test_a_model_may_encode_labels():
    class Worded(cp.Model):
        labelled_outcome, coefficient_scale = True, 2.0
        log_density, derivatives = cp.Logit.log_density, cp.Logit.derivatives
        sample, outcome_grid = cp.Logit.sample, cp.Logit.outcome_grid

        def encode(self, y, event=None):
            return np.where(y == "ill", 1.0, -1.0)

    result = cp.debias(Worded(), X, np.where(Y, "ill", "well"))
    assert_allclose(result.coef, cp.debias("logit", X, Y).coef, rtol=1e-5)


@pytest.mark.parametrize("function", [cp.debias, cp.debias_table, cp.debias_file])
def test_help_describes_every_argument(function):
    parameters = inspect.signature(function).parameters
    assert {"event", "start", "reference"} < set(parameters)
    assert [name for name in parameters if f"\n{name} : " not in function.__doc__] == []


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match=r"'evnt'.*Did you mean 'event'"):
        cp.debias("weibull", X, TIME, evnt=Y)


def test_a_file_takes_every_option_of_the_reader():
    reading = set(inspect.signature(cp.read_table).parameters) - {"path", "line_numbers"}
    assert set(cp.file_options(dict.fromkeys([*reading, "np", "level"]))) == reading
