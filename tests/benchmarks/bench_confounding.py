"""The power of `debias` in confounded studies, at the sizes that `plan_study` gives them.

The formula takes the rest of the risk to be normal within each exposure group, and the censoring
to be exponential. Here the covariates are skewed, 0/1 or real, they decide who is exposed, and
every Cox study has a fixed end of follow-up. The planner is told only what a large earlier study
would report, as other libraries compute it.

It writes confounded-size.csv in benchmark-results, in about 20 minutes on one core. The copy beside
this file is the run that notebook 21 reports.
"""

import argparse
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from bench_follow_up import end_of_follow_up, outcomes_until
from bench_study_size import OUT, notebook, population
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from scipy import special, stats
from statsmodels.api import OLS, Logit, add_constant

import covpen_utils as cp
from covpen_utils.models.event_share import constant_for_share

ROWS = 200_000
EQUAL_SHARES = np.full(ROWS, 1 / ROWS)


class Case(NamedTuple):
    design: str
    covariates: int
    events: float
    rest_sd: float
    ratio: float
    exposed: float | None
    selection: float  # how much one SD of the rest of the risk raises the exposure, or its log odds


CASES = [
    Case("mixed", 10, 0.1, 1.1, 0.5, 0.25, -1.0),
    Case("mixed", 10, 0.1, 1.1, 0.5, 0.25, 1.0),
    Case("mixed", 40, 0.2, 1.3, 2.5, 0.2, -1.2),
    Case("0/1", 12, 0.15, 1.2, 2.0, 0.75, 0.9),
    Case("one strong 0/1", 8, 0.15, 1.0, 2.0, 0.3, -0.9),
    Case("one strong 0/1", 8, 0.15, 1.0, 2.0, 0.3, 0.9),
    Case("attrition", 16, 0.15, 1.2, 0.45, 0.35, -1.2),
    Case("ad_data", 21, 0.3, 1.4, 2.2, 0.2, 1.2),
    Case("mixed", 10, 0.1, 1.1, 1.5, None, -0.6),
    Case("mixed", 10, 0.1, 1.1, 1.5, None, 0.6),
    Case("attrition", 16, 0.15, 1.2, 0.65, None, -0.6),
]


def other_covariates(design, count, rng):
    if design in ("mixed", "one strong 0/1"):
        X = rng.standard_normal((ROWS, count)) + 0.5 * rng.standard_normal((ROWS, 1))
        X[:, 0::3] = X[:, 0::3] > 0.5
        X[:, 1::3] = np.exp(X[:, 1::3] / 2)
    else:
        X = rng.choice(population(design, count, rng), ROWS)
    return stats.zscore(X)


def confounded_population(case, rng):
    """Return the covariates, with the exposure first, and the true predictors."""
    X = other_covariates(case.design, case.covariates - 1, rng)
    coefficients = rng.standard_normal(X.shape[1])
    if case.design == "one strong 0/1":
        coefficients[0] = 2 * np.linalg.norm(coefficients[1:])
    rest = stats.zscore(X @ coefficients)
    other_reasons = stats.zscore(X @ rng.standard_normal(X.shape[1]))
    tendency = case.selection * rest + 0.3 * other_reasons
    if case.exposed is None:
        exposure = stats.zscore(tendency + rng.standard_normal(ROWS))
    else:
        tendency += constant_for_share(tendency, EQUAL_SHARES, case.exposed)
        exposure = rng.random(ROWS) < special.expit(tendency)
    return np.c_[exposure, X], np.log(case.ratio) * exposure + case.rest_sd * rest


def earlier_study(model, X, risks, time, event):
    """Return the settings that a study of the whole population would report."""
    exposure = X[:, 0]
    if model == "logit":
        crude = Logit(event, add_constant(exposure)).fit(disp=False).params[1]
        c_statistic = concordance_index(~event, -risks)
    else:
        table = pd.DataFrame({"exposure": exposure, "time": time, "event": event})
        crude = CoxPHFitter().fit(table, "time", "event").params_.iloc[0]
        c_statistic = concordance_index(time, -risks, event)
    r_squared = OLS(exposure, add_constant(X[:, 1:])).fit().rsquared
    found = {"c_statistic": c_statistic, "r_squared": r_squared, "crude_ratio": np.exp(crude)}
    return {name: round(float(value), 3) for name, value in found.items()}


def row_for(number, case, model, arguments):
    rng = cp.random_stream(arguments.seed, number)
    X, y = confounded_population(case, rng)
    if model == "logit":
        risks = y + constant_for_share(y, EQUAL_SHARES, case.events)
        outcomes = notebook.outcomes
    else:
        risks = y
        outcomes = partial(outcomes_until, end_of_follow_up(y, case.events))
    settings = {"model": model, "covariates": case.covariates, "events": case.events}
    settings["ratio"] = case.ratio
    settings["exposure"] = "continuous" if case.exposed is None else "binary"
    settings["exposed"] = case.exposed
    settings |= earlier_study(model, X, risks, *outcomes(risks, rng))
    settled = cp.plan_study(**settings)
    blind = cp.plan_study(**settings | {"crude_ratio": None})

    def power(patients, repeats):
        found = []
        for replicate in range(repeats):
            rng = cp.random_stream(arguments.seed, number, patients, replicate)
            rows = rng.integers(ROWS, size=patients)
            found.append(
                notebook.test_exposure(blind.study, X[rows], *outcomes(risks[rows], rng))[0]
            )
        return np.mean(found)

    row = dict(study=number, design=case.design, **settings)
    row["confounding"] = settled.study.confounding
    row["n"] = settled.patients
    row["power"] = power(settled.patients, arguments.fits)
    row["n without crude"] = blind.patients
    row["power without crude"] = power(blind.patients, arguments.fits // 2)
    row["fewest"], row["most"] = blind.patients_range
    row["warned"] = any("crude_ratio" in caution for caution in blind.cautions)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1000, help="runs of debias for each study")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the studies to run")
    arguments = parser.parse_args()
    OUT.mkdir(exist_ok=True)
    rows = []
    for number, (case, model) in enumerate(product(CASES, ["logit", "cox"])):
        if arguments.only and number not in arguments.only:
            continue
        rows.append(row_for(number, case, model, arguments))
        table = pd.DataFrame(rows)
        table.to_csv(OUT / "confounded-size.csv", index=False, float_format="%.4g")
        print(table.tail(1).round(3).to_string(index=False, header=len(rows) == 1), flush=True)


if __name__ == "__main__":
    main()
