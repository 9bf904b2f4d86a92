"""A coefficient that cannot change alone is tested, but never shown as a ratio."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from markupsafe import escape
from numpy.testing import assert_allclose

import covpen_utils as cp
from covpen_utils import plotting
from covpen_utils.extensions.applied.report import terminal

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")
N, rng = 400, np.random.default_rng(0)
TABLE = pd.DataFrame({"age": rng.uniform(30, 80, N), "size": rng.lognormal(3, 0.5, N)})
TABLE["meno"], TABLE["drug"] = rng.integers(0, 2, (2, N))
TABLE["grade"] = rng.choice(["a", "b", "c"], N, p=[0.5, 0.3, 0.2])
TABLE["days"] = rng.exponential(np.exp(-0.02 * (TABLE["age"] - 55) * TABLE["meno"]))


def fit(formula, table=TABLE):
    return cp.debias_table(table, model="cox", time="days", formula=formula)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "ratios"),
    [
        ("age * meno + cr(size, df=4)", []),
        ("age * grade + drug", ["drug"]),
        ("age + I(age**2) + np.log(size)", ["np.log(size)"]),
        ("poly(age, 2) + bs(size, df=4) + grade", ["grade[b]", "grade[c]"]),
        ("I(size / age) + drug:C(meno)", ["I(size / age)", "drug:C(meno)[0]", "drug:C(meno)[1]"]),
    ],
)
def test_every_form_of_the_report_has_just_the_ratios_that_mean_something(
    formula, ratios, tmp_path
):
    result = fit(formula)
    page = result.report(tmp_path / "report.html").read_text("utf-8")
    text = terminal.text(result, 0.95)
    forest = plotting.forest_plot(result).axes[0]
    shown = [[label.get_text() for label in forest.get_yticklabels() if forest.axison]]
    for html in (page, plotting.coefficient_table(result).data, result._repr_html_()):
        shown.append(re.findall(r'"row">([^<†]*?) ?†?</th><td class="change">', html))
    shown.append(re.findall(r"^(\S.*?)  .* to \d", text, re.M))
    assert [sorted(names) for names in shown] == [ratios] * 5
    assert page.count("<img") == 3 + bool(ratios)
    some_left_out = len(ratios) < len(result.summary())
    assert ("predict_interval" in text) == ("predict_interval" in page) == some_left_out


def test_a_main_effect_is_tested_with_its_interaction_so_that_the_origin_does_not_matter():
    def p_values(table):
        text = " ".join(terminal.coefficients(fit("age * grade", table), 0.95).split())
        return dict(re.findall(r"test of ('.*?'): statistic .*? p = (0\.\d+)", text))

    found = p_values(TABLE)
    assert list(found) == ["'age', 'age:grade'", "'grade', 'age:grade'", "'age:grade'"]
    assert p_values(TABLE.assign(age=TABLE["age"] - 55)) == found


@pytest.mark.parametrize("term", ["age:meno", "I(age ** 2)"])
def test_a_term_with_one_coefficient_keeps_it_and_its_p_value(term):
    result = fit(f"age + meno + {term}")
    html = plotting.coefficient_table(result).data
    ((name, *values),) = re.findall(r"Test of (.*?), .*coef (.*), se (.*), p = (.*)\.", html)
    assert name == escape(repr(term))
    assert_allclose(
        np.array(values, float), result.summary().loc[term, ["coef", "se", "p_value"]], rtol=0.05
    )


def test_over_time_it_is_drawn_relative_to_the_fit():
    result = fit("age * meno")
    curves = result.coef_over_time()
    panels = plotting.proportional_hazards_plot(result).axes
    for ax, name in zip(panels, curves.index.unique("covariate"), strict=True):
        change = result.round_change[name] * (curves.loc[name]["estimate"] - result.coef[name])
        assert_allclose(np.log(ax.lines[-1].get_ydata()), change, atol=1e-9)
        assert ax.get_ylabel() != "Hazard ratio"
