"""The stored notebooks, and their parameters."""

import ast
import math
import os
import re
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import nbformat

from covpen_utils.errors import InputError, check_choice
from covpen_utils.runtime.files import expand, write_files

_PACKAGE = Path(__file__).parents[1]
# A wheel carries notebooks/ and docs/ inside the package; a checkout keeps them beside it.
FOLDER = next(path for home in (_PACKAGE, _PACKAGE.parent) if (path := home / "notebooks").is_dir())
MANUAL = "covpen-manual"  # the name of docs/ in a copy, since users may have a docs/ of their own


@dataclass(frozen=True)
class Notebook:
    """A stored notebook, whose parameters and needs can be read without running it."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.stem

    def read(self) -> nbformat.NotebookNode:
        return nbformat.read(self.path, as_version=4)

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """The assignments in the cell tagged ``parameters``."""
        cells = [c for c in self.read().cells if "parameters" in c.metadata.get("tags", [])]
        if len(cells) != 1:
            raise InputError(f"{self.name} must have exactly one cell tagged 'parameters'.")
        lines: Any = ast.parse(cells[0].source).body
        try:
            return {line.targets[0].id: ast.literal_eval(line.value) for line in lines}
        except (AttributeError, ValueError):
            raise InputError(f"The parameters of {self.name} must be plain values.") from None

    @property
    def needs(self) -> list[str]:
        """The optional packages that the notebook's metadata asks for."""
        return list(self.read().metadata.get("covpen", {}).get("needs", []))

    @cached_property
    def paper_figures(self) -> list[int]:
        """The numbers of the paper's figures that it saves, under names like ``fig1_topic``."""
        code = "\n".join(cell.source for cell in self.read().cells if cell.cell_type == "code")
        return [int(number) for number in re.findall(r'"fig(\d+)_', code)]

    def missing_packages(self) -> list[str]:
        """Return those of its `needs` that are not installed."""
        return [name for name in self.needs if not any(distributions(name=name))]

    def parse(self, name: str, text: str) -> Any:
        """Read a parameter from the command line as the type of its default."""
        default = self.defaults[name]
        try:
            return _convert(text, default)
        except (ValueError, KeyError, TypeError):
            kind = _KINDS.get(type(default), "a value")
            raise InputError(f"{name} must be {kind}, like {default!r}, not {text!r}.") from None


_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", list: "a list"}


def _convert(text: str, default: Any) -> Any:
    if isinstance(default, bool):
        return {"true": True, "false": False}[text.lower()]
    if isinstance(default, list):
        items = text.strip().removeprefix("[").removesuffix("]").split(",")
        return [_convert(item.strip(" '\""), default[0] if default else "") for item in items]
    value = type(default)(text)
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError
    return value


def catalogue() -> dict[str, Notebook]:
    """Return the notebooks by their two-digit number."""
    return {path.name[:2]: Notebook(path) for path in sorted(FOLDER.glob("[0-9][0-9]_*.ipynb"))}


def select(wanted: list[str]) -> list[Notebook]:
    """Return the notebooks with these numbers or names, in the order of the series."""
    notebooks = catalogue()
    by_name = {notebook.name: number for number, notebook in notebooks.items()}
    numbers = (by_name.get(Path(text).stem, text.zfill(2)) for text in wanted)
    return [notebooks[k] for k in sorted({check_choice("notebook", k, notebooks) for k in numbers})]


def copy_notebooks(folder: Path) -> tuple[list[str], list[str]]:
    """Copy the notebooks that `folder` lacks, and the manual that they link to.

    Returns the names of the notebooks that were copied, and of all files that were left alone.
    """
    notebooks = {nb.path.name: _relinked(nb.path) for nb in catalogue().values()}
    pages = {path.name: _relinked(path) for path in sorted(FOLDER.parent.glob("docs/*.*"))}
    present = _write_missing(expand(folder), notebooks)
    present += [f"{MANUAL}/{name}" for name in _write_missing(expand(folder) / MANUAL, pages)]
    return [name for name in notebooks if name not in present], present


def _relinked(path: Path) -> bytes:
    """Return a notebook or a file of docs/ with its links as a copy needs them.

    A copy has the manual in a folder beside the notebooks. A link to anything else becomes text.
    """
    data = re.sub(rb"\[([^][]+)\]\(\.\./(?!docs/|notebooks/)[^)]*\)", rb"\1", path.read_bytes())
    data = data.replace(b"](../docs/", f"]({MANUAL}/".encode())
    return data.replace(b"](../notebooks/", b"](../")


def _write_missing(folder: Path, contents: dict[str, bytes]) -> list[str]:
    """Write the files that `folder` lacks, and return the names of the others."""
    present = [name for name in contents if os.path.lexists(folder / name)]
    write_files(folder, {name: data for name, data in contents.items() if name not in present})
    return present
