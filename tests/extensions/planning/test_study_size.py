"""Notebook 21: its simulation, its words, and the evidence that it reports."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from IPython.display import Markdown
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from notebook_cells import Session, code_cells
from scipy import stats
from statsmodels.api import OLS, Logit, add_constant

import covpen_utils as cp
from covpen_utils.app.catalogue import catalogue
from covpen_utils.extensions.planning.effect import EffectStudy
from covpen_utils.extensions.planning.prediction import PredictionStudy

both_models = pytest.mark.parametrize("model", ["logit", "cox"])
BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture(scope="module")
def notebook():
    with Session() as session:
        return SimpleNamespace(**session.run(code_cells("21", until="simulate")))


def words(session):
    return " ".join(item.data for item in session.shown if isinstance(item, Markdown))


def without_figures():
    cells = code_cells("21")
    return {name: code for name, code in cells.items() if "save_figure" not in code}


def c_statistic(model, score, time, event):
    if model == "cox":
        return concordance_index(time, -score, event)
    return stats.mannwhitneyu(score[event], score[~event]).statistic / event.sum() / (~event).sum()


@both_models
@pytest.mark.parametrize("exposed", [None, 0.25])
def test_a_simulated_study_has_the_settings_asked_for(notebook, model, exposed):
    study = EffectStudy(model, 6, 0.3, 0.8, 1.8, exposed, sd=1, r_squared=0.4, alpha=0.05)
    rng = cp.random_stream(0)
    X, risks = notebook.draw_with_exposure(study, 20_000, rng)
    time, event = notebook.outcomes(risks, rng)
    assert c_statistic(model, risks, time, event) == pytest.approx(0.8, abs=0.01)
    assert event.mean() == pytest.approx(0.3, abs=0.01)
    assert OLS(X[:, 0], add_constant(X[:, 1:])).fit().rsquared == pytest.approx(0.4, abs=0.02)
    assert OLS(risks, add_constant(X)).fit().params[1] == pytest.approx(study.effect)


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


@pytest.mark.parametrize(
    ("parameters", "sentence"),
    [
        ({"model": "cox", "events": 1, "ratio": 3.5, "covariates": 5}, "fewer than 50 events"),
        ({"ratio": 1, "width": 4, "covariates": 10}, "from about 0.500 to 2.00"),
        ({"ratio": 1.01, "c_statistic": 0.55}, "too large to simulate"),
        ({"covariates": 300, "c_statistic": 0.93, "ratio": 9, "replicates": 0}, "would not exist"),
    ],
)
def test_the_notebook_runs_at_other_settings(parameters, sentence):
    with Session() as session:
        session.run(without_figures(), {"replicates": 2, "n_jobs": 1} | parameters)
    assert sentence in words(session)


def test_a_narrow_width_keeps_its_digits_and_is_checked(monkeypatch, capsys):
    monkeypatch.delenv("COVPEN_OUTPUT_DIR")
    settings = {"exposure": "continuous", "ratio": 1.03, "sd": 10, "width": 1.04, "covariates": 10}
    cells = code_cells("21", until="checks")
    with Session() as session:
        names = session.run(cells, dict(settings, replicates=30, n_jobs=1))
        assert "from about 1.0100 to 1.0504" in words(session)
        assert "the simulated width is 1.04" in capsys.readouterr().out
        names["runs"].loc["width", "RS equations"] = 1.03
        with pytest.raises(AssertionError, match=r"the width of .* is mispredicted"):
            session.run([cells["checks"]])


def test_a_plan_for_prediction_says_nothing_of_an_effect(monkeypatch, capsys):
    monkeypatch.delenv("COVPEN_OUTPUT_DIR")
    settings = {
        "goal": "prediction",
        "covariates": 12,
        "events": 0.5,
        "c_statistic": 0.9,
        "ratio": "unused",
    }
    with Session() as session:
        session.run(code_cells("21", until="solution-1"), dict(settings, replicates=60, n_jobs=1))
    assert "You need 458 patients" in words(session)
    assert not re.search("exposure|power|width|debias", words(session))
    printed = capsys.readouterr().out
    assert "Riley's formula: 0.900, which fails" in printed
    assert "the simulated chance is" in printed


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("events = 0.3", "events = 30", "write 0.3 for 30%"),
        ("events = 0.3", "events = 30%", "settings has an error"),
        ('model = "logit"', "model = cox", "settings has an error"),
        ("seed = 0", "seed = -1", "seed must be"),
        ("n_jobs = -1", "n_jobs = 0", "n_jobs must not be 0"),
        ("replicates = 500", "replicates = 'many'", "replicates must be"),
        ('output_dir = ""', "output_dir = 3", "must name a folder"),
    ],
)
def test_no_cell_answers_from_an_earlier_run(old, new, cause, capsys):
    cells = code_cells("21")
    with Session() as session:
        session.run(code_cells("21", until="run"), {"replicates": 1, "n_jobs": 1})
        assert "You need 364 patients" in words(session)
        cells["parameters"] = cells["parameters"].replace(old, new)
        session.run(cells, keep_going=True)
    assert [item.data for item in session.shown] == ["**There is no answer.**"]
    [printed] = capsys.readouterr().out.splitlines()
    assert cause in printed
    assert set(session.errors) - {"parameters"} == {"last-word"}
    assert cause in session.errors["last-word"]._render_traceback_()[0]


def table_of_evidence(first_header):
    """Return each row's name, its count of studies, and the ends of its ranges."""
    text = "\n".join(cell.source for cell in catalogue()["21"].read().cells).replace("−", "-")
    table = text.split(f"| {first_header} |")[1].split("\n\n")[0]
    for line in table.splitlines()[2:]:
        kind, count, *ranges = line.strip("| ").split(" | ")
        yield kind, int(count), [float(end) for text in ranges for end in text.split(" to ")]


def ends(*columns):
    return [end for column in columns for end in (column.min(), column.max())]


@pytest.fixture(scope="module")
def effects():
    return pd.read_csv(BENCHMARKS / "study-size.csv", index_col="study")


@pytest.fixture(scope="module")
def predictions():
    return pd.read_csv(BENCHMARKS / "prediction-size.csv", index_col="study")


def test_the_benchmark_of_effects_is_of_todays_formulas(effects):
    for _, row in effects.iloc[::3].iterrows():
        settings = row["model":"alpha"].replace({np.nan: None})
        study = EffectStudy(**settings)
        powers = [study.expected(row["n"], method)["power"] for method in study.methods]
        assert powers == pytest.approx(list(row[["predicted", "usual", "after Self"]]), abs=0.003)


def test_the_benchmark_of_predictions_is_of_todays_formulas(predictions):
    for _, row in predictions.iloc[[0, 4, 7, 22]].iterrows():
        plan = cp.plan_study(goal="prediction", **row["model":"c_statistic"])
        sizes = list(row[["n", "n for the chance", "Riley's n"]])
        assert list(plan.sizes.values())[:3] == pytest.approx(sizes, abs=1)


def test_the_table_of_effects_is_that_of_the_benchmark(effects):
    studies = [range(0, 34, 2), range(1, 34, 2), range(36, 40), [44, 45]]
    studies += [range(40, 44), [46, 47], [34, 35, 50, 51], [48, 49]]
    lines = table_of_evidence("Kind of study")
    for (kind, count, printed), numbers in zip(lines, studies, strict=True):
        rows = effects.loc[list(numbers)]
        misses = [rows["real"] - rows[name] for name in ("predicted", "after Self", "usual")]
        assert count == len(rows)
        assert printed == pytest.approx(ends(*misses), abs=0.0051)
        assert kind.startswith("**") == (misses[0].abs().max() > 0.05)


def test_the_table_of_predictions_is_that_of_the_benchmark(predictions):
    studies = [[0, 2, 4, 6, 8, 24], [1, 3, 5, 7, 9, 25], [14, 15, 16, 17], [11, 13]]
    studies += [[10, 12, 20, 21], [18, 19], [22, 23]]
    lines = table_of_evidence("Covariates")
    for (kind, count, printed), numbers in zip(lines, studies, strict=True):
        rows = predictions.loc[numbers]
        found = ends(rows["slope"], rows["chance"], rows["Riley's slope"])
        kept = rows["slope"].between(0.88, 0.92) & rows["chance"].between(0.75, 0.85)
        assert count == len(rows)
        assert printed == pytest.approx(found, abs=0.0051)
        assert kind.startswith("**") != kept.all()
    assert (predictions["C"] - predictions["predicted C"]).abs().max() < 0.005
