"""Execute notebooks (all, or the numbers given) and store them, without traces of the run."""

import os
import sys

import nbformat

from covpen_utils.app.catalogue import Notebook, catalogue, select
from covpen_utils.app.runner import open_runner
from covpen_utils.runtime.files import write_files

LANGUAGE = {
    "file_extension": ".py",
    "mimetype": "text/x-python",
    "name": "python",
    "nbconvert_exporter": "python",
    "pygments_lexer": "ipython3",
}
"""What a kernel stores, less its version. Without it, nbconvert exports a script as plain text."""


def store(notebook: Notebook, executed: nbformat.NotebookNode) -> None:
    stored = notebook.read()
    stored.metadata.language_info = LANGUAGE
    for cell, result in zip(stored.cells, executed.cells, strict=True):
        if cell.cell_type == "code":
            cell.execution_count, cell.outputs = result.execution_count, result.outputs
            for output in cell.outputs:  # a widget's id means nothing once its kernel is gone
                output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
    write_files(notebook.path.parent, {notebook.path.name: f"{nbformat.writes(stored)}\n".encode()})


def main() -> None:
    os.environ["TQDM_DISABLE"] = "1"
    with open_runner() as runner:
        for notebook in select(sys.argv[1:]) or catalogue().values():
            print(notebook.name, flush=True)
            store(notebook, runner.execute(notebook, {}))


if __name__ == "__main__":
    main()
