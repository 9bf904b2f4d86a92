"""Executing notebooks, one after another in one kernel."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_notebook
from papermill.parameterize import parameterize_notebook

from covpen_utils.app.catalogue import Notebook
from covpen_utils.app.kernel import OwnKernel, orderly_interrupts
from covpen_utils.errors import CovpenError

# Run between notebooks. It clears the variables, the cell counter and the plotting style, and
# keeps the imported modules and the idle workers.
_RESET = """
import sys
if plt := sys.modules.get("matplotlib.pyplot"):
    plt.close("all")
    plt.rcdefaults()
get_ipython().reset()
"""


class NotebookError(CovpenError):
    """A notebook stopped with an error."""


class _Client(NotebookClient):
    def process_message(self, msg: dict[str, Any], cell: NotebookNode, cell_index: int) -> Any:
        if msg["msg_type"] == "stream" and msg["content"]["name"] == "stderr":
            print(msg["content"]["text"], end="", file=sys.stderr, flush=True)
        return super().process_message(msg, cell, cell_index)


class Runner:
    """Runs notebooks in a kernel that starts with the first; `open_runner` makes one.

    Starting a kernel, its libraries and its workers takes longer than many notebooks take to run.
    """

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._client = _Client(
            new_notebook(),
            kernel_name="python3",
            kernel_manager_class=OwnKernel,
            record_timing=False,
        )

    def execute(self, notebook: Notebook, parameters: Mapping[str, Any]) -> NotebookNode:
        """Return the executed notebook. Its progress bars and warnings go to standard error."""
        client, document = self._client, notebook.read()
        if parameters:
            document.metadata.papermill = {}
            for cell in document.cells:
                cell.metadata.setdefault("tags", [])
            document = parameterize_notebook(
                document, dict(parameters), kernel_name="python3", language="python"
            )
        try:
            if client.kc is None:
                self._stack.enter_context(client.setup_kernel())
            else:
                client.nb = new_notebook(cells=[new_code_cell(_RESET)])
                client.execute_cell(client.nb.cells[0], 0, store_history=False)
            client.nb = document
            client.reset_execution_trackers()
            for index, cell in enumerate(document.cells):
                client.execute_cell(cell, index)
        except CellExecutionError as error:
            raise NotebookError(
                f"{notebook.name} failed in cell {client.code_cells_executed}: "
                f"{error.ename}: {error.evalue}"
            ) from None
        except DeadKernelError:
            raise NotebookError(
                f"{notebook.name} failed: its kernel died. Out of memory?"
            ) from None
        return document


@contextmanager
def open_runner() -> Iterator[Runner]:
    """Yield a `Runner`, whose kernel and workers end with the block."""
    # On Windows, pyzmq warns that it needs a thread of Tornado's for the default event loop.
    warnings.filterwarnings("ignore", "Proactor event loop", RuntimeWarning)
    with orderly_interrupts(), ExitStack() as stack:
        yield Runner(stack)


def execute(notebook: Notebook, parameters: Mapping[str, Any]) -> NotebookNode:
    """Return the notebook, executed in a kernel of its own."""
    with open_runner() as runner:
        return runner.execute(notebook, parameters)
