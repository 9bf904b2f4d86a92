"""Frequency tables, against their expanded rows."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import covpen_utils as cp
from covpen_utils.app.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
TABLE = pd.DataFrame(product([1, 2, 3], "fm", [0, 1]), columns=["dose", "sex", "cured"])
TABLE["Freq"] = [88, 32, 75, 45, 72, 48, 58, 62, 55, 65, 40, 80]


def expanded(table):
    return table.loc[table.index.repeat(table["Freq"])].drop(columns="Freq")


def test_counts_agree_with_statsmodels_and_row_numbers_are_left_out():
    result = cp.debias_table(TABLE.assign(rownames=range(12)), outcome="cured", counts="Freq")
    peer = smf.logit("cured ~ dose + sex", expanded(TABLE)).fit(disp=0)
    assert result.coef.to_numpy() == pytest.approx(peer.params[["dose", "sex[T.m]"]], rel=0.02)
    assert result.summary()["se"]["dose"] == pytest.approx(peer.bse["dose"], rel=0.05)
    assert result.warnings == []


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "died", "drop": ["days", "ward"]},
        {"outcome": "died", "formula": "cr(age, df=3) + site", "missing": "impute"},
        {"model": "cox", "time": "days", "event": "died", "cluster": "ward"},
    ],
)
def test_counts_give_exactly_the_expanded_rows(options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(60, 9, 90), "site": rng.choice(list("abc"), 90)})
    table = table.assign(days=rng.exponential(size=90), died=rng.integers(0, 2, 90))
    table = table.assign(ward=np.arange(90) // 3, Freq=rng.integers(0, 6, 90))
    table.loc[::11, "age"] = np.nan
    table.loc[table["Freq"] == 0, "site"] = "never seen"
    result = cp.debias_table(table, counts="Freq", **options)
    expected = cp.debias_table(expanded(table), **options)
    pd.testing.assert_frame_equal(result.summary(), expected.summary(), check_exact=True)
    assert result.index.equals(expected.index)
    assert not any("copies" in text for text in result.warnings)


def test_counts_beside_arrays_and_a_missing_count():
    counts = TABLE["Freq"].mask(TABLE.index == 2).to_numpy()
    result = cp.debias("logit", TABLE[["dose"]].to_numpy(), TABLE["cured"], counts=counts)
    assert len(result.index) == 720 - 75
    assert "Dropped row 2" in result.notes[0]


@pytest.mark.parametrize(
    ("count", "cause"),
    [
        (0.5, "no whole number in row 0.*Sampling weights"),
        (-1, "negative"),
        (np.inf, "no whole number"),
        (1e15, "1,000,000"),
        ("many", "plain numbers"),
    ],
)
def test_other_numbers_are_refused(count, cause):
    table = TABLE.assign(Freq=[count, *TABLE["Freq"][1:]])
    with pytest.raises(cp.InputError, match=cause):
        cp.debias_table(table, outcome="cured", counts="Freq")


def test_weights_are_refused_with_the_reason(tmp_path, capsys):
    with pytest.raises(cp.InputError, match=r"Sampling weights.*--counts"):
        cp.debias("logit", TABLE[["dose"]], TABLE["cured"], weights=np.ones(12))
    TABLE.to_csv(file := tmp_path / "a.csv", index=False)
    command = ["debias", str(file), "--outcome", "cured", "--out", str(tmp_path), "--no-report"]
    assert main([*command, "--weights", "Freq"]) == 1
    assert "Sampling weights" in capsys.readouterr().err
    assert main(command) == 0
    assert "'Freq' looks like the counts" in capsys.readouterr().out
    assert main([*command, "--counts", "Freq"]) == 0
    assert "720 rows" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["Freq", "Anzahl"])
def test_forgotten_counts_are_warned_of(name):
    table = TABLE.rename(columns={"Freq": name})
    for options in ({}, {"formula": "dose + sex"}):
        result = cp.debias_table(table, outcome="cured", **options)
        assert any(f"{name!r} looks like the counts" in text for text in result.warnings)
    with pytest.raises(cp.InputError, match=r"Too few events.*--counts"):
        cp.debias_table(table[:4].drop(columns="dose"), outcome="cured")


def test_a_count_that_is_a_covariate_is_not():
    table = expanded(TABLE).assign(count=np.random.default_rng(0).poisson(3, 720))
    assert cp.debias_table(table, outcome="cured").warnings == []


def test_a_notebooks_own_variables_are_no_options():
    variables = {"counts": np.ones(3), "errors": TABLE, "weights": [1], "cluster": "id"}
    assert cp.file_options(variables) == {"cluster": "id"}


def test_events_out_of_trials_get_advice_that_works():
    doses = pd.DataFrame({"dose": range(6), "died": [3, 8, 21, 30, 44, 52], "trials": 60})
    for outcome in (doses["died"], doses["died"] / 60):
        with pytest.raises(cp.InputError, match=r"write each row twice.*--counts"):
            cp.debias_table(doses.assign(died=outcome), outcome="died")
    with pytest.raises(cp.InputError, match=r"events out of trials.*counts="):
        cp.debias("logit", doses[["dose"]], doses[["died", "trials"]])
    twice = [doses.assign(y=1, n=doses["died"]), doses.assign(y=0, n=60 - doses["died"])]
    result = cp.debias_table(pd.concat(twice), outcome="y", counts="n", columns=["dose"])
    pairs = np.c_[doses["died"], 60 - doses["died"]]
    peer = sm.GLM(pairs, sm.add_constant(doses["dose"]), sm.families.Binomial()).fit()
    assert result.coef["dose"] == pytest.approx(peer.params["dose"], rel=0.03)


def units_on_test():
    """Return a row for each unit. The survivors are taken off the test at one of three times."""
    rng = np.random.default_rng(0)
    treated, stop = rng.integers(0, 2, 300), rng.choice([600.0, 900, 1200], 300)
    failure = 1500 * rng.exponential(np.exp(0.7 * treated))
    days = np.minimum(failure, stop).round()
    return pd.DataFrame({"treated": treated, "days": days, "status": (failure < stop) * 1})


LIFE = {"model": "cox", "time": "days", "event": "status"}


@pytest.mark.parametrize("options", [{}, {"drop": ["quantity"]}, {"formula": "treated"}])
def test_the_counts_of_a_life_table_are_pointed_out(options):
    units = units_on_test()
    table = units.value_counts(sort=False).rename("quantity").reset_index()
    warnings = cp.debias_table(table, **LIFE, **options).warnings
    assert sum("'quantity'" in text and "--counts" in text for text in warnings) == 1
    result = cp.debias_table(table, counts="quantity", **LIFE)
    assert result.warnings == []
    assert result.coef.item() == pytest.approx(cp.debias_table(units, **LIFE).coef.item(), rel=1e-4)


def test_covariates_that_are_often_1_are_not():
    rng, table = np.random.default_rng(1), units_on_test()
    failed = table["status"] == 1
    table["nodes"] = rng.geometric(np.where(failed, 0.2, 0.6))
    table["tumours"] = rng.geometric(0.95, 300) ** 2
    table["arm"] = np.where(failed, 1 + (rng.random(300) < 0.05), 2)
    table["stage"] = np.where(failed, rng.integers(1, 3, 300), rng.integers(2, 5, 300))
    assert not any("--counts" in text for text in cp.debias_table(table, **LIFE).warnings)
