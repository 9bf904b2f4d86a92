"""The progress bar of any long computation."""

import os
import sys
from typing import Any

from tqdm import tqdm


class _NotebookLine:
    """A file for tqdm, whose last line is one output of the running cell.

    The output is empty once the bar has ended, so nbval finds nothing of it in a saved notebook.
    Printed text would stay there as blanks, which JupyterLab shows as a red band if on stderr.
    """

    encoding = "utf-8"

    def __init__(self) -> None:
        self._output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        line = text.strip()
        content = {"text/plain": line} if line else {}
        if self._output:
            self._output.update(content, raw=True)
        elif content:
            self._output = display(content, raw=True, display_id=True)


def progress_bar(**options: Any) -> tqdm:
    """Return a tqdm bar with these `options`, which leaves no trace when it ends.

    It is hidden under pytest, because nbval compares all that a cell prints with its stored output.
    """
    if "PYTEST_CURRENT_TEST" in os.environ:  # nbval's kernel inherits it
        options.setdefault("disable", True)
    # JupyterLab sets this variable for its kernel. A script that a cell starts only inherits it.
    if "JPY_SESSION_NAME" in os.environ and "ipykernel" in sys.modules:
        options.update(file=_NotebookLine(), position=0)
    return tqdm(leave=False, mininterval=0.5, **options)
