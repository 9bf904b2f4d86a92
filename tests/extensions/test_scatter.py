"""The scatter of one data set's overlaps."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from extra_models import Gaussian, Probit

import covpen_utils as cp

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "theory" / "one_study.csv")


def deviations(solution, **options):
    covariance = cp.overlap_covariance(solution, **options)
    return pd.Series(np.sqrt(np.diag(covariance)), covariance.index)


@pytest.mark.parametrize("row", list(REFERENCE.itertuples()), ids=lambda row: str(row.Index))
def test_against_an_independent_solver(row):
    model = cp.Logit(None if np.isnan(row.intercept) else row.intercept)
    solution = cp.solve_rs(model, zeta=row.zeta, S=row.S, eta=row.eta, tau=row.tau)
    sd = deviations(solution)
    correlation = cp.overlap_covariance(solution).loc["K", "v"] / (sd["K"] * sd["v"])
    expected = [row.sd_K, row.sd_v, row.correlation]
    assert [sd["K"], sd["v"], correlation] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("zeta", "S", "sigma"), [(0.02, 1, 1), (0.3, 2, 0.5), (0.9, 0.5, 3)])
def test_least_squares_has_the_scatter_of_chi_squares(zeta, S, sigma):
    solution = cp.solve_rs(Gaussian(sigma), zeta=zeta, S=S)
    variance_of_log_v = 1 / (2 * zeta * (1 - zeta))
    exact = [sigma**2 / (S**2 * (1 - zeta)), solution.v**2 * variance_of_log_v, sigma**2 / 2]
    covariance = cp.overlap_covariance(solution)
    assert list(covariance) == list(covariance.index) == ["K", "v", "sigma"]
    np.testing.assert_allclose(covariance / np.sqrt(np.outer(exact, exact)), np.eye(3), atol=1e-6)
    assert deviations(solution, corrected=False)["v"] > 1.2 * np.sqrt(exact[1])


def test_with_few_covariates_the_baselines_have_their_textbook_variances():
    weibull = deviations(cp.solve_rs(cp.Weibull(phi=1, sigma=2), zeta=1e-4, S=1e-3))
    assert weibull["sigma"] ** 2 == pytest.approx(4 * 6 / np.pi**2, rel=1e-3)
    of_location = 1 + 6 * (1 - np.euler_gamma) ** 2 / np.pi**2
    assert weibull["phi"] ** 2 == pytest.approx(4 * of_location, rel=1e-3)
    # The smooth baseline scatters a little less than the steps of Nelson and Aalen.
    cox = deviations(cp.solve_rs("cox", zeta=1e-4, S=1e-3))
    ratio = cox.iloc[2:] / np.sqrt(np.expm1([0.25, 0.5, 1]))
    assert ratio.between(0.9, 1).all()


@pytest.mark.parametrize(
    ("model", "setting"),
    [
        (cp.Weibull(0.5, 2, censoring=0.5), {"zeta": 0.3, "S": 1, "eta": 0.3, "tau": 0.3}),
        (cp.Cox(censoring=0.5), {"zeta": 0.2, "S": 1, "tau": 1}),
        (Probit(), {"zeta": 1.5, "S": 2, "eta": 0.5, "truth": "logit"}),
    ],
    ids=["weibull", "cox", "wrong model"],
)
def test_against_simulation(model, setting):
    """This would miss errors below about 15%; notebook 22 has the sharp test."""
    runs = cp.simulate(model, n=400, replicates=500, method="matrix-free", n_jobs=1, **setting)
    runs = runs.drop(columns=["K", "V"])
    solution = cp.solve_rs(model, **setting)
    covariance = cp.overlap_covariance(solution).to_numpy()
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(runs.std() * np.sqrt(400), sd, rtol=0.13)
    np.testing.assert_allclose(runs.corr(), covariance / np.outer(sd, sd), atol=0.18)


@pytest.mark.parametrize("seed", range(12))
def test_it_is_a_covariance_and_the_correction_only_lowers_it(seed):
    rng = np.random.default_rng(seed)
    model = [cp.Logit(), cp.Logit(-1), cp.Weibull(censoring=1)][seed % 3]
    eta, tau = np.exp(rng.uniform(-4, 4, 2))
    solution = cp.solve_rs(
        model, zeta=rng.uniform(0.02, 3), S=rng.uniform(0.1, 3), eta=eta, tau=tau
    )
    covariance = cp.overlap_covariance(solution)
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert (deviations(solution) <= deviations(solution, corrected=False) * (1 + 1e-9)).all()


def test_what_it_cannot_do_is_refused():
    ridge = cp.solve_ridge("logit", zeta=0.2, covariance=np.eye(3), beta=[1, 0, 0], eta=1)
    by_hand = replace(cp.solve_rs("logit", zeta=0.2, S=1), setting=None)
    row = cp.rs_table("logit", zeta=0.2, S=1).iloc[0]
    no_signal = cp.solve_rs("logit", zeta=0.2, S=0)
    for given, cause in [(ridge, "ridge"), (by_hand, "hand"), (row, "row"), (no_signal, "S = 0")]:
        with pytest.raises(cp.InputError, match=cause):
            cp.overlap_covariance(given)
