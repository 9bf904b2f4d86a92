"""Which environment make uses, and what it installs there. pip itself is never run."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tomllib
import venv
from importlib.metadata import version
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the Makefile is for POSIX systems")
ROOT = Path(__file__).parents[1]
FILES = ["Makefile", "environment.py", "pyproject.toml", "requirements.lock"]


@pytest.fixture
def clone(tmp_path):
    folder = tmp_path / "my clone"
    (folder / "covpen_utils").mkdir(parents=True)
    for name in [*FILES, "covpen_utils/_version.py"]:
        shutil.copy(ROOT / name, folder / name)
    return folder


def commands(clone, *arguments, **variables):
    """Return what make would run, and what it says on the way."""
    own = ("VIRTUAL_ENV", "CONDA_PREFIX", "MAKEFLAGS", "PYTHONPATH")
    variables |= {name: value for name, value in os.environ.items() if name not in own}
    command = ["make", "--dry-run", *arguments]
    return subprocess.check_output(
        command, cwd=clone, env=variables, text=True, stderr=subprocess.STDOUT
    )


@pytest.mark.parametrize(
    ("goals", "extras"),
    [
        ([], "compare"),
        (["figures", "lab", "notebooks"], "compare"),
        (["site"], "compare site"),
        (["test-site"], "compare test"),
        (["bench"], "compare dev"),
    ],
)
def test_a_target_installs_only_what_it_needs(clone, goals, extras):
    (line,) = [line for line in commands(clone, *goals).splitlines() if " prepare " in line]
    assert line.split()[3:] == extras.split()


@pytest.mark.parametrize("variable", ["VIRTUAL_ENV", "CONDA_PREFIX"])
def test_an_active_environment_is_used_unless_a_python_is_named(clone, tmp_path, variable):
    (link := tmp_path / "my environment").symlink_to(sys.prefix)
    output = commands(clone, "figures", **{variable: str(link)})
    assert f'"{link}/bin"/covpen reproduce' in output
    assert "prepare" not in output
    assert "--this-python" in commands(clone, "PYTHON=python3.12", **{variable: str(link)})


def test_an_active_environment_without_covpen_is_passed_over(clone, tmp_path):
    venv.create(tmp_path / "other", symlinks=True)
    output = commands(clone, "figures", VIRTUAL_ENV=str(tmp_path / "other"))
    assert output == commands(clone, "figures")


def test_an_active_environment_that_lacks_something_is_left_alone(clone):
    text = (clone / "pyproject.toml").read_text("utf-8")
    text = text.replace("\ntest = [", '\ntest = ["absent", "numpy<1",')
    (clone / "pyproject.toml").write_text(text, "utf-8")
    output = commands(clone, "test-unit", VIRTUAL_ENV=sys.prefix)
    assert "Using .venv: the active environment lacks absent, numpy<1." in output
    assert "\n.venv/bin/pytest" in output


def fake_venv(folder, version, *, ours=False):
    """Lay out an environment, whose Python only answers what environment.py asks of it."""
    (folder / "bin").mkdir(parents=True)
    (folder / "lib").mkdir()
    (folder / "bin" / "pip").write_text(f"#!{folder}/bin/python\n", "utf-8")
    answer = json.dumps([version, "$here", "$here/lib"]).replace('"', r"\"")
    program = f'#!/bin/sh\nhere=$(dirname "$0")/..\necho "{answer}"'
    (folder / "bin" / "python").write_text(program, "utf-8")
    (folder / "bin" / "python").chmod(0o755)
    if ours:
        (folder / ".made-by-covpen").touch()


def load(clone, monkeypatch):
    """environment.py, as if run by Python 3.11. `installs` lists the arguments given to pip."""
    spec = importlib.util.spec_from_file_location("environment", clone / "environment.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.RUNNING = (3, 11)
    module.installs = []
    module.pip_works = True
    module.lock_suits = True

    def check_call(command, **options):
        if "venv" in command:
            if module.VENV.is_dir():
                venv.EnvBuilder().clear_directory(module.VENV)
            fake_venv(module.VENV, module.RUNNING)
            return
        if "create" in command:
            (module.CONDA / "conda-meta").mkdir(parents=True)
        if not module.pip_works or ("--constraint" in command and not module.lock_suits):
            raise subprocess.CalledProcessError(1, command)
        module.installs.append(" ".join(command[5:]))

    monkeypatch.setattr(subprocess, "check_call", check_call)
    return module


@pytest.fixture
def script(clone, monkeypatch):
    return load(clone, monkeypatch)


def test_the_oldest_python_is_that_of_the_package(script):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["requires-python"] == f">={script.dotted(script.OLDEST)}"


def test_an_old_python_is_named_before_anything_is_made(script):
    script.RUNNING = (3, 10)
    with pytest.raises(SystemExit, match=r"needs Python 3\.11 or later, and .* is 3\.10\."):
        script.prepare(["compare"], False)
    assert not script.VENV.exists()


def test_a_venv_of_an_old_python_is_replaced(script):
    fake_venv(script.VENV, (3, 10), ours=True)
    script.prepare(["compare"], False)
    assert script.version_of_venv() == (3, 11)
    assert script.installs == ["--constraint requirements.lock --editable .[compare,dask,formats]"]


def test_a_newer_python_goes_on_without_the_pins(script, capsys):
    script.RUNNING = (3, 14)
    script.prepare(["compare"], False)
    assert script.installs == ["--only-binary turbohtml --editable .[compare,dask,formats]"]
    assert "is for Python 3.11, and this is 3.14" in capsys.readouterr().out


def test_so_does_a_machine_on_which_the_lock_cannot_be_installed(script, capsys):
    script.lock_suits = False
    script.prepare(["compare"], False)
    [arguments] = script.installs
    assert "--constraint" not in arguments
    assert script.LOCK.name in capsys.readouterr().out
    assert script.installed_extras() == {"compare", "dask", "formats"}


def test_no_pin_needs_a_later_python_than_the_oldest(script):
    pins = script.LOCK.read_text("utf-8").splitlines()
    assert [name for name in script.too_new() if f"{name}=={version(name)}" in pins] == []
    script.FIRST_RELEASE = "3.8.0"
    assert "numpy" in script.too_new()


def test_a_good_venv_is_kept_unless_another_python_is_named(script):
    fake_venv(script.VENV, (3, 12), ours=True)
    (mine := script.VENV / "mine").touch()
    script.RUNNING = (3, 10)
    script.prepare(["compare"], False)
    with pytest.raises(SystemExit):
        script.prepare(["compare"], True)
    assert mine.exists()
    script.RUNNING = (3, 13)
    script.prepare(["compare"], True)
    assert script.version_of_venv() == (3, 13)


def test_pip_runs_again_only_for_a_new_extra_or_a_changed_list(script):
    for extras in (["compare"], ["compare"], ["compare", "test"], ["compare"]):
        script.prepare(extras, False)
    assert len(script.installs) == 2
    later = script.INSTALLED.stat().st_mtime + 10
    os.utime(script.LOCK, (later, later))
    script.prepare(["compare"], False)
    assert len(script.installs) == 3


def test_a_failure_removes_a_new_venv_but_not_one_that_was_there(script):
    script.pip_works = False
    with pytest.raises(subprocess.CalledProcessError):
        script.prepare(["compare"], False)
    assert not script.VENV.exists()
    fake_venv(script.VENV, (3, 11))
    with pytest.raises(subprocess.CalledProcessError):
        script.prepare(["compare"], False)
    assert script.version_of_venv() == (3, 11)


def lay_out(kind, folder):
    """Put something of the user's in the place of `folder`."""
    if kind == "a file":
        folder.write_bytes(b"the name of my environment")
    elif kind == "a link to nowhere":
        folder.symlink_to(folder.with_name("unmounted"))
    elif kind == "a link to one of ours":
        fake_venv(folder.with_name("shared"), (3, 10), ours=True)
        folder.symlink_to("shared")
    elif kind == "an old Python":
        fake_venv(folder, (3, 10))
    else:
        target = folder.with_name("thesis") if kind == "a link to a folder" else folder
        inside = "Scripts" if kind == "Windows" else "chapters"
        (target / inside).mkdir(parents=True)
        (target / inside / "mine").touch()
        if target != folder:
            folder.symlink_to(target)


CAUSES = {
    "a file": "no working Python",
    "a folder": "no working Python",
    "Windows": "made for Windows",
    "an old Python": "3.10, which is too old",
    "a link to a folder": "link to .*thesis",
    "a link to nowhere": "link to .*unmounted",
    "a link to one of ours": "link to shared",
}


@pytest.mark.parametrize("kind", CAUSES)
def test_what_we_did_not_make_is_never_deleted(script, clone, kind):
    lay_out(kind, script.VENV)
    before = set(clone.rglob("*"))
    with pytest.raises(SystemExit, match=CAUSES[kind]):
        script.prepare(["compare"], False)
    with pytest.raises(SystemExit, match="must be new for the lock"):
        script.lock()
    script.VENV.rename(script.CONDA)
    with pytest.raises(SystemExit, match=r"\.conda must be new"):
        script.create_conda("conda")
    script.CONDA.rename(script.VENV)
    assert set(clone.rglob("*")) == before


def test_installing_into_a_users_venv_does_not_make_it_ours(script):
    fake_venv(script.VENV, (3, 12))
    script.prepare(["compare"], False)
    assert len(script.installs) == 1
    with pytest.raises(SystemExit, match=r"has Python 3\.12, not 3\.11\. It has no mark"):
        script.prepare(["compare"], True)


@pytest.mark.parametrize(
    ("extras", "options", "ours"),
    [("", "", True), ("compare", "--clear ", True), ("compare", "", False)],
    ids=["up to 2e9dd97", "defe9f1", "the user's, which defe9f1 installed into"],
)
def test_a_venv_of_an_earlier_release_is_known(script, extras, options, ours):
    fake_venv(script.VENV, (3, 11))
    (script.VENV / ".installed").write_text(extras, "utf-8")
    (script.VENV / "pyvenv.cfg").write_text(f"command = python -m venv {options}.venv", "utf-8")
    assert script.made_by_us(script.VENV) == ours


def test_an_empty_folder_is_filled(script):
    script.VENV.mkdir()
    script.prepare(["compare"], False)
    assert script.made_by_us(script.VENV)


def test_our_conda_environment_is_replaced_even_if_half_made(script):
    script.pip_works = False
    with pytest.raises(subprocess.CalledProcessError):
        script.create_conda("conda")
    (script.CONDA / "left over").touch()
    script.pip_works = True
    script.create_conda("conda")
    assert not (script.CONDA / "left over").exists()


@pytest.mark.parametrize("relocate", [shutil.copytree, shutil.move], ids=["copied", "moved"])
@pytest.mark.parametrize("ours", [True, False])
def test_a_checkout_in_a_new_place_never_uses_the_old_one(script, monkeypatch, relocate, ours):
    fake_venv(script.VENV, (3, 11), ours=ours)
    script.prepare(["compare"], False)
    new_place = script.ROOT.with_name("elsewhere")
    relocate(script.ROOT, new_place)
    there = load(new_place, monkeypatch)
    if ours:
        there.prepare(["compare"], False)
        assert len(there.installs) == 1
        assert str(new_place) in (there.VENV / "bin" / "pip").read_text("utf-8")
    else:
        with pytest.raises(SystemExit, match=r"copied or moved from .*my clone"):
            there.prepare(["compare"], False)


def test_a_venv_that_two_checkouts_share_gets_the_one_that_runs(script, monkeypatch):
    shutil.copytree(script.ROOT, script.ROOT.with_name("second"))
    script.prepare(["compare"], False)
    second = load(script.ROOT.with_name("second"), monkeypatch)
    second.VENV.symlink_to(script.VENV)
    second.prepare(["compare"], False)
    assert len(second.installs) == 1
    assert script.installed_extras() == set()


def test_a_real_venv_is_known_to_have_moved_or_to_have_a_newer_python(script):
    venv.create(script.VENV, symlinks=True)
    assert script.version_of_venv() == sys.version_info[:2]
    # pip starts a script like this if the path has a space.
    launcher = """#!/bin/sh\n'''exec' "{}/bin/python" "$0" "$@"\n' '''\n"""
    (script.VENV / "bin" / "covpen").write_text(launcher.format(script.VENV), "utf-8")
    assert script.former_place() == ""
    (script.VENV / "bin" / "covpen").write_text(launcher.format("/Bo's old/.venv"), "utf-8")
    assert script.former_place() == "/Bo's old/.venv"

    (packages,) = script.VENV.glob("lib/python*")
    packages.rename(packages.with_name("python3.0"))  # as an upgraded Python finds it
    assert "upgrade" in script.reason_to_replace(script.version_of_venv(), False)
