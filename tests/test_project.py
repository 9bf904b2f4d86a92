"""The lists of dependencies agree, and the package keeps its shape."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from covpen_utils.app.catalogue import catalogue

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
# A module may import from its own layer only within its own folder, and from any layer before.
LAYERS = [
    {"_version", "errors", "text"},
    {"output", "models", "tables"},
    {"theory", "fitting", "report"},
    {"simulation", "inference"},
    {"plotting", "__init__"},
    {"app"},
    {"__main__"},
]


def test_the_lock_pins_every_dependency_and_nothing_but_names_and_versions():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    pins = {canonicalize_name(name): pin for name, pin in (line.split("==") for line in lines)}
    for group in [PROJECT["dependencies"], *EXTRAS.values()]:
        for wanted in map(Requirement, group):
            assert wanted.name == "covpen" or pins[wanted.name] in wanted.specifier


def test_the_conda_environment_lists_the_same():
    *packages, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert set(packages) == {*PROJECT["dependencies"], "python" + PROJECT["requires-python"], "pip"}
    assert pip == {"pip": ["--editable .[dev]"]}


def test_notebooks_ask_only_for_declared_extras():
    assert {name for nb in catalogue().values() for name in nb.needs} == set(EXTRAS["compare"])


def test_imports_point_one_way():
    rank = {name: position for position, layer in enumerate(LAYERS) for name in layer}
    for file in (ROOT / "covpen_utils").rglob("*.py"):
        own = file.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("covpen_utils."):
                other = node.module.split(".")[1]
                assert other == own or rank[other] < rank[own], f"{file.name} imports {other}"


def test_importing_loads_neither_jupyter_nor_matplotlib():
    code = "import sys, covpen_utils; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = ("matplotlib", "IPython", "ipykernel", "jupyter", "nbformat", "papermill", "dask")
    assert [name for name in loaded if name.startswith(heavy)] == []


def test_version():
    output = subprocess.check_output([sys.executable, "-m", "covpen_utils", "--version"], text=True)
    assert output == f"covpen {version('covpen')}\n"
