"""Executing a notebook's cells in this process, where a test can read what they computed.

    with Session() as session:
        session.run(code_cells("08"), {"file": "table.csv", "time": "days"})
    session.names["result"]

A test of the kernel itself, or of stored outputs, uses `covpen_utils.app.runner` instead.
"""

import ast
from contextlib import ExitStack
from functools import partial
from unittest import mock

import matplotlib.pyplot as plt

from covpen_utils.app.catalogue import catalogue


class ParametersId(str):
    """The id of the cell tagged `parameters`. The mark survives when a test filters the cells."""


def code_cells(number, until=None):
    """Return the code of a notebook's cells by their ids, as far as the cell `until`."""
    cells = catalogue()[number].read().cells
    if until is not None:
        ids = [cell.id for cell in cells]
        cells = cells[: ids.index(until) + 1]
    return {_marked_id(cell): cell.source for cell in cells if cell.cell_type == "code"}


def _marked_id(cell):
    is_parameters = "parameters" in cell.metadata.get("tags", [])
    return ParametersId(cell.id) if is_parameters else cell.id


class Session:
    """What a kernel keeps between cells. The cells' plotting style lasts until its block ends.

    Attributes
    ----------
    names : dict
        The notebook's variables. A test may read or replace them, also between two runs.
    shown : list
        What the last run displayed, with the value of each cell that ends in an expression.
    errors : dict
        The exception of each cell that failed in the last run, by the cell's id.
    """

    def __init__(self):
        self.names = {"__name__": "__main__", "display": self._display}
        self.shown = []
        self.errors = {}
        self._stack = ExitStack()

    def __enter__(self):
        self._stack.enter_context(plt.rc_context())
        self._stack.enter_context(mock.patch("IPython.display.display", self._display))
        self._stack.enter_context(mock.patch.object(plt, "show", partial(plt.close, "all")))
        self._stack.callback(plt.close, "all")
        return self

    def __exit__(self, *exception):
        self._stack.close()

    def run(self, cells, parameters=None, *, keep_going=False):
        """Execute `cells`, a dict from `code_cells` or a list of sources, and return the names.

        The `parameters` are set after the cell tagged `parameters`, as papermill sets them, or
        else after the first cell. With `keep_going`, a cell that fails is noted in `errors` and the
        next one runs, as a reader can do in JupyterLab. It then sees whatever earlier runs have
        left in `names`.
        """
        self.shown = []
        self.errors = {}
        if not isinstance(cells, dict):
            cells = dict(enumerate(cells))
        tagged = [cell_id for cell_id in cells if isinstance(cell_id, ParametersId)]
        set_after = next(iter(tagged or cells), None)
        for cell_id, source in cells.items():
            try:
                self._execute(source, f"<cell {cell_id}>")
            except Exception as error:
                if not keep_going:
                    raise
                self.errors[cell_id] = error
            if cell_id == set_after and parameters:
                self.names.update(parameters)
        return self.names

    def _execute(self, source, label):
        code = ast.parse(source.replace("%matplotlib inline", ""), label)
        ends_in_expression = code.body and isinstance(code.body[-1], ast.Expr)
        last = code.body.pop().value if ends_in_expression else None
        exec(compile(code, label, "exec"), self.names)
        if last is None:
            return
        value = eval(compile(ast.Expression(last), label, "eval"), self.names)
        if value is not None and not source.rstrip().endswith(";"):
            self._display(value)

    def _display(self, *items, **options):
        self.shown.extend(items)
