"""A slip in a user's model gives the right value, or an error that names the method."""

import pickle

import numpy as np
import pytest
from extra_models import Gaussian, Huber, Laplace, NegativeBinomial, Poisson, Probit, ThinnedPoisson
from pytest import approx  # noqa: PT013
from scipy.special import expit, log_expit
from scipy.stats import norm

import covpen_utils as cp
from covpen_utils.models.checks.likelihood import checked_likelihood
from covpen_utils.models.checks.truth import checked_truth

pytestmark = pytest.mark.filterwarnings("error::covpen_utils.CovpenWarning")
SETTING = {"zeta": 0.3, "S": 1, "tau": 0.5}


class ProbitFromLogit(cp.Logit):
    """It inherits the logit's proximal map."""

    log_density = Probit.log_density
    derivatives = Probit.derivatives


class FisherProbit(Probit):
    """Its curvature is the expected one, as in iteratively reweighted least squares."""

    def derivatives(self, t, y, theta):
        weight = np.exp(2 * norm.logpdf(y) - norm.logcdf(y) - norm.logcdf(-y))
        return super().derivatives(t, y, theta)[0], weight + 0 * t


class LogLogistic(cp.Weibull):
    """It inherits the Weibull's score, grid and Gauss rule, and suits none of them."""

    def log_density(self, t, y, theta):
        z = y + self.log_exposure(t, theta)
        return log_expit(z) + log_expit(-z) + np.log(theta[1])

    def sample(self, y, rng):
        return np.exp(rng.logistic(size=y.shape) - y)


class WholeLogLogistic(cp.Model):
    def log_density(self, t, y, theta):
        return log_expit(y + t[0]) + log_expit(-y - t[0])

    def derivatives(self, t, y, theta):
        chance = expit(y + t[0])
        return 1 - 2 * chance, 2 * chance * (1 - chance)

    def sample(self, y, rng):
        raise NotImplementedError

    def outcome_grid(self, reach, step):
        log_time = np.arange(-reach - 30, reach + 30, step)
        return np.array([log_time, np.ones(len(log_time))]), np.full(len(log_time), step)


class FisherGaussian(Gaussian):
    """The second derivatives in θ are the expected ones."""

    def nuisance_derivatives(self, t, y, theta):
        score, cross, curvature = super().nuisance_derivatives(t, y, theta)
        return score, 0 * cross, 0 * curvature + 2


def numbers(solution):
    return [solution.K, solution.v, solution.u2, *solution.nuisance.values()]


def test_an_inherited_proximal_map_is_replaced():
    found = cp.solve_rs(ProbitFromLogit(), **SETTING)
    assert approx(0.753, abs=5e-4) == found.K
    assert numbers(found) == approx(numbers(cp.solve_rs(Probit(), **SETTING)), rel=1e-7)
    remembered = pickle.loads(pickle.dumps(found.setting.model))
    row = np.ones(1), np.zeros(1), 2.0, []
    assert remembered.prox(*row) == approx(Probit().prox(*row))


def test_a_proximal_map_is_tried_away_from_the_true_intercept():
    class ForgetsIntercept(cp.Logit):
        def prox(self, t, x, u2, theta):
            return cp.Logit().prox(t, x, u2, [])

    setting = SETTING | {"truth": cp.Logit(intercept=0.02)}
    found = cp.solve_rs(ForgetsIntercept(intercept=0.0), **setting)
    assert numbers(found) == approx(numbers(cp.solve_rs(cp.Logit(0.0), **setting)), rel=1e-7)


def test_fishers_weights_serve_in_theory_and_in_a_fit():
    setting = {"zeta": 0.3, "S": 1, "penalty": "oracle"}
    found = cp.zero_bias(FisherProbit(), **setting)
    assert found.eta == approx(0.180, abs=5e-4)
    assert found.eta == approx(cp.zero_bias(Probit(), **setting).eta, rel=1e-7)
    X, y = cp.Population(5).draw(Probit(), 200)
    assert cp.fit(FisherProbit(), X, y).beta == approx(cp.fit(Probit(), X, y).beta, abs=1e-6)


def test_the_expected_information_of_a_nuisance_parameter_is_replaced():
    found = cp.overlap_covariance(cp.solve_rs(FisherGaussian(), **SETTING))
    expected = cp.overlap_covariance(cp.solve_rs(Gaussian(), **SETTING))
    assert found.to_numpy() == approx(expected.to_numpy(), rel=1e-6)


@pytest.mark.parametrize(
    "setting", [SETTING, {"zeta": 0.05, "S": 0.1}, SETTING | {"scheme": "paper", "order": 8}]
)
def test_a_truth_needs_only_its_density(setting):
    found = cp.solve_rs("weibull", truth=LogLogistic(), **setting)
    expected = cp.solve_rs("weibull", truth=WholeLogLogistic(), **setting)
    assert numbers(found) == approx(numbers(expected), rel=1e-6)


class LogNormal(cp.Weibull):
    def log_density(self, t, y, theta):
        return norm.logpdf(y + t[0])

    def sample(self, y, rng):
        return np.exp(rng.standard_normal(y.shape) - y)


def test_such_a_truth_agrees_with_simulation():
    setting = {"zeta": 0.2, "S": 1, "eta": 0.3, "truth": LogNormal()}
    found = cp.solve_rs("weibull", **setting)
    assert approx(1.07, abs=0.005) == found.K
    runs = cp.simulate("weibull", n=20_000, replicates=4, method="matrix-free", n_jobs=1, **setting)
    assert [runs["K_exact"].mean(), runs["V_exact"].mean()] == approx([found.K, found.v], rel=0.02)


@pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
@pytest.mark.parametrize("model", [ProbitFromLogit(), FisherProbit()])
def test_debias_does_not_trust_these_either(model):
    X, y = cp.Population(60).draw(Probit(), 300)
    found = cp.debias(model, X, y).summary()[["coef", "se"]] / model.coefficient_scale
    expected = cp.debias(Probit(), X, y).summary()[["coef", "se"]]
    assert found.to_numpy() == approx(expected.to_numpy(), rel=1e-4, abs=1e-6)


@pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
def test_a_stand_in_survives_the_removal_of_the_censoring():
    class NoStep(cp.Weibull):
        def prox(self, t, x, u2, theta):
            return x

    X, y = cp.Population(40).draw(cp.Weibull(censoring=0.5), 200)
    found = cp.debias(NoStep(censoring=0.5), X, y).summary()["coef"]
    assert list(found) == approx(list(cp.debias("weibull", X, y).summary()["coef"]), rel=1e-6)


class OnlyDensity(cp.Logit):
    log_density = Probit.log_density


class OnlyDerivatives(cp.Logit):
    derivatives = Probit.derivatives


class ScoreOfVariance(Gaussian):
    def nuisance_derivatives(self, t, y, theta):
        return tuple(part / 2 for part in super().nuisance_derivatives(t, y, theta))


class PartlyAbsolute(Laplace):
    def log_density(self, t, y, theta):
        return -0.1 * np.abs(t - y) - (t - y) ** 2 / 2

    def derivatives(self, t, y, theta):
        return 0.1 * np.sign(t - y) + t - y, np.ones(np.shape(t - y))


@pytest.mark.parametrize(
    ("model", "truth", "cause"),
    [
        (OnlyDensity(), None, r"OnlyDensity\.derivatives, which it inherits from Logit, does not"),
        (OnlyDerivatives(), "logit", r"OnlyDerivatives\.derivatives does not agree"),
        (LogLogistic(), None, r"LogLogistic\.derivatives, which it inherits"),
        (ProbitFromLogit(intercept=0.0), None, r"nuisance_derivatives, .* in theta\[0\]"),
        (ScoreOfVariance(), None, r"ScoreOfVariance\.nuisance_derivatives does not agree"),
        (Laplace(), None, "score of Laplace jumps, as that of least absolute deviations"),
        (PartlyAbsolute(), Gaussian(), "score of PartlyAbsolute jumps"),
    ],
)
def test_a_wrong_score_is_named(model, truth, cause):
    with pytest.raises(cp.InputError, match=cause):
        cp.solve_rs(model, truth=truth, **SETTING)
    with pytest.raises(cp.InputError, match=cause):
        cp.mle_limit(model, S=1, truth=truth)


def test_a_method_that_was_set_on_a_built_in_model_is_checked():
    model = cp.Logit()
    model.log_density = Probit().log_density
    with pytest.raises(cp.InputError, match="derivatives does not agree"):
        cp.solve_rs(model, **SETTING)


def test_a_sample_from_another_law_is_named():
    class OnlySample(cp.Logit):
        sample = Probit.sample

    with pytest.warns(cp.CovpenWarning, match=r"OnlySample\.sample does not draw from"):
        cp.solve_rs("logit", truth=OnlySample(), **SETTING)


def test_a_grid_that_misses_outcomes_lowers_the_stated_accuracy():
    class FewCounts(Poisson):
        def outcome_grid(self, reach, step):
            return np.arange(12.0), np.ones(12)

    setting = {"zeta": 0.3, "S": 0.5, "tau": 0.5}
    with pytest.warns(cp.CovpenWarning, match="outcome_grid"):
        found = cp.solve_rs(FewCounts(), **setting)
    assert numbers(found) == approx(numbers(cp.solve_rs(Poisson(), **setting)), rel=found.accuracy)
    assert found.accuracy < 0.01


def test_a_subclass_whose_theta_works_otherwise_loses_the_weibulls_directions():
    class Reversed(cp.Weibull):
        def log_exposure(self, t, theta):
            return theta[0] + theta[1] * np.sinh(t[0])

    with pytest.raises(cp.InputError, match="define its nuisance_directions"):
        Reversed().nuisance_directions(np.array([[0.0, 1.0], [1.0, 0.0]]))


class NoCurvature(Probit):
    def derivatives(self, t, y, theta):
        return super().derivatives(t, y, theta)[0], None


def test_a_missing_curvature_is_supplied_in_theory_and_named_in_a_fit():
    expected = numbers(cp.solve_rs(Probit(), **SETTING))
    assert numbers(cp.solve_rs(NoCurvature(), **SETTING)) == approx(expected, rel=1e-7)
    assert numbers(cp.solve_rs(Probit(), truth=NoCurvature(), **SETTING)) == approx(expected)
    with pytest.raises(cp.InputError, match=r"NoCurvature\.derivatives returns None"):
        cp.fit(NoCurvature(), *cp.Population(5).draw(Probit(), 50))


def in_float32(kind, factor=1.0):
    class Single(kind):
        """It computes its density in single precision, and returns it in double."""

        def log_density(self, t, y, theta):
            single = super().log_density(np.float32(t), np.float32(y), np.float32(theta))
            return np.float32(single) + np.float64(1e-12)

        def derivatives(self, t, y, theta):
            return tuple(factor * part for part in super().derivatives(t, y, theta))

    return Single()


@pytest.mark.parametrize("kind", [Probit, Gaussian, ThinnedPoisson])
def test_a_right_density_in_single_precision_is_not_called_wrong(kind):
    expected = numbers(cp.solve_rs(kind(), **SETTING))
    assert numbers(cp.solve_rs(in_float32(kind), **SETTING)) == approx(expected, rel=1e-5)
    with pytest.raises(cp.InputError, match="does not agree"):
        cp.solve_rs(in_float32(kind, factor=1.02), **SETTING)


@pytest.mark.parametrize("S", [3, 20, 1e6])
def test_a_grid_of_all_counts_is_refused_before_it_fills_the_memory(S):
    with pytest.raises(cp.ConvergenceError, match="outcome_grid of Poisson has too many nodes"):
        cp.solve_rs(Poisson(), zeta=0.3, S=S, tau=0.5)
    with pytest.raises(cp.InputError, match="too large to tell"):
        cp.mle_limit(Poisson(), S=S)


class OwnLogit(cp.Logit):
    pass


class OwnWeibull(cp.Weibull):
    pass


class PlainProbit(Probit):
    """Written without care for the tails."""

    def log_density(self, t, y, theta):
        return np.log(np.where(t > 0, norm.cdf(y), 1 - norm.cdf(y)))


RIGHT_MODELS = [
    OwnLogit(),
    OwnLogit(intercept=-4.0),
    OwnWeibull(),
    OwnWeibull(-30, 0.01),
    OwnWeibull(2, 5, censoring=3),
    Gaussian(0.02),
    Gaussian(1e4),
    Huber(),
    Huber(0.1),
    Poisson(),
    NegativeBinomial(0.5),
    Probit(),
    PlainProbit(),
]


@pytest.mark.parametrize("S", [0, 0.7, 3])
@pytest.mark.parametrize("model", RIGHT_MODELS, ids=lambda model: type(model).__name__)
def test_a_right_model_is_left_as_it_is(model, S):
    assert checked_likelihood(model, model, S) is model
    replaced = vars(checked_truth(model, S)).keys() - vars(model).keys()
    assert replaced <= {"outcome_grid"}  # some of these grids are a little short
