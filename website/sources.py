"""Lay out Sphinx's sources as the repository is laid out, so that relative links still hold.

The notebooks and docs are written for JupyterLab and a repository browser. What differs on the site
is settled here, in copies of them.
"""

import json
import os
import re
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

import jinja2
import nbformat
from hatchling.builders.wheel import WheelBuilder
from myst_parser.mdit_to_docutils.base import default_slugify
from sphinx.pycode import ModuleAnalyzer

from covpen_utils.app.catalogue import Notebook
from covpen_utils.app.figure_index import INDEX
from website import notebooks

HERE = Path(__file__).parent
ROOT = HERE.parent
_DOWNLOADS = {".csv", ".json", ".pdf", ".png"}
_NO_CLONE = "Without a clone of the repository, [install covpen from this site](install.md)."
# Code and mathematics are matched first, so that what looks like a link in them is left alone.
_LINK = re.compile(
    r"(?P<fence>`+|\$\$).+?(?P=fence)|\]\((?P<path>[\w./-]*)(?:#(?P<anchor>[^)\s]+))?\)", re.S
)
_CITATION = re.compile(r"\[(?P<words>[^][]+)\]\([\w./]*#References\)")


@dataclass(frozen=True)
class Sources:
    """From the checkout `root`, write Sphinx's sources to `pages` and the downloads to `html`."""

    root: Path
    pages: Path
    html: Path

    def write(self) -> None:
        _, opening, rest = (self.root / "README.md").read_text("utf-8").split("\n\n", 2)
        self._write_page(Path("README.md"), "\n\n".join(["# Overview", opening, _NO_CLONE, rest]))
        for file in self.root.glob("docs/*.md"):
            self._write_page(file.relative_to(self.root), file.read_text("utf-8"))
        for file in self.root.glob("notebooks/*.ipynb"):
            self._write_notebook(Notebook(file))
        templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(HERE / "pages"),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
        )
        paths = notebooks.reading_paths(self.root / "notebooks")
        numbers = [n for path in paths.values() for nb in path for n in nb.paper_figures]
        templates.globals.update(
            opening=opening,
            wheel=self._write_wheel(),
            paths=paths,
            manual=self.manual(),
            paper_figures=sorted(numbers),
            title=notebooks.title,
            figure=lambda prefix: notebooks.figure(self.root, prefix),
            attribute_docstring=_attribute_docstring,
        )
        for name in templates.list_templates(["md", "rst"]):
            self._write_page(Path(name), templates.get_template(name).render())

    def manual(self) -> list[str]:
        """Return every page in docs/: those of the README's table in its order, then any other."""
        readme = (self.root / "README.md").read_text("utf-8")
        listed = re.findall(r"^\| \[[^]]+\]\((docs/[\w-]+)\.md\)", readme, re.M)
        present = sorted(f"docs/{file.stem}" for file in self.root.glob("docs/*.md"))
        return list(dict.fromkeys(listed + present))

    def resolve_links(self, text: str, page: Path) -> str:
        """Return the Markdown of `page` with its links as MyST needs them.

        A link to something that does not exist stays as it is, and Sphinx reports it.
        """
        folder = (self.root / page).parent

        def resolve(link: re.Match[str]) -> str:
            if link["fence"]:
                return link[0]
            path, anchor = link["path"], link["anchor"]
            target = (folder / (path or page.name)).resolve()
            if target == (self.root / "figures" / INDEX).resolve():  # the site has its own
                return f"]({Path(os.path.relpath(self.root / 'gallery.md', folder)).as_posix()})"
            if target.suffix in (".md", ".ipynb") and anchor:  # Jupyter's keep capitals and marks
                return f"]({path}#{default_slugify(unquote(anchor))})"
            if target.suffix in (".md", ".ipynb") or not target.exists():
                return link[0]
            if target.is_dir():  # a folder of code leads to the page that describes the folders
                layout = os.path.relpath(self.root / "docs" / "architecture.md", folder)
                return f"]({Path(layout).as_posix()})"
            name = target.relative_to(self.root.resolve())
            if target.suffix not in _DOWNLOADS:
                self._write_listing(name)
                return f"]({path}.md)"
            self._copy(name, self.html)
            self._copy(name, self.pages)  # in case it is a picture in the page
            return f"]({path}){{.external}}"  # MyST leaves such an address as it is

        return _LINK.sub(resolve, _CITATION.sub(self._cite, text))

    @cached_property
    def _bibliography(self) -> dict[str, str]:
        return notebooks.bibliography(self.root / "notebooks")

    def _cite(self, link: re.Match[str]) -> str:
        """Lead a link to the references on to the entry that its words name, if they name one."""
        anchor = self._bibliography.get(" ".join(link["words"].split()))
        return f"[{link['words']}](#{anchor})" if anchor else link[0]

    def _write_page(self, name: Path, text: str) -> None:
        _place(self.pages / name).write_text(self.resolve_links(text, name), "utf-8")

    def _write_notebook(self, notebook: Notebook) -> None:
        name, page = notebook.path.relative_to(self.root), notebooks.as_page(notebook)
        for cell in page.cells:
            if cell.cell_type == "markdown":
                cell.source = self.resolve_links(cell.source, name)
        nbformat.write(page, _place(self.pages / name))
        self._copy(name, self.html)
        # For a site that is opened from its folder: see static/site.js.
        content = json.dumps(notebook.path.read_bytes().decode("utf-8"))
        script = f"saveAs({json.dumps(name.name)}, {content});\n"
        (self.html / f"{name}.js").write_text(script, "utf-8")

    def _write_wheel(self) -> str:
        """Build the package, and return the name of its file."""
        builder = WheelBuilder(str(self.root))
        (file,) = builder.build(directory=str(self.html), versions=["standard"])
        return Path(file).name

    def _write_listing(self, name: Path) -> None:
        """Make a page that shows a source file."""
        language = "python" if name.suffix == ".py" else "text"
        code = (self.root / name).read_text("utf-8")
        head = f"---\norphan: true\nnosearch: true\n---\n# `{name.as_posix()}`"
        _place(self.pages / f"{name}.md").write_text(
            f"{head}\n\n~~~~~~{language}\n{code}~~~~~~\n", "utf-8"
        )

    def _copy(self, name: Path, folder: Path) -> None:
        shutil.copyfile(self.root / name, _place(folder / name))


def _place(file: Path) -> Path:
    file.parent.mkdir(parents=True, exist_ok=True)
    return file


def _attribute_docstring(module: str, name: str) -> str:
    """Return the docstring below a constant, which autodoc does not find through an import."""
    return " ".join(ModuleAnalyzer.for_module(module).find_attr_docs()["", name])
