"""The README of a folder of figures: the paper's figures first, and then a list of the others."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

INDEX = "README.md"
_MARK = "<!-- covpen reproduce writes this page. Remove this line to keep your own changes. -->"


def figure_index(folder: Path, entries: Mapping[str, Any]) -> dict[str, bytes]:
    """Return the page for these `entries` of the manifest, or none if the user has one there."""
    if not _may_write(folder / INDEX):
        return {}
    papers = {}
    others = []
    for notebook, entry in sorted(entries.items()):
        source = _notebook_link(folder, notebook)
        for name in (Path(file).stem for file in entry["files"] if file.endswith(".png")):
            picture = quote(f"{name}.png")
            files = f"[PDF]({quote(name)}.pdf), [CSV]({quote(name)}.csv)"
            if number := re.match(r"fig(\d+)_", name):
                title = f"Figure {number[1]}"
                section = f"### {title}\n\n![{title}]({picture})\n\nFrom {source}. {files}."
                papers[int(number[1])] = section
            else:
                others.append(f"| [`{name}`]({picture}) | {source} | {files} |")

    parts = [_MARK, "# Figures", "Each CSV file holds the numbers that its figure shows."]
    if papers:
        parts += ["## The paper's figures", *(papers[number] for number in sorted(papers))]
    if others:
        table = ["| Figure | From | Files |", "|---|---|---|", *others]
        parts += ["## The other figures", "\n".join(table)]
    return {INDEX: ("\n\n".join(parts) + "\n").encode()}


def _may_write(path: Path) -> bool:
    try:
        return path.read_bytes().startswith(_MARK.encode())
    except OSError as error:
        return isinstance(error, FileNotFoundError)


def _notebook_link(folder: Path, notebook: str) -> str:
    """Name the notebook, with a link if the folder lies beside notebooks/."""
    path = f"../notebooks/{notebook}.ipynb"
    beside = (folder.resolve() / path).resolve().is_file()
    return f"[`{notebook}`]({quote(path)})" if beside else f"`{notebook}`"
