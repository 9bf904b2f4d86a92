"""The package keeps its shape."""

import ast
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "covpen_utils"
# A part may import from itself, and from any layer before its own.
PAPER = [
    {"_version", "errors", "__init__"},
    {"files", "matrices", "models"},
    {"theory", "fitting"},
    {"simulation", "plotting"},
]
LAYERS = [
    *PAPER,
    {"cox", "planning"},
    {"applied", "applied.__init__", "applied.labels", "applied.numbers", "applied.options"},
    *({f"applied.{name}"} for name in ["io", "design", "inference", "report", "result"]),
    {"applied.debiasing"},
    {"applied.command"},
    {"app"},
    {"__main__"},
]
# Released names that belong to the paper's modules but need a later layer. Each loads it when used.
DEFERRED = {
    ("models/__init__.py", "cox"),  # the model named "cox"
    ("models/hooks.py", "applied.design"),  # Model.read_outcome
    ("models/hazards.py", "cox"),  # Weibull.observed
    ("models/weibull.py", "cox"),  # Weibull.resample and rival
    ("plotting/__init__.py", "applied.report"),  # the parts of the report
}


def part(module):
    """Return "theory" for covpen_utils.theory.solver, and "applied.io" for a module in there."""
    words = module.split(".")[1:]
    return ".".join(words[:2] if words[0] == "applied" else words[:1])


def imports(node, deferred=False):
    """Yield each name of ours that the code imports, and whether it does so inside a function."""
    if isinstance(node, ast.ImportFrom | ast.Import):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        names = (prefix + alias.name for alias in node.names)
        yield from ((name, deferred) for name in names if name.startswith("covpen_utils."))
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, deferred or isinstance(node, ast.FunctionDef))


def modules():
    for file in PACKAGE.rglob("*.py"):
        yield file, part(".".join(file.relative_to(ROOT).with_suffix("").parts))


def loaded_by(code):
    code = f"import sys, covpen_utils as cp\n{code}\nprint('LOADED', *sys.modules)"
    return (
        subprocess.check_output([sys.executable, "-c", code], text=True).split("LOADED")[1].split()
    )


def test_imports_point_one_way():
    rank = {name: position for position, layer in enumerate(LAYERS) for name in layer}
    backward = {
        (file.relative_to(PACKAGE).as_posix(), part(name), deferred)
        for file, own in modules()
        for name, deferred in imports(ast.parse(file.read_text("utf-8")))
        if part(name) != own and rank[part(name)] >= rank[own]
    }
    assert backward == {(*entry, True) for entry in DEFERRED}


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
        "covpen_utils.extensions.applied",
        "covpen_utils.extensions.cox",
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
