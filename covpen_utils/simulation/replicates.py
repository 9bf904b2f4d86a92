"""What a worker does: draw one data set, and fit it with each penalty.

Every worker loads this module as it starts, so it does without pandas.
"""

from functools import lru_cache
from typing import NamedTuple

from covpen_utils.errors import Array, CovpenError, MemoryLimitError
from covpen_utils.fitting.design import Design
from covpen_utils.fitting.optimiser import maximise
from covpen_utils.models import Model
from covpen_utils.simulation import matrix_free
from covpen_utils.simulation.protocol import Population, Spectrum, random_stream, working_bytes

_population = lru_cache(maxsize=1)(Population)
_spectrum = lru_cache(maxsize=1)(Spectrum)

Result = list[float] | str
"""A fit's overlaps and nuisance estimates, or why it failed."""


class Experiment(NamedTuple):
    """The fits that share their data sets. Each of the `penalties` is a pair of η′ and τ′."""

    n: int
    p: int
    S: float
    seed: int
    replicates: int
    penalties: list[tuple[float, float]]
    method: str

    @property
    def working_bytes(self) -> float:
        """The memory that one fit needs."""
        if self.method == "direct":
            return working_bytes(self.n, self.p)
        return matrix_free.working_bytes(self.n, self.p)


class _WholeDataSet:
    """One data set of the paper's protocol, with its whole matrix of covariates."""

    def __init__(self, truth: Model, experiment: Experiment, number: int) -> None:
        self.population = _population(experiment.p, experiment.S, experiment.seed)
        X, self.outcomes = self.population.draw(truth, experiment.n, number)
        self.design = Design(X, self.population.checked)

    def fit(
        self, model: Model, t: Array, start: Array, eta: float, tau: float
    ) -> tuple[dict[str, float], Array]:
        """Return the overlaps of the estimate, and its θ."""
        beta, theta = maximise(model, self.design, t, eta, tau, start=start)
        return self.population.overlaps(beta), theta


def fit_replicate(
    model: Model, truth: Model, memory: float, experiment: Experiment, number: int
) -> list[Result]:
    """Draw the data set with this `number`, and return the result of each penalty."""
    data: _WholeDataSet | matrix_free.DataSet
    if experiment.method == "direct":
        data = _WholeDataSet(truth, experiment, number)
    else:
        spectrum = _spectrum(experiment.p, experiment.S, experiment.seed)
        rng = random_stream(experiment.seed, experiment.p, number)
        data = matrix_free.DataSet(truth, spectrum, experiment.n, rng, memory)
    try:
        fitted, t = model.on_data(model.encode(data.outcomes))
        start = fitted.start(t)
    except CovpenError as error:
        return [str(error)] * len(experiment.penalties)

    results: list[Result] = []
    for eta, tau in experiment.penalties:
        try:
            overlaps, theta = data.fit(fitted, t, start, eta, tau)
            results.append([*overlaps.values(), *fitted.nuisance(theta).values()])
        except MemoryLimitError:  # that is the machine's failure, and not the fit's
            raise
        except CovpenError as error:
            results.append(str(error))
    return results
