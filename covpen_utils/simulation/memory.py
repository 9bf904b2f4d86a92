"""Refusing work that cannot fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

from covpen_utils.errors import InputError


def working_bytes(n: int, p: int) -> int:
    """Return the memory it takes to make a covariance, draw n rows from it and fit them."""
    return 8 * (3 * n * p + 7 * p**2)


def require_memory(needed: float, free: float | None = None, place: str = "this machine") -> None:
    """Raise unless `needed` bytes are `free`: by default here, within any container's limit."""
    if free is None:
        free = psutil.virtual_memory().available
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                free = min(free, int(Path("/sys/fs/cgroup", name).read_text()))
    if needed > free:
        raise InputError(
            f"This needs about {needed / 1e9:,.1f} GB of memory, but {place} has "
            f"{free / 1e9:,.1f} GB. Lower n, zeta, replicates or n_jobs."
        )
