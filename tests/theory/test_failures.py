"""Hard settings solve, and those without a solution name their cause."""

import numpy as np
import pytest
from extra_models import Gaussian, LeastSquares, NegativeBinomial, Poisson, Probit, ThinnedPoisson
from pytest import approx  # noqa: PT013
from scipy import stats
from scipy.special import expit

import covpen_utils as cp
from covpen_utils.theory import iteration, recovery
from covpen_utils.theory.entrance import equations_for

SETTING = {"zeta": 0.3, "S": 1, "tau": 0.5}


@pytest.mark.parametrize("model", ["weibull", "cox"])
@pytest.mark.parametrize(("phi", "sigma"), [(-7, 1), (0, 0.3), (40, 0.01), (-300, 6)])
def test_the_unit_and_power_of_time_do_not_matter(model, phi, sigma):
    plain = cp.solve_rs(model, **SETTING)
    found = cp.solve_rs(model, truth=cp.Weibull(phi, sigma), **SETTING)
    assert [found.K, found.v] == approx([plain.K, plain.v], rel=plain.accuracy)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (Gaussian(), Gaussian(30)),
        (cp.Logit(0.0), cp.Logit(-4.0)),
        (NegativeBinomial(500), NegativeBinomial(1)),
    ],
)
def test_the_fitted_models_own_nuisance_values_do_not_matter(model, truth):
    setting = {"zeta": 0.1, "S": 0.4, "eta": 0.5}
    found = cp.solve_rs(model, truth=truth, **setting)
    expected = cp.solve_rs(truth, **setting)
    assert [found.K, found.v] == approx([expected.K, expected.v], rel=1e-7)
    assert found.setting.theta == approx(expected.setting.theta, rel=1e-6)


@pytest.mark.parametrize("S", [0.3, 1, 2])
def test_rare_cases_solve_near_the_end_of_the_mle(S):
    model = cp.with_event_share("logit", S=S, share=0.01)
    setting = {"zeta": 0.95 * cp.mle_limit(model, S=S), "S": S}
    found = cp.solve_rs(model, **setting)
    # Equations 1 and 2 once more, on a plain grid.
    normal, step = np.linspace(-7, 7, 421, retstep=True)
    q, z, t = np.meshgrid(normal, normal, [-1.0, 1.0], sparse=True)
    weight = np.exp(model.log_density(t, S * z, model.theta) - (q**2 + z**2) / 2) * step**2
    weight /= 2 * np.pi
    x = found.v * q + found.w * z
    xi = model.prox(t, x, found.u2, found.setting.theta)
    curvature = model.derivatives(t, xi, found.setting.theta)[1]
    assert np.sum(weight * (xi - x) ** 2) == approx(setting["zeta"] * found.v**2, rel=1e-6)
    assert 1 - np.sum(weight / (1 + found.u2 * curvature)) == approx(setting["zeta"], rel=1e-6)


def test_a_search_for_a_penalty_finds_a_very_weak_one():
    model = cp.with_event_share("logit", S=3, share=0.05)
    found = cp.zero_bias(model, zeta=1.5, S=3, penalty="oracle")
    # On data that can be separated, K grows in step with the logarithm of the penalty.
    first, second = (cp.solve_rs(model, zeta=1.5, S=3, eta=eta).K for eta in (1e-4, 1e-5))
    assert np.log10(found.eta) == approx(-5 - (1 - second) / (second - first), abs=1.5)


@pytest.fixture
def few_nodes(monkeypatch):
    """Make the solver fail early, where weak penalties need wide grids."""
    monkeypatch.setattr("covpen_utils.theory.quadrature._MAX_NODES", 2e4)


@pytest.mark.usefixtures("few_nodes")
def test_a_search_for_a_penalty_does_not_advise_a_stronger_one():
    with pytest.raises(cp.ConvergenceError, match="K = 50 needs eta below") as caught:
        cp.penalty_for("logit", zeta=1.5, S=1, K=50, penalty="oracle")
    assert "stronger" not in str(caught.value)


def test_a_search_for_a_penalty_can_go_by_given_strengths():
    equations = equations_for("logit", None, 1.5, 1, K=1.0, tau=0.0)
    root = recovery._from_given_strengths(equations).unknowns
    expected = cp.zero_bias("logit", zeta=1.5, S=1, penalty="oracle")
    assert equations.state(root).eta == approx(expected.eta, rel=1e-3)


@pytest.mark.usefixtures("few_nodes")
def test_a_stronger_penalty_is_advised_only_if_it_helps():
    with pytest.raises(cp.ConvergenceError, match="Try a stronger penalty"):
        cp.solve_rs("logit", zeta=1.5, S=1, eta=1e-30)
    with pytest.raises(cp.ConvergenceError, match="A stronger penalty does not help"):
        cp.solve_rs("logit", zeta=1e-13, S=1, eta=0.1)


@pytest.mark.parametrize(("zeta", "truth"), [(0.3, None), (0.1, Poisson())])
def test_a_size_that_runs_to_infinity_is_named(zeta, truth):
    with pytest.raises(cp.NoSolutionError, match=r"NegativeBinomial's size .* end of its range"):
        cp.solve_rs(NegativeBinomial(5), zeta=zeta, S=0.5, truth=truth)


def test_a_dispersion_that_runs_to_zero_is_named():
    class Dispersed(NegativeBinomial):
        theta = np.array([0.2])

        def nuisance(self, theta):
            return {"dispersion": theta[0]}

        def log_density(self, t, y, theta):
            return super().log_density(t, y, -np.log(theta))

        def derivatives(self, t, y, theta):
            return NegativeBinomial(5).derivatives(t, y, -np.log(theta))

        def nuisance_derivatives(self, t, y, theta):
            score, cross, curvature = NegativeBinomial(5).nuisance_derivatives(t, y, -np.log(theta))
            return -score / theta[0], -cross / theta[0], (curvature - score) / theta[0] ** 2

    with pytest.raises(cp.NoSolutionError, match=r"dispersion .* end of its range"):
        cp.solve_rs(Dispersed(5), zeta=0.3, S=0.5)


class ZeroOne(Probit):
    def log_density(self, t, y, theta):
        return super().log_density(2 * t - 1, y, theta)

    def outcome_grid(self, reach, step):
        return np.array([0.0, 1.0]), np.ones(2)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        ("logit", Poisson()),
        ("logit", Gaussian()),
        ("cox", "logit"),
    ],
)
def test_a_truth_with_other_outcomes_is_named(model, truth):
    with pytest.raises(cp.InputError, match="same outcomes"):
        cp.solve_rs(model, truth=truth, **SETTING)
    with pytest.raises(cp.InputError, match="same outcomes"):
        cp.simulate(model, truth=truth, n=50, replicates=1, n_jobs=1, **SETTING)


@pytest.mark.parametrize(
    ("model", "truth"), [(Probit(), ZeroOne()), (Poisson(), "logit"), (Poisson(), Gaussian())]
)
def test_a_truth_whose_outcomes_seem_foreign_is_warned_of(model, truth):
    with pytest.warns(cp.CovpenWarning, match="same outcomes.*such as"):
        cp.simulate(model, truth=truth, n=50, replicates=1, n_jobs=1, **SETTING)


class Binomial(cp.Model):
    """Counts out of 5, with the log odds y."""

    def log_density(self, t, y, theta):
        return stats.binom.logpmf(t, 5, expit(y))

    def derivatives(self, t, y, theta):
        return t - 5 * expit(y), 5 * expit(y) * expit(-y) + 0 * t

    def sample(self, y, rng):
        return rng.binomial(5, expit(y)).astype(float)

    def outcome_grid(self, reach, step):
        return np.arange(6.0), np.ones(6)


class LogNormal(cp.Model):
    def log_density(self, t, y, theta):
        return stats.norm.logpdf(np.log(t), y, 0.7) - np.log(t)

    def derivatives(self, t, y, theta):
        return (np.log(t) - y) / 0.49, np.full(np.shape(t - y), 1 / 0.49)

    def sample(self, y, rng):
        return rng.lognormal(y, 0.7)

    def outcome_grid(self, reach, step):
        t = np.exp(np.arange(-reach - 6, reach + 6, 0.7 * step))
        return t, 0.7 * step * t


@pytest.mark.filterwarnings("error::covpen_utils.CovpenWarning")
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (ThinnedPoisson(), NegativeBinomial(2)),
        (ThinnedPoisson(), Binomial()),
        (ThinnedPoisson(), LogNormal()),
        (LeastSquares(), LogNormal()),
        (LeastSquares(), cp.Logit()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_may_be_fitted_to_outcomes_off_its_own_grid(model, truth):
    setting = {"zeta": 0.3, "S": 0.5, "tau": 0.5, "truth": truth}
    found = cp.solve_rs(model, **setting)
    runs = cp.simulate(model, n=50_000, replicates=6, method="matrix-free", n_jobs=1, **setting)
    assert [runs["K_exact"].mean(), runs["V_exact"].mean()] == approx([found.K, found.v], rel=0.03)
    if isinstance(truth, NegativeBinomial):
        assert approx(0.8114, abs=5e-5) == found.K


def test_a_density_of_whole_counts_alone_may_be_fitted_to_others_with_a_warning():
    class Whole(Poisson):
        def log_density(self, t, y, theta):
            return stats.poisson.logpmf(t, np.exp(y))

    with pytest.warns(cp.CovpenWarning, match="same outcomes"):
        found = cp.solve_rs(Whole(), truth=LogNormal(), zeta=0.3, S=0.5, tau=0.5)
    assert approx(cp.solve_rs(Poisson(), truth=LogNormal(), zeta=0.3, S=0.5, tau=0.5).K) == found.K


def test_least_squares_may_be_fitted_to_counts():
    found = cp.solve_rs(Gaussian(), truth=Poisson(), zeta=0.3, S=0.5)
    assert approx(np.exp(0.5**2 / 2), rel=1e-7) == found.K  # Stein's lemma


def test_a_predictor_that_works_the_other_way_is_named():
    class Backwards(Probit):
        def log_density(self, t, y, theta):
            return super().log_density(t, -y, theta)

        def sample(self, y, rng):
            return super().sample(-y, rng)

    with pytest.raises(cp.NoSolutionError, match="K is negative"):
        cp.solve_rs("logit", truth=Backwards(), **SETTING)


@pytest.mark.parametrize("tau", [0, 0.5])
@pytest.mark.parametrize(
    "model",
    [cp.Weibull(censoring=1e300), cp.Weibull(-100, censoring=1), cp.Cox(1e60), cp.Logit(-40)],
)
def test_outcomes_that_are_all_alike_are_named(model, tau):
    assert cp.mle_limit(model, S=1) == 0
    with pytest.raises(cp.NoSolutionError, match="nearly every row is censored, or in one class"):
        cp.solve_rs(model, zeta=0.3, S=1, tau=tau)


@pytest.mark.parametrize(
    ("setting", "K"),
    [
        ({"zeta": 0.5, "tau": 3}, 0.1049),
        ({"zeta": 0.5, "tau": 2}, 0.1463),
        ({"zeta": 0.3, "eta": 10}, 0.0555),
    ],
)
def test_an_infinite_weibull_scale_does_not_pass_for_a_root(setting, K):
    model = cp.Weibull(censoring=1)
    found = cp.solve_rs(model, S=3, **setting)
    assert approx(K, abs=5e-5) == found.K
    runs = cp.simulate(
        model, S=3, n=20_000, replicates=4, method="matrix-free", n_jobs=1, **setting
    )
    simulated = runs[["K_exact", "V_exact", "sigma"]].mean()
    assert list(simulated) == approx([found.K, found.v, found.nuisance["sigma"]], rel=0.02)


@pytest.mark.parametrize("equation", range(5))
def test_a_point_beside_the_root_is_not_confirmed(equation):
    equations = equations_for("weibull", None, 0.3, 1, eta=0.0, tau=0.5)
    root = iteration.refined_root(equations, recovery.any_coarse_root(equations))
    assert iteration.confirm(equations, root.unknowns, root.rule, 1e-6) < 1e-9
    beside = root.unknowns + 1e-5 * np.eye(5)[equation]
    with pytest.raises(cp.ConvergenceError, match="do not hold"):
        iteration.confirm(equations, beside, root.rule, 1e-6)


@pytest.mark.parametrize("scheme", ["adaptive", "paper"])
def test_a_root_at_which_the_model_has_no_density_is_not_returned(scheme):
    class Bounded(cp.Weibull):
        """It has a density only for σ above 0.75, but its derivatives do not know that."""

        def log_density(self, t, y, theta):
            return super().log_density(t, y, theta) + (0 if 1 / theta[1] > 0.75 else np.nan)

    found = cp.solve_rs(Bounded(), zeta=0.1, S=0.5, scheme=scheme, order=12)
    assert approx(cp.solve_rs("weibull", zeta=0.1, S=0.5, scheme=scheme, order=12).K) == found.K
    with pytest.raises(cp.CovpenError, match=r"no density|end of its range"):
        cp.solve_rs(Bounded(), zeta=0.5, S=0.5, scheme=scheme, order=12)
