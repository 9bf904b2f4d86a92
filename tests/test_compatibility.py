"""What was written for a release, or stored by one, still works.

tests/released has a folder for each: its interface, a manifest that it wrote, and the code of its
notebooks, which test_released_notebooks.py runs. Those files are never edited to make a test pass.
"""

import copy
import json
import shutil
import subprocess
import sys
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from notebook_cells import Session
from numpy.testing import assert_allclose
from released_interface import breaks, describe
from released_notebooks import FOLDER, RELEASES, distinct_notebooks
from released_verdicts import MAY_FAIL

import covpen_utils as cp
from covpen_utils.app import reproduce
from covpen_utils.app.cli import main
from covpen_utils.models import Outcome

FIRST = FOLDER / RELEASES[0]
INTERFACE = json.loads((FIRST / "interface.json").read_text("utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


@pytest.fixture
def table(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(150, 3)), columns=["a", "b", "c"])
    frame["arm"] = rng.choice([1, 2, 3], 150)
    frame["state"] = np.where(frame["a"] + rng.logistic(size=150) > 0, "ill", "well")
    frame["days"] = rng.exponential(np.exp(frame["b"]))
    monkeypatch.chdir(tmp_path)
    frame.to_csv("table.csv", index=False)
    return frame


@pytest.mark.parametrize("release", RELEASES)
def test_no_name_argument_default_flag_or_notebook_parameter_is_lost(release):
    assert (
        breaks(json.loads((FOLDER / release / "interface.json").read_text("utf-8")), describe())
        == []
    )


@pytest.mark.parametrize(
    ("change", "found"),
    [
        (lambda new: new["names"].pop("plotting.account"), "plotting.account"),
        (lambda new: new["names"].pop("Debiased.baseline"), "Debiased.baseline"),
        (lambda new: new["names"]["debias"].remove("*event=None"), "debias(*event=None)"),
        (lambda new: new["names"]["debias"].insert(2, "w=None"), "debias(y)"),
        (lambda new: new["names"]["debias"].append("*w"), "debias needs *w"),
        (
            lambda new: new["names"].update({"Debiased.summary": ["self", "level=0.9"]}),
            "Debiased.summary(level=0.95)",
        ),
        (lambda new: new["abstract"].append("predict"), "Model needs predict"),
        (lambda new: new["flags"].pop("debias --sheet"), "debias --sheet"),
        (lambda new: new["notebooks"].pop("08_your_data level"), "08_your_data level"),
    ],
)
def test_each_kind_of_break_is_noticed(change, found):
    change(new := copy.deepcopy(INTERFACE))
    assert breaks(INTERFACE, new) == [found]


PRINTED_PATHS = {
    "planning.effect": "EffectStudy",
    "planning.prediction": "BestPenalty",
    "planning.study": "Study",
    "planning.plan": "plan_study",
    "applied.inference.joint": "JointTest",
    "applied.debiasing": "debias",
    "applied.io.reader": "read_table",
    "applied.result": "Debiased",
    "applied.report.notebook": "forest_plot",
    "cox.model": "Cox",
    "errors": "check_count",
    "models.hazards": "ProportionalHazards",
    "models.hooks": "DataHooks",
    "simulation.workers": "repeat",
    "theory.covariance": "overlap_covariance",
    "theory.ridge": "RidgeSolution",
    "theory.solver": "RSSolution",
}


def test_a_path_that_a_release_printed_gives_the_same_object():
    code = f"""
import sys
from importlib import import_module
for path, name in {PRINTED_PATHS}.items():
    found = getattr(import_module("covpen_utils." + path), name)
    assert not found.__module__.startswith("covpen_utils.planning"), "it was loaded twice"
    assert found is getattr(sys.modules[found.__module__], name)
import covpen_utils.planning.effect
from covpen_utils.theory import ridge
assert covpen_utils.planning.effect is sys.modules["covpen_utils.extensions.planning.effect"]
assert ridge.solve_ridge is covpen_utils.solve_ridge
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert cp.plan_study is cp.planning.plan.plan_study
    with pytest.raises(ModuleNotFoundError):
        import_module("covpen_utils.planning.nothing")


def test_a_released_notebook_is_run_again_only_if_its_code_has_changed(tmp_path, monkeypatch):
    stored = {"a": {"00": ["x"], "01": ["y"]}, "b": {"00": [0], "01": [0, "z"]}}
    for release, notebooks in stored.items():
        (tmp_path / release).mkdir()
        (tmp_path / release / "notebooks.json").write_text(json.dumps(notebooks), "utf-8")
    monkeypatch.setattr("released_notebooks.FOLDER", tmp_path)
    monkeypatch.setattr("released_notebooks.RELEASES", list(stored))
    assert distinct_notebooks(["a", "b"]) == {"a-00": ["x"], "a-01": ["y"], "b-01": ["y", "z"]}
    assert distinct_notebooks(["b"]) == {"b-00": ["x"], "b-01": ["y", "z"]}


def test_only_notebooks_that_call_debias_have_excuses():
    notebooks = distinct_notebooks(RELEASES)
    assert all("cp.debias" in "".join(notebooks[name]) for name in MAY_FAIL)


def test_the_options_that_the_release_passed_on(table):
    """These went through ``**options``, so no signature of the release names them."""
    fit = {"categorical": ["arm"], "reference": {"arm": 2}, "strength": 0.5, "covariance": None}
    fit |= {"positive": None, "event_value": "ill"}
    X = table[["a", "b", "arm"]]
    expected = cp.debias("weibull", X, table["days"], event=table["state"], keep=[], **fit)
    assert list(expected.summary()) == [
        *["coef", "se", "lower", "upper", "p_value", "p_adjusted"],
        *["ratio", "ratio_lower", "ratio_upper"],
    ]
    assert list(expected.baseline) == ["shape", "scale"]
    fit |= {"outcome": None, "time": "days", "event": "state", "drop": ["c"]}
    fit |= {"columns": ["a", "b", "c", "arm"]}
    reading = {"encoding": "utf-8", "decimal": ".", "sheet": "", "covariance": ""}
    for result in (cp.debias_table(table, **fit), cp.debias_file("table.csv", **fit | reading)):
        assert_allclose(result.coef, expected.coef, rtol=1e-6)


def test_a_users_model_with_every_hook_for_data(table):
    class Waiting(cp.Model):
        """Exponential times, held as their logarithms."""

        ratio_name = "rate ratio"

        def log_density(self, t, y, theta):
            return t + y - np.exp(t + y)

        def derivatives(self, t, y, theta):
            return 1 - np.exp(t + y), np.exp(t + y)

        def sample(self, y, rng):
            return np.log(rng.standard_exponential(y.shape)) - y

        def outcome_grid(self, reach, step):
            t = np.arange(-25 - reach, 4 + reach, step)
            return t, np.full(len(t), step)

        def read_outcome(self, y, event, label):
            return Outcome(np.log(y.to_numpy()), f"Waiting for {y.name}.", len(y))

        def baseline(self, theta):
            return {"answer": 42.0}

        def predict(self, y, theta, time):
            return np.exp(-time * np.exp(y))

        def observed(self, t, time):
            return float(np.mean(np.exp(t) > time))

        def horizon(self, t):
            return 1.0

    result = cp.debias(Waiting(), table[["a", "b"]], table["days"])
    assert_allclose(result.coef, [0, -1], atol=0.25)
    assert result.baseline["answer"] == 42
    assert result.predict(table.head(3), times=[1, 2]).shape == (3, 2)
    page = result.report("report.html").read_text("utf-8")
    assert all(text in page for text in ("Waiting for days.", "rate ratio", "answer 42"))


@pytest.mark.parametrize(
    "parameters",
    [{"outcome": "state", "positive": "ill"}, {"time": "days", "drop": ["state"], "level": 0.9}],
)
def test_a_copy_of_notebook_08(table, capsys, parameters):
    cells = json.loads((FIRST / "08_your_data.json").read_text("utf-8"))
    with Session() as session:
        session.run(cells, dict(parameters, file="table.csv"))
    assert "the intervals agree with the p-values" in capsys.readouterr().out


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_manifest_opens_and_stays_whole(tmp_path, monkeypatch, release):
    shutil.copy((released := FOLDER / release) / "manifest.json", tmp_path)
    monkeypatch.setattr(reproduce, "_run", lambda *_: {"new.csv": b""})
    assert main(["reproduce", "--only", "03", "--out", str(tmp_path)]) == 0
    old, new = (json.loads((f / "manifest.json").read_text("utf-8")) for f in (released, tmp_path))
    assert new["notebooks"].pop("03_logit_zero_bias")["files"] == ["new.csv"]
    del old["notebooks"]["03_logit_zero_bias"]
    assert new == old
