"""What nbval cannot see: it passes a notebook that was never executed."""

import ast
import re

import pytest
from nbconvert import ScriptExporter
from papermill import inspect_notebook

from covpen_utils.app.catalogue import catalogue

every_notebook = pytest.mark.parametrize("notebook", catalogue().values(), ids=catalogue())


def prose(notebook):
    return "\n\n".join(c.source for c in notebook.read().cells if c.cell_type == "markdown")


def section_of_the_index(heading):
    return prose(catalogue()["00"]).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def reading_order():
    """Return the notebooks' names: the index, and then the rows of its tables of paths."""
    paths = section_of_the_index("Three ways to read on")
    return [catalogue()["00"].name, *re.findall(r"^\| \[\d\d\]\((\w+)\.ipynb\)", paths, re.M)]


def bibliography():
    return re.findall(r"^- \*\*(.+?)\.\*\*", section_of_the_index("References"), re.M)


def citations(notebook):
    """Return the texts of the links to the bibliography that name a year."""
    texts = re.findall(r"\[([^][]+)\]\([\w.]*#References\)", prose(notebook))
    return {text for text in texts if re.search(r"\d{4}", text)}


def test_the_series_is_whole():
    assert list(catalogue()) == [f"{number:02}" for number in range(len(catalogue()))]
    index = catalogue()["00"].path.read_text("utf-8")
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


def test_nbconvert_exports_each_notebook_as_a_python_script():
    exporter = ScriptExporter()
    for notebook in catalogue().values():
        _, resources = exporter.from_notebook_node(notebook.read())
        assert resources["output_extension"] == ".py", notebook.name


@every_notebook
def test_papermill_sees_every_parameter(notebook):
    assert notebook.defaults
    assert list(inspect_notebook(str(notebook.path))) == list(notebook.defaults)


@every_notebook
def test_no_trace_of_the_machine(notebook):
    assert not re.search(
        r'[" (]/(work|root|tmp|home|Users)/|"papermill":', notebook.path.read_text("utf-8")
    )


@every_notebook
def test_links_lead_somewhere(notebook):
    for target in re.findall(r"\]\((\w+\.ipynb)", prose(notebook)):
        assert (notebook.path.parent / target).is_file()


@every_notebook
def test_a_cell_is_folded_both_in_jupyterlab_and_on_the_site(notebook):
    for cell in notebook.read().cells:
        folded = cell.metadata.get("jupyter", {}).get("source_hidden", False)
        assert folded == ("hide-input" in cell.metadata.get("tags", [])), cell.id
        assert not folded or cell.source.startswith("# "), "JupyterLab shows the first line"


@every_notebook
def test_the_code_of_the_checks_is_folded(notebook):
    section = ""
    for cell in notebook.read().cells:
        if cell.cell_type == "markdown":
            for heading in re.findall(r"^## (.+)", cell.source, re.M):
                section = heading
        elif section.startswith("Checks"):
            assert "hide-input" in cell.metadata.get("tags", []), cell.id


@every_notebook
def test_a_solution_hides_its_output_too(notebook):
    for cell in notebook.read().cells:
        if cell.cell_type == "code" and cell.source.startswith("# Solution"):
            assert cell.metadata["jupyter"].get("outputs_hidden"), cell.id
            assert "hide-output" in cell.metadata["tags"], cell.id


@every_notebook
def test_every_assertion_says_what_failed(notebook):
    code = "\n".join(c.source for c in notebook.read().cells if c.cell_type == "code")
    nodes = ast.walk(ast.parse(code.replace("%matplotlib inline", "")))
    assert [ast.unparse(x) for x in nodes if isinstance(x, ast.Assert) and not x.msg] == []


def test_the_reading_paths_take_in_every_notebook_once():
    assert sorted(reading_order()) == [notebook.name for notebook in catalogue().values()]


@every_notebook
def test_the_last_line_leads_to_the_next_notebook(notebook):
    order = reading_order()
    following = order[(order.index(notebook.name) + 1) % len(order)]
    last = notebook.read().cells[-1].source.splitlines()[-1]
    assert re.findall(r"\]\((\w+)\.ipynb", last)[:1] == [following]


@every_notebook
def test_each_citation_is_in_the_bibliography(notebook):
    assert citations(notebook) <= set(bibliography())


def test_each_entry_of_the_bibliography_is_cited():
    cited = set().union(*map(citations, catalogue().values()))
    assert bibliography()
    assert [entry for entry in bibliography() if entry not in cited] == []


def test_the_papers_seven_figures_are_each_drawn_once():
    drawn = [number for notebook in catalogue().values() for number in notebook.paper_figures]
    assert drawn == list(range(1, 8))
