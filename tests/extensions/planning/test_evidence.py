"""The stored benchmarks of `plan_study`: they are of today's formulas, and keep our promises."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covpen_utils as cp
from covpen_utils.extensions.planning.effect import EffectStudy

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture(scope="module")
def effects():
    return pd.read_csv(BENCHMARKS / "study-size.csv", index_col="study")


@pytest.fixture(scope="module")
def predictions():
    return pd.read_csv(BENCHMARKS / "prediction-size.csv", index_col="study")


def test_the_benchmark_of_effects_is_of_todays_formulas(effects):
    for _, row in effects.iloc[::3].iterrows():
        settings = row["model":"alpha"].replace({np.nan: None})
        study = EffectStudy(**settings)
        powers = [study.expected(row["n"], method)["power"] for method in study.methods]
        assert powers == pytest.approx(list(row[["predicted", "usual", "after Self"]]), abs=0.003)


def test_the_benchmark_of_predictions_is_of_todays_formulas(predictions):
    for _, row in predictions.iloc[[0, 4, 7, 22]].iterrows():
        plan = cp.plan_study(goal="prediction", **row["model":"c_statistic"])
        sizes = list(row[["n", "n for the chance", "Riley's n"]])
        assert list(plan.sizes.values())[:3] == pytest.approx(sizes, abs=1)


def test_the_power_is_within_five_points_outside_the_stated_exceptions(effects):
    usual = effects["design"].isin(["normal", "0/1 covariates", "real covariates"])
    few_exposed = effects["n"] * effects["exposed"] <= 25
    crowded = effects["n"] < 2 * effects["covariates"]
    rows = effects[usual & ~few_exposed & ~crowded]
    assert len(rows) == 40
    assert (rows["real"] - rows["predicted"]).abs().max() < 0.05


def test_the_slope_and_the_chance_hold_outside_the_stated_exceptions(predictions):
    skewed = predictions["design"] == "credit_data"
    often_infinite = predictions["no estimate"] > 0.05
    rows = predictions[~skewed & ~often_infinite & (predictions["covariates"] > 3)]
    assert len(rows) == 18
    assert (rows["slope"] - 0.9).abs().max() < 0.02
    assert (rows["chance"] - 0.8).abs().max() < 0.05
    assert (predictions["C"] - predictions["predicted C"]).abs().max() < 0.005


def test_a_fixed_end_of_follow_up_gives_nearly_the_same_slopes(predictions):
    fixed = pd.read_csv(BENCHMARKS / "fixed-follow-up.csv")
    exponential = predictions.query("model == 'cox' and design == 'normal'")
    assert list(fixed["n"]) == list(exponential["n"])
    assert list(fixed["slope"]) == pytest.approx(list(exponential["slope"]), abs=0.02)


@pytest.fixture(scope="module")
def confounded():
    return pd.read_csv(BENCHMARKS / "confounded-size.csv", index_col="study")


def test_the_benchmark_of_confounding_is_of_todays_formulas(confounded):
    for _, row in confounded.iloc[::5].iterrows():
        plan = cp.plan_study(**row["model":"crude_ratio"])
        assert plan.patients == pytest.approx(row["n"], abs=1)


def test_with_the_crude_ratio_a_confounded_study_has_its_power(confounded):
    assert (confounded["power"] - 0.8).abs().max() < 0.05


def test_without_it_every_clear_shortfall_was_warned_of(confounded):
    short = confounded[confounded["power without crude"] < 0.75]
    assert len(short) >= 6
    assert short["warned"].all()
