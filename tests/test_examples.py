"""The examples in the docstrings of the public names run, and print what they show."""

import doctest

import matplotlib.pyplot as plt
import pytest

import covpen_utils as cp
from covpen_utils import plotting

PUBLIC = {name: getattr(module, name) for module in (cp, plotting) for name in module.__all__}
MUST_HAVE_AN_EXAMPLE = {
    "theory": "solve_rs solve_penalised zero_bias penalty_for rs_table mle_limit",
    "risk": "asymptotic_risk least_mse prediction_quality least_log_loss",
    "models": "Logit Weibull Model with_event_share",
    "simulation": "fit simulate sweep compare check_agreement Population repeat plot_comparison",
    "extensions": "solve_ridge overlap_covariance Cox plan_study",
    "tables": "debias debias_table debias_file read_table Debiased",
}


def docstrings_with_examples(name):
    """Return those of a public name and of its members. Each starts with no name defined."""
    if not callable(PUBLIC[name]):
        return []
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    return [docstring for docstring in found if docstring.examples]


@pytest.mark.parametrize(
    "docstring",
    [docstring for name in PUBLIC for docstring in docstrings_with_examples(name)],
    ids=lambda docstring: docstring.name,
)
def test_an_example_prints_what_it_shows(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    with plt.rc_context():
        doctest.DocTestRunner(verbose=False).run(docstring, out=report.append)
    plt.close("all")
    assert not report, "".join(report)


@pytest.mark.parametrize("name", " ".join(MUST_HAVE_AN_EXAMPLE.values()).split())
def test_a_main_name_has_an_example_that_begins_with_an_import(name):
    own = [docstring for docstring in docstrings_with_examples(name) if docstring.name == name]
    assert own, f"{name} has no example"
    assert own[0].examples[0].source.startswith(("import ", "from "))
