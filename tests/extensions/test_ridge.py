"""The RS equations for any quadratic penalty."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from extra_models import Gaussian, Huber, Probit
from scipy.optimize import brentq
from scipy.stats import norm

import covpen_utils as cp

approx = pytest.approx
REFERENCE = pd.read_csv(Path(__file__).with_name("rs_ridge.csv"))  # from an independent solver
MODELS = ["logit", "weibull", cp.Cox(0.7), cp.Logit(intercept=-1.0), Gaussian(0.7)]


def random_problem(seed, p=12, decades=2):
    """Return A₀, M and β₀, with eigenvalues that span so many decades and S = 1.3."""
    rng = np.random.default_rng(seed)
    axes = [np.linalg.qr(rng.standard_normal((p, p)))[0] for _ in range(2)]
    covariance, matrix = (a * np.logspace(-decades / 2, decades / 2, p) @ a.T for a in axes)
    beta = rng.standard_normal(p)
    return covariance, matrix, beta * 1.3 / np.sqrt(beta @ covariance @ beta)


@pytest.mark.parametrize("row", list(REFERENCE.itertuples()), ids=lambda row: str(row.Index))
def test_reference_values(row):
    covariance = np.kron(np.eye(20), [[1, row.correlation], [row.correlation, 1]])
    rs = cp.solve_ridge(
        row.model, zeta=row.zeta, covariance=covariance, beta=np.eye(40)[0], eta=row.eta
    )
    expected = [row.u2, row.v, row.K, row.first, row.second, row.sd]
    assert [rs.u2, rs.v, rs.K, *rs.mean[:2], rs.sd[0]] == approx(expected, rel=1e-7)
    assert rs.mean[2:] == approx(0, abs=1e-12)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("zeta", "eta"), [(0.1, 0), (0.4, 0.3), (1.5, 0.2)])
def test_the_oracle_penalty_is_a_special_case(model, zeta, eta):
    if isinstance(model, Gaussian):
        eta *= 10  # with a weak penalty and p > n, its variance shrinks to zero
    covariance, _, beta = random_problem(0)
    rs = cp.solve_ridge(
        model, zeta=zeta, covariance=covariance, beta=beta, eta=eta / 4, matrix=4 * covariance
    )
    oracle = cp.solve_rs(model, zeta=zeta, S=1.3, eta=eta)
    assert [rs.u2, rs.v, rs.K] == approx([oracle.u2, oracle.v, oracle.K], rel=1e-7)
    assert rs.nuisance == approx(oracle.nuisance, rel=1e-6)
    assert rs.mean == approx(oracle.K * beta, abs=1e-7)
    assert rs.sd == approx(oracle.v * np.sqrt(np.diag(np.linalg.inv(covariance)) / 12), rel=1e-7)
    assert rs.eta == eta / 4


@pytest.mark.parametrize("seed", range(24))
def test_the_coefficients_add_up_to_the_overlaps_in_any_units(seed):
    rng = np.random.default_rng(seed)
    covariance, matrix, beta = random_problem(seed, decades=rng.uniform(0, 5))
    model = MODELS[seed % 4]
    setting = {"zeta": 10 ** rng.uniform(-2, 0.3), "eta": 10 ** rng.uniform(-1, 2)}
    rs = cp.solve_ridge(model, covariance=covariance, beta=beta, matrix=matrix, **setting)
    assert beta @ covariance @ rs.mean / 1.3 == approx(rs.w, rel=1e-6)
    units = 10 ** rng.uniform(-3, 3, len(beta))
    both = np.outer(units, units)
    other = cp.solve_ridge(
        model, covariance=covariance * both, beta=beta / units, matrix=matrix * both, **setting
    )
    assert other.sd * units == approx(rs.sd, rel=1e-5)
    assert other.mean * units == approx(rs.mean, abs=1e-5 * np.abs(rs.mean).max())


@pytest.mark.parametrize("model", [cp.Logit(intercept=-0.5), cp.Weibull(censoring=0.7)])
def test_every_coefficient_agrees_with_simulation(model):
    n, p, replicates = 300, 90, 400
    covariance, matrix, beta = random_problem(1, p, decades=1)
    root, rng = np.linalg.cholesky(covariance), np.random.default_rng(0)
    fits = []
    for _ in range(replicates):
        X = rng.standard_normal((n, p)) @ root.T
        fits.append(cp.fit(model, X, model.sample(X @ beta, rng), eta=0.6, covariance=matrix).beta)
    rs = cp.solve_ridge(model, zeta=p / n, covariance=covariance, beta=beta, eta=0.6, matrix=matrix)

    def largest_z(mean):
        return np.abs((np.mean(fits, axis=0) - mean) / rs.sd).max() * np.sqrt(replicates)

    assert largest_z(rs.mean) < 4.5 < 10 < largest_z(rs.K * beta)  # the rotation is seen
    assert np.std(fits, axis=0) == approx(rs.sd, rel=4.5 / np.sqrt(2 * replicates))
    assert np.mean(np.std(fits, axis=0) / rs.sd) == approx(1, abs=0.03)


def test_without_a_signal_the_mean_is_zero():
    rs = cp.solve_ridge("logit", zeta=0.3, covariance=np.eye(3), beta=np.zeros(3), eta=0.2)
    assert (rs.mean == 0).all()
    assert rs.v == approx(cp.solve_rs("logit", zeta=0.3, S=0, eta=0.2).v)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"covariance": np.eye(3)}, cp.InputError, "covariance must be 2 × 2"),
        ({"matrix": np.ones((2, 3))}, cp.InputError, "matrix must be 2 × 2"),
        ({"matrix": [1, 1]}, cp.InputError, "matrix must be a non-empty matrix"),
        ({"matrix": [[1, 0.5], [0, 1]]}, cp.InputError, "matrix must be symmetric"),
        ({"covariance": np.diag([1e8, 1e-8]), "beta": [1e-4, 0]}, cp.InputError, "nearly sing"),
        ({"matrix": [[1, 2], [2, 1]]}, cp.InputError, "matrix must be positive definite"),
        ({"covariance": np.ones((2, 2))}, cp.InputError, "covariance must be positive definite"),
        ({"beta": [1, np.nan]}, cp.InputError, "beta is missing"),
        ({"eta": -1}, cp.InputError, "eta must not be negative"),
        ({"eta": 0, "zeta": 0.45}, cp.NoSolutionError, "does not exist"),
    ],
)
def test_errors_name_the_cause(change, error, message):
    arguments = {"zeta": 0.3, "covariance": np.eye(2), "beta": [1, 0], "eta": 0.2}
    with pytest.raises(error, match=message):
        cp.solve_ridge("logit", **arguments | change)


def test_a_linear_model_fitted_to_a_binary_truth_meets_the_closed_form():
    """Least squares sees a truth through E[TZ₀] and E[T²] alone; ridge is then a formula."""

    class LeastSquares(cp.Model):
        def log_density(self, t, y, theta):
            return norm.logpdf(t - y)

        def derivatives(self, t, y, theta):
            return t - y, np.ones(np.shape(t - y))

        sample = Gaussian.sample
        outcome_grid = Gaussian.outcome_grid
        sigma = 1.0

    covariance, matrix, beta = random_problem(2)
    zeta = 0.6
    eta = 0.4
    setting = {"zeta": zeta, "covariance": covariance, "beta": beta, "eta": eta, "matrix": matrix}
    rs = cp.solve_ridge(LeastSquares(), truth=Probit(), **setting)

    # By random matrix theory, the sample acts as the population would at a larger strength κ.
    def smoother(kappa):
        return np.linalg.solve(covariance + kappa * matrix, covariance)

    kappa = brentq(lambda k: k * (1 - zeta * np.trace(smoother(k)) / 12) - zeta * eta, 1e-9, 1e3)
    linear = np.sqrt(2 / np.pi / (1 + 1.3**2)) * beta  # the best linear predictor of T = ±1
    mean = smoother(kappa) @ linear
    bias = (mean - linear) @ covariance @ (mean - linear)
    freedom = zeta * np.trace(smoother(kappa) @ smoother(kappa)) / 12
    error = (1 - linear @ covariance @ linear + bias) / (1 - freedom)
    spread = smoother(kappa) @ np.linalg.inv(covariance + kappa * matrix)
    assert rs.mean == approx(mean, abs=1e-6)
    assert rs.sd == approx(np.sqrt(zeta * error * spread.diagonal() / 12), rel=1e-6)
    assert cp.solve_ridge(LeastSquares(), **setting).mean != approx(mean, rel=0.5)


def labelled_problem(names):
    covariance, matrix, beta = random_problem(3, p=4)
    frames = [pd.DataFrame(array, names, names) for array in (covariance, matrix)]
    return *frames, pd.Series(beta, names)


@pytest.mark.parametrize("names", [list("abcd"), range(4)])
def test_labelled_arguments_are_matched_by_label(names):
    covariance, matrix, beta = labelled_problem(names)
    solve = partial(cp.solve_ridge, "logit", zeta=0.3, eta=0.5)
    plain = solve(beta=beta.values, covariance=covariance.values, matrix=matrix.values)
    order = [2, 0, 3, 1]
    shuffled = covariance.iloc[[1, 0, 3, 2], ::-1]
    rs = solve(beta=beta.iloc[order], covariance=shuffled, matrix=matrix)
    assert rs.mean == approx(plain.mean[order], rel=1e-7)
    assert rs.sd == approx(plain.sd[order], rel=1e-7)
    assert type(rs.beta) is type(rs.covariance) is np.ndarray
    assert (rs.beta == plain.beta[order]).all()
    assert (rs.covariance == plain.covariance[np.ix_(order, order)]).all()


def test_arguments_without_labels_go_by_position():
    covariance, _, beta = labelled_problem(list("abcd"))
    solve = partial(cp.solve_ridge, "logit", zeta=0.3, eta=0.5)
    plain = solve(beta=beta.values, covariance=covariance.values)
    numbered = solve(beta=beta.reset_index(drop=True), covariance=covariance)
    header_alone = solve(beta=beta[::-1], covariance=covariance.reset_index(drop=True))
    assert numbered.mean == approx(plain.mean, rel=1e-7)
    assert header_alone.mean == approx(plain.mean[::-1], rel=1e-7)


def test_labels_that_cannot_be_matched_are_refused():
    covariance, matrix, beta = labelled_problem(list("abcd"))
    solve = partial(cp.solve_ridge, "logit", zeta=0.3, eta=0.5, covariance=covariance)
    with pytest.raises(cp.InputError, match="beta and covariance do not match: only one has 'D'"):
        solve(beta=beta.rename({"d": "D"})[::-1])
    with pytest.raises(cp.InputError, match="a label is repeated"):
        solve(beta=beta[list("abcdd")])
    with pytest.raises(cp.InputError, match="different orders, and matrix has none"):
        solve(beta=beta[::-1], matrix=matrix.values)


@pytest.mark.parametrize(("asymmetry", "accepted"), [(3e-7, True), (1e-3, False)])
def test_fit_and_solve_ridge_accept_the_same_matrices(asymmetry, accepted):
    covariance = np.eye(40)
    covariance[0, 1] = asymmetry
    X, y = cp.Population(40).draw("logit", 60)
    for call in (partial(cp.fit, X=X, y=y), partial(cp.solve_ridge, zeta=0.3, beta=X[0] / 9)):
        with nullcontext() if accepted else pytest.raises(cp.InputError, match="symmetric"):
            call("logit", covariance=covariance, eta=0.5)


def test_a_curvature_that_jumps_is_treated_as_in_solve_rs():
    with pytest.warns(cp.CovpenWarning, match="Huber jumps"):
        ridge = cp.solve_ridge(Huber(), zeta=0.3, covariance=np.eye(2), beta=[0.7, 0], eta=0.5)
    with pytest.warns(cp.CovpenWarning, match="Huber jumps"):
        oracle = cp.solve_rs(Huber(), zeta=0.3, S=0.7, eta=0.5)
    assert [ridge.K, ridge.v] == approx([oracle.K, oracle.v], rel=1e-6)
