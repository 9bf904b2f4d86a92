"""The helper that runs cells behaves as a kernel does, in all that other tests rely on."""

import matplotlib.pyplot as plt
import pytest
from notebook_cells import Session, code_cells

CELLS = ["n = 1", "%matplotlib inline\ninverse = 1 / n", "inverse"]


def test_parameters_follow_the_first_cell_and_a_last_expression_is_shown():
    cells = [*CELLS, "from IPython.display import display\ndisplay('a', 'b')", "n;"]
    with Session() as session:
        session.run(cells, {"n": 4})
    assert session.shown == [0.25, "a", "b"]


def test_parameters_follow_the_tagged_cell_wherever_it_stands():
    cells = {"above": "seed = 'above'", **code_cells("01")}
    first_two = dict(list(cells.items())[:2])
    with Session() as session:
        session.run(first_two | {"below": "seed"}, {"seed": 44})
    assert session.shown == [44]


def test_an_error_stops_the_run():
    with Session() as session, pytest.raises(ZeroDivisionError):
        session.run(CELLS, {"n": 0})


def test_past_an_error_a_cell_sees_what_an_earlier_run_left():
    with Session() as session:
        session.run(CELLS, {"n": 4})
        session.run(CELLS, {"n": 0}, keep_going=True)
    assert list(session.errors) == [1]
    assert session.shown == [0.25]


def test_the_style_and_the_figures_end_with_the_session():
    with Session() as session:
        session.run(["import matplotlib.pyplot as plt", "plt.rc('font', size=33)", "plt.figure()"])
        assert plt.rcParams["font.size"] == 33
    assert plt.rcParams["font.size"] != 33
    assert plt.get_fignums() == []


def test_cells_are_read_as_far_as_an_id():
    ids = list(code_cells("01"))
    assert list(code_cells("01", until=ids[1])) == ids[:2]
