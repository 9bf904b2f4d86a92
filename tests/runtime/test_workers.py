"""What goes to the workers, and under which of joblib's back ends."""

import os
import random
import warnings

import numpy as np
import pytest
from joblib import parallel_config
from pandas.testing import assert_frame_equal
from scipy.stats import norm
from shared_generator import draw_from_a_global

import covpen_utils as cp

SMALL = {"n": 40, "zeta": 0.3, "tau": 0.4, "replicates": 6}


def carriers():
    rng = np.random.default_rng(0)
    old_style = {"nested": [np.random.RandomState(0)]}
    uniform = random.Random(0).random
    frozen = norm()
    return {
        "frozen distribution": lambda _: frozen.rvs(),
        "closure": lambda _: rng.normal(),
        "container": lambda _: old_style["nested"][0].normal(),
        "bound method": lambda _: uniform(),
        "helper's global": lambda i: draw_from_a_global(i),
    }


@pytest.mark.parametrize("kind", carriers())
def test_a_generator_that_is_carried_to_the_workers_gives_a_warning(kind):
    with pytest.warns(cp.CovpenWarning, match="random_stream"):
        cp.repeat(carriers()[kind], 4, n_jobs=2)


def test_a_model_with_a_generator_of_its_own_is_fitted_here_with_a_warning():
    class Own(cp.Logit):
        def sample(self, y, rng):
            return super().sample(y, self.rng)

    model = Own()
    model.rng = np.random.default_rng(0)
    with pytest.warns(cp.CovpenWarning, match="the rng that sample is given"):
        cp.simulate(model, n_jobs=2, **SMALL)


def test_threads_leave_a_users_class_as_it_is():
    class Own(cp.Logit):
        def sample(self, y, rng):
            return super().sample(y, rng)

    method = Own.sample
    with parallel_config(backend="threading"):
        found = cp.simulate(Own(), n_jobs=2, **SMALL)
    assert Own.sample is method
    assert_frame_equal(found, cp.simulate("logit", n_jobs=1, **SMALL), check_exact=True)


def test_draws_that_are_all_distinct_give_none():
    one_each = np.random.default_rng(0).spawn(20)
    with warnings.catch_warnings(action="error", category=cp.CovpenWarning):
        for draws in (
            cp.repeat(lambda i: norm.ppf(cp.random_stream(0, i).random()), 20, n_jobs=2),
            cp.repeat(lambda i: one_each[i].normal(), 20, n_jobs=2),
            cp.repeat(lambda i: i + (one_each is None), 20, n_jobs=2),
            cp.repeat(draw_from_a_global, 20, n_jobs=1),
        ):
            assert len(set(draws)) == 20


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_joblibs_multiprocessing_back_end_changes_nothing(n_jobs):
    expected = cp.simulate("logit", n_jobs=1, **SMALL)
    with parallel_config(backend="multiprocessing"):
        found = cp.simulate("logit", n_jobs=n_jobs, **SMALL)
    assert_frame_equal(found, expected, check_exact=True)


def test_workers_start_with_one_thread_for_the_blas_of_macos(monkeypatch):
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "4")
    assert cp.repeat(lambda _: os.environ["VECLIB_MAXIMUM_THREADS"], 2, n_jobs=2) == ["1", "1"]
