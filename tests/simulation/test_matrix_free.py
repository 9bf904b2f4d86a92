"""Matrix-free fits have the law of direct ones, and reach sizes that those cannot."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from extra_models import Gaussian, Probit
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import covpen_utils as cp
from covpen_utils.fitting.optimiser import maximise
from covpen_utils.runtime import memory
from covpen_utils.simulation import matrix_free
from covpen_utils.simulation.protocol import Spectrum

FREE = {"method": "matrix-free", "n_jobs": 1}
SMALL = {"n": 60, "zeta": 0.3, "tau": 0.4, "replicates": 14, "method": "matrix-free"}
LEVEL = 1e-4
"""Of each Kolmogorov–Smirnov test. At 1000 fits a side, it rejects laws that differ by 0.1."""


@pytest.fixture
def same_covariance(monkeypatch):
    """Give the matrix-free method the A₀ of the direct one, on which the protocol's K depends."""

    def spectrum_of_the_population(p, S, seed):
        spectrum = Spectrum(p, S, seed)
        spectrum.eigenvalues, rotation = np.linalg.eigh(cp.Population(p, S, seed).covariance)
        spectrum.beta = rotation[0]
        return spectrum

    monkeypatch.setattr("covpen_utils.simulation.replicates._spectrum", spectrum_of_the_population)


def least_p_value(model, **setting):
    setting |= {"S": 1.5, "replicates": 1000, "n_jobs": 1}
    direct = cp.simulate(model, **setting)
    free = cp.simulate(model, method="matrix-free", **setting)
    assert list(free) == list(direct)
    for runs in (direct, free):  # the joint law too
        runs["K gap"] = runs["K"] - runs["K_exact"]
        runs["V ratio"] = runs["V"] / runs["V_exact"]
        runs["angle"] = runs["K_exact"] / runs["V_exact"]
    return min(stats.ks_2samp(direct[name], free[name]).pvalue for name in direct)


@pytest.mark.usefixtures("same_covariance")
@pytest.mark.parametrize(
    ("model", "setting"),
    [
        ("logit", {"n": 8, "zeta": 2.5, "eta": 0.05}),
        ("logit", {"n": 20, "zeta": 0.95, "tau": 0.3}),
        ("logit", {"n": 30, "zeta": 0.1, "tau": 0.3}),
        ("logit", {"n": 12, "zeta": 0.25, "eta": 0.3}),
        ("logit", {"n": 20, "zeta": 0.9, "eta": 0.1, "tau": 0.2}),
        ("weibull", {"n": 20, "zeta": 0.7, "tau": 0.3}),
        (Gaussian(), {"n": 12, "zeta": 0.5}),
        (cp.Weibull(), {"n": 16, "zeta": 0.5, "eta": 0.3, "truth": cp.Weibull(1, 2)}),
    ],
    ids=["p > n", "p near n", "p = 3", "p = 3, oracle", "both", "Weibull", "no penalty", "truth"],
)
def test_both_methods_have_one_law(model, setting):
    assert least_p_value(model, **setting) > LEVEL


@pytest.mark.usefixtures("same_covariance")
def test_one_degree_of_freedom_too_many_is_noticed(monkeypatch):
    def wrong(self, u, g):
        self._add(np.sqrt(self.rng.chisquare(self.p - self.k + 1)) * u + g, u)

    monkeypatch.setattr(matrix_free._GaussianColumns, "draw_column", wrong)
    assert least_p_value("logit", n=12, zeta=0.25, eta=0.3) < LEVEL


def test_a_spectrum_has_the_law_of_a_population():
    spectra = [Spectrum(4, 1.5, seed) for seed in range(1000)]
    direct = [cp.Population(4, 1.5, seed).alpha2 for seed in range(1000, 2000)]
    assert_allclose([s.eigenvalues @ s.beta**2 for s in spectra], 1.5**2)
    assert stats.ks_2samp(direct, [np.mean(1 / s.eigenvalues) for s in spectra]).pvalue > LEVEL


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("model", "p", "eta", "tau"),
    [
        (cp.Logit(), 150, 0.3, 0),
        (cp.Logit(), 200, 0, 0.01),
        (cp.Logit(), 90, 0, 0),  # about half of these have no maximum
        (cp.Weibull(), 280, 0, 0.1),
        (cp.Weibull(), 290, 0.01, 0.01),
        (cp.Cox(0.5), 150, 0.2, 0),
        (cp.Cox(3), 120, 0, 0),
        (Gaussian(), 100, 0, 0.3),
        (cp.Logit(), 290, 1e4, 1e5),
        (cp.Weibull(), 150, 1e9, 1e10),
    ],
)
def test_the_fit_is_that_of_the_whole_matrix(model, p, eta, tau, seed):
    """Draw the columns that the fit did not ask for, and fit them all in the ordinary way."""
    rng = np.random.default_rng(seed)
    signal = rng.standard_normal(300)
    outcomes = model.sample(1.2 * signal, rng)
    kind = matrix_free._GaussianColumns if eta else matrix_free._OrthonormalColumns
    design = kind(signal, p, rng, memory=1e9)
    fitted, t = model.on_data(model.encode(outcomes))
    try:
        beta = maximise(fitted, design, t, eta, tau)[0]
    except cp.NoSolutionError:
        beta = None
    while not design.complete:
        design.transposed_times(rng.standard_normal(300))
    how = {"eta": eta, "tau": tau, "covariance": np.eye(p)}
    if beta is None:
        with pytest.raises(cp.NoSolutionError):
            cp.fit(model, design.X, outcomes, **how)
    else:
        whole = cp.fit(model, design.X, outcomes, **how).beta
        assert np.linalg.norm(beta - whole) < 2e-4 * np.linalg.norm(whole)


@pytest.mark.parametrize("model", ["logit", cp.Cox(0.5)])
def test_results_ignore_workers_other_points_and_memory(model, monkeypatch):
    expected = cp.simulate(model, n_jobs=1, **SMALL)
    others = [cp.simulate(model, n_jobs=2, batch_size=5, **SMALL | {"replicates": 20})[:14]]
    points = [{"zeta": 0.3, "eta": 1.0}, {"zeta": 0.5, "tau": 0.4}, {"zeta": 0.3, "tau": 0.4}]
    swept = cp.sweep(model, points, n=60, replicates=14, **FREE).query("point == 2")
    others.append(swept.set_index("replicate")[expected.columns])
    for other in others:
        assert_frame_equal(other, expected, check_exact=True)
    assert not np.isin(cp.simulate(model, seed=1, n_jobs=1, **SMALL)["K"], expected["K"]).any()

    large = SMALL | {"n": 2000, "replicates": 2, "n_jobs": 1}
    roomy = cp.simulate(model, **large)
    monkeypatch.setattr(memory, "free_for_one_process", lambda: 2e6)
    assert_frame_equal(cp.simulate(model, **large), roomy, check_exact=True)


def test_the_cache_keeps_the_methods_apart(tmp_path):
    for method in ["direct", "matrix-free", "direct"]:
        how = SMALL | {"method": method, "n_jobs": 1}
        stored = cp.simulate("logit", cache_dir=tmp_path, **how)
        assert_frame_equal(stored, cp.simulate("logit", **how))
    assert len(list(tmp_path.iterdir())) == 2


def test_failed_fits_are_kept_with_their_reason():
    points = [{"zeta": 0.6}, {"zeta": 1.2, "tau": 1.0}, {"zeta": 1.2, "eta": 1.0}]
    reasons = cp.sweep("logit", points, n=20_000, replicates=1, **FREE)["failure"]
    assert "does not exist: the covariates separate" in reasons[0]
    assert "need p < n" in reasons[1]
    assert reasons[2] == ""


@pytest.mark.parametrize(
    ("model", "n", "zeta"), [(cp.Cox(30), 200, 0.5), (cp.Cox(100), 600, 0.5), (Probit(), 700, 0.95)]
)
def test_there_is_no_estimate_beyond_the_boundary(model, n, zeta):
    assert zeta > 2 * cp.mle_limit(model, S=1)
    runs = cp.simulate(model, n=n, zeta=zeta, replicates=4, **FREE)
    assert runs["K"].isna().all()
    assert runs["failure"].str.contains("does not exist").all()


@pytest.mark.parametrize("method", ["direct", "matrix-free"])
@pytest.mark.parametrize("eta", [1e4, 1e9])
def test_a_tiny_estimate_is_as_accurate_as_any(method, eta):
    setting = {"zeta": 2, "S": 1, "eta": eta, "tau": 10 * eta}
    runs = cp.simulate("logit", n=300, replicates=4, n_jobs=1, method=method, **setting)
    theory = cp.solve_rs("logit", zeta=2, S=1, eta=1e4, tau=1e5)  # beyond this, v falls as 1/eta
    assert runs["V_exact"].mean() * eta / 1e4 == pytest.approx(theory.v, rel=0.05)


def test_a_fit_that_cannot_converge_is_given_up_early(monkeypatch):
    steps = []
    record = matrix_free._DrawnDesign.record_step
    monkeypatch.setattr(
        matrix_free._DrawnDesign, "record_step", lambda *a: steps.append(1) or record(*a)
    )
    runs = cp.simulate(cp.Cox(3), n=4000, zeta=0.7, replicates=1, **FREE)
    assert "may not exist" in runs["failure"][0]
    assert len(steps) < 300


def test_steps_that_outgrow_the_memory_end_the_run(monkeypatch):
    monkeypatch.setattr(memory, "free_for_one_process", lambda: 3e6)
    cp.simulate("logit", n=2000, zeta=0.5, eta=0.5, replicates=1, **FREE)
    with pytest.raises(cp.InputError, match=r"needs at least \d+ steps .* memory for \d+"):
        cp.simulate("logit", n=2000, zeta=0.5, eta=1e-4, replicates=1, **FREE)


def test_refusals_name_their_cause():
    with pytest.raises(cp.InputError, match=r'B of memory.*method="matrix-free"'):
        cp.simulate("logit", n=10**6, zeta=0.5, tau=1)
    with pytest.raises(cp.InputError, match=r"B of memory.*replicates\.$"):
        cp.simulate("logit", n=10**11, zeta=0.5, tau=1, **FREE)
    with pytest.raises(cp.InputError, match="Did you mean 'matrix-free'"):
        cp.simulate("logit", **SMALL | {"method": "matrix_free"})


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit -v")
@pytest.mark.parametrize(
    ("n", "method", "printed"),
    [(10**7, "matrix-free", "ulimit"), (12_000, "direct", "ulimit"), (10**5, "matrix-free", "ran")],
)
def test_the_guard_sees_ulimit(n, method, printed):
    code = f"""
import resource
resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)
import covpen_utils as cp
try:
    cp.simulate("logit", n={n}, zeta=0.5, eta=1, replicates=1, n_jobs=1, method="{method}")
    print("ran")
except cp.InputError as error:
    print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed in output


@pytest.mark.parametrize("model", ["logit", "weibull", cp.Cox(0.5)])
@pytest.mark.parametrize("penalty", ["eta", "tau"])
def test_a_large_fit_keeps_to_its_memory_and_meets_theory(model, penalty, monkeypatch):
    n, setting = 40_000, {"zeta": 0.5, "S": 1.5, penalty: 0.3}
    allowed = matrix_free.working_bytes(n, n // 2, steps=45)
    monkeypatch.setattr(memory, "free_for_one_process", lambda: allowed)
    theory = cp.solve_rs(model, **setting)
    tracemalloc.start()
    runs = cp.simulate(model, n=n, replicates=2, **setting, **FREE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < allowed
    expected = pd.Series({"K": theory.K, "V": theory.v, "K_exact": theory.K, "V_exact": theory.v})
    assert_allclose(runs[expected.index].mean(), expected, rtol=0.04)
