"""Repeated fits to simulated data, at one setting or over a table of them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covpen_utils.errors import (
    Array,
    InputError,
    NoSolutionError,
    check_array,
    check_choice,
    check_count,
    check_number,
)
from covpen_utils.models import Model, get_model, get_truth
from covpen_utils.runtime.memory import ADVICE
from covpen_utils.runtime.workers import open_workers
from covpen_utils.simulation.execution import Execution
from covpen_utils.simulation.points import LABELS, read_points
from covpen_utils.simulation.replicates import Experiment

_OVERLAPS = ["K", "V", "K_exact", "V_exact"]
_BYTES_PER_CELL = 24  # the table of results is held three times over while it is put together


def _columns(model: Model) -> list[str]:
    return [*_OVERLAPS, *model.nuisance(model.theta)]


def _memory_advice(method: str) -> str:
    if method == "direct":
        return f'{ADVICE} Or use method="matrix-free", which stores no matrix.'
    return ADVICE


def _covariate_count(n: int, zeta: float) -> int:
    p = round(check_number("zeta", zeta, positive=True) * n)
    if p < 2:
        raise InputError(f"zeta = {zeta:g} gives p = {p} at n = {n}; the overlaps need p ≥ 2.")
    return p


def zeta_grid(zetas: Any, n: int, curve_points: int = 35) -> tuple[Array, Array]:
    """Return two arrays of ζ: one at which to simulate, and one for theory's curve.

    The first has the ratios p/`n` nearest to `zetas`. The second adds `curve_points` even steps.
    """
    wanted = check_array("zetas", np.atleast_1d(zetas), 1)
    simulated = np.unique([_covariate_count(check_count("n", n, 3), zeta) for zeta in wanted])
    fine = np.linspace(simulated[0], simulated[-1], curve_points).round(6)
    return simulated / n, np.union1d(simulated, fine) / n


def sweep(
    model: str | Model,
    points: Any,
    *,
    n: int,
    replicates: int = 500,
    seed: int = 0,
    truth: str | Model | None = None,
    n_jobs: int = -1,
    scheduler: str | None = None,
    cache_dir: str | Path | None = None,
    batch_size: int | None = None,
    method: str = "direct",
) -> pd.DataFrame:
    """Run `simulate` at every row of `points`; those with equal ζ and S share their data sets.

    Parameters
    ----------
    points : DataFrame or list of dict
        ``zeta``, optionally ``S``, and the penalty: ``eta`` and ``tau``, or ``penalty`` and
        ``strength``, or all four, as in `rs_table`. If they disagree, ``eta`` and ``tau`` count,
        with a warning. One that is left out or blank is zero. A row for which `rs_table` found no
        strength is not fitted, and keeps its ``failure``.
    model, n, replicates, seed, truth, n_jobs, scheduler, cache_dir, batch_size, method
        As in `simulate`. Matrix-free fits share their outcomes and their true predictors, but each
        draws the other covariates for itself.

    Returns
    -------
    DataFrame
        A row for each point and replicate: the point's index label ``point`` and its settings,
        ``replicate``, the numbers that `simulate` gives, ``failure`` (empty, or why they are NaN)
        and ``n``.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> points = [{"zeta": 0.3, "tau": 0.1}, {"zeta": 0.3, "tau": 0.5}]
    >>> runs = cp.sweep("logit", points, n=200, replicates=50, n_jobs=1)
    >>> runs.groupby("tau", as_index=False)[["K", "V"]].mean().round(2)
       tau     K     V
    0  0.1  1.30  1.11
    1  0.5  0.78  0.65
    """
    model = get_model(model)
    truth = get_truth(truth, model)
    n = check_count("n", n, 3)
    seed = check_count("seed", seed, 0)
    replicates = check_count("replicates", replicates)
    check_choice("method", method, ("direct", "matrix-free"))
    points = read_points(points, {"n": n, "replicates": replicates, "seed": seed, "method": method})
    experiments = []
    for (zeta, S), group in points[points["failure"] == ""].groupby(["zeta", "S"], sort=False):
        penalties = list(zip(group["eta"], group["tau"], strict=True))
        p = _covariate_count(n, zeta)
        experiment = Experiment(n, p, float(S), seed, replicates, penalties, method)
        experiments.append((points.index.get_indexer(group.index), experiment))

    columns = _columns(model)
    per_fit = max((experiment.working_bytes for _, experiment in experiments), default=0)
    of_table = _BYTES_PER_CELL * len(points) * replicates * (len(columns) + len(LABELS) + 4)
    with open_workers(len(experiments) * replicates, n_jobs, scheduler, batch_size) as workers:
        advice = _memory_advice(method)
        workers, memory = workers.within_memory(per_fit, of_table, replicates, advice)
        execution = Execution(model, truth, workers, memory, cache_dir)

        numbers = np.full((len(points), replicates, len(columns)), np.nan)
        failures = np.repeat(points[["failure"]].to_numpy(dtype=object), replicates, axis=1)
        for done, (positions, experiment) in enumerate(experiments, 1):
            for replicate, results in enumerate(execution.results(experiment)):
                for position, result in zip(positions, results, strict=True):
                    if isinstance(result, str):
                        failures[position, replicate] = result
                    else:
                        numbers[position, replicate] = result
            workers.progress.update(done * replicates - workers.progress.n)

    labels = points.filter(LABELS).loc[points.index.repeat(replicates)]
    table = labels.rename_axis("point").reset_index()
    table["replicate"] = np.tile(np.arange(replicates), len(points))
    table[columns] = numbers.reshape(-1, len(columns))
    table["failure"] = failures.ravel()
    table["n"] = n
    return table


def simulate(
    model: str | Model,
    *,
    n: int,
    zeta: float,
    S: float = 1.0,
    eta: float = 0.0,
    tau: float = 0.0,
    replicates: int = 500,
    seed: int = 0,
    n_jobs: int = -1,
    truth: str | Model | None = None,
    scheduler: str | None = None,
    cache_dir: str | Path | None = None,
    batch_size: int | None = None,
    method: str = "direct",
) -> pd.DataFrame:
    """Fit the estimator to data sets drawn by the paper's protocol (see `Population`).

    Parameters
    ----------
    model, zeta, S, eta, tau, truth
        As in `solve_rs`. There are p = round(ζn) covariates.
    n, replicates : int
        The rows in a data set, and the number of data sets.
    seed : int
        A data set depends on the seed and its own number alone.
    n_jobs : int
        The number of processes; −1 is one for each core. Fewer are used if memory is short.
    scheduler : str, optional
        The address of a Dask scheduler, to run on its workers instead.
    cache_dir : path, optional
        A folder in which to keep finished points, so that an interrupted run resumes. A point is
        reused only if its first successful fit comes out again.
    batch_size : int, optional
        The data sets sent to a worker at a time. It affects speed alone.
    method : {"direct", "matrix-free"}
        "direct" draws the whole matrix of covariates, as the paper does. "matrix-free" draws only
        the few dozen columns that the optimiser asks for, and reaches a million rows. Notebook 19
        derives it. ``K_exact``, ``V_exact`` and the nuisance estimates have the same law under
        both. ``K`` and ``V`` depend on the covariance, and at one seed the two methods draw
        different ones, so their laws agree only over many seeds.

    Returns
    -------
    DataFrame
        One row per replicate: ``K``, ``V``, ``K_exact``, ``V_exact`` (see `Population.overlaps`),
        and the nuisance estimates. A failed fit gives NaN, and a column ``failure`` says why.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> runs = cp.simulate("logit", n=200, zeta=0.3, tau=0.5, replicates=50, n_jobs=1)
    >>> print(f"K = {runs['K'].mean():.2f} ± {runs['K'].sem():.2f}")
    K = 0.78 ± 0.02
    """
    p = _covariate_count(check_count("n", n, 3), zeta)
    if p >= n and not check_number("eta", eta):
        raise NoSolutionError(f"With p = {p} and n = {n}, only the oracle penalty has an estimate.")
    table = sweep(
        model,
        [{"zeta": zeta, "S": S, "eta": eta, "tau": tau}],
        n=n,
        replicates=replicates,
        seed=seed,
        truth=truth,
        n_jobs=n_jobs,
        scheduler=scheduler,
        cache_dir=cache_dir,
        batch_size=batch_size,
        method=method,
    )
    columns = _columns(get_model(model))
    if (table["failure"] != "").any():
        columns.append("failure")
    return table.set_index("replicate")[columns]
