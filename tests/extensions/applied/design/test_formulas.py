"""`formula=`, against statsmodels and against columns that are built by hand."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import covpen_utils as cp
from covpen_utils.app import cli

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


def patients(n, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": np.arange(n),
            "age": rng.uniform(30, 80, n),
            "crp": rng.lognormal(0, 1, n),
            "sex": rng.choice(["f", "m"], n, p=[0.6, 0.4]),
            "stage": rng.choice([1, 2, 3], n, p=[0.5, 0.3, 0.2]),
            "body mass": rng.normal(25, 3, n),
        }
    )
    risk = (table.age - 55) / 20 * (1 + (table.sex == "m")) + np.log(table.crp) / 2
    return table.assign(y=(rng.random(n) < expit(risk)).astype(int))


TABLE = patients(400)


def fit(formula, table=TABLE, **options):
    return cp.debias_table(table, outcome="y", formula=formula, **options)


@pytest.mark.parametrize(
    "formula",
    [
        "age * sex + np.log(crp)",
        "bs(age, df=4) + I(crp ** 0.5) + Q('body mass')",
        "sex + sex:center(age) + C(stage) * np.log(crp)",
    ],
)
def test_agrees_with_statsmodels_at_small_zeta(formula):
    table = patients(6000)
    ours, peer = fit(formula, table), smf.logit(f"y ~ {formula}", table).fit(disp=0)
    assert len(ours.coef) == len(peer.params) - 1
    order = np.argsort(ours.coef.to_numpy()), np.argsort(peer.params[1:].to_numpy())
    mine, se = ours.summary().iloc[order[0]], peer.bse[1:].to_numpy()[order[1]]
    assert (np.abs(mine["coef"] - peer.params[1:].to_numpy()[order[1]]) < 0.2 * se).all()
    assert mine["se"].to_numpy() == pytest.approx(se, rel=0.05)
    new = patients(20, seed=1).query("32 < age < 78")
    assert ours.predict(new).to_numpy() == pytest.approx(peer.predict(new), abs=0.01)


def test_equals_the_columns_built_by_hand_and_keeps_the_reference():
    result = fit("age * sex + log(`body mass`) + C(stage)", reference={"sex": "m", "stage": 3})
    female = (TABLE.sex == "f") * 1.0
    built = {
        "age": TABLE.age,
        "sex[f]": female,
        "log(`body mass`)": np.log(TABLE["body mass"]),
        "C(stage)[1]": TABLE.stage == 1,
        "C(stage)[2]": TABLE.stage == 2,
        "age:sex[f]": TABLE.age * female,
    }
    pd.testing.assert_frame_equal(result.summary(), cp.debias("logit", built, TABLE.y).summary())
    assert result.compared_with == {"sex[f]": "m", "C(stage)[1]": "3", "C(stage)[2]": "3"}
    assert "Formula: age * sex" in repr(result)


def test_the_dot_is_the_usable_columns_and_unused_gaps_cost_nothing():
    plain, dotted = fit(None), fit(".")
    pd.testing.assert_series_equal(plain.coef, dotted.coef)
    assert plain.notes == dotted.notes != []
    assert list(fit(". - crp - stage + log(crp)").coef.index)[-2:] == ["body mass", "log(crp)"]
    gappy = TABLE.assign(crp=TABLE.crp.mask(TABLE.index < 50))
    assert [len(fit(text, gappy).index) for text in ("age", "age + log(crp)")] == [400, 350]


def test_predict_replays_what_the_transforms_learned():
    result = fit("cr(age, df=4) + scale(crp) + poly(`body mass`, 2) + C(stage) + I(sex == 'm')")
    whole, stored = result.predict(TABLE), pickle.loads(pickle.dumps(result))
    assert stored.predict(TABLE[5:8]).to_numpy() == pytest.approx(whole[5:8])
    assert result.predict(TABLE.loc[9].to_dict() | {"sex": " F"}).item() == pytest.approx(
        result.predict(TABLE[9:10].assign(sex="f")).item()
    )
    assert result.notes == []  # the spline's redundant column goes without a word
    with pytest.raises(cp.InputError, match="'stage' has the level '4'"):
        result.predict(TABLE[:2].assign(stage=4))
    with pytest.raises(cp.InputError, match=r"ends at the range.*cr\(\)"):
        fit("bs(age, df=4)").predict(TABLE[:2].assign(age=99))


def test_a_term_is_tested_as_a_whole():
    result = fit("bs(age, df=4) + C(stage) * sex")
    spline = result.test("bs(age,df=4)")
    assert spline.df == 4
    assert spline.p_value < 0.01
    assert result.test(list(result.coef.index[:4])).statistic == spline.statistic
    assert result.test("age").statistic == spline.statistic
    named = ["C(stage)", "sex : C(stage)", "stage", "sex"]
    assert [result.test(name, method="chi2").df for name in named] == [2, 2, 4, 1]
    assert list(result.factor_tests().index) == ["bs(age, df=4)", "C(stage)", "C(stage):sex"]


def test_an_empty_cell_of_an_interaction_is_left_out():
    table = TABLE[(TABLE.sex == "f") | (TABLE.stage < 3)]
    assert fit("C(stage) * sex", table).notes == ["Left out 'C(stage)[3]:sex[m]': constant."]


def test_names_and_cells_are_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    names = {"age": code, "crp": "log", "body mass": "it's `np`", "stage": "alk.phos"}
    table = TABLE.rename(columns=names).replace({"m": "{" + code + "}"})
    result = fit(f". + log(log) + sex:center(`{code}`) + I(alk.phos ** 2) - `{code}`", table)
    assert len(result.predict(table)) == 400
    assert {"log", "log(log)", "it's `np`", "I(alk.phos ** 2)"} < set(result.coef.index)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("agee + sex", "Unknown column 'agee'. Did you mean 'age'"),
        ("np.log(cpr)", "Unknown column 'cpr'"),
        ("body mass", "backticks"),
        ("lgo(crp)", "Unknown function 'lgo'. Did you mean 'log'"),
        ("np.log(stage - 1)", r"log\(stage - 1\) has no finite value in rows \d.*'stage' is 1"),
        ("np.sqrt(age - 50)", "no finite value"),
        ("log(sex)", "'sex' holds labels"),
        ("y ~ age", "right-hand side"),
        ("crp ~ age", "right-hand side"),
        ("age +", "Cannot read the formula"),
        ("log(age", "Cannot read the formula"),
        ("age - 1", "baseline"),
        ("age + age^2", r"write I\(age \*\* 2\)"),
        ("I(age^2)", r"written \*\*"),
        ("I(age - age.mean())", "depends on the other rows"),
        ("C(sex, levels=['m', 'f'])", "reference"),
        ("C(stage, Treatment(2))", "reference="),
        ("C(`body mass`, contr.treatment)", "reference="),
        ("relevel(sex, 'm')", "reference="),
        ("as.factor(stage)", r"Use C\(\)"),
        ("age + cluster(id)", "cluster="),
        ("(age + crp)**50", "limit of .* 300,000"),
        ("(.)^999999999999", "limit of .* 300,000"),
        ("*".join(f"I(age > {k})" for k in range(40, 70)), "limit"),
        ("C(id):C(age):C(crp)", "limit of 10,000"),
        ("I(9**9**9**9 * age)", "limit of 1e308"),
        ("{age * 9**9**9}", "limit of 1e308"),
        ("I(age * (1 << 2000))", "limit of 1e308"),
        ("poly(age, 10**6)", "limit of 1,000"),
        ("cr(age, df=99999999)", "limit of 1,000"),
        ("1", "No usable covariate"),
        (["age"], "must be text"),
    ],
)
def test_mistakes_get_a_clear_error(formula, cause):
    with pytest.raises(cp.InputError, match=cause):
        fit(formula)


def test_the_command_takes_a_formula_and_imputes(tmp_path, capsys):
    TABLE.assign(crp=TABLE.crp.mask(TABLE.index < 40)).to_csv(
        file := tmp_path / "t.csv", index=False
    )
    options = ["--formula", "cr(age, df=3) + sex * log(crp)", "--missing", "impute"]
    arguments = ["debias", str(file), "--outcome", "y", "--out", str(tmp_path), *options]
    assert cli.main([*arguments, "--test", "crp"]) == 0
    printed = capsys.readouterr().out
    for text in ("400 rows", "40 in 'crp' (10%)", "Joint test of 'crp'", "sex[m]:log(crp)"):
        assert text in printed
    assert "Filling the gaps assumes" in (tmp_path / "t_report.html").read_text("utf-8")


@pytest.mark.parametrize("formula", ["I(stage == 10)", "I(stage >= 9)", "log(stage):I(sex == 'm')"])
def test_levels_that_are_numbers_are_computed_with_as_numbers(formula):
    numbers = TABLE.assign(stage=TABLE.stage + 7)  # as text, '10' would come before '9'
    table, expected = numbers.astype({"stage": "category"}), fit(formula, numbers)
    for result in (fit(formula, table), fit(formula, numbers, reference={"stage": 9})):
        pd.testing.assert_series_equal(result.coef, expected.coef)
        pd.testing.assert_series_equal(result.predict(table[:5]), expected.predict(numbers[:5]))


def test_unless_the_formula_writes_them_as_text():
    table = TABLE.astype({"stage": "category"})
    assert fit("I(stage == '3')", table).coef.item() == fit("I(stage == 3)").coef.item()


def test_a_power_past_the_number_of_terms_is_all_their_products():
    pd.testing.assert_series_equal(fit("(age + crp)**5").coef, fit("age * crp").coef)


def test_a_long_sum_is_within_the_limits():
    assert list(fit(" + ".join(["age", "crp"] * 600)).coef.index) == ["age", "crp"]


def test_ordered_labels_are_not_compared_by_the_alphabet():
    table, labels = patients(300), ["low", "mid", "high"]
    table["grade"] = pd.Categorical.from_codes(table["stage"] - 1, labels, ordered=True)
    with pytest.raises(cp.InputError, match="by the alphabet") as refusal:
        cp.debias_table(table, outcome="y", formula="I(grade >= 'mid')")
    remedy = str(refusal.value).split(": ")[-1].rstrip(".")
    found, right = (
        cp.debias_table(table, outcome="y", formula=f) for f in (remedy, "I(stage > 1)")
    )
    assert found.coef.item() == pytest.approx(right.coef.item())


def squares_advised(formula):
    result = cp.debias_table(patients(200), outcome="y", formula=formula)
    return re.findall(r"I\((.+?)\*\*2\)", "\n".join(result.warnings))


@pytest.mark.parametrize(
    ("formula", "factor"),
    [
        ("age*age", "age"),
        ("age + age:age", "age"),
        ("age:sex:age", "age"),
        ("age * (crp + age)", "age"),
        ("(age)**2", "age"),
        ("np.log(crp) : np.log( crp )", "np.log(crp)"),
        ("`body mass` * `body mass`", "`body mass`"),
    ],
)
def test_a_square_that_the_formula_drops_is_warned_of(formula, factor):
    assert squares_advised(formula) == [factor]
    result = cp.debias_table(patients(200), outcome="y", formula=f"{factor} + I({factor}**2)")
    assert len(result.coef) == 2


@pytest.mark.parametrize(
    "formula",
    ["age*sex + age*crp", "(age + crp)**2", "age * (. - id - age)", "age * .", "sex * (age + sex)"],
)
def test_interactions_lose_no_square(formula):
    assert squares_advised(formula) == []
