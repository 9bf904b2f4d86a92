"""Executing a notebook through papermill, on this interpreter."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

import papermill
import zmq
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode

from covpen_utils.app.catalogue import Notebook
from covpen_utils.errors import CovpenError


class NotebookError(CovpenError):
    """A notebook stopped with an error."""


class _OwnKernel(AsyncKernelManager):
    """Ignores installed kernels, among which "python3" can be another environment's."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
        if self.has_trait("transport_encryption") and zmq.has("curve"):
            self.transport_encryption = "auto"  # a user's table passes over this connection


def execute(
    notebook: Notebook, parameters: Mapping[str, Any], *, quiet: bool = False
) -> NotebookNode:
    """Return the executed notebook. Unless `quiet`, its progress bars and warnings show."""
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    try:
        # No path is passed either way, since papermill would expand the braces in it.
        return papermill.execute_notebook(
            notebook.read(),
            None,
            parameters=dict(parameters),
            kernel_name="python3",
            kernel_manager_class=_OwnKernel,
            shutdown_kernel="immediate",  # kills the kernel's process group, workers included
            progress_bar=False,
            stderr_file=None if quiet else sys.stderr,
        )
    except papermill.PapermillExecutionError as error:
        raise NotebookError(
            f"{notebook.name} failed in cell {error.exec_count}: {error.ename}: {error.evalue}"
        ) from None
    except DeadKernelError:
        raise NotebookError(f"{notebook.name} failed: its kernel died. Out of memory?") from None
