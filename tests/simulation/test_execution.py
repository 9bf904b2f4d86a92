import errno
import subprocess
import sys
import threading
from importlib import import_module, reload
from pathlib import Path
from uuid import uuid4

import numpy as np
import pytest
from extra_models import Probit
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator

import covpen_utils as cp
from covpen_utils.simulation import replicates
from covpen_utils.simulation.execution import Execution

POINTS = [{"zeta": zeta, "tau": 0.3} for zeta in (0.1, 0.2, 0.3)]


@pytest.fixture
def computed(monkeypatch):
    """The p of each point that is really computed; a None in the list interrupts at p = 12."""
    calls = []
    original = Execution._compute

    def compute(self, experiment, numbers):
        if None in calls and experiment.p == 12:
            raise KeyboardInterrupt
        if len(numbers) == experiment.replicates:
            calls.append(experiment.p)
        return original(self, experiment, numbers)

    monkeypatch.setattr(Execution, "_compute", compute)
    return calls


def run(folder, model="weibull", points=POINTS, n=40, replicates=3, n_jobs=1, **changes):
    return cp.sweep(
        model, points, n=n, replicates=replicates, n_jobs=n_jobs, cache_dir=folder, **changes
    )


def test_an_interrupted_sweep_resumes(tmp_path, computed):
    computed.append(None)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    computed.clear()
    resumed = run(tmp_path)
    assert computed == [12]
    assert_frame_equal(resumed, run(None), check_exact=True)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"n": 41},
        {"replicates": 4},
        {"method": "matrix-free"},
        {"model": "logit"},
        {"model": cp.Weibull(sigma=2)},
        {"truth": cp.Weibull(phi=1)},
        {"points": [point | {"S": 2} for point in POINTS]},
        {"points": [point | {"tau": 0.31} for point in POINTS]},
        {},
    ],
)
def test_a_change_never_reuses_an_entry(tmp_path, computed, monkeypatch, change):
    run(tmp_path)
    if not change:
        monkeypatch.setattr("covpen_utils._version.__version__", "99")
    run(tmp_path, **change)
    assert len(computed) == 6


def test_a_redefined_model_is_another_model(tmp_path):
    def define(factor):
        class Mine(cp.Logit):
            def sample(self, y, rng):
                return super().sample(factor * y, rng)

        return Mine()

    assert run(tmp_path, define(3))["K"].mean() > 0 > run(tmp_path, define(-3))["K"].mean()


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_entry_is_recomputed(tmp_path, computed, damage):
    expected = run(tmp_path)
    files = list(tmp_path.glob("*.pkl"))
    assert len(files) == 3
    for file in files:
        data, middle = bytearray(file.read_bytes()), file.stat().st_size * 2 // 3
        data[middle] ^= 0x81
        file.write_bytes({"empty": b"", "cut": data[:middle], "flipped": data}[damage])
    assert_frame_equal(run(tmp_path), expected, check_exact=True)
    computed.clear()
    run(tmp_path)
    assert not computed


def test_a_full_folder_is_named_and_its_finished_points_are_kept(tmp_path, computed, monkeypatch):
    write = Path.write_bytes

    def fill_up(file, data):
        if len(computed) == 2:
            write(file, data[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_up)
        with pytest.raises(cp.InputError, match=f"{tmp_path.name}.*No space left"):
            run(tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    run(tmp_path)
    assert computed == [4, 8, 8, 12]


def test_a_folder_that_cannot_be_made_is_refused_before_the_work(computed):
    with pytest.raises(cp.InputError, match="Cannot write to"):
        run(Path(__file__, "cache"))
    assert not computed


def test_a_folder_under_the_home_is_checked_too(tmp_path, computed, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    expected = run("~/cache")
    stored = expected["K"].iloc[1]  # not the replicate that is computed again
    stored = stored.tobytes()
    [file] = [f for f in (tmp_path / "cache").glob("*.pkl") if stored in f.read_bytes()]
    file.write_bytes(file.read_bytes().replace(stored, bytes(8)))  # it still loads
    assert_frame_equal(run("~/cache"), expected, check_exact=True)
    assert len(computed) == 4


MODEL_FILE = """
import covpen_utils as cp
from {name}_helper import helper

class Mine(cp.Logit):
    def sample(self, y, rng):
        return super().sample(helper() * SIGN * y, rng)

SIGN = {sign}
"""
HELPER_FILE = """
def helper():
    return {factor}
"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Write a model and its helper, with names that no worker has seen, and return the former."""
    name = f"model_{uuid4().hex}"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(sign=1, factor=3):
        (tmp_path / f"{name}.py").write_text(MODEL_FILE.format(name=name, sign=sign), "utf-8")
        (tmp_path / f"{name}_helper.py").write_text(HELPER_FILE.format(factor=factor), "utf-8")
        return name

    return write


@pytest.mark.filterwarnings("ignore:The workers cannot reproduce")
@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("edit", [{"sign": -1}, {"factor": -3}])
def test_the_results_are_those_of_the_code_in_this_process(tmp_path, files, edit, n_jobs, cache):
    def K(model):
        return run(cache and tmp_path / "cache", model, POINTS[:1], n_jobs=n_jobs)["K"].mean()

    module = import_module(files())
    files(**edit)
    assert K(module.Mine()) > 0, "the edit is on disk, but has not been imported"
    reload(import_module(f"{module.__name__}_helper"))
    assert K(reload(module).Mine()) < 0


def test_a_new_process_resumes_a_users_model_whatever_else_it_has_done(tmp_path, computed):
    code = f"""
import covpen_utils as cp, extra_models
model = extra_models.Probit()
cp.solve_rs(model, zeta=0.1, S=1)
cp.sweep(model, {POINTS}, n=40, replicates=3, n_jobs=1, cache_dir={str(tmp_path)!r})
"""
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)
    run(tmp_path, Probit())
    assert not computed


@pytest.fixture
def edit_covpen(monkeypatch):
    """Return a function that changes the package's results, in this process alone."""
    original = replicates.maximise
    edited = lambda *arguments, **options: [2 * x for x in original(*arguments, **options)]  # noqa: E731
    return lambda: monkeypatch.setattr(replicates, "maximise", edited)


def test_only_a_change_to_the_results_discards_them(tmp_path, computed, monkeypatch, edit_covpen):
    before = run(tmp_path)
    monkeypatch.setattr("covpen_utils.fitting.optimiser._SAFE_STEP", 0.5)
    run(tmp_path)
    assert len(computed) == 3
    edit_covpen()
    assert list(run(tmp_path)["K"]) == pytest.approx(list(2 * before["K"]))


def test_nothing_is_taken_from_workers_with_another_covpen(tmp_path, edit_covpen):
    edit_covpen()
    with pytest.warns(cp.CovpenWarning, match="other numbers.*restart the kernel"):
        found = run(tmp_path, n_jobs=2)
    assert_frame_equal(found, run(None), check_exact=True)
    assert_frame_equal(run(tmp_path), found, check_exact=True)


def test_a_model_that_reads_a_file_follows_it(tmp_path):
    factor = tmp_path / "factor"

    class Reading(cp.Logit):
        def sample(self, y, rng):
            return super().sample(float(factor.read_bytes()) * y, rng)

    factor.write_bytes(b"3")
    assert run(tmp_path, Reading())["K"].mean() > 0
    factor.write_bytes(b"-3")
    assert run(tmp_path, Reading())["K"].mean() < 0


def test_a_failed_first_replicate_does_not_vouch_for_the_others(tmp_path):
    def define(factor):
        class Mine(cp.Logit):
            def sample(self, y, rng):
                alike = y[0] == cp.Population(4).draw("logit", 40, 0)[0][0, 0]
                return np.ones(len(y)) if alike else super().sample(factor * y, rng)

        return Mine(intercept=0.0)

    first = run(tmp_path, define(3), POINTS[:1])
    assert list(first["K"].isna()) == [True, False, False]
    assert first["K"].mean() > 0 > run(tmp_path, define(-3), POINTS[:1])["K"].mean()


class FromScikitLearn(BaseEstimator, Probit):
    unused = np.random.default_rng(0)


class Unpicklable(Probit):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.filterwarnings("error::covpen_utils.CovpenWarning")
def test_the_workers_take_a_model_with_a_librarys_base_and_an_unused_generator(tmp_path):
    found = run(tmp_path, FromScikitLearn(), n_jobs=2)
    assert_frame_equal(found, run(None, Probit()), check_exact=True)


def test_a_model_that_cannot_be_sent_is_fitted_here(tmp_path):
    with pytest.warns(cp.CovpenWarning, match="cannot be pickled"):
        found = run(tmp_path, Unpicklable(), n_jobs=2)
    assert_frame_equal(found, run(None, Probit()), check_exact=True)


def test_an_entry_that_another_run_has_open_does_not_stop_this_one(tmp_path, monkeypatch):
    def replace_as_on_windows(source, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    assert_frame_equal(run(tmp_path), run(None), check_exact=True)
