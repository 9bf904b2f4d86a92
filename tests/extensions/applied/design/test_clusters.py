"""Rows that are not one independent person each."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import covpen_utils as cp

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
COX = {"model": "cox", "time": "days", "event": "status"}


def patients(n=200, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.integers(40, 80, n), "score": rng.normal(size=n).round(2)})
    time = rng.exponential(400 * np.exp(-0.05 * (table["age"] - 60) - 0.5 * table["score"]))
    end = rng.uniform(100, 900, n)
    return table.assign(days=np.ceil(np.minimum(time, end)), status=(time < end).astype(int))


@pytest.mark.parametrize("roles", [COX, COX | {"model": "weibull"}, {"outcome": "status"}])
def test_clusters_are_numbered_and_a_row_without_an_id_is_dropped(roles):
    table = patients().assign(ward=[f"w{k % 25:02}" for k in range(200)])
    table.loc[3, "ward"] = None
    result = cp.debias_table(table, **roles, columns=["age"], cluster="ward")
    assert result._data.cluster.tolist() == [k % 25 for k in range(200) if k != 3]
    assert "25 clusters of 'ward'" in result.description


def test_ids_keep_all_their_digits():
    table = patients()
    ids = 10**18 + np.arange(200) // 2
    result = cp.debias("logit", table[["age"]], table["status"], cluster=ids, errors="model")
    assert "100 clusters" in result.description
    assert result._data.errors == "model"


def test_the_strata_may_be_the_clusters_but_the_outcome_may_not():
    table = patients().assign(ward=np.arange(200) % 4)
    result = cp.debias_table(table, **COX, strata="ward", cluster="ward")
    assert (result._data.cluster == result._data.stratum).all()
    with pytest.raises(cp.InputError, match="outcome and the cluster must be different"):
        cp.debias_table(table, outcome="status", cluster="status")


def test_one_cluster_and_unknown_errors_are_refused():
    with pytest.raises(cp.InputError, match="at least 2"):
        cp.debias_table(patients().assign(ward="a"), **COX, cluster="ward")
    with pytest.raises(cp.InputError, match="Unknown errors 'sandwich'"):
        cp.debias_table(patients(), **COX, errors="sandwich")


def said(result, *words):
    return [text for text in result.warnings if all(word in text for word in words)]


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.summary(), expected.summary(), rtol=1e-5)


def cut(table, seed):
    """Cut each row's follow-up at up to four of a few common times, and shuffle the spans."""
    rng, spans = np.random.default_rng(seed), []
    for row in table.to_dict("records"):
        cuts = [t for t in np.unique(rng.integers(1, 9, 4)) * 50 if row["tstart"] < t < row["days"]]
        for start, stop in pairwise([row["tstart"], *cuts, row["days"]]):
            status = row["status"] * (stop == row["days"])
            spans.append(row | {"tstart": start, "days": stop, "status": status})
    return pd.DataFrame(spans).sample(frac=1, random_state=seed)


PEOPLE = patients().assign(id=np.arange(200), tstart=0)
SPANS = COX | {"entry": "tstart", "cluster": "id"}


def test_cutting_follow_up_moves_nothing():
    table = PEOPLE.assign(score=PEOPLE["score"].mask(PEOPLE.index % 9 == 0), sex=["f", "m"] * 100)
    options = SPANS | {"formula": "cr(age, df=3) + score", "missing": "impute", "strata": "sex"}
    spans = cut(table, 1)
    result, whole = cp.debias_table(spans, **options), cp.debias_table(table, **options)
    assert_same(result, whole)
    assert (result.description, result.warnings) == (whole.description, whole.warnings)
    assert result.index.equals(spans.index)
    assert sorted(spans.loc[result._data.index, "days"]) == sorted(table["days"])


@pytest.mark.parametrize("seed", range(3))
def test_nor_in_clusters_of_people_who_are_alike(seed):
    table = PEOPLE.assign(id=PEOPLE["id"] % 25, age=PEOPLE["age"] > 60, score=PEOPLE["score"] > 0)
    table["days"] = np.ceil(table["days"] / 50) * 50
    table["tstart"] = np.random.default_rng(0).integers(0, table["days"] // 100 + 1) * 50
    assert_same(cp.debias_table(cut(table, seed), **SPANS), cp.debias_table(table, **SPANS))


@pytest.mark.parametrize(
    "change", [{"score": 9.0}, {"score": np.nan}, {"tstart": 2001}, {"id": 1}, {"sex": "m"}, {}]
)
def test_spans_stay_apart_where_something_changes(change):
    table = PEOPLE.assign(sex=["f", "m"] * 100)
    table.loc[0, ["days", "status"]] = 2000, int(not change)
    later = table[:1].assign(**{"tstart": 2000, "days": 2100} | change)
    result = cp.debias_table(pd.concat([table, later]), **SPANS, strata="sex", missing="impute")
    assert len(result.index) == 201
    assert "Joined" not in " ".join(result.notes)


def test_spans_are_warned_of_until_they_have_an_entry_and_a_cluster():
    spans = cut(PEOPLE, 0)
    (text,) = said(cp.debias_table(spans, **COX, entry="tstart"), "'id'")
    assert "--cluster id" in text
    assert "no harm" not in text
    for options in ({"start": "tstart"}, {"start": "tstart", "cluster": "id"}, {}):
        assert said(cp.debias_table(spans, **COX, **options), "one person's spans", "--entry")
    assert not said(cp.debias_table(spans, **SPANS), "'id'")
    eyes = PEOPLE.assign(id=PEOPLE["id"] // 2)
    assert not said(cp.debias_table(eyes, **COX, start="tstart"), "spans")


@pytest.mark.parametrize(
    ("name", "prefix", "drop"),
    [
        ("hospital_id", "", False),
        ("hospital_id", "", True),
        ("centre", "", False),
        ("siteID", "S", False),
    ],
)
def test_a_hospital_is_offered_as_the_cluster(name, prefix, drop):
    table = patients(600).assign(**{name: [f"{prefix}{100 + k // 20}" for k in range(600)]})
    assert said(cp.debias_table(table, **COX, drop=[name] * drop), f"--cluster {name} ")
    assert not said(cp.debias_table(table, **COX, cluster=name), "--cluster")


def test_matched_sets_are_refused_or_warned_of():
    table = patients().assign(set=np.arange(200) // 4, status=[1, 0, 0, 0] * 50)
    with pytest.raises(cp.InputError, match="conditional logistic regression"):
        cp.debias_table(table, outcome="status", strata="set")
    with pytest.raises(cp.InputError, match="conditional logistic regression"):
        cp.debias("logit", table[["age"]], table["status"], strata=table["set"])
    for days in (1, 2 - table["status"]):
        result = cp.debias_table(table.assign(days=days), **COX, strata="set")
        assert said(result, "conditional logistic regression")
    real = patients().assign(set=np.arange(200) // 4)
    assert not said(cp.debias_table(real, **COX, strata="set"), "conditional")


def test_an_event_that_is_copied_to_each_visit_is_warned_of():
    people = patients().assign(id=np.arange(200))
    visits = pd.concat([people, people.assign(score=people["score"] + 1)])
    assert said(cp.debias_table(visits, **COX, cluster="id"), "counted several times")
    in_years = people.assign(id=people["id"] // 10, days=np.ceil(people["days"] / 365))
    assert not said(cp.debias_table(in_years, **COX, cluster="id"), "counted several times")


def test_a_column_given_by_its_values_is_refused():
    with pytest.raises(cp.InputError, match="the name of a column, not its values"):
        cp.debias_table(patients(), **COX, cluster=patients()["age"])
