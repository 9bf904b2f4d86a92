"""The code cells of each release's notebooks, as tests/released stores them.

To store a new release's, add it to RELEASES and run this script on a checkout of it:

    python tests/released_notebooks.py CHECKOUT/notebooks > tests/released/COMMIT/notebooks.json

A cell that the release before had too is stored as its position in that release's notebook.
"""

import json
import sys
from pathlib import Path

import nbformat

FOLDER = Path(__file__).parent / "released"
RELEASES = ["d45c3ad", "d8e2eb3", "2e9dd97", "defe9f1", "dc06996"]  # oldest first


def code_cells(releases):
    """Return the cells of each notebook in the last of these consecutive `releases`."""
    notebooks = {}
    for release in releases:
        stored = json.loads((FOLDER / release / "notebooks.json").read_text(encoding="utf-8"))
        notebooks = {
            name: [notebooks[name][cell] if isinstance(cell, int) else cell for cell in cells]
            for name, cells in stored.items()
        }
    return notebooks


def distinct_notebooks(releases):
    """Return each notebook once, as "RELEASE-NAME" for the first of `releases` with them."""
    notebooks = {}
    for release in releases:
        so_far = RELEASES[: RELEASES.index(release) + 1]
        for name, cells in code_cells(so_far).items():
            if cells not in notebooks.values():
                notebooks[f"{release}-{name}"] = cells
    return notebooks


def snapshot(folder, earlier):
    """Return the JSON text for the notebooks in `folder`, given the cells of the release before."""
    notebooks = {}
    for path in sorted(Path(folder).glob("*.ipynb")):
        cells = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        known = earlier.get(path.stem, [])
        notebooks[path.stem] = [known.index(cell) if cell in known else cell for cell in cells]
    return json.dumps(notebooks, indent=0, ensure_ascii=False)


if __name__ == "__main__":
    print(snapshot(sys.argv[1], code_cells(RELEASES[:-1])))
