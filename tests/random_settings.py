"""Random settings over the solver's whole stated range, each judged against simulation.

Setting number k depends on k alone. The tests take the first few dozen, and
benchmarks/bench_solver.py a thousand more.
"""

from itertools import product
from unittest import mock

import numpy as np
import pandas as pd

import covpen_utils as cp
from covpen_utils.simulation import matrix_free

MODELS = ["logit", "logit, intercept", "weibull", "weibull, censored", "cox", "cox, censored"]
TASKS = ["oracle", "empirical", "both", "none", "ridge", "zero_bias", "least_mse", "least_log_loss"]
KINDS = list(product(TASKS, MODELS))

FITS = 16
SIZES = {"matrix-free": [8000, 32_000], "direct": [600, 1200]}
"""The second is tried if the first is inconclusive, or disagrees. Direct fits have so many rows
at ζ = 1, and more where a smaller ζ makes them cheaper."""
FINITE_SIZE = {"matrix-free": 0.01, "direct": 0.03}
"""The relative gap that is allowed beside the Monte Carlo margin."""
INCONCLUSIVE = 0.1
MOST_STEPS = 300
"""Beyond so many steps, as with a very weak penalty, direct fits are the quicker."""


def between(rng, low, high):
    """Draw evenly from a range, but each of its ends one time in twelve."""
    return float(low + (high - low) * np.clip(rng.uniform(-0.1, 1.1), 0, 1))


def draw_model(name, rng):
    censoring = between(rng, 0.1, 3) if "censored" in name else 0.0
    if name.startswith("logit"):
        return cp.Logit(between(rng, -2, 2) if "intercept" in name else None)
    if name.startswith("cox"):
        return cp.Cox(censoring)
    return cp.Weibull(between(rng, -1, 1), 2 ** between(rng, -1, 1), censoring=censoring)


def draw_setting(number):
    """Return the task, the model, and the other arguments of the solver."""
    rng = cp.random_stream(0, number)
    task, name = KINDS[number % len(KINDS)]
    model = draw_model(name, rng)
    S = between(rng, 0.1, 3)
    penalty = str(rng.choice(["oracle", "empirical"]))
    arguments = {
        "oracle": {"eta": 10 ** between(rng, -2, 1)},
        "ridge": {"eta": 10 ** between(rng, -2, 1)},
        "empirical": {"tau": 10 ** between(rng, -2, 1)},
        "both": {"eta": 10 ** between(rng, -2, 1), "tau": 10 ** between(rng, -2, 1)},
        "none": {},
    }.get(task, {"penalty": penalty})
    if task == "none":
        largest = 0.8 * cp.mle_limit(model, S=S)
    else:
        largest = 1.5 if "eta" in arguments or arguments.get("penalty") == "oracle" else 0.95
    zeta = round(between(rng, 0.01, largest), 2)  # so that p = ζn is whole
    return task, model, dict(arguments, zeta=min(zeta, np.floor(100 * largest) / 100), S=S)


def solve(task, model, arguments):
    """Return the RS solution. For ridge, the covariates have the variances of `ridge_design`."""
    if task == "ridge":
        variances, beta = ridge_design(3, arguments["S"])
        setting = {"zeta": arguments["zeta"], "eta": arguments["eta"]}
        return cp.solve_ridge(model, covariance=np.diag(variances), beta=beta, **setting)
    if "penalty" in arguments:
        return getattr(cp, task)(model, **arguments)
    return cp.solve_rs(model, **arguments)


def ridge_design(p, S):
    """Return three levels of variance, and equal coefficients. Ridge rotates these."""
    variances = np.resize([0.2, 1.0, 5.0], p)
    return variances, np.full(p, S / np.sqrt(variances.sum()))


def simulate_ridge(solution, model, n, seed):
    """Ridge depends on the axes of the covariates, so it needs their whole matrix."""
    _, _, zeta, S, _ = solution.setting
    p = round(zeta * n)
    variances, beta = ridge_design(p, S)
    runs = []
    for replicate in range(FITS):
        rng = cp.random_stream(seed, n, replicate)
        X = rng.standard_normal((n, p)) * np.sqrt(variances)
        y = model.sample(X @ beta, rng)
        fit = cp.fit(model, X, y, eta=solution.eta, covariance=np.eye(p))
        K = variances @ (fit.beta * beta) / S**2
        V = np.sqrt(variances @ (fit.beta - K * beta) ** 2)
        runs.append({"K_exact": K, "V_exact": V, **fit.nuisance})
    return pd.DataFrame(runs)


def simulate(task, model, solution, method, n, seed):
    if task == "ridge":
        return simulate_ridge(solution, model, n, seed)
    _, _, zeta, S, _ = solution.setting
    setting = {"zeta": zeta, "S": S, "eta": solution.eta, "tau": solution.tau}
    run = {"n": n, "replicates": FITS, "seed": seed, "n_jobs": 1, "method": method}
    with mock.patch.object(matrix_free, "_MOST_STEPS", MOST_STEPS):
        return cp.simulate(model, **setting, **run)


def gaps(solution, runs, allowance):
    """Return each quantity's gap from theory and its tolerance, as shares of its scale.

    The scales are the simulation's own, so that a false root cannot widen its tolerance.
    """
    S = solution.setting.S
    found = pd.DataFrame({"w": S * runs["K_exact"], "v": runs["V_exact"]})
    theory = {"w": solution.w, "v": solution.v}
    scales = {"w": np.hypot(*found.mean()), "v": found["v"].mean()}
    if "sigma" in runs:
        found[["phi", "sigma"]] = runs[["phi", "sigma"]]
        scales["phi"] = max(abs(found["phi"].mean()), found["sigma"].mean(), 1)
        scales["sigma"] = found["sigma"].mean()
        theory.update(solution.nuisance)
    elif "intercept" in runs:
        found["intercept"] = runs["intercept"]
        scales["intercept"] = max(abs(found["intercept"].mean()), 1)
        theory.update(solution.nuisance)
    elif "Lambda(0.25)" in runs:
        found["log_hazard"] = np.log(runs["Lambda(0.25)"])
        scales["log_hazard"] = max(abs(found["log_hazard"].mean()), 1)
        theory["log_hazard"] = np.log(solution.nuisance["Lambda(0.25)"])
    scales = pd.Series(scales)
    gap = (found.mean() - pd.Series(theory)).abs() / scales
    tolerance = cp.monte_carlo_margin(found.sem(), found.count()) / scales + allowance
    return gap, tolerance


def is_least(task, model, arguments, solution):
    """Tell whether a slightly weaker and a slightly stronger penalty both do worse."""

    def error(fit):
        if task == "least_mse":
            return cp.asymptotic_risk(fit).mse
        return cp.prediction_quality(fit).log_loss

    strengths = solution.strength * np.array([0.9, 1.1])
    others = [cp.solve_penalised(model, strength=each, **arguments) for each in strengths]
    return not any(error(other) <= error(solution) for other in others)


def judge(number, solver=solve):
    """Return a row whose verdict is "agrees", "wrong", "not solved" or "not simulated"."""
    task, model, arguments = draw_setting(number)
    row = {"number": number, "task": task, "model": repr(model), **arguments}
    try:
        solution = solver(task, model, arguments)
    except (cp.ConvergenceError, cp.NoSolutionError) as error:
        return dict(row, verdict="not solved", reason=str(error))
    row.update(eta=solution.eta, tau=solution.tau, K=solution.K, v=solution.v)
    if task.startswith("least") and not is_least(task, model, arguments, solution):
        return dict(row, verdict="wrong", reason="a strength nearby does better")

    for method in ["direct"] if task == "ridge" else SIZES:
        outcome = against_simulation(task, model, solution, method, seed=number)
        if outcome["verdict"] != "not simulated":
            break
    return dict(row, method=method, **outcome)


def against_simulation(task, model, solution, method, seed):
    for n in SIZES[method]:
        if method == "direct":  # a multiple of 300, for the three levels of `ridge_design`
            n = 300 * round(n / solution.setting.zeta ** (2 / 3) / 300)
        runs = simulate(task, model, solution, method, n, seed)
        if runs["K_exact"].count() < FITS:
            return {"verdict": "not simulated", "n": n, "reason": runs["failure"].max()}
        gap, tolerance = gaps(solution, runs, FINITE_SIZE[method])
        agrees = (gap < tolerance).all()
        if agrees and tolerance.max() < INCONCLUSIVE:
            break
    verdict = "agrees" if agrees else "wrong"
    return {"verdict": verdict, "n": n, "gap": gap.max(), "tolerance": tolerance.max()}
