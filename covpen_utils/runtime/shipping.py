"""Making workers run the code that this process runs.

Left alone, a worker imports each file as it is on disk when the worker starts, which may be older
or newer than what this process imported. So the user's modules are sent from memory. covpen itself
is too large for that, and is compared instead.
"""

import pickle
import random
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np

from covpen_utils.errors import CovpenWarning, InputError
from covpen_utils.runtime.running_code import dependencies, fingerprint, users_modules

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_fingerprint_once = lru_cache(fingerprint)  # a worker reloads nothing


def warn_of_generators(work: Any, replicates: int) -> None:
    """Warn if `work` holds random generators, unless it has one for each replicate."""
    owners = (getattr(value, "__self__", value) for value in dependencies([work]))
    generators = {id(owner) for owner in owners if isinstance(owner, _GENERATORS)}
    if 0 < len(generators) < replicates:
        warnings.warn(
            "This function or model carries a random generator to the workers. Each gets a copy, "
            "so the replicates repeat the same draws. In a function, make one for each replicate "
            "with random_stream(seed, replicate); in a model, use the rng that sample is given.",
            CovpenWarning,
            stacklevel=3,
        )


class OwnCode:
    """The parts of covpen that a `function` and its `models` use, as this process runs them."""

    def __init__(self, function: Callable[..., Any], models: list[Any]) -> None:
        classes = dict.fromkeys(kind for model in models for kind in type(model).__mro__)
        ours = [kind for kind in classes if kind.__module__.startswith("covpen_utils.")]
        self.parts = (function, *ours)
        self.expected = fingerprint(self.parts)

    def require_same(self) -> None:
        """Raise in a worker whose covpen differs."""
        if _fingerprint_once(self.parts) != self.expected:
            raise InputError(
                "A worker runs other covpen code than this process, so its results cannot be "
                "cached. If you edited covpen, restart the kernel. On Dask, install the same "
                "covpen and Python on every machine."
            )


def shipped(
    function: Callable[[int], Any], models: list[Any], own_code: OwnCode | None
) -> Callable[[int], Any]:
    """Return `function` in a form that takes the code of its `models` to a worker.

    With `own_code`, the workers must be sure to run the same code, or else refuse.
    """
    registered = cloudpickle.list_registry_pickle_by_value()
    try:
        with ExitStack() as stack:
            for module in users_modules(models):
                if module.__name__ not in registered:
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
            payload = cloudpickle.dumps(function)
    except (pickle.PicklingError, TypeError, ValueError) as error:
        if not own_code:
            return function  # the workers import it
        raise InputError(
            f"The model's code cannot be sent to the workers ({error}), so the cache cannot tell "
            "what they run. Use n_jobs=1, or leave out cache_dir."
        ) from None
    return _Shipment(function, payload, own_code)


@dataclass
class _Shipment:
    """A function that is called as it is in this process, and travels as its `payload`."""

    function: Callable[[int], Any]
    payload: bytes
    own_code: OwnCode | None

    def __call__(self, number: int) -> Any:
        return self.function(number)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arrival, (self.payload, self.own_code)


@dataclass
class _Arrival:
    """A `_Shipment` in a worker. It is opened on its first call, where an error can be reported."""

    payload: bytes
    own_code: OwnCode | None

    def __call__(self, number: int) -> Any:
        return self._function(number)

    @cached_property
    def _function(self) -> Callable[[int], Any]:
        if self.own_code:
            self.own_code.require_same()
        return pickle.loads(self.payload)
