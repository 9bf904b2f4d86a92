"""A real scheduler and two worker processes, on loopback."""

import os
import socket
import time

import psutil
import pytest
from distributed import Client, LocalCluster, get_worker
from pandas.testing import assert_frame_equal

import covpen_utils as cp
from covpen_utils.app.cli import main

SMALL = {"n": 60, "zeta": 0.3, "tau": 0.4, "replicates": 40}


def start_cluster(workers, folder, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit="2GB",
        local_directory=folder,
        **options,
    )


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with start_cluster(2, tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster.scheduler_address


def test_the_cluster_does_the_work_and_gives_the_same_digits(address):
    def where(_):
        time.sleep(0.05)
        return get_worker().address

    workers = set(cp.repeat(where, 16, scheduler=address))
    assert len(workers) == 2
    remote = cp.simulate("weibull", scheduler=address, **SMALL)
    assert_frame_equal(remote, cp.simulate("weibull", n_jobs=1, **SMALL), check_exact=True)


def test_matrix_free_fits_on_the_cluster_give_the_same_digits(address):
    setting = SMALL | {"method": "matrix-free"}
    remote = cp.simulate("logit", scheduler=address, **setting)
    assert_frame_equal(remote, cp.simulate("logit", n_jobs=1, **setting), check_exact=True)


def test_a_cluster_of_one_thread_does_the_work_too(tmp_path):
    with start_cluster(1, tmp_path) as cluster:
        where = cp.repeat(lambda _: os.getpid(), 3, scheduler=cluster.scheduler_address)
    assert os.getpid() not in where


def test_a_worker_killed_midway_changes_nothing(address, tmp_path):
    marker, expected = tmp_path / "killed", cp.simulate("logit", n_jobs=1, **SMALL)
    doomed = cp.Population(18).draw("logit", 60, 20)[0][0, 0]

    class Fatal(cp.Logit):
        def sample(self, y, rng):
            if abs(y[0] - doomed) < 1e-12 and not marker.exists():
                marker.touch()
                psutil.Process().kill()
            return super().sample(y, rng)

    # A large argument must not be lost with the worker either.
    model = Fatal()
    model.ballast = bytes(10_000)
    assert_frame_equal(cp.simulate(model, scheduler=address, **SMALL), expected, check_exact=True)
    assert marker.exists()


def test_the_memory_limit_is_the_workers(address):
    with pytest.raises(cp.InputError, match=r"Dask worker's thread has 2\.0 GB"):
        cp.simulate("logit", scheduler=address, **SMALL | {"n": 20_000})


def test_the_smallest_of_many_workers_sets_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(Client.scheduler_info, "__defaults__", (5,))  # as in some Dask releases
    with start_cluster(7, tmp_path, processes=False, protocol="tcp://") as cluster:
        *_, last = cluster.scheduler.workers.values()
        last.memory_limit = 10**8
        with pytest.raises(cp.InputError, match=r"Dask worker's thread has 100\.0 MB"):
            cp.simulate("logit", scheduler=cluster.scheduler_address, **SMALL)


def test_reproduce_on_the_cluster(address, tmp_path):
    arguments = ["reproduce", "--only", "03", "-p", "replicates", "12", "-p", "zetas", "0.1,0.3"]
    assert main([*arguments, "--out", str(tmp_path / "far"), "--scheduler", address]) == 0
    assert main([*arguments, "--out", str(tmp_path / "near"), "-p", "n_jobs", "1"]) == 0
    far, near = (
        {f.name: f.read_bytes() for f in (tmp_path / d).iterdir()} for d in ("far", "near")
    )
    assert len(far) == 5
    assert far == near  # the PNG, the PDF, the manifest and the index too


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("covpen_utils.runtime.workers._CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:  # bound by this test, and not listening
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(cp.InputError, match=f"No Dask scheduler answers at '{address}'"):
            cp.simulate("logit", scheduler=address, **SMALL)
