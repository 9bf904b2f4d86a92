"""Running the replicates of a sweep: on the workers, or from the cache.

Either could come from other code than this process runs, since a model may have been edited. One
comparison guards both: a replicate is computed a second time, and must agree to rounding.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from covpen_utils.errors import CovpenWarning
from covpen_utils.models import Model
from covpen_utils.models.base import is_built_in
from covpen_utils.runtime.cache import cached
from covpen_utils.runtime.memory import require_memory
from covpen_utils.runtime.shipping import NotReproducedError, shipped
from covpen_utils.runtime.workers import Workers
from covpen_utils.simulation.replicates import Experiment, Result, fit_replicate

_TRIAL_COVARIATES = 5  # so few that a worker's trial costs little, and its fits succeed
_ROUNDING = 1e-6  # a fit is accurate to 1e-7

Results = list[list[Result]]
"""By replicate, and then by penalty."""
Fitter = Callable[[Experiment, int], list[Result]]
"""Gives the results of the replicate with this number."""


@dataclass
class Execution:
    """The fits of `model` to data from `truth`, with so many bytes of `memory` for a worker."""

    model: Model
    truth: Model
    workers: Workers
    memory: float
    cache_dir: str | Path | None
    _fitter: Fitter | None = None

    def results(self, experiment: Experiment) -> Results:
        """Return the results of all replicates."""
        compute = partial(self._compute, experiment, range(experiment.replicates))
        if not self.cache_dir:
            return compute()
        key = experiment, _description(self.model), _description(self.truth)
        return cached(self.cache_dir, key, compute, partial(self._still_hold, experiment))

    def _still_hold(self, experiment: Experiment, stored: Results) -> bool:
        """Compute again the first successful replicate of each penalty, and compare."""
        for number in {_first_success(column) for column in zip(*stored, strict=True)}:
            [again] = self._compute(experiment, range(number, number + 1))
            if not _agree(again, stored[number]):
                return False
        return True

    def _compute(self, experiment: Experiment, numbers: range) -> Results:
        try:
            self._fitter = self._fitter or self._new_fitter(experiment)
            return list(self.workers.map(partial(self._fitter, experiment), numbers))
        except NotReproducedError as reason:
            warnings.warn(
                f"The workers cannot reproduce a fit of this process ({reason}), so this process "
                "does all the fits. If you edited a file after importing it, restart the kernel. "
                "A model must draw from the rng that sample is given, and have none of its own.",
                CovpenWarning,
                stacklevel=2,
            )
        require_memory(experiment.working_bytes)
        self.workers = replace(self.workers, count=1, client=None)
        self._fitter = None
        return self._compute(experiment, numbers)

    def _new_fitter(self, experiment: Experiment) -> Fitter:
        """Return the fitter. For a user's model, or a cache, a worker must first pass a trial."""
        fitter = partial(fit_replicate, self.model, self.truth, self.memory)
        users_models = [model for model in (self.model, self.truth) if not is_built_in(model)]
        if not (self.workers.elsewhere and (users_models or self.cache_dir)):
            return fitter
        trial = experiment._replace(p=min(experiment.p, _TRIAL_COVARIATES))
        for number in range(trial.replicates):
            expected = fitter(trial, number)
            if not all(isinstance(result, str) for result in expected):
                break
        check = partial(_comes_out_again, partial(fitter, trial, number), expected)
        return shipped(fitter, check, _own_modules(users_models))


def _comes_out_again(compute: Callable[[], list[Result]], expected: list[Result]) -> bool:
    return _agree(compute(), expected)


def _agree(first: list[Result], second: list[Result]) -> bool:
    """Tell whether each penalty fails in both, or gives the same numbers in both."""
    for one, other in zip(first, second, strict=True):
        if isinstance(one, str) or isinstance(other, str):
            same = isinstance(one, str) and isinstance(other, str)
        else:
            same = len(one) == len(other) and np.allclose(one, other, _ROUNDING, equal_nan=True)
        if not same:
            return False
    return True


def _first_success(results: Sequence[Result]) -> int:
    """Return the number of the first fit that did not fail, or 0 if all did."""
    successes = (number for number, result in enumerate(results) if not isinstance(result, str))
    return next(successes, 0)


def _description(model: Model) -> tuple[str, dict[str, Any]]:
    """Return its name and plain settings, so that different models keep separate entries."""
    plain = (int, float, str)
    settings = {name: value for name, value in vars(model).items() if isinstance(value, plain)}
    return type(model).__qualname__, settings


def _own_modules(models: list[Model]) -> set[str]:
    """Return the modules in which the user has defined these models, or their parent models."""
    classes = {kind for model in models for kind in type(model).__mro__ if issubclass(kind, Model)}
    modules = {kind.__module__ for kind in classes}
    return {name for name in modules if name.partition(".")[0] != "covpen_utils"}
