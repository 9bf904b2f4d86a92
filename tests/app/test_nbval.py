"""A user's copy passes nbval with none of our settings, though its sweeps show their progress."""

import subprocess
import sys

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from covpen_utils.app.catalogue import Notebook
from covpen_utils.app.cli import main
from covpen_utils.app.runner import execute
from covpen_utils.runtime.progress import progress_bar

OURS = ["PYTEST_CURRENT_TEST", "COVPEN_OUTPUT_DIR", "OMP_NUM_THREADS", "TQDM_DISABLE"]
LONG_ENOUGH_FOR_A_BAR = """
import time
import covpen_utils as cp
print("before")
cp.repeat(lambda replicate: time.sleep(0.3), 3, n_jobs=1)
print("after")
"""


def forget_our_settings(monkeypatch):
    for name in OURS:
        monkeypatch.delenv(name, raising=False)


def test_a_copy_and_a_notebook_saved_from_jupyterlab_pass(tmp_path, monkeypatch):
    forget_our_settings(monkeypatch)
    assert main(["init", str(tmp_path)]) == 0
    mine = tmp_path / "mine.ipynb"
    nbformat.write(new_notebook(cells=[new_code_cell(LONG_ENOUGH_FOR_A_BAR)]), mine)
    with monkeypatch.context() as patch:
        patch.setenv("JPY_SESSION_NAME", mine.name)
        executed = execute(Notebook(mine), {})
    kinds = [output.output_type for output in executed.cells[0].outputs]
    assert kinds == ["stream", "display_data", "stream"]  # a bar was shown
    nbformat.write(executed, mine)

    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env"]
    subprocess.run([*command, mine.name, "03_logit_zero_bias.ipynb"], cwd=tmp_path, check=True)


@pytest.mark.parametrize("started_by_a_cell", [False, True])
def test_a_script_shows_the_bar_on_standard_error(monkeypatch, capsys, started_by_a_cell):
    forget_our_settings(monkeypatch)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if started_by_a_cell:
        monkeypatch.setenv("JPY_SESSION_NAME", "02.ipynb")
    progress_bar(total=3, disable=False).close()
    written = capsys.readouterr()
    assert "0/3" in written.err
    assert written.out == ""
