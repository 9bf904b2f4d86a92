import re
import subprocess
import sys

import pandas as pd
import pytest

import covpen_utils as cp
from covpen_utils.runtime import memory
from covpen_utils.runtime.workers import open_workers

LIMIT = "100000000"
NONE = "9223372036854771712"


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Return a function that puts made-up files in the place of the kernel's."""

    def write(membership, files):
        contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        contents["proc/self/cgroup"] = membership
        for name, text in contents.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text and text + "\n", "utf-8")
        monkeypatch.setattr(memory, "_ROOT", tmp_path)

    return write


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": LIMIT}),
        ("0::/a.slice/b.scope", {"a.slice/b.scope/memory.max": LIMIT, "other/memory.max": "1"}),
        ("0::/job_7/step_0", {"job_7/memory.max": LIMIT, "job_7/step_0/memory.max": "max"}),
        (
            "5:cpu:/x\n4:memory,pids:/slurm/job:7/step\n0::/",
            {
                "memory/memory.limit_in_bytes": NONE,
                "memory/slurm/job:7/memory.limit_in_bytes": LIMIT,
                "memory/slurm/job:7/step/memory.limit_in_bytes": NONE,
            },
        ),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": LIMIT}),
        ("", {"memory.max": LIMIT}),
    ],
    ids=["container", "systemd", "Slurm", "Slurm v1", "container v1", "no membership"],
)
def test_the_tightest_limit_above_the_process_counts(cgroups, membership, files):
    cgroups(membership, files)
    memory.require_memory(0.99e8)
    with pytest.raises(cp.InputError, match=r"this machine has 100\.0 MB"):
        memory.require_memory(1.01e8)


def stat(**megabytes):
    return "\n".join(f"{name} {amount * 10**6}" for name, amount in megabytes.items())


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": LIMIT,
                "job/memory.current": "90000000",
                "job/memory.stat": stat(
                    anon=50, file=35, shmem=10, active_file=5, inactive_file=20, slab_reclaimable=5
                ),
                "job/step/memory.max": "80000000",  # the lower limit, with more left under it
                "job/step/memory.current": "10000000",
                "job/step/memory.stat": stat(anon=10),
            },
        ),
        (
            "4:memory:/job/step",
            {
                "memory/job/memory.limit_in_bytes": LIMIT,
                "memory/job/memory.usage_in_bytes": "90000000",
                "memory/job/memory.stat": stat(
                    inactive_file=1, total_cache=40, total_active_file=10, total_inactive_file=20
                ),
            },
        ),
    ],
    ids=["v2", "v1"],
)
def test_what_a_cgroup_uses_is_not_free_but_its_cache_is(cgroups, membership, files):
    cgroups(membership, files)
    memory.require_memory(40e6)
    with pytest.raises(cp.InputError, match=r"about 41\.0 MB .* has 40\.0 MB"):
        memory.require_memory(41e6)


def workers_that_fit(n_jobs, each):
    with open_workers(100, n_jobs, None) as workers:
        return workers.within_memory(each, 0, 100, "")[0].count


@pytest.mark.parametrize(("free", "count"), [(30e9, 64), (1e9, 3), (0.5e9, 1), (0.11e9, 1)])
def test_fewer_workers_are_used_if_memory_is_short(monkeypatch, free, count):
    monkeypatch.setattr(memory, "free_for_all_processes", lambda: free)
    assert workers_that_fit(64, 100e6) == count


def test_a_sweep_is_refused_only_if_one_worker_does_not_fit(monkeypatch):
    setting = {"n": 200, "zeta": 0.5, "tau": 1, "replicates": 64}
    expected = cp.simulate("logit", n_jobs=1, **setting)
    monkeypatch.setattr("covpen_utils.runtime.workers.effective_n_jobs", lambda _: 64)
    monkeypatch.setattr(memory, "free_for_all_processes", lambda: 50e6)
    assert cp.simulate("logit", **setting).equals(expected)
    monkeypatch.setattr(memory, "free_for_all_processes", lambda: 0.5e6)
    with pytest.raises(cp.InputError, match="MB of memory"):
        cp.simulate("logit", **setting)


def test_idle_workers_do_not_count_against_the_next_sweep(cgroups):
    cp.simulate("logit", n=50, zeta=0.1, replicates=4, n_jobs=2)
    cgroups("0::/", {"memory.max": "1000000000", "memory.current": "650000000", "memory.stat": ""})
    # Two workers are estimated at 400 MB. These two hold most of that already.
    assert workers_that_fit(2, 1e6) == 2
    with pytest.raises(cp.InputError, match=r"has 350\.0 MB"):
        memory.require_memory(400e6)


@pytest.mark.parametrize(
    ("needed", "free", "figures"),
    [
        (257_536, 0, "257.5 kB of memory, but this machine has none to spare"),
        (30e6, 2.5e6, "30.0 MB of memory, but this machine has 2.5 MB"),
        (2.013e9, 2.001e9, "2.01 GB of memory, but this machine has 2.00 GB"),
        (4e12, 8e8, "4,000.0 GB of memory, but this machine has 800.0 MB"),
    ],
)
def test_a_refusal_gives_two_figures_that_differ(needed, free, figures):
    with pytest.raises(cp.InputError, match=re.escape(figures)):
        memory.require_memory(needed, free)


UNDER_A_TIGHT_LIMIT = """
import resource, sys, psutil
import covpen_utils.extensions.applied.command
from covpen_utils.app.cli import main
limit = psutil.Process().memory_info().vms + 230_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
sys.exit(main("debias table.csv --outcome y --no-report".split()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit -v")
def test_a_small_table_runs_with_less_room_than_the_reserve_for_blas(tmp_path):
    """Python and its libraries leave about this much of ``ulimit -v 700000``."""
    X, y = cp.Population(2).draw("logit", 80)
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}).to_csv(tmp_path / "table.csv", index=False)
    command = [sys.executable, "-c", UNDER_A_TIGHT_LIMIT]
    assert "80 rows" in subprocess.check_output(command, cwd=tmp_path, text=True)
