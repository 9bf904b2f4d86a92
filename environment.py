"""The environment in which the Makefile's targets run.

Any Python from 3.6 can start this file, so that one which is too old for covpen is told so.
It deletes a folder only if it finds there the mark that it left on making it.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

OLDEST = (3, 11)  # as in pyproject.toml
LOCKED = (3, 11)  # the Python for which requirements.lock is made
FIRST_RELEASE = "3.11.0"  # of that Python; some packages ask for a later one
RUNNING = sys.version_info[:2]
ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = str(VENV / "bin" / "python")
PIP = [PYTHON, "-m", "pip"]
INSTALLED = VENV / ".covpen.json"  # which checkout is installed there, and with which extras
CONDA = ROOT / ".conda"
MARK = ".made-by-covpen"
LOCK = ROOT / "requirements.lock"
SOURCES = [ROOT / "pyproject.toml", LOCK, ROOT / "covpen_utils" / "_version.py"]
# A notebook uses these only for a cluster, or for some kinds of file.
OPTIONAL = ["dask", "formats"]
WITHOUT_PINS = "Going on without its pins, so the last digits of a result may differ."


def dotted(version: tuple) -> str:
    return ".".join(map(str, version))


def missing_packages(extras: list) -> list:
    """Return what this Python lacks for the checkout and its `extras`."""
    from importlib.metadata import distributions

    import tomllib
    from packaging.requirements import Requirement

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    wanted = [*project["dependencies"], f"covpen[{','.join(extras)}]"]
    missing = set()
    while wanted:
        package = Requirement(wanted.pop())
        if package.name == "covpen":
            for extra in package.extras:
                wanted += project["optional-dependencies"][extra]
            continue
        found = next(iter(distributions(name=package.name)), None)
        if not (found and package.specifier.contains(found.version, prereleases=True)):
            missing.add(f"{package.name}{package.specifier}")
    return sorted(missing)


def suits(extras: list) -> bool:
    """Say whether this is the user's own environment for covpen, and has the `extras`."""
    if RUNNING < OLDEST or Path(sys.prefix).resolve() == VENV.resolve():
        return False
    from importlib.metadata import distributions

    if not any(distributions(name="covpen")):
        return False
    missing = missing_packages(extras)
    if missing:
        print(f"Using .venv: the active environment lacks {', '.join(missing)}.", file=sys.stderr)
    return not missing


def made_by_us(folder: Path) -> bool:
    """Say whether this file, or an earlier release, made the folder. We make no links."""
    if folder.is_symlink():
        return False
    if (folder / MARK).is_file():
        return True
    try:
        extras = (folder / ".installed").read_bytes()
        settings = (folder / "pyvenv.cfg").read_bytes()
    except OSError:
        return False
    # Earlier releases left .installed: empty, or listing the extras even in a user's own .venv.
    return not extras or b" -m venv --clear " in settings


def require_ours(folder: Path, reason: str) -> None:
    """Stop unless `folder` may be replaced: it is absent, empty or of our own making."""
    if folder.is_symlink():
        sys.exit(
            f"{folder.name} {reason}. It is a link to {os.readlink(folder)}, which make leaves "
            "as it is. Remove the link, and run make again."
        )
    holds_something = any(folder.iterdir()) if folder.is_dir() else folder.exists()
    if holds_something and not made_by_us(folder):
        sys.exit(
            f"{folder.name} {reason}. It has no mark that make made it, so make leaves it as it "
            f"is. Move or remove {folder}, and run make again."
        )


def version_of_venv() -> tuple:
    """Return the version of the Python in .venv, or () if none works and has its packages there.

    When the Python behind the link is upgraded, it looks for them in a folder that does not exist.
    """
    code = (
        "import json, sys, sysconfig;"
        "print(json.dumps([sys.version_info[:2], sys.prefix, sysconfig.get_path('purelib')]))"
    )
    try:
        output = subprocess.check_output([PYTHON, "-c", code], stderr=subprocess.DEVNULL)
        version, prefix, packages = json.loads(output.splitlines()[-1])
    except (OSError, subprocess.CalledProcessError, ValueError, IndexError):
        return ()
    if Path(prefix).resolve() != VENV.resolve() or not Path(packages).is_dir():
        return ()
    return tuple(version)


def former_place() -> str:
    """Return where .venv was before it was copied or moved, or "" if it was not.

    Each script names its Python by a full path, on the second line if that path has a space.
    """
    for name in ("pip", "covpen", "jupyter", "pytest"):
        script = VENV / "bin" / name
        text = os.fsdecode(script.read_bytes()) if script.is_file() else ""
        found = re.search(r"""^(?:#!|'''exec' )["']?(/.*)/bin/python""", text, re.MULTILINE)
        if found and Path(found[1]).resolve() != VENV.resolve():
            return found[1]
    return ""


def reason_to_replace(version: tuple, this_python: bool) -> str:
    """Say why a .venv with this `version` of Python cannot serve, or return "" if it can."""
    if not version:
        if (VENV / "Scripts").is_dir():
            return "was made for Windows"
        return "has no working Python, as after an upgrade of Python"
    if version < OLDEST:
        return f"has Python {dotted(version)}, which is too old"
    if this_python and version != RUNNING:
        return f"has Python {dotted(version)}, not {dotted(RUNNING)}"
    place = former_place()
    return f"was copied or moved from {place}" if place else ""


def installed_extras() -> set:
    """Return the extras in .venv, or none if they are another checkout's or out of date."""
    try:
        installed = json.loads(INSTALLED.read_bytes())
    except (OSError, ValueError):
        return set()
    changed = max(file.stat().st_mtime for file in SOURCES)
    if installed["checkout"] != str(ROOT) or INSTALLED.stat().st_mtime < changed:
        return set()
    return set(installed["extras"])


def pip_install(*arguments: str) -> None:
    subprocess.check_call([*PIP, "install", "--quiet", *arguments], cwd=ROOT)


def install(extras: set, pinned: bool) -> None:
    names = ",".join(sorted(extras))
    print(f"Installing covpen[{names}] into .venv", flush=True)
    if not (VENV / "bin" / "pip").exists():  # a .venv that the user made may have none
        subprocess.check_call([PYTHON, "-m", "ensurepip", "--default-pip"])
    package = ["--editable", f".[{names}]"]
    if pinned:
        try:
            pip_install("--constraint", LOCK.name, *package)
        except subprocess.CalledProcessError:
            print(f"{LOCK.name} cannot be installed here. {WITHOUT_PINS}", flush=True)
            pinned = False
    if not pinned:
        # Where turbohtml has no wheel, as on an Intel Mac, take an nbconvert that does without it.
        pip_install("--only-binary", "turbohtml", *package)
    INSTALLED.write_text(json.dumps({"checkout": str(ROOT), "extras": sorted(extras)}), "utf-8")


def create(extras: set, pinned: bool, reason: str) -> None:
    """Make .venv anew with this Python. A failure leaves nothing for the next try to trip on."""
    require_ours(VENV, reason)
    if made_by_us(VENV):
        print(f".venv {reason}. Making it anew.", flush=True)
    try:
        subprocess.check_call([sys.executable, "-m", "venv", "--clear", str(VENV)])
        (VENV / MARK).touch()
        install(extras, pinned)
    except BaseException:
        shutil.rmtree(VENV, ignore_errors=True)
        raise


def prepare(extras: list, this_python: bool) -> None:
    """Bring the `extras` into .venv. It keeps its own Python, unless `this_python` is asked for."""
    version = version_of_venv()
    reason = reason_to_replace(version, this_python)
    present = set() if reason else installed_extras()
    wanted = {*extras, *OPTIONAL, *present}
    if wanted == present:
        return
    if reason:
        version = RUNNING
    if version < OLDEST:
        sys.exit(
            f"covpen needs Python {dotted(OLDEST)} or later, and {sys.executable} is "
            f"{dotted(version)}. Name another, as in: make PYTHON=python{dotted(LOCKED)}"
        )
    pinned = version == LOCKED
    if not pinned:
        print(
            f"requirements.lock is for Python {dotted(LOCKED)}, and this is {dotted(version)}. "
            + WITHOUT_PINS
        )
    if reason:
        create(wanted, pinned, reason)
    else:
        install(wanted, pinned)


def too_new() -> list:
    """Return the installed packages that refuse the first release of the lock's Python."""
    from importlib.metadata import distributions

    from packaging.specifiers import SpecifierSet

    needs = {
        package.name: ",".join(package.metadata.get_all("Requires-Python", []))
        for package in distributions()
    }
    return [name for name, need in needs.items() if FIRST_RELEASE not in SpecifierSet(need)]


def lock() -> None:
    """Pin the newest versions that pyproject.toml allows, and that the oldest Python can take."""
    if RUNNING != LOCKED:
        sys.exit(f"The lock is for one Python. Run: make lock PYTHON=python{dotted(LOCKED)}")
    create({"dev"}, pinned=False, reason="must be new for the lock")
    script = str(ROOT / "environment.py")
    for name in subprocess.check_output([PYTHON, script, "too-new"], text=True).split():
        query = ["index", "versions", name, "--python-version", FIRST_RELEASE]
        answer = subprocess.check_output([*PIP, *query], text=True)  # it starts "name (version)"
        pip_install(f"{name}=={answer.split()[1].strip('()')}")
    listing = ["list", "--format=freeze", "--exclude", "covpen", "--exclude", "pip"]
    LOCK.write_bytes(subprocess.check_output([*PIP, *listing]))


def create_conda(program: str) -> None:
    """Make .conda anew from environment.yml, with conda or micromamba."""
    require_ours(CONDA, "must be new for this test")
    if CONDA.exists():
        shutil.rmtree(CONDA)
    command = [program, "env", "create", "--yes", "--quiet", "--prefix", str(CONDA)]
    try:
        subprocess.check_call([*command, "--file", "environment.yml"], cwd=ROOT)
    finally:
        if CONDA.is_dir():  # also if half made. micromamba refuses a folder that is there before.
            (CONDA / MARK).touch()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=["suits", "prepare", "lock", "too-new", "conda"])
    parser.add_argument("extras", nargs="*")
    parser.add_argument("--this-python", action="store_true")
    parser.add_argument("--program", default="conda")
    options = parser.parse_args()
    folder = CONDA if options.step == "conda" else VENV
    try:
        if options.step == "suits":
            print("yes" if suits(options.extras) else "no")
        elif options.step == "prepare":
            prepare(options.extras, options.this_python)
        elif options.step == "too-new":
            print(*too_new())
        elif options.step == "conda":
            create_conda(options.program)
        else:
            lock()
    except subprocess.CalledProcessError:
        sys.exit(f"The installation into {folder.name} failed: see the messages above.")
    except OSError as error:
        sys.exit(f"{folder.name} could not be prepared: {error}")


if __name__ == "__main__":
    main()
