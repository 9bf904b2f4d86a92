"""Where the MLE ends: published boundaries, Monte Carlo values of the formula, and real fits."""

from dataclasses import dataclass

import numpy as np
import pytest
from extra_models import Gaussian, Huber, Poisson, Probit
from scipy.special import expit

import covpen_utils as cp


@dataclass(frozen=True)
class OwnIntercept(cp.Logit):
    """A logit to which a user has added an intercept, under the name that we use too."""

    intercept: float = 1.5

    @property
    def theta(self):
        return np.array([self.intercept])

    def log_density(self, t, y, theta):
        return super().log_density(t, y + theta[0], theta)

    def derivatives(self, t, y, theta):
        return super().derivatives(t, y + theta[0], theta)

    def nuisance_derivatives(self, t, y, theta):
        score, curvature = self.derivatives(t, y, theta)
        return score[None], curvature[None], curvature[None, None]


class TwoInterceptProbit(Probit):
    theta = np.zeros(2)


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (Probit(), 0.371),
        (cp.Logit(intercept=1.5), 0.201),
        (OwnIntercept(), 0.201),
        (Poisson(), 0.796),
        (cp.Weibull(censoring=0.7), 0.733),
        (cp.Weibull(censoring=3), 0.478),
        (cp.Weibull(), 1),
        (Gaussian(), 1),
        (Huber(), 1),
    ],
)
def test_the_limit_agrees_with_monte_carlo_values(model, limit):
    assert cp.mle_limit(model, S=1) == pytest.approx(limit, abs=0.002)


@pytest.mark.parametrize(
    ("model", "truth", "S"),
    [
        (Probit(), None, 2.0),
        (Poisson(), None, 0.7),
        (cp.Logit(intercept=-1.0), None, 0.5),
        (cp.Logit(), cp.Logit(intercept=-1.0), 0.5),
        (cp.Weibull(1.0, 0.5, censoring=6), None, 1.5),
    ],
)
def test_fits_exist_below_the_limit_and_not_above(model, truth, S):
    limit = cp.mle_limit(model, S=S, truth=truth)
    setting = {"n": 300, "S": S, "truth": truth, "replicates": 10, "n_jobs": 1}
    assert cp.simulate(model, zeta=limit - 0.08, **setting)["K"].count() >= 9
    assert cp.simulate(model, zeta=limit + 0.08, **setting)["K"].count() <= 1


def test_a_tiny_sigma_needs_few_nodes_and_leaves_the_share_of_events():
    """All events are then at the time 1, and the rows that are censored before it cost nothing."""
    model = cp.Weibull(sigma=1e-6, censoring=1)
    assert len(model.outcome_grid(5, 0.3)[1]) < 1000
    assert cp.mle_limit(model, S=1) == pytest.approx(np.exp(-1), abs=1e-4)


@pytest.mark.parametrize("censoring", [1e-3, 1, 1e40])
@pytest.mark.parametrize("sigma", [1e-3, 0.6, 4])
@pytest.mark.parametrize("phi", [-100, 0, 40])
def test_the_grid_holds_all_censored_and_uncensored_times(phi, sigma, censoring):
    model = cp.Weibull(phi, sigma, censoring=censoring)
    t, widths = model.outcome_grid(7, 0.3)
    density = np.exp(model.log_density(t, np.array([[-5], [0], [5]]), model.theta))
    assert density @ widths == pytest.approx(1, abs=1e-8)


def test_theory_refuses_beyond_the_limit_and_names_it():
    with pytest.raises(cp.NoSolutionError, match=r"needs zeta < 0\.37"):
        cp.solve_rs(Probit(), zeta=0.45, S=1)


def test_it_says_so_when_it_cannot_tell():
    with pytest.raises(cp.InputError, match=r"Cannot tell.*nuisance_directions"):
        cp.mle_limit(TwoInterceptProbit(), S=1)
    with pytest.raises(cp.InputError, match="too large to tell"):
        cp.mle_limit("logit", S=1e7)


class Ordinal(cp.Model):
    """Three ordered classes of logistic noise plus y, with two free cut points."""

    theta = np.array([-1.0, 1.0])

    def nuisance(self, theta):
        return {"lower": theta[0], "upper": theta[1]}

    def below_bounds(self, t, y, theta):
        cuts = np.array([-np.inf, *theta, np.inf])
        return expit(cuts[t.astype(int)] - y), expit(cuts[t.astype(int) + 1] - y)

    def log_density(self, t, y, theta):
        low, high = self.below_bounds(t, y, theta)
        return np.log(high - low)

    def derivatives(self, t, y, theta):
        low, high = self.below_bounds(t, y, theta)
        return low + high - 1, low * (1 - low) + high * (1 - high)

    def sample(self, y, rng):
        return self.theta.searchsorted(y + rng.logistic(size=y.shape)).astype(float)

    def outcome_grid(self, reach, step):
        return np.arange(3.0), np.ones(3)


def test_an_ordinal_model_is_not_led_to_the_formula():
    with pytest.raises(cp.InputError, match=r"cut points, our formula does not hold.*simulate"):
        cp.mle_limit(Ordinal(), S=1)


def test_a_density_that_does_not_sum_to_one_is_named():
    class Doubled(Probit):
        def log_density(self, t, y, theta):
            return super().log_density(t, y, theta) + np.log(2)

    with pytest.raises(cp.InputError, match="sums to 2"):
        cp.mle_limit(Doubled(), S=1)


def test_a_users_own_limit_is_kept():
    class Cautious(Probit):
        def mle_limit(self, S, truth):
            return 0.1

    assert cp.mle_limit(Cautious(), S=1) == 0.1
    with pytest.raises(cp.NoSolutionError, match=r"needs zeta < 0\.1"):
        cp.solve_rs(Cautious(), zeta=0.2, S=1)
