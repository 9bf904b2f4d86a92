"""Notebook 21: its simulation, and its answers at other settings."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from notebook_cells import Session, code_cells
from scipy import stats
from statsmodels.api import OLS, Logit, add_constant

import covpen_utils as cp
from covpen_utils.extensions.planning.effect import EffectStudy
from covpen_utils.extensions.planning.prediction import PredictionStudy

both_models = pytest.mark.parametrize("model", ["logit", "cox"])


@pytest.fixture(scope="module")
def notebook():
    with Session() as session:
        return SimpleNamespace(**session.run(code_cells("21", until="simulate")))


def without_figures():
    cells = code_cells("21")
    return {name: code for name, code in cells.items() if "save_figure" not in code}


def c_statistic(model, score, time, event):
    if model == "cox":
        return concordance_index(time, -score, event)
    return stats.mannwhitneyu(score[event], score[~event]).statistic / event.sum() / (~event).sum()


@both_models
@pytest.mark.parametrize(("exposed", "confounding"), [(None, 0), (0.25, 0), (0.25, -0.4)])
def test_a_simulated_study_has_the_settings_asked_for(notebook, model, exposed, confounding):
    study = EffectStudy(model, 6, 0.3, 0.8, 1.8, exposed, 1, 0.4, 0.05, confounding)
    rng = cp.random_stream(0)
    X, risks = notebook.draw_with_exposure(study, 20_000, rng)
    time, event = notebook.outcomes(risks, rng)
    assert c_statistic(model, risks, time, event) == pytest.approx(0.8, abs=0.01)
    assert event.mean() == pytest.approx(0.3, abs=0.01)
    assert OLS(X[:, 0], add_constant(X[:, 1:])).fit().rsquared == pytest.approx(0.4, abs=0.02)
    assert OLS(risks, add_constant(X)).fit().params[1] == pytest.approx(study.effect)
    rest = risks - study.effect * X[:, 0]
    assert np.corrcoef(X[:, 0], rest)[0, 1] == pytest.approx(confounding, abs=0.02)


@both_models
def test_a_score_is_judged_as_a_large_validation_would(notebook, model):
    study = PredictionStudy(model, 3, 0.3, 0.85, (0.85, 1.15))
    rng = cp.random_stream(0)
    X, risks = notebook.draw_normal(study, 20_000, rng)
    score = 2 * X[:, 0] + np.exp(X[:, 1] / 2)
    time, event = notebook.outcomes(risks, rng)
    if model == "logit":
        slope = Logit(event, add_constant(score)).fit(disp=False).params[1]
    else:
        table = pd.DataFrame({"score": score, "time": time, "event": event})
        slope = CoxPHFitter().fit(table, "time", "event").params_.iloc[0]
    found, concordance = notebook.judge(study, score, risks)
    assert found == pytest.approx(slope, rel=0.04)
    assert concordance == pytest.approx(c_statistic(model, score, time, event), abs=0.007)


def run_at(**parameters):
    with Session() as session:
        names = session.run(without_figures(), {"replicates": 2, "n_jobs": 1} | parameters)
    return SimpleNamespace(**names)


@pytest.mark.parametrize(
    "parameters",
    [
        {"model": "cox", "events": 1, "ratio": 3.5, "covariates": 5},
        {"ratio": 1, "width": 4, "covariates": 10},
        {"crude_ratio": 1.2, "covariates": 10},
    ],
)
def test_the_planned_size_is_simulated_at_other_settings(parameters):
    found = run_at(**parameters)
    assert found.study.covariates == parameters["covariates"]
    assert found.plan.patients in found.runs.loc["power"].index


def test_a_huge_study_is_planned_but_not_simulated():
    found = run_at(ratio=1.01, c_statistic=0.55)
    assert found.plan.patients > 1e6
    assert found.runs is None


def test_a_study_is_planned_where_the_ordinary_fit_would_not_exist():
    found = run_at(covariates=300, c_statistic=0.93, ratio=9, replicates=0)
    assert found.plan.patients < found.study.fewest_for_mle


def test_a_narrow_width_keeps_its_digits_and_is_checked(monkeypatch):
    monkeypatch.delenv("COVPEN_OUTPUT_DIR")
    settings = {"exposure": "continuous", "ratio": 1.03, "sd": 10, "width": 1.04, "covariates": 10}
    cells = code_cells("21", until="checks")
    with Session() as session:
        names = session.run(cells, dict(settings, replicates=30, n_jobs=1))
        assert float(names["as_text"]("width", 1.04123)) == pytest.approx(1.04123, abs=5e-4)
        names["runs"].loc["width", "RS equations"] = 1.03
        with pytest.raises(AssertionError, match="width"):
            session.run([cells["checks"]])


def test_a_plan_for_prediction_ignores_the_exposure_and_is_simulated(monkeypatch):
    monkeypatch.delenv("COVPEN_OUTPUT_DIR")
    settings = {
        "goal": "prediction",
        "covariates": 12,
        "events": 0.5,
        "c_statistic": 0.9,
        "ratio": "unused",
    }
    with Session() as session:
        cells = code_cells("21", until="solution-1")
        names = session.run(cells, dict(settings, replicates=60, n_jobs=1))
    assert names["plan"].patients == 458
    assert names["runs"].loc[("slope", 458), "simulated"] == pytest.approx(0.9, abs=0.03)
    assert set(names["runs"].index.unique("measure")) == {"slope", "chance", "c_statistic"}


def test_the_crude_ratio_reaches_the_plan_and_not_the_exercise():
    found = run_at(crude_ratio=1.2, replicates=0)
    assert found.study.crude_effect == pytest.approx(np.log(1.2) * found.study.exposure_sd)
    assert found.survival.study.confounding == 0


def test_the_last_cell_repeats_the_answer_in_a_form_that_a_log_shows():
    with Session() as session:
        names = session.run(without_figures(), {"replicates": 0, "exposed": 0.1, "ratio": 0.4})
    last = repr(session.shown[-1])
    assert f"{names['plan'].patients:,}" in last
    assert names["plan"].cautions[0] in last


def run_again(old, new, skipped=0):
    """After a good run, spoil a setting, and run all but the cells that the kernel would abort."""
    cells = code_cells("21")
    first_skipped = list(cells).index("parameters") + 1
    for cell_id in list(cells)[first_skipped : first_skipped + skipped]:
        del cells[cell_id]
    cells["parameters"] = cells["parameters"].replace(old, new)
    with Session() as session:
        session.run(code_cells("21", until="run"), {"replicates": 1, "n_jobs": 1})
        assert session.names["plan"].patients == 364
        session.run(cells, keep_going=True)
    return session


@pytest.mark.parametrize("skipped", range(6))
@pytest.mark.parametrize(
    ("old", "new"), [("events = 0.3", "events = 30%"), ('model = "logit"', "model = cox")]
)
def test_no_cell_answers_after_the_settings_fail(old, new, skipped, capsys):
    session = run_again(old, new, skipped)
    assert session.shown == []
    assert not re.search(r"\d", capsys.readouterr().out)
    assert set(session.errors) == {"parameters", "last-word"}


@pytest.mark.parametrize(
    ("old", "new", "setting"),
    [
        ("events = 0.3", "events = 30", "events"),
        ("c_statistic = 0.8", "c_statistic = 0.55", "c_statistic"),
        ("seed = 0", "seed = -1", "seed"),
        ("n_jobs = -1", "n_jobs = 0", "n_jobs"),
        ("replicates = 500", "replicates = 'many'", "replicates"),
        ('output_dir = ""', "output_dir = 3", "output_dir"),
    ],
)
def test_an_impossible_setting_is_named_in_short_lines(old, new, setting, capsys):
    session = run_again(old, new)
    assert session.shown == []
    assert setting in capsys.readouterr().out
    assert set(session.errors) == {"last-word"}
    lines = session.errors["last-word"]._render_traceback_()
    assert str(session.errors["last-word"]) in " ".join(lines)
    assert max(map(len, lines)) <= 80
