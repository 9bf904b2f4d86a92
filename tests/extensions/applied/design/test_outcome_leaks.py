"""Terms that are made from a row's own time are warned of, and sound ones are not."""

import numpy as np
import pandas as pd
import pytest

import covpen_utils as cp

pytestmark = [
    pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


@pytest.fixture(scope="module")
def people():
    """The effects are constant in time."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"drug": rng.integers(0, 2, 500), "score": rng.normal(size=500).round(3)})
    days = np.ceil(rng.exponential(500 * np.exp(-table["drug"] / 2 - table["score"] / 2)))
    return table.assign(id=range(500), days=days.clip(max=900), status=days <= 900)


def split(people, cuts):
    """Cut each person's follow-up at `cuts`, which are times or have a value for each person."""
    spans = [
        people.assign(start=start, days=np.minimum(people["days"], end), end=end)
        for start, end in zip([0, *cuts], [*cuts, np.inf], strict=True)
    ]
    spans = pd.concat(spans, ignore_index=True).query("start < days")
    ended = spans["days"] == spans["id"].map(people["days"])
    return spans.assign(status=spans["status"] & ended).drop(columns="end")


def warning(table, formula, model="cox", **options):
    roles = {"model": model, "time": "days", "event": "status", "formula": formula}
    try:
        found = cp.debias_table(table, **roles, **options).warnings
    except cp.ConvergenceError as error:  # a column that is the time itself predicts it exactly
        found = [str(error)]
    return "".join(text for text in found if "made from the outcome" in text)


LEAKS = {
    "late": lambda t: t["days"] > 365,
    "early": lambda t: t["days"] <= 100,
    "coded 1 and 2": lambda t: 1 + (t["days"] > 365),
    "periods": lambda t: pd.cut(t["days"], [0, 100, 400, 900], labels=[*"abc"]),
    "log": lambda t: np.log(t["days"]),
    "drug × late": lambda t: t["drug"] * (t["days"] > 365),
    "drug × log": lambda t: t["drug"] * np.log(t["days"]),
    "score × late": lambda t: t["score"] * (t["days"] > 365),
    "score × log, rounded": lambda t: (t["score"] * np.log(t["days"])).round(4),
}


@pytest.mark.parametrize("model", ["cox", "weibull"])
@pytest.mark.parametrize("leak", LEAKS)
def test_a_column_made_from_the_time_is_named(people, leak, model):
    text = warning(people.assign(made=LEAKS[leak]), "drug + score + made", model)
    assert "'made" in text
    assert "'drug'" not in text
    assert "entry=" in text


def test_it_is_found_in_an_interaction_and_among_gaps(people):
    table = people.assign(late=LEAKS["late"](people).astype(float))
    assert warning(table, "drug + drug:late").startswith("'late' follows")
    table.loc[::7, "late"] = np.nan
    assert warning(table, "drug + drug:late", missing="impute").startswith("'late' follows")


@pytest.mark.parametrize("cuts", [[], [100], [100, 200, 300, 500, 700]])
def test_an_entry_does_not_excuse_it(people, cuts):
    spans = split(people, cuts).assign(made=LEAKS["drug × log"])
    assert "'made'" in warning(spans, "drug + made", entry="start", cluster="id")


def test_rows_that_are_split_properly_get_no_warning(people):
    options = {"entry": "start", "cluster": "id"}
    spans = split(people, [365]).assign(late=LEAKS["late"])
    assert not warning(spans, "drug + drug:late", **options)
    spans = split(people[:150], np.unique(people["days"][:150])).assign(made=LEAKS["drug × log"])
    assert not warning(spans, "drug + made", **options)
    visits = [np.arange(500) % 20 + day for day in range(1, 900, 20)]
    spans = split(people, visits).assign(made=lambda t: t["drug"] * t["start"])
    assert not warning(spans, "drug + made", **options)


def test_strong_rare_and_sorted_covariates_get_no_warning():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((400, 40)) < np.linspace(0.02, 0.98, 40)).add_prefix("x")
    table["strong"] = np.sort(rng.normal(size=400))
    days = rng.exponential(np.exp(-4 * table["strong"]))
    for end in np.quantile(days, [0.05, 1]):
        assert not warning(table.assign(days=days.clip(max=end), status=days <= end), ".")
