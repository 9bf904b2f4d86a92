"""Where replicates run: on local processes or on a Dask cluster, one BLAS thread each."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from math import ceil, inf
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 (its own BLAS must be loaded before its threads can be limited)
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from covpen_utils.errors import CovpenWarning, InputError, check_count
from covpen_utils.runtime import memory
from covpen_utils.runtime.generators import run_and_watch
from covpen_utils.runtime.progress import progress_bar

T = TypeVar("T")

_CONNECT_SECONDS = 5
_LARGEST_BATCH = 64
_BATCHES_AHEAD = 2  # for each worker, at the size of the present one
_INTERPRETER_BYTES = 200e6


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _on_one_thread(function: Callable[[range], T], batch: range) -> T:
    with _blas().limit(limits=1):  # faster at these sizes, and the same digits everywhere
        return function(batch)


def _run_each(function: Callable[[int], T], batch: range) -> list[T]:
    return [function(replicate) for replicate in batch]


def _backend() -> Any:
    """Return joblib's processes; or None for the user's own choice, if it can yield results."""
    chosen = get_active_backend()[0]
    if chosen.supports_return_generator and not isinstance(chosen, LokyBackend):
        return None
    # This sets VECLIB_MAXIMUM_THREADS, the only limit that the BLAS of macOS obeys.
    return LokyBackend(nesting_level=chosen.nesting_level, inner_max_num_threads=1)


@dataclass(frozen=True)
class Workers:
    """Processes that are ready for work; `open_workers` finds them."""

    count: int
    progress: tqdm
    batch_size: int | None
    client: Any = None
    """A Dask client, or None for local workers."""

    @property
    def elsewhere(self) -> bool:
        """Whether the work leaves this thread."""
        return self.count > 1 or self.client is not None

    def map(self, function: Callable[[int], T], replicates: range) -> Iterator[T]:
        """Yield function(k) for each of the `replicates`, in order."""
        for results in self.in_batches(partial(_run_each, function), replicates):
            yield from results

    def in_batches(self, function: Callable[[range], T], replicates: range) -> Iterator[T]:
        """Cut the `replicates` into batches, and yield function(batch) for each, in order."""
        batches = list(self._batches(replicates))
        run = partial(_on_one_thread, function)
        finished: Iterator[T]
        if self.client:  # not through joblib, which would run here if the cluster has one thread
            finished = (future.result() for future in self.client.map(run, batches, pure=False))
        elif self.elsewhere:
            parallel = Parallel(
                self.count, _backend(), return_as="generator", batch_size=1, max_nbytes=None
            )
            finished = parallel(map(delayed(run), batches))
        else:
            finished = map(run, batches)
        for result, batch in zip(finished, batches, strict=True):
            self.progress.update(len(batch))
            yield result

    def _batches(self, replicates: range) -> Iterator[range]:
        """Yield batches that shrink towards the end, so that the workers finish together."""
        while replicates:
            share = ceil(len(replicates) / (_BATCHES_AHEAD * self.count))
            size = self.batch_size or min(share, _LARGEST_BATCH)
            yield replicates[:size]
            replicates = replicates[size:]

    def within_memory(
        self, each: float, results: float, replicates: int, advice: str
    ) -> tuple["Workers", float]:
        """Return as many workers as fit, at `each` bytes a worker beside the `results`, or raise.

        The second value is the most that one of them could use.
        """
        memory.require_memory(results)
        with_interpreter = each + _INTERPRETER_BYTES
        if self.client:
            # Some releases of Dask list five workers, unless they are asked for all.
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
            least = min((worker["memory_limit"] or inf) / worker["nthreads"] for worker in workers)
            memory.require_memory(with_interpreter, least, "a Dask worker's thread", advice)
            return self, least - _INTERPRETER_BYTES

        shared = memory.free_for_all_processes() - results
        wanted = min(self.count, replicates)
        busy = min(wanted, int(shared // with_interpreter))
        # If there is room for only one, this process does the work, with no second interpreter.
        share = shared / busy - _INTERPRETER_BYTES if busy > 1 else shared
        memory.require_memory(each, share, advice=advice)
        memory.require_memory(each, memory.free_for_one_process(), memory.UNDER_ULIMIT, advice)
        fitting = self if busy == wanted else replace(self, count=max(busy, 1))
        return fitting, min(share, memory.free_for_one_process())


def connect(scheduler: str) -> Any:
    """Return a client of the Dask scheduler at this address, or say why there is none."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install dask distributed") from None
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({str(error).splitlines()[0]}). "
            "Check the address, or leave it out to run on this machine."
        ) from None


@contextmanager
def open_workers(
    total: int, n_jobs: int, scheduler: str | None, batch_size: int | None = None
) -> Iterator[Workers]:
    """Set up the back end, and a progress bar over `total` data sets."""
    if check_count("n_jobs", n_jobs, -1024) == 0:
        raise InputError("n_jobs must not be 0: use 1 for one core, or -1 for all of them.")
    if batch_size is not None:
        check_count("batch_size", batch_size)
    with ExitStack() as stack:
        client = None
        if scheduler:
            client = stack.enter_context(connect(scheduler))
            try:
                client.wait_for_workers(1, timeout=2 * _CONNECT_SECONDS)
            except TimeoutError:
                raise InputError(f"The Dask scheduler at {scheduler!r} has no workers.") from None
        count = sum(client.nthreads().values()) if client else effective_n_jobs(n_jobs)
        stack.enter_context(_blas().limit(limits=1))
        bar = stack.enter_context(progress_bar(total=total, unit=" data sets", delay=0.5))
        yield Workers(count, bar, batch_size, client)


def repeat(
    function: Callable[[int], T],
    replicates: int,
    *,
    n_jobs: int = -1,
    scheduler: str | None = None,
    batch_size: int | None = None,
) -> list[T]:
    """Return [function(0), function(1), …], computed in parallel, for your own experiments.

    Parameters
    ----------
    function : callable
        Takes the replicate's number. It should draw its random numbers from `random_stream`.
        Using a generator from outside, which each worker copies, gives a `CovpenWarning`.
    replicates, n_jobs, scheduler, batch_size
        As in `simulate`.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> def throw(replicate):
    ...     return int(cp.random_stream(0, replicate).integers(1, 7))
    >>> cp.repeat(throw, 5, n_jobs=1)
    [5, 4, 4, 6, 2]
    """
    total = check_count("replicates", replicates)
    with open_workers(total, n_jobs, scheduler, batch_size) as workers:
        if not workers.elsewhere:
            return list(workers.map(function, range(total)))
        batches = list(workers.in_batches(partial(run_and_watch, function), range(total)))
    uses = Counter(generator for _, used in batches for generator in used)
    if max(uses.values(), default=0) > 1:
        warnings.warn(
            "This function draws from a random generator outside it. Each worker gets a copy, so "
            "the replicates repeat the same draws. Make one for each replicate instead, with "
            "random_stream(seed, replicate).",
            CovpenWarning,
            stacklevel=2,
        )
    return [result for results, _ in batches for result in results]
