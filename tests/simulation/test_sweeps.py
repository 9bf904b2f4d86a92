import numpy as np
import pandas as pd
import pytest
from extra_models import Gaussian
from joblib import parallel_config
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import covpen_utils as cp

SMALL = {"n": 60, "zeta": 0.3, "tau": 0.4, "replicates": 14}


def test_population_follows_the_protocol():
    population = cp.Population(80, S=1.7)
    A = population.covariance
    assert population.beta @ A @ population.beta == pytest.approx(1.7**2)
    assert 10 < np.linalg.cond(A) <= 100
    assert population.alpha2 == pytest.approx(np.trace(np.linalg.inv(A)) / 80)
    X, _ = population.draw("logit", 40_000)
    assert_allclose(np.cov(X.T), A, atol=0.04 * A.max())


def test_a_population_too_large_for_memory_is_refused():
    with pytest.raises(cp.InputError, match="GB of memory"):
        cp.Population(10**7)


def test_overlaps_follow_their_definitions():
    population = cp.Population(18, S=2, seed=3)
    A, truth = population.covariance, population.beta
    found = cp.fit("weibull", *population.draw("weibull", 60, 5), tau=0.4)
    beta, K = found.beta, found.beta @ A @ truth / 4
    expected = {
        "K": beta @ truth,
        "V": np.linalg.norm(beta - beta[0] * truth) / population.alpha2**0.5,
        "K_exact": K,
        "V_exact": np.sqrt(beta @ A @ beta - 4 * K**2),
    }
    row = cp.simulate("weibull", S=2, seed=3, n_jobs=1, **SMALL).loc[5]
    assert row.to_dict() == pytest.approx(expected | dict(found.nuisance))


@pytest.mark.parametrize("model", ["logit", "weibull"])
def test_results_ignore_workers_batches_back_end_and_length(model):
    expected = cp.simulate(model, n_jobs=1, **SMALL)
    others = [cp.simulate(model, n_jobs=2, batch_size=size, **SMALL) for size in (1, 5, None)]
    with parallel_config(backend="threading"):
        others.append(cp.simulate(model, n_jobs=3, **SMALL))
    others.append(cp.simulate(model, n_jobs=2, **SMALL | {"replicates": 40})[:14])
    points = [{"zeta": 0.3, "eta": 1.0}, {"zeta": 0.5, "tau": 0.4}, {"zeta": 0.3, "tau": 0.4}]
    swept = cp.sweep(model, points, n=60, replicates=14).query("point == 2")
    others.append(swept.set_index("replicate")[expected.columns])
    for other in others:
        assert_frame_equal(other, expected, check_exact=True)
    assert not np.isin(cp.simulate(model, seed=1, **SMALL)["K"], expected["K"]).any()


def test_a_users_model_agrees_with_its_theory_and_a_wrong_theory_is_caught():
    theory = cp.rs_table(Gaussian(0.5), zeta=0.4, S=1, strength=1.0)
    runs = cp.sweep(Gaussian(0.5), theory, n=200, replicates=150, n_jobs=1)
    table = cp.compare(runs, theory, {"K": "K", "V": "v", "sigma": "sigma"})
    assert "all 6 points" in cp.check_agreement(table, n=200)
    with pytest.raises(AssertionError, match="misses 6 of 6"):
        cp.check_agreement(table.assign(theory=table["theory"] * 1.15), n=200)


@pytest.mark.parametrize(
    ("margins", "verdict", "missed"),
    [
        ([0.0521, 0.08], "Simulation agrees with theory at all 2 points.", "5.2–8%"),
        ([0.003], "Simulation agrees with theory at the one point.", "0.3%"),
        ([0.127, 1.34], "The comparison with theory is inconclusive at all 2 points.", "13–130%"),
        (
            [0.05, 0.09, 0.11, np.nan],
            "Simulation agrees with theory at 2 of 3 points, and is inconclusive at 1. "
            "1 more could not be judged.",
            "5–11%",
        ),
    ],
)
def test_the_summary_counts_the_points_and_says_what_it_would_miss(margins, verdict, missed):
    table = pd.DataFrame({"error": margins}).assign(quantity="K", penalty="oracle", zeta=0.5)
    table = table.assign(theory=2.0, mean=2.0, fits=np.where(table["error"].isna(), 1, 10**7))
    table["error"] *= table["theory"] / 4
    summary = cp.check_agreement(table, n=100, allowance=0)
    assert summary == f"{verdict} This check would miss errors below {missed}."


def test_the_results_of_a_batch_carry_n():
    theory = cp.rs_table("logit", zeta=[0.2, 0.4], S=1, penalty="oracle")
    batch = {n: cp.sweep("logit", theory.head(1), n=n, replicates=3, n_jobs=1) for n in (30, 60)}
    for n, runs in batch.items():
        assert list(runs["n"]) == [n] * 3
        assert list(cp.compare(runs, theory, {"K": "K"})["n"]) == [n] * 2
    assert cp.compare(batch[30].drop(columns="n"), theory, {"K": "K"})["n"].isna().all()


def test_failures_are_kept_with_their_reason():
    runs = cp.simulate("logit", n=50, zeta=0.36, replicates=20, n_jobs=1)
    assert 0 < runs["K"].isna().sum() < 20
    assert (runs["failure"].str.contains("does not exist") == runs["K"].isna()).all()
    theory = cp.rs_table("logit", zeta=1.2, S=1)
    reasons = cp.sweep("logit", theory, n=20, replicates=2, n_jobs=1)["failure"]
    assert reasons.str.contains("zeta < 1").tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n": 10**6}, "GB of memory"),
        ({"replicates": 10**12}, "GB of memory"),
        ({"zeta": 1.0}, "only the oracle"),
        ({"zeta": 0.01}, "p ≥ 2"),
        ({"n": 60.5}, "whole number"),
        ({"replicates": 0}, "at least 1"),
        ({"seed": -1}, "seed"),
        ({"S": 0}, "S must be positive"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_requests_are_refused_before_they_start(arguments, cause):
    with pytest.raises(cp.CovpenError, match=cause):
        cp.simulate("logit", **SMALL | arguments)


def test_the_strict_check_sees_a_small_K_that_is_wrong_near_zeta_one():
    theory = cp.rs_table("logit", zeta=0.95, S=1, penalty="empirical", strength=2)
    runs = cp.sweep("logit", theory, n=200, replicates=200, n_jobs=1)
    table = cp.compare(runs, theory, {"K_exact": "K"})
    assert "would miss errors" in cp.check_agreement(table, n=200, strict=True)
    wrong = table.assign(theory=1.4 * table["theory"])
    cp.check_agreement(wrong, n=200)
    with pytest.raises(AssertionError, match="misses 1 of 1"):
        cp.check_agreement(wrong, n=200, strict=True)


@pytest.mark.filterwarnings("ignore:sweep ignores")
@pytest.mark.parametrize("container", [list, pd.DataFrame])
def test_points_made_by_hand_can_be_compared_with_theory(container):
    settings = [
        {"zeta": 0.3, "eta": 0.4, "tau": 0.2},
        {"zeta": 1.0, "eta": 0.4, "tau": 0.2},
        {"zeta": 1.2, "eta": 0.4, "tau": 0.2},
        {"zeta": 0.3, "tau": 0.2},
    ]
    points = container([dict(each, K=cp.solve_rs("logit", S=1, **each).K) for each in settings])
    runs = cp.sweep("logit", points, n=200, replicates=40, n_jobs=1)
    table = cp.compare(runs, points, {"K_exact": "K"})
    assert list(table["penalty"]) == ["both", "both", "both", "empirical"]
    assert list(table["strength"].fillna(-1)) == [-1, -1, -1, 0.2]
    assert list(table["eta"]) == [0.4, 0.4, 0.4, 0]
    cp.check_agreement(table, n=200)
    assert (abs(table["mean"] - 1.5 * table["theory"]) > cp.tolerance(table, n=200)).all()
