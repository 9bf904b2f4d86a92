"""Labels and categories that a file or a frame declares, from reading to predicting."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from covpen_utils import debias_file, debias_table

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.normal(60, 9, 150).round(),
        "group": RNG.choice([1, 2, 3], 150),
        "days": RNG.exponential(200, 150).round() + 1,
        "status": RNG.choice([0, 1, 2], 150),
    }
)
COX = {"model": "cox", "time": "days", "event": "status", "event_value": 1}


@pytest.fixture(scope="module")
def plain():
    """The fit to the bare codes, against group 1."""
    return debias_table(TABLE, reference={"group": 1}, **COX)


@pytest.fixture
def labelled(tmp_path):
    labels = {"status": {0: "alive", 1: "dead", 2: "moved"}, "group": {1: "EU", 2: "NA", 3: "APAC"}}
    pyreadstat.write_sav(TABLE, str(path := tmp_path / "a.sav"), variable_value_labels=labels)
    return path


def assert_same_fit(result, expected, names):
    """Compare the coefficients, where `names` are those of groups 2 and 3."""
    found = result.summary().loc[["age", *(f"group[{name}]" for name in names)]]
    np.testing.assert_allclose(found.iloc[:, :2], expected.summary().iloc[:, :2], rtol=1e-6)


@pytest.mark.parametrize("event", [1, "1", "dead", [1]])
def test_a_code_or_its_label_names_the_event(labelled, plain, event):
    assert_same_fit(debias_file(labelled, **COX | {"event_value": event}), plain, ["NA", "APAC"])


def test_codes_name_several_events_a_class_a_reference_and_a_missing_value(labelled):
    for by_code, by_label in [
        (COX | {"event_value": "1,2"}, COX | {"event_value": ["dead", "moved"]}),
        (COX | {"reference": {"group": 2}}, COX | {"reference": {"group": "NA"}}),
        (
            {"outcome": "status", "positive": 1, "na_values": [2], "columns": "age"},
            {"outcome": "status", "positive": "dead", "na_values": ["moved"], "columns": "age"},
        ),
    ]:
        tables = (debias_file(labelled, **options).summary() for options in (by_code, by_label))
        pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("formula", [None, "age + group", "age + C(group)"])
@pytest.mark.parametrize("names", [["EU", "NA", "null"], ["b", "A", "a"], ["1", "01", "1.0"]])
def test_declared_categories_are_never_merged_or_missing(plain, names, formula):
    table = TABLE.assign(group=pd.Categorical.from_codes(TABLE["group"] - 1, names))
    result = debias_table(table, formula=formula, **COX)
    assert len(result.summary()) == 3
    new = pd.DataFrame({"age": 60, "group": [1, 2, 3]})
    np.testing.assert_allclose(
        result.predict(new.assign(group=names), 100), plain.predict(new, 100), rtol=1e-6
    )


def test_declared_strata_are_never_merged_or_missing():
    names, new = ["NA", "A", "a"], pd.DataFrame({"age": 60, "group": [1, 2, 3]})
    table = TABLE.assign(group=pd.Categorical.from_codes(TABLE["group"] - 1, names))
    named, coded = (debias_table(one, strata="group", **COX) for one in (table, TABLE))
    np.testing.assert_allclose(
        named.predict(new.assign(group=names), 100), coded.predict(new, 100), rtol=1e-6
    )


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
@pytest.mark.parametrize("codes", [["250.10", "250.1", "401.9"], ["1", "1,2", "1,3"]])
def test_text_codes_stay_distinct(tmp_path, plain, writer, codes):
    table = TABLE.assign(group=np.array(codes)[TABLE["group"] - 1])
    getattr(table, writer)(path := tmp_path / "table", index=False)
    result = debias_file(path, categorical="group", reference={"group": codes[0]}, **COX)
    assert_same_fit(result, plain, codes[1:])


def test_a_categorical_of_integers_from_parquet(tmp_path, plain):
    TABLE.astype({"group": "category"}).to_parquet(path := tmp_path / "table")
    assert_same_fit(debias_file(path, **COX), plain, [2, 3])
