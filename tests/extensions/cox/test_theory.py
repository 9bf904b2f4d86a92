from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import covpen_utils as cp

REFERENCE = pd.read_csv(Path(__file__).with_name("rs_cox.csv"))  # from an independent solver


@pytest.mark.parametrize("row", [*REFERENCE.itertuples()], ids=lambda row: str(row.Index))
def test_reference_values(row):
    setting = {"zeta": row.zeta, "S": row.S, "penalty": row.penalty, "strength": row.strength}
    found = cp.solve_penalised(cp.Cox(row.censoring), **setting)
    assert_allclose([found.v, found.u2, found.w], [row.v, row.u2, row.w], atol=2e-5)


def test_few_covariates_give_the_classical_limit():
    found = cp.solve_rs(cp.Cox(1.0), zeta=1e-4, S=0)  # half of the rows are events
    assert (found.K, found.v**2 / 1e-4) == pytest.approx((1, 2), rel=2e-3)
    assert_allclose(found.baseline([0, 0.1, 1, 2]), [0, 0.1, 1, 2], rtol=2e-3, atol=1e-12)


def test_simulation_agrees_also_on_the_baseline():
    model = cp.Cox(0.7)
    theory = cp.rs_table(model, zeta=0.3, S=1)
    runs = cp.sweep(model, theory, n=400, replicates=40, n_jobs=1)
    quantities = {"K": "K", "V": "v", "Lambda(1)": "Lambda(1)"}
    assert cp.check_agreement(cp.compare(runs, theory, quantities), n=400).startswith("Simulation")
    assert (theory["Lambda(1)"] > 1.1).all()  # the truth is 1


def test_the_true_baseline_does_not_matter():
    plain = cp.solve_rs("cox", zeta=0.3, S=1, tau=0.2)
    other = cp.solve_rs("cox", zeta=0.3, S=1, tau=0.2, truth=cp.Weibull(0.5, 2.0))
    assert (other.K, other.v) == pytest.approx((plain.K, plain.v), rel=1e-5)


def test_where_the_mle_ends():
    """With no signal m(T) is constant, and the limit has one unknown."""

    def distance(m):
        return (1 + m**2) / 2 + ((1 + m**2) * stats.norm.sf(m) - m * stats.norm.pdf(m)) / 2

    limit = cp.mle_limit(cp.Cox(1.0), S=0)
    assert limit == pytest.approx(optimize.minimize_scalar(distance).fun, rel=1e-4)
    assert cp.mle_limit("cox", S=1) == pytest.approx(1)
    with pytest.raises(cp.NoSolutionError, match="does not exist"):
        cp.solve_rs(cp.Cox(1.0), zeta=limit + 0.01, S=0)
    assert np.isfinite(cp.solve_rs(cp.Cox(1.0), zeta=0.85 * limit, S=0).v)
