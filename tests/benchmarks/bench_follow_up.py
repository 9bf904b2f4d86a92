"""The mean calibration slope of a Cox model at its planned size, under a fixed end of follow-up.

`plan_study` assumes exponential censoring. These are the Cox studies with normal covariates of
bench_study_size.py, with the same share of events and the same Harrell's C, but censored all at
one time. It writes fixed-follow-up.csv in benchmark-results, in about two minutes on one core.
"""

import numpy as np
import pandas as pd
from bench_study_size import OUT, PREDICTION_CASES
from scipy import optimize, stats

import covpen_utils as cp
from covpen_utils.models.event_share import constant_for_share

STUDIES = 500
NEW_PATIENTS = 10_000
QUANTILES = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)


def end_of_follow_up(risks, events):
    """Return the time by which this share of the patients has had the event."""

    def chance(log_hazard):
        return -np.expm1(-np.exp(np.minimum(log_hazard, 50)))

    return np.exp(constant_for_share(risks, np.full(len(risks), 1 / len(risks)), events, chance))


def outcomes_until(end, risks, rng):
    time = rng.exponential(np.exp(-risks))
    return np.minimum(time, end), time < end


def harrells_c(spread, events):
    own = np.exp(spread * QUANTILES)[:, None]
    both = own + own.T
    first_and_seen = own / both * -np.expm1(-both * end_of_follow_up(spread * QUANTILES, events))
    return np.sum(first_and_seen * np.heaviside(own - own.T, 0.5)) / first_and_seen.sum()


def row_for(number, covariates, events, c_statistic):
    settings = {"covariates": covariates, "events": events, "c_statistic": c_statistic}
    patients = cp.plan_study("cox", goal="prediction", **settings).patients
    spread = optimize.brentq(lambda each: harrells_c(each, events) - c_statistic, 0.1, 6)
    end = end_of_follow_up(spread * QUANTILES, events)

    def slope(rng):
        X = rng.standard_normal((patients, covariates))
        time, event = outcomes_until(end, spread * X[:, 0], rng)
        coef = cp.fit("cox", X, time, event=event).beta
        X = rng.standard_normal((NEW_PATIENTS, covariates))
        time, event = outcomes_until(end, spread * X[:, 0], rng)
        return cp.fit("cox", X @ coef[:, None], time, event=event).beta[0]

    slopes = pd.Series([slope(cp.random_stream(0, number, k)) for k in range(STUDIES)])
    return dict(**settings, n=patients, slope=slopes.mean(), error=slopes.sem())


def main():
    cases = [size for design, *size in PREDICTION_CASES if design == "normal"]
    table = pd.DataFrame([row_for(number, *case) for number, case in enumerate(cases)])
    OUT.mkdir(exist_ok=True)
    table.to_csv(OUT / "fixed-follow-up.csv", index=False, float_format="%.4g")
    print(table.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
