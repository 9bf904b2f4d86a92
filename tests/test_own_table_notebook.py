"""Notebook 08 says nothing that is true only of its examples; 08 and 17 nothing of an old run."""

import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from notebook_cells import Session, code_cells

import covpen_utils as cp

LAST_CELL = "last-word"


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((120, 3)), columns=["age", "$x$", "weight"])
    table["days"] = rng.exponential(np.exp(-table["$x$"]))
    path = tmp_path_factory.mktemp("own") / "table.csv"
    table.to_csv(path, index=False)
    return {"file": str(path), "time": "days", "model": "cox"}


@pytest.fixture(scope="module")
def finished(settings):
    """The session after a whole, valid run."""
    with Session() as session:
        session.run(code_cells("08"), settings)
    return session


@pytest.fixture(scope="module")
def outputs(finished):
    """What that run displayed, each in all its formats."""
    formats = DisplayFormatter().format
    return [item if isinstance(item, dict) else formats(item)[0] for item in finished.shown]


def run_again(finished, parameters):
    """Run all cells, past any error, with the variables that the valid run has left."""
    with Session() as session:
        session.names.update(finished.names)
        session.run(code_cells("08"), parameters, keep_going=True)
    return session


def with_a_slip(cells, old, new, aborted):
    """Return the cells that a kernel runs if the parameters fail, and it aborts the next few."""
    ids = list(cells)
    after = ids.index("cell-01") + 1
    assert old in cells["cell-01"]
    cells = cells | {"cell-01": cells["cell-01"].replace(old, new)}
    return {name: cells[name] for name in ids[:after] + ids[after + aborted :]}


def red_message(session):
    return session.errors[LAST_CELL]._render_traceback_()


def test_no_remark_on_the_examples_is_shown(outputs):
    assert "weight" in str(outputs)
    assert "In the examples" not in str(outputs)


def test_a_name_in_dollar_signs_stays_text_in_every_table(outputs):
    named = [output["text/html"] for output in outputs if "$x$" in output.get("text/html", "")]
    assert any("p_adjusted" in page for page in named)
    assert all("mathjax_ignore" in page for page in named)


def test_each_html_output_has_a_plain_form(outputs):
    texts = [output["text/plain"] for output in outputs if "text/html" in output]
    phrases = ["120 events", "95% interval", "p_adjusted", "The method assumes"]
    for text, phrase in zip(texts, phrases, strict=True):
        assert phrase in text


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"time": "dayz"}, "dayz"),
        ({"file": "notebooks/absent.csv"}, "taken from the folder"),
        ({"level": 95}, "between 0 and 1"),
        ({"test": [["height"]]}, "height"),
        ({"test": None}, "did not finish"),
        ({"file": ""}, "no file"),
        ({"file": "", "time": "", "outcome": "died"}, "no file"),
        ({"file": "", "time": "", "drop": ["age"]}, "no file"),
    ],
)
def test_after_a_mistake_no_cell_answers_and_the_last_says_why(
    finished, settings, mistake, cause, capsys
):
    session = run_again(finished, settings | mistake)
    assert session.shown == []
    assert "estimates are finite" not in capsys.readouterr().out
    assert session.names["result"] is None
    assert session.errors.keys() <= {"cell-04", LAST_CELL}
    assert cause in " ".join(red_message(session))


def test_a_long_message_is_broken_between_words(finished, settings):
    session = run_again(finished, settings | {"event": "age"})
    message = str(session.errors[LAST_CELL])
    assert len(message) > 100
    assert max(map(len, red_message(session))) <= 70
    assert message in " ".join(red_message(session))


@pytest.mark.parametrize("aborted", range(6))
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('file = ""', "file = surv.csv"),
        ('file = ""', r'file = "C:\Users\me\surv.csv"'),
        ("na_values = []", "na_values = [refused]"),
    ],
)
def test_nor_after_an_error_in_the_cell_of_parameters(finished, old, new, aborted, capsys):
    with Session() as session:
        session.names.update(finished.names)
        session.run(with_a_slip(code_cells("08"), old, new, aborted), keep_going=True)
    assert session.shown == []
    assert "table.csv" not in capsys.readouterr().out
    assert session.names["result"] is None
    assert session.errors.keys() == {"cell-01", LAST_CELL}
    assert "cell of parameters" in str(session.errors[LAST_CELL])


def test_the_results_name_their_file(finished, outputs, capsys):
    account, coefficients = outputs[:2]
    assert "table.csv" in account["text/html"]
    assert "table.csv" in coefficients["text/html"]
    with Session() as session:
        session.names.update(finished.names)
        session.run([code_cells("08")[LAST_CELL]])
    assert "table.csv" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("mistake", "aborted"),
    [("replicates = 0", 0), ("replicates = forty", 0), ("replicates = forty", 1)],
)
def test_notebook_17_reports_no_earlier_simulation(mistake, aborted, capsys):
    cells = code_cells("17")
    simulation = {name: cells[name] for name in ["forget", "cell-01", "cell-02", "cell-21"]}
    answers = {name: cells[name] for name in ["cell-22", "cell-23", "cell-25"]}
    rng = np.random.default_rng(0)
    earlier = pd.DataFrame({"design": "long", "way": ["means", "impute"] * 20, "x0": True})
    earlier["slope"] = rng.normal(1, 0.1, 40)
    earlier["error"] = 0.1
    earlier.loc[:2, "x0"] = False
    with Session() as session:
        session.run(code_cells("17", until="cell-02"))
        session.names["runs"] = earlier.set_index(["design", "way"])
        session.run(answers)
        assert "worst coefficient" in capsys.readouterr().out
        again = with_a_slip(simulation | answers, "replicates = 40", mistake, aborted)
        session.run(again, keep_going=True)
    assert isinstance(session.errors["cell-21"], cp.InputError)
    assert session.errors.keys() - {"cell-01"} == {"cell-21", *answers}
    assert session.shown == []
    assert capsys.readouterr().out == ""
