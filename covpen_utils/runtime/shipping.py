"""Sending work to the workers, with a check that they reproduce this process.

Left alone, a worker imports each file as it is on disk when the worker starts, which may be older
or newer than what this process imported. We do not compare the code. Instead each worker first
repeats a small computation, whose result we know.
"""

import pickle
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from uuid import uuid4

import cloudpickle


class NotReproducedError(Exception):
    """A worker cannot load the work, or gets another result than this process."""


@dataclass(frozen=True)
class Shipment:
    """A function and its check, pickled. A worker opens them on its first call."""

    payload: bytes = field(compare=False, repr=False)
    identity: str
    original: Callable[..., Any] | None = field(default=None, compare=False)
    """For threads of this process. Unpickling here would replace the methods of a user's class."""

    def __call__(self, *arguments: Any) -> Any:
        return (self.original or _opened(self))(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Shipment, (self.payload, self.identity)


def shipped(
    function: Callable[..., Any], check: Callable[[], bool], modules: Iterable[str]
) -> Shipment:
    """Return `function` in a form that a worker runs only if `check()` is true there.

    The `modules` travel as they are in memory, if they can, so that a worker needs no copy of them.
    """
    for by_value in (modules, []):
        with suppress(pickle.PicklingError, TypeError, ValueError):
            return Shipment(_pickled((function, check), by_value), uuid4().hex, function)
    raise NotReproducedError("it cannot be pickled")


def _pickled(value: Any, modules: Iterable[str]) -> bytes:
    with ExitStack() as stack:
        for name in (set(modules) & set(sys.modules)) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return cloudpickle.dumps(value)


@lru_cache(maxsize=1)
def _opened(shipment: Shipment) -> Callable[..., Any]:
    try:
        function, check = pickle.loads(shipment.payload)
        reproduced = check()
    except Exception as error:  # other code, or missing code, can fail in any way
        raise NotReproducedError(f"there it raises {error!r}") from None
    if not reproduced:
        raise NotReproducedError("there it gives other numbers")
    return function
