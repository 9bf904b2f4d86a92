"""What nbval cannot see: it passes a notebook that was never executed."""

import re

import pytest
from papermill import inspect_notebook

from covpen_utils.app.catalogue import catalogue

every_notebook = pytest.mark.parametrize("notebook", catalogue().values(), ids=catalogue())


def test_the_series_is_whole():
    assert list(catalogue()) == [f"{number:02}" for number in range(len(catalogue()))]
    index = catalogue()["00"].path.read_text()
    assert [nb.name for nb in catalogue().values() if f"({nb.name}.ipynb)" not in index] == [
        "00_start_here"
    ]


@every_notebook
def test_stored_executed_in_order_with_its_pictures(notebook):
    cells = [cell for cell in notebook.read().cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
    pictures = sum("image/png" in output.get("data", {}) for output in outputs)
    assert pictures >= sum(cell.source.count("save_figure(") for cell in cells)
    assert any("assert " in cell.source for cell in cells)


@every_notebook
def test_papermill_sees_every_parameter(notebook):
    assert notebook.defaults
    assert list(inspect_notebook(str(notebook.path))) == list(notebook.defaults)


@every_notebook
def test_no_trace_of_the_machine(notebook):
    assert not re.search(
        r'[" (]/(work|root|tmp|home|Users)/|"papermill":', notebook.path.read_text()
    )


@every_notebook
def test_cells_are_short_and_links_lead_somewhere(notebook):
    cells = notebook.read().cells
    assert max(len(c.source.splitlines()) for c in cells if c.cell_type == "code") <= 30
    text = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    for target in re.findall(r"\]\((\w+\.ipynb)", text):
        assert (notebook.path.parent / target).is_file()


def test_the_papers_seven_figures_are_each_drawn_once():
    drawn = [number for notebook in catalogue().values() for number in notebook.paper_figures]
    assert drawn == list(range(1, 8))
