"""Noticing a random generator that replicates share. Each worker would draw from its own copy."""

import io
import pickle
import random
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any, TypeVar

import cloudpickle
import numpy as np

T = TypeVar("T")

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def run_and_watch(function: Callable[[int], T], replicates: range) -> tuple[list[T], list[int]]:
    """Return the results of these `replicates`, and which of the function's generators they used.

    A generator is named by its place among all that the function can reach.
    """
    generators = _generators_of(function)
    before = [pickle.dumps(generator) for generator in generators]
    results = [function(replicate) for replicate in replicates]
    after = [pickle.dumps(generator) for generator in generators]
    return results, [place for place, state in enumerate(before) if state != after[place]]


def _generators_of(function: Callable[[int], Any]) -> list[Any]:
    """Return the generators that would be pickled with it, or are globals of its functions."""
    found = {}

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            candidates = value.__globals__.values() if isinstance(value, FunctionType) else [value]
            for each in candidates:
                if isinstance(each, _GENERATORS) and not isinstance(each, random.SystemRandom):
                    found[id(each)] = each
            return super().reducer_override(value)

    # Threads can run a function that cannot be pickled. The callback spares copying large arrays.
    with suppress(Exception):
        Finder(io.BytesIO(), protocol=5, buffer_callback=lambda _: None).dump(function)
    return list(found.values())
