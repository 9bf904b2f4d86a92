from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from extra_models import Gaussian
from pytest import approx  # noqa: PT013

import covpen_utils as cp
from covpen_utils.theory import iteration

# From an independent brute-force solver, stable to 1e-8 under refinement of its grid.
REFERENCE = pd.read_csv(Path(__file__).with_name("rs_values.csv"))


def numbers(model, strength, **setting):
    if strength is None:
        found = cp.zero_bias(model, **setting)
    else:
        found = cp.solve_penalised(model, strength=strength, **setting)
    return [found.strength, found.u2, found.v, found.w, *reversed(found.nuisance.values())]


@pytest.mark.parametrize("row", list(REFERENCE.itertuples()), ids=lambda row: str(row.Index))
def test_reference_values(row):
    strength = None if row.zero_bias else row.strength
    found = numbers(row.model, strength, zeta=row.zeta, S=row.S, penalty=row.penalty)
    expected = [row.strength, row.u2, row.v, row.w, row.g, row.h]
    assert found == approx(expected[: 6 if row.model == "weibull" else 4], rel=1e-7)


def test_values_published_by_sur_and_candes():
    found = cp.solve_rs("logit", zeta=0.2, S=5**0.5 / 2)
    assert [found.K, 2 * found.v / 0.2**0.5, 4 * found.u2] == approx(
        [1.499, 4.744, 3.027], abs=5e-4
    )
    limits = [cp.mle_limit("logit", S=S) for S in (0, 4.550 / 2, 9.890 / 2)]
    assert limits == approx([0.5, 0.2, 0.1], abs=2e-5)  # the first is Cover's


CORNERS = [
    (model, S, zeta, penalty, strength)
    for model, S, strength in product(["logit", "weibull"], [0.1, 3], [None, 0.01, 10])
    for zeta, penalty in [*product([0.01, 0.95], ["oracle", "empirical"]), (1.5, "oracle")]
]


@pytest.mark.parametrize(("model", "S", "zeta", "penalty", "strength"), CORNERS)
def test_corners_converge_cold_and_survive_a_finer_grid(
    model, S, zeta, penalty, strength, monkeypatch
):
    found = numbers(model, strength, zeta=zeta, S=S, penalty=penalty)
    monkeypatch.setattr(iteration, "_FINER_GRIDS", (0.5, 0.4))
    monkeypatch.setattr("covpen_utils.theory.quadrature.REACH", 8.0)
    assert found == approx(numbers(model, strength, zeta=zeta, S=S, penalty=penalty), rel=1e-7)


def test_weibull_closed_form_at_random_settings_with_both_penalties():
    rng = np.random.default_rng(0)
    for _ in range(25):
        zeta, S, (eta, tau) = (
            rng.uniform(0.01, 1.5),
            rng.uniform(0.1, 3),
            10 ** rng.uniform(-2, 1, 2),
        )
        found = cp.solve_rs("weibull", zeta=zeta, S=S, eta=eta, tau=tau)
        stretch, g = 1 + zeta * tau * found.u2, found.nuisance["sigma"]
        # Stein's lemma turns the third equation into this.
        expected = (stretch * (1 - eta * found.u2) - tau * found.u2) / g
        assert expected == approx(found.K, rel=1e-6)


@pytest.mark.parametrize("zeta", [0.1, 0.7])
def test_least_squares_closed_form(zeta):
    found = cp.solve_rs(Gaussian(0.7), zeta=zeta, S=1.3)
    expected = [1, 0.49 * zeta / (1 - zeta), 0.49 * (1 - zeta)]
    assert [found.K, found.v**2, found.nuisance["sigma"] ** 2] == approx(expected, rel=1e-7)


def test_empirical_penalty_scales_least_squares():
    zeta, tau, S, sigma = 0.4, 0.8, 1.3, 0.7
    found = cp.solve_rs(Gaussian(sigma), zeta=zeta, S=S, tau=tau)
    variance = found.nuisance["sigma"] ** 2
    K = 1 / (1 + zeta * tau * variance)
    residual = sigma**2 * (1 - zeta) + (1 - K) ** 2 * (S**2 + zeta * sigma**2)
    expected = [K, K * sigma * (zeta / (1 - zeta)) ** 0.5, residual]
    assert [found.K, found.v, variance] == approx(expected, rel=1e-7)


def test_oracle_penalty_is_ridge_under_marchenko_pastur():
    zeta, eta = 0.6, 0.9
    found = cp.solve_rs(Gaussian(), zeta=zeta, S=1, eta=eta)
    ridge = zeta * eta * found.nuisance["sigma"] ** 2
    b = 1 - zeta + ridge
    stieltjes = (np.sqrt(b**2 + 4 * zeta * ridge) - b) / (2 * zeta * ridge)
    assert 1 - ridge * stieltjes == approx(found.K, rel=1e-7)


def test_the_papers_scheme_has_its_known_errors():
    def ratio(S):
        setting = {"zeta": 0.5, "S": S, "penalty": "empirical"}
        return (
            cp.zero_bias("logit", scheme="paper", **setting).tau
            / cp.zero_bias("logit", **setting).tau
        )

    assert [abs(ratio(S) - 1) for S in (1, 2, 3)] == approx([2e-6, 0.01, 0.19], rel=0.2)
    weibull = cp.zero_bias("weibull", zeta=0.1, S=1, penalty="oracle", scheme="paper")
    assert weibull.eta == approx(0.387, abs=5e-4)
    assert weibull.residual < 1e-10
    paper, ours = (
        cp.solve_rs("logit", zeta=0.3, S=0.5, eta=1, scheme=s) for s in ("paper", "adaptive")
    )
    assert paper.v == approx(ours.v, rel=1e-7)


def test_no_signal_is_the_limit_of_a_faint_one():
    none, faint = (cp.solve_rs("logit", zeta=0.3, S=S, tau=0.3) for S in (0, 1e-4))
    assert (none.w, none.K) == (0, approx(faint.K, rel=1e-7))
    assert cp.asymptotic_risk(none).squared_bias == 0


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"zeta": 1.0, "tau": 1}, cp.NoSolutionError, "zeta < 1"),
        ({"zeta": 0.35}, cp.NoSolutionError, r"zeta < 0\.3449"),
        ({"zeta": 0}, cp.InputError, "zeta must be positive"),
        ({"S": -1}, cp.InputError, "S must not be negative"),
        ({"eta": np.nan}, cp.InputError, "eta must be a finite"),
        ({"tau": np.inf}, cp.InputError, "tau must be a finite"),
        ({"tau": "1"}, cp.InputError, "tau must be a finite"),
        ({"model": "logti"}, cp.InputError, "Did you mean 'logit'"),
        ({"model": cp.Logit}, cp.InputError, "instance"),
        ({"scheme": "gauss"}, cp.InputError, "'adaptive', 'paper'"),
        ({"truth": "weibull"}, cp.InputError, "same outcomes"),
        ({"model": "weibull", "S": 1e9}, cp.ConvergenceError, "too many nodes"),
        ({"zeta": 1e-13}, cp.ConvergenceError, "too many nodes"),
    ],
)
def test_errors_name_the_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        cp.solve_rs(**{"model": "logit", "zeta": 0.2, "S": 1} | arguments)


def test_penalty_for_a_chosen_K():
    found = cp.penalty_for("weibull", zeta=0.4, S=1, K=0.7, penalty="empirical")
    assert cp.solve_rs("weibull", zeta=0.4, S=1, tau=found.tau).w == approx(0.7, rel=1e-7)
    with pytest.raises(cp.NoSolutionError, match="K is already 1"):
        cp.penalty_for("logit", zeta=0.1, S=1, K=2, penalty="oracle")


def test_least_mse_of_shrunken_least_squares():
    # The error K²c + S²(K − 1)² is least at K = S²/(S² + c), where c = α²σ²ζ/(1 − ζ).
    best = cp.least_mse(Gaussian(), zeta=0.5, S=1, penalty="empirical", alpha2=2, S0=1.5)
    assert best.w == approx(2.25 / 4.25, rel=1e-5)
    assert cp.asymptotic_risk(best, alpha2=2, S0=1.5).mse == approx(2 * 2.25 / 4.25, rel=1e-7)
    with pytest.raises(cp.NoSolutionError, match="still falling"):
        cp.least_mse("logit", zeta=0.5, S=0, penalty="oracle")


def test_table_keeps_failed_points():
    table = cp.rs_table("logit", zeta=[0.5, 1.5], S=1, strength=0.5).set_index(["penalty", "zeta"])
    assert table["K"].isna().tolist() == [False, False, False, True]
    assert "zeta < 1" in table.loc[("empirical", 1.5), "failure"]
    assert table.loc[("oracle", 1.5), "K"] == approx(0.2601940622)
