"""The notebooks that users copied from a release still run, in a kernel, at small sizes.

Those of the oldest and the newest release run by default, and all with COVPEN_RELEASES=all.
"""

import os

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook
from released_notebooks import RELEASES, distinct_notebooks
from released_verdicts import MAY_FAIL, excuse

from covpen_utils.app.catalogue import Notebook
from covpen_utils.app.runner import NotebookError, open_runner

pytestmark = pytest.mark.released
EVERY_RELEASE = os.environ.get("COVPEN_RELEASES") == "all"
NOTEBOOKS = distinct_notebooks(RELEASES if EVERY_RELEASE else [RELEASES[0], RELEASES[-1]])
SMALL = {"n": 100, "replicates": 30, "n_jobs": 1, "points": 8, "zetas": [0.1, 0.3, 0.6]}
SMALL_BY_NUMBER = {
    "00": {"n": 400, "replicates": 10},
    "04": {"replicates": 6},
    "09": {
        "n": 200,
        "zetas": [0.1],
        "signals": [1.0],
        "replicates": 3,
        "peer_replicates": 2,
        "lifelines_replicates": 1,
        "designs": ["credit_data"],
        "design_replicates": 3,
    },
    "11": {"sizes": [50, 100, 200]},
    "15": {"n": 600},
    "16": {"n": 200, "zetas": [0.1, 0.3], "replicates": 10, "debias_replicates": 3},
    "17": {"replicates": 3},
    "18": {"n": 400},
    "19": {"n": 2000, "sizes": [50, 100, 200, 400, 1000]},
    "21": {"replicates": 10},
}


def run(runner, number, cells, folder):
    """Execute the cells of notebook `number`, of which the first holds the parameters."""
    document = new_notebook(cells=[new_code_cell(cell) for cell in cells])
    document.cells[0].metadata.tags = ["parameters"]
    path = folder / "copy.ipynb"
    nbformat.write(document, path)
    notebook = Notebook(path)
    wanted = SMALL | SMALL_BY_NUMBER.get(number, {})
    return runner.execute(notebook, {k: v for k, v in wanted.items() if k in notebook.defaults})


@pytest.fixture(scope="module")
def runner(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, open_runner() as runner:
        patch.chdir(tmp_path_factory.mktemp("work"))
        patch.delenv("COVPEN_OUTPUT_DIR")  # each figure is drawn once, and not saved
        yield runner


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_copied_notebook_runs(runner, name, tmp_path):
    number = name.partition("-")[2][:2]
    cells = excuse(NOTEBOOKS[name], MAY_FAIL.get(name, []))
    executed = run(runner, number, cells, tmp_path)
    assert any(cell.outputs for cell in executed.cells)


@pytest.mark.parametrize(
    ("code", "error"),
    [("assert cp.debias.lost", "AttributeError"), ("assert 0\nassert 0, 'second'", "second")],
)
def test_a_broken_notebook_is_noticed_beside_an_excuse(runner, tmp_path, code, error):
    cells = excuse(["n = 1", "import covpen_utils as cp", code], [(2, 0)])
    with pytest.raises(NotebookError, match=error):
        run(runner, "17", cells, tmp_path)
