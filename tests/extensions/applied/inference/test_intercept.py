"""A user's hooks are called although `debias` wraps the model in an intercept."""

import numpy as np
import pytest
from extra_models import Gaussian
from numpy.testing import assert_allclose

import covpen_utils as cp
from covpen_utils.extensions.applied.inference.intercept import WithIntercept
from covpen_utils.models.hooks import DataHooks

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
X, y = cp.Population(5).draw(Gaussian(2.0), 300)


def test_no_hook_is_left_at_its_default():
    assert {name for name in vars(DataHooks) if name[0] != "_"} <= set(vars(WithIntercept))


def test_cautions_become_warnings():
    class Mine(Gaussian):
        def cautions(self, t):
            return [f"There are {len(t)} outcomes."]

    assert cp.debias(Mine(), X, y).warnings == ["There are 300 outcomes."]


def test_on_data_chooses_the_form_that_is_fitted():
    class Mine(Gaussian):
        def on_data(self, t, *, exact=False):
            return Gaussian(), -t

    assert_allclose(cp.debias(Mine(), X, y).coef, -cp.debias(Gaussian(), X, y).coef, atol=1e-6)


def test_the_background_enters_the_calibration():
    class Mine(Gaussian):
        def background(self, t):
            return X[:, :1].copy()

    assert abs(cp.debias(Mine(), X, y).K - cp.debias(Gaussian(), X, y).K) > 1e-4


@pytest.mark.parametrize(("sigma", "warned"), [(2.0, False), (1.2, True)])
def test_a_rival_competes_at_the_fitted_intercept(sigma, warned):
    class KnownNoise(cp.Model):
        sample, outcome_grid = Gaussian.sample, Gaussian.outcome_grid

        def log_density(self, t, y, theta):
            return Gaussian().log_density(t, y, np.log([sigma]))

        def derivatives(self, t, y, theta):
            return Gaussian().derivatives(t, y, np.log([sigma]))

        def rival(self, t, theta):
            return Gaussian(sigma), "The noise has another size."

    assert ("The noise has another size." in cp.debias(KnownNoise(), X, y + 50).warnings) == warned


@pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
@pytest.mark.parametrize("clusters", [None, 40])
@pytest.mark.parametrize(
    ("model", "plain"),
    [(cp.Logit(intercept=-1.0), "logit"), (cp.Weibull(censoring=0.7), "weibull")],
)
def test_the_truth_that_a_model_simulates_changes_no_result(model, plain, clusters, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 30))
    y = model.sample(X[:, 0], rng)
    options = {"cluster": clusters and np.arange(300) % clusters}
    found, expected = (cp.debias(own, X, y, **options) for own in (model, plain))
    times = expected.horizon
    for part in [
        lambda result: result.summary(),
        lambda result: [*result.baseline.values()],
        lambda result: result.predict(X[:3], times),
        lambda result: result.predict_interval(X[:3], times),
        lambda result: result.calibration(),
        lambda result: result.test(["x1", "x2"], method="bootstrap", resamples=39).p_value,
    ]:
        np.testing.assert_allclose(part(found), part(expected), rtol=1e-4, atol=1e-6)
    assert repr(found) == repr(expected)
    assert "cannot be drawn" not in found.report(tmp_path / "report.html").read_text("utf-8")
