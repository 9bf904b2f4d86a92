"""A setting of a sweep is honoured, with a warning if it is doubtful, or else refused."""

import io

import numpy as np
import pandas as pd
import pytest

import covpen_utils as cp

SMALL = {"n": 40, "replicates": 2, "n_jobs": 1}


def simulated_K(*settings):
    return [K for each in settings for K in cp.simulate("logit", zeta=0.3, **each, **SMALL)["K"]]


@pytest.mark.parametrize("container", [list, pd.DataFrame])
def test_a_penalty_may_be_given_in_either_way(container):
    points = [
        {"zeta": 0.3, "penalty": "oracle", "strength": 5.0},
        {"zeta": 0.3, "penalty": "empirical", "strength": 2},
        {"zeta": 0.3, "eta": 1.0},
        {"zeta": 0.3, "penalty": "both", "strength": 1.0, "eta": 1.0, "tau": 0.5},
    ]
    runs = cp.sweep("logit", container(points), **SMALL)
    fitted = [{"eta": 5}, {"tau": 2}, {"eta": 1}, {"eta": 1, "tau": 0.5}]
    assert list(runs["K"]) == simulated_K(*fitted)
    assert list(runs["eta"][::2]) == [5, 0, 1, 1]


def test_what_a_point_leaves_out_has_its_default():
    runs = cp.sweep("logit", [{"zeta": 0.3, "S": 2, "tau": 1}, {"zeta": 0.3, "eta": 1}], **SMALL)
    assert list(runs["K"]) == simulated_K({"S": 2, "tau": 1}, {"eta": 1})


@pytest.mark.parametrize("container", [list, pd.DataFrame])
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"eta": -1}, "eta must not be negative"),
        ({"S": np.nan}, "S must be a finite number"),
        ({"zeta": np.nan}, "zeta must be a finite number"),
        ({"penalty": "oracle", "strength": np.nan}, "go together"),
        ({"penalty": "oracle"}, "go together"),
        ({"strength": 5}, "go together"),
        ({"penalty": "ridge", "strength": 5}, "Unknown penalty"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(container, setting, cause):
    with pytest.raises(cp.InputError, match=cause):
        cp.sweep("logit", container([{"zeta": 0.3} | setting]), **SMALL)


@pytest.mark.filterwarnings("error::covpen_utils.CovpenWarning")
@pytest.mark.parametrize("container", [list, pd.DataFrame])
@pytest.mark.parametrize(
    ("setting", "fitted"),
    [
        ({"penalty": "none"}, {}),
        ({"penalty": "MLE", "strength": 0}, {}),
        ({"penalty": "both", "strength": 1.5, "eta": 1, "tau": 0.5}, {"eta": 1, "tau": 0.5}),
        ({"strength": 1.5, "eta": 1, "tau": 0.5}, {"eta": 1, "tau": 0.5}),
        ({"penalty": "oracle", "strength": np.nan, "eta": 1}, {"eta": 1}),
        ({"strength": "weak", "tau": 0.1}, {"tau": 0.1}),
        ({"strength": "none"}, {}),
        ({"penalty": ["a list"], "eta": 1}, {"eta": 1}),
        ({"n": 40}, {}),
    ],
)
def test_a_label_of_the_users_own_is_taken_as_it_is(container, setting, fitted):
    runs = cp.sweep("weibull", container([{"zeta": 0.3} | setting]), **SMALL)
    assert list(runs["K"]) == list(cp.simulate("weibull", zeta=0.3, **fitted, **SMALL)["K"])


@pytest.mark.parametrize("container", [list, pd.DataFrame])
@pytest.mark.parametrize(
    ("setting", "fitted", "warning"),
    [
        ({"eta": 0, "tau": None}, {}, "tau is blank"),
        ({"eta": np.nan, "tau": 0.5}, {"tau": 0.5}, "eta is blank"),
        ({"penalty": "oracle", "strength": 5, "eta": 1}, {"eta": 1}, "disagrees"),
        ({"penalty": "oracle", "strength": 0, "eta": 1}, {"eta": 1}, "disagrees"),
        ({"penalty": "oracle", "tau": 1}, {"tau": 1}, "disagrees"),
        ({"penalty": "none", "tau": 1}, {"tau": 1}, "disagrees"),
        ({"strength": 5, "tau": 1}, {"tau": 1}, "disagrees"),
        ({"Eta": 1}, {}, "ignores 'Eta'"),
        ({"n": 100}, {}, "ignores 'n'"),
        ({"method": "mine"}, {}, "ignores 'method'"),
    ],
)
def test_a_doubtful_point_is_fitted_with_a_warning(container, setting, fitted, warning):
    with pytest.warns(cp.CovpenWarning, match=warning):
        runs = cp.sweep("weibull", container([{"zeta": 0.3} | setting]), **SMALL)
    assert list(runs["K"]) == list(cp.simulate("weibull", zeta=0.3, **fitted, **SMALL)["K"])


@pytest.mark.filterwarnings("error::covpen_utils.CovpenWarning")
def test_a_table_from_theory_keeps_its_failed_rows_even_from_a_file():
    theory = cp.rs_table("logit", zeta=[0.3, 1.2], S=1, penalty="empirical")
    stored = pd.read_csv(io.StringIO(theory.to_csv(index=False, float_format="%.10g")))
    for points in (theory, stored, theory.to_dict("records")):
        runs = cp.sweep("logit", points, **SMALL)
        assert list(runs["K"][:2]) == pytest.approx(simulated_K({"tau": theory["tau"][0]}))
        assert list(runs["failure"]) == ["", "", *[theory["failure"][1]] * 2]
    with pytest.warns(cp.CovpenWarning, match=r"Point 0: .* disagrees"):
        runs = cp.sweep("logit", theory.assign(tau=2 * theory["tau"]), **SMALL)
    assert list(runs["K"][:2]) == simulated_K({"tau": 2 * theory["tau"][0]})
