"""The RS solutions without a penalty, beside those of the paper's first author.

first_author.csv comes from running Emanuele Massa's solvers for arXiv:2204.05827, which are at
https://github.com/EmanueleMassa/Correction_of_overfitting_bias.
"""

from pathlib import Path

import pandas as pd
import pytest

import covpen_utils as cp

TABLE = pd.read_csv(Path(__file__).with_name("first_author.csv"))


def his_solutions(model):
    rows = TABLE[TABLE["model"] == model].itertuples()
    return pytest.mark.parametrize("his", list(rows), ids=lambda row: f"zeta={row.zeta}")


@his_solutions("logit")
def test_the_logit_agrees_to_six_decimals(his):
    ours = cp.solve_rs(cp.Logit(intercept=his.true_intercept), zeta=his.zeta, S=his.S)
    found = [ours.u2, ours.v, ours.K, ours.nuisance["intercept"]]
    assert found == pytest.approx([his.u2, his.v, his.K, his.intercept], abs=2e-7)


@his_solutions("weibull")
def test_the_weibull_model_agrees_to_the_accuracy_of_his_30_laguerre_nodes(his):
    ours = cp.solve_rs("weibull", zeta=his.zeta, S=his.S)
    assert [ours.u2, ours.v, ours.K] == pytest.approx([his.u2, his.v, his.K], rel=7e-4)
