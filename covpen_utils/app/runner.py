"""Executing a notebook through papermill."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

import papermill
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode

from covpen_utils.app.catalogue import Notebook
from covpen_utils.app.kernel import OwnKernel, orderly_interrupts
from covpen_utils.errors import CovpenError


class NotebookError(CovpenError):
    """A notebook stopped with an error."""


def execute(notebook: Notebook, parameters: Mapping[str, Any]) -> NotebookNode:
    """Return the executed notebook. Its progress bars and warnings show."""
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    try:
        with orderly_interrupts():
            # No path is passed either way, since papermill would expand the braces in it.
            return papermill.execute_notebook(
                notebook.read(),
                None,
                parameters=dict(parameters),
                kernel_name="python3",
                kernel_manager_class=OwnKernel,
                progress_bar=False,
                stderr_file=sys.stderr,
            )
    except papermill.PapermillExecutionError as error:
        raise NotebookError(
            f"{notebook.name} failed in cell {error.exec_count}: {error.ename}: {error.evalue}"
        ) from None
    except DeadKernelError:
        raise NotebookError(f"{notebook.name} failed: its kernel died. Out of memory?") from None
