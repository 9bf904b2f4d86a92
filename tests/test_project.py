"""The package keeps its shape."""

import ast
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pytest

import covpen_utils as cp
from covpen_utils.app.catalogue import catalogue

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "covpen_utils"
# A part may import from itself, and from any layer before its own.
CORE = [
    {"_version", "errors", "loader", "moved"},
    {"__init__", "runtime"},
    {"models"},
    {"models.checks"},
    {"theory", "fitting"},
    {"simulation", "plotting"},
    {"app"},
    {"__main__"},
]
TOOL = "extensions.applied"
LAYERS = [
    *CORE,
    {f"extensions.{name}" for name in ["__init__", "ridge", "cox"]},
    {"extensions.scatter"},
    {"extensions.planning"},
    {TOOL, *(f"{TOOL}.{name}" for name in ["__init__", "labels", "numbers", "options"])},
    *({f"{TOOL}.{name}"} for name in ["io", "design", "inference", "report", "result"]),
    {f"{TOOL}.debiasing"},
    {f"{TOOL}.arguments", f"{TOOL}.command"},
]
RANK = {name: position for position, layer in enumerate(LAYERS) for name in layer}


def part(name):
    """Return the longest name in LAYERS with which this one starts, or None for a public name."""
    words = name.split(".")[1:]
    starts = (".".join(words[:length]) for length in range(len(words), 0, -1))
    return next((start for start in starts if start in RANK), None)


def is_for_types(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def imports(file, for_types=True):
    """Yield each name of ours that the file imports, wherever in the file it does so."""
    waiting = [ast.parse(file.read_text("utf-8"))]
    for node in waiting:
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name for name in names if name.startswith("covpen_utils."))
        elif for_types or not is_for_types(node):
            waiting.extend(ast.iter_child_nodes(node))


def modules():
    for file in PACKAGE.rglob("*.py"):
        yield file, part(".".join(file.relative_to(ROOT).with_suffix("").parts))


def loaded_by(code):
    code = f"import sys, covpen_utils as cp\n{code}\nprint('LOADED', *sys.modules)"
    return (
        subprocess.check_output([sys.executable, "-c", code], text=True).split("LOADED")[1].split()
    )


def test_imports_point_one_way():
    backward = {
        (file.relative_to(PACKAGE).as_posix(), name)
        for file, own in modules()
        for name in imports(file)
        if part(name) != own and RANK.get(part(name), len(LAYERS)) >= RANK[own]
    }
    # These two are imported for type checkers alone.
    assert {name for _, name in backward} == {
        "covpen_utils.Cox",
        f"covpen_utils.{TOOL}.result.Debiased",
    }
    for path, name in backward:
        assert name not in imports(PACKAGE / path, for_types=False)


def test_the_core_names_an_extension_only_in_the_loader_and_the_table_of_moved_modules():
    naming = {
        file.relative_to(PACKAGE).as_posix()
        for file, own in modules()
        if RANK[own] < len(CORE) and "covpen_utils.extensions" in file.read_text("utf-8")
    }
    assert naming == {"loader.py", "moved.py"}


def test_each_folder_describes_its_own_files():
    for folder in (file.parent for file in PACKAGE.rglob("__init__.py")):
        words = re.findall(
            r"\w+", ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes()))
        )
        assert [file for file in folder.glob("[!_]*.py") if file.stem not in words] == []


def test_the_papers_figures_need_no_extension(tmp_path):
    unwanted = shutil.ignore_patterns("extensions", "__pycache__")
    shutil.copytree(PACKAGE, tmp_path / "covpen_utils", ignore=unwanted)
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    run = partial(subprocess.run, cwd=tmp_path, env=dict(os.environ, PYTHONPATH=str(tmp_path)))
    absent = run([sys.executable, "-P", "-c", "from covpen_utils import Cox"], capture_output=True)
    assert b"No module named 'covpen_utils.extensions'" in absent.stderr

    small = "-p n 100 -p replicates 30 -p zetas 0.1,0.3,0.6 -p points 8 -p n_jobs 1"
    command = f"-m covpen_utils reproduce --only 02 03 04 05 06 07 --out figures {small}"
    run([sys.executable, *command.split()], check=True)
    drawn = sorted(file.name[:4] for file in (tmp_path / "figures").glob("fig*.png"))
    assert drawn == [f"fig{number}" for number in range(1, 8)]


def test_notebooks_import_public_names_only():
    for notebook in catalogue().values():
        code = "\n".join(cell.source for cell in notebook.read().cells if cell.cell_type == "code")
        assert not re.findall(r"covpen_utils\.(?!plotting\b)\w+", code), notebook.name
        used = set(re.findall(r"\bcp\.(\w+)", code))
        assert used <= {*cp.__all__, "plotting"}, notebook.name


def test_the_paper_loads_nothing_of_the_tool():
    loaded = loaded_by(
        """
from covpen_utils import plotting
for model in ("logit", "weibull"):
    theory = cp.rs_table(model, zeta=0.2, S=1)
    cp.least_mse(model, zeta=0.2, S=1, penalty="oracle")
    cp.fit(model, *cp.Population(5).draw(model, 50), tau=0.3)
    runs = cp.sweep(model, theory, n=50, replicates=3, n_jobs=1)
    cp.compare(runs, theory, {"K": "K"})
"""
    )
    assert "covpen_utils.simulation.sweeps" in loaded
    tool = (
        "covpen_utils.extensions",
        "formulaic",
        "openpyxl",
        "jinja2",
    )
    assert [name for name in loaded if name.startswith((*tool, "chardet", "narwhals"))] == []


def test_no_name_loads_jupyter_or_matplotlib():
    loaded = loaded_by("[getattr(cp, name) for name in cp.__all__]")
    heavy = ("matplotlib", "IPython", "ipykernel", "jupyter", "nbformat", "papermill", "dask")
    assert [name for name in loaded if name.startswith(heavy)] == []


def test_names_can_be_listed_before_they_are_loaded():
    code = "assert {'debias', 'Cox', 'solve_rs'} < set(dir(cp)) and not hasattr(cp, 'nothing')"
    assert "numpy" not in loaded_by(code)
    assert "covpen_utils.extensions.cox" in loaded_by("cp.models.Outcome, cp.models.Cox")


def test_read_outcome_works_before_the_tool_is_loaded():
    call = "cp.Logit().read_outcome(pd.Series(['no', 'yes'], name='y'), None, None)"
    assert "covpen_utils.extensions.applied" in loaded_by(
        f"import pandas as pd\nassert [*{call}.t] == [-1, 1]"
    )


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], ["debias", "--help"]])
def test_help_needs_no_numerical_library(arguments):
    code = f"from covpen_utils.app.cli import main\ntry: main({arguments})\nexcept SystemExit: pass"
    assert not {"numpy", "pandas", "scipy"} & set(loaded_by(code))


def test_version():
    output = subprocess.check_output([sys.executable, "-m", "covpen_utils", "--version"], text=True)
    assert output == f"covpen {version('covpen')}\n"
