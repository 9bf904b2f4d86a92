"""Refusing work that cannot fit in memory, before it starts."""

import math
import multiprocessing
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from covpen_utils.errors import MemoryLimitError

_ROOT = Path("/")
_BLAS_BYTES = 2**28
"""Address space to leave for BLAS. Without it, conda's OpenBLAS aborts under ``ulimit -v``."""
ADVICE = "Lower n, zeta or replicates."
UNDER_ULIMIT = "a process under this ulimit"


class _CgroupFiles(NamedTuple):
    """Where one version of cgroups keeps a group's memory."""

    controller: str
    limit: str
    usage: str
    cache: tuple[str, ...]  # entries of memory.stat; these leave out tmpfs, which cannot be dropped


_CGROUP_VERSIONS = [
    _CgroupFiles(
        controller="memory",
        limit="memory.limit_in_bytes",
        usage="memory.usage_in_bytes",
        cache=("total_active_file", "total_inactive_file"),
    ),
    _CgroupFiles(
        controller="",  # in version 2 it has no name
        limit="memory.max",
        usage="memory.current",
        cache=("active_file", "inactive_file", "slab_reclaimable"),
    ),
]


def require_memory(
    needed: float, free: float | None = None, place: str = "this machine", advice: str = ADVICE
) -> None:
    """Raise if `needed` exceeds the `free` bytes: by default, what this process may use."""
    if free is None:
        require_memory(needed, free_for_one_process(), UNDER_ULIMIT, advice)
        free = _unused()
    if needed > free:
        need, have = _readable(needed, free)
        raise MemoryLimitError(
            f"This needs about {need} of memory, but {place} has {have} to spare. {advice}"
        )


def _readable(needed: float, free: float) -> tuple[str, str]:
    """Spell both amounts, with as many decimals as it takes to tell them apart."""
    for decimals in range(1, 10):
        need = _in_units(needed, decimals)
        have = _in_units(free, decimals)
        if need != have:
            break
    return need, have


def _in_units(size: float, decimals: int) -> str:
    if size >= 1e9:
        return f"{size / 1e9:,.{decimals}f} GB"
    if size >= 1e6:
        return f"{size / 1e6:.{decimals}f} MB"
    return f"{size / 1e3:.{decimals}f} kB" if size > 0 else "none"


def free_for_all_processes() -> float:
    """Return the bytes that this process and its workers may take between them.

    The workers of an earlier sweep stay for the next, whose estimate counts them again. So what
    they hold counts as free.
    """
    held = 0
    for worker in multiprocessing.active_children():
        with suppress(psutil.Error):
            use = psutil.Process(worker.pid).memory_info()
            held += use.rss - getattr(use, "shared", 0)
    return _unused() + held


def _unused() -> float:
    return min([psutil.virtual_memory().available, *_left_in_cgroups()])


def free_for_one_process() -> float:
    """Return the bytes that are left under ``ulimit -v`` and ``-d``, which bind each process."""
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # Windows has no such limits, and macOS ignores them
        return math.inf
    used = process.memory_info()
    left = math.inf
    for kind, use in {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: used.data}.items():
        limit, _ = process.rlimit(kind)
        if limit >= 0:
            left = min(left, max(limit - use, 0))
    # Under a tight limit the whole reserve would leave nothing, even for a job of a few kB.
    return left - min(_BLAS_BYTES, left / 2)


def _left_in_cgroups() -> Iterator[int]:
    """Yield what is left under the limits of this process's cgroups, and of all that contain them.

    Slurm and systemd set limits on parent groups; a container sees its own on the root group.
    """
    groups = {"": "/", "memory": "/"}  # by controller
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for version in _CGROUP_VERSIONS:
        group = Path(groups[version.controller].lstrip("/"))
        for ancestor in (group, *group.parents):
            folder = _ROOT / "sys/fs/cgroup" / version.controller / ancestor
            with suppress(OSError, ValueError):  # no such file, or "max"
                limit = int((folder / version.limit).read_bytes())
                yield max(limit - _used_in_cgroup(folder, version), 0)


def _used_in_cgroup(folder: Path, version: _CgroupFiles) -> int:
    """Return the group's use, less the cache that the kernel drops before it kills a process."""
    try:
        used = int((folder / version.usage).read_bytes())
        lines = (folder / "memory.stat").read_text("utf-8").splitlines()
        amounts = dict(line.split() for line in lines)
        cache = sum(int(amounts.get(name, 0)) for name in version.cache)
    except (OSError, ValueError):  # the limit still holds
        return 0
    return max(used - cache, 0)
