"""The share of events, against a closed form and simulation."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import covpen_utils as cp


@pytest.mark.parametrize("share", [1e-6, 0.02, 0.5, 0.9999])
@pytest.mark.parametrize("S", [0, 0.7, 4])
@pytest.mark.parametrize("name", ["logit", "weibull", "cox"])
def test_the_share_is_that_of_a_logistic_normal_integral(name, S, share):
    model = cp.with_event_share(name, S=S, share=share)
    constant = 2 * model.intercept if name == "logit" else -np.log(model.censoring)

    def density(z):
        return special.expit(constant + model.coefficient_scale * S * z) * stats.norm.pdf(z)

    found, _ = integrate.quad(density, -10, 10, epsabs=0, epsrel=1e-10)
    assert special.logit(found) == pytest.approx(special.logit(share), abs=1e-4)


@pytest.mark.parametrize("sigma", [0.2, 3])
def test_a_weibull_of_any_shape_has_the_share_in_simulation(sigma):
    model = cp.with_event_share(cp.Weibull(1.5, sigma, censoring=9), S=1.2, share=0.3)
    rng = cp.random_stream(0)
    records = model.sample(1.2 * rng.standard_normal(200_000), rng)
    assert (model.phi, model.sigma) == (1.5, sigma)
    assert records["event"].mean() == pytest.approx(0.3, abs=0.004)


def test_the_plainest_shares_are_exact():
    given = cp.Cox(censoring=2, ties="breslow")
    assert cp.with_event_share(given, S=1, share=1) == cp.Cox(ties="breslow")
    assert cp.with_event_share(cp.Logit(intercept=1), S=1, share=0.5).intercept == 0


class OwnLogit(cp.Logit):
    pass


@pytest.mark.parametrize(
    ("model", "S", "share", "cause"),
    [
        ("logit", 1, 1, "both outcomes"),
        ("cox", 1, 30, "Write 0.3 for 30%"),
        ("cox", 1, 0, "share must be from"),
        ("cox", -1, 0.5, "S must not be negative"),
        ("cox", 1e3, 0.5, "S must be at most"),
        (OwnLogit(), 1, 0.3, "share of events of OwnLogit"),
    ],
)
def test_an_impossible_request_is_refused(model, S, share, cause):
    with pytest.raises(cp.InputError, match=cause):
        cp.with_event_share(model, S=S, share=share)


def test_a_grid_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("covpen_utils.runtime.memory._unused", lambda: 2e9)
    with pytest.raises(cp.InputError, match=r"GB of memory.*Lower S or sigma"):
        cp.with_event_share(cp.Weibull(sigma=100), S=50, share=0.5)
    assert cp.with_event_share(cp.Weibull(sigma=100), S=2, share=0.5).censoring > 0
