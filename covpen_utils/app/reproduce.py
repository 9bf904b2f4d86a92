"""`covpen reproduce`: run the notebooks, and publish their figures with a manifest."""

import json
import platform
import time
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from covpen_utils._version import __version__
from covpen_utils.app.catalogue import Notebook, catalogue, select
from covpen_utils.app.figure_index import figure_index
from covpen_utils.app.runner import Runner, open_runner
from covpen_utils.errors import InputError, check_choice
from covpen_utils.runtime.files import check_writable, expand, write_files
from covpen_utils.runtime.workers import connect

MANIFEST = "manifest.json"
_FORMAT = 1
_EXECUTION = {"n_jobs", "scheduler", "cache_dir", "output_dir"}  # these never change a result
_PACKAGES = ["numpy", "scipy", "pandas", "matplotlib", "seaborn", "joblib", "papermill"]


def reproduce(
    out: Path | None, only: list[str], texts: Mapping[str, str], execution: Mapping[str, str]
) -> None:
    """Run notebooks with the parameters in `texts`, and those in `execution` where they apply."""
    notebooks = select(only) or [nb for nb in catalogue().values() if "output_dir" in nb.defaults]
    known = sorted({name for nb in notebooks for name in nb.defaults} - {"output_dir"})
    for name in texts:
        check_choice("parameter", name, known)
    texts = {**texts, **execution}
    plan = {
        nb: {k: nb.parse(k, v) for k, v in texts.items() if k in nb.defaults} for nb in notebooks
    }
    changed = any(
        _result_parameters(nb, values) != _result_parameters(nb, {}) for nb, values in plan.items()
    )
    out = expand(out or ("figures-custom" if changed else "figures"))
    if texts.get("scheduler"):
        connect(texts["scheduler"]).close()
    check_writable(out)  # fail now, not after the first notebook
    _read_manifest(out)

    paper = [notebook for notebook in plan if notebook.paper_figures]
    extras = [notebook for notebook in plan if notebook not in paper]
    if paper and extras:
        print(f"First the paper's {_figure_names(paper)}, then the extras.")
    with open_runner() as runner:
        for position, notebook in enumerate(paper + extras, 1):
            print(f"[{position}/{len(plan)}] {notebook.name}", flush=True)
            _publish(runner, notebook, plan[notebook], out)
            if position == len(paper) and extras:
                print(f"Done: the paper's {_figure_names(paper)}, in {out}. The extras follow.")
    print(f"The figures are in {out}")


def _figure_names(notebooks: list[Notebook]) -> str:
    numbers = sorted(number for notebook in notebooks for number in notebook.paper_figures)
    if len(numbers) == 1:
        return f"Figure {numbers[0]}"
    if numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"Figures {numbers[0]}–{numbers[-1]}"
    return f"Figures {', '.join(map(str, numbers))}"


def _publish(runner: Runner, notebook: Notebook, values: Mapping[str, Any], out: Path) -> None:
    """Run one notebook, and write its files to `out`, with the manifest and the index."""
    if missing := notebook.missing_packages():
        print(f"  skipped; to run it: pip install {' '.join(missing)}", flush=True)
        return
    start = time.monotonic()
    files = _run(runner, notebook, values)
    if files:
        entries = _read_manifest(out)  # those of the other figures in the folder are kept
        entries[notebook.name] = _entry(notebook, values, sorted(files))
        write_files(out, {**files, MANIFEST: _manifest(entries), **figure_index(out, entries)})
    figures = ", ".join(sorted({Path(name).stem for name in files})) or "no figure files"
    print(f"  {figures} ({time.monotonic() - start:.0f} s)", flush=True)


def _result_parameters(notebook: Notebook, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the notebook's parameters that can change a result, with `values` set."""
    return {k: v for k, v in {**notebook.defaults, **values}.items() if k not in _EXECUTION}


def _run(runner: Runner, notebook: Notebook, values: Mapping[str, Any]) -> dict[str, bytes]:
    """Return the notebook's files, once all its checks have passed."""
    with TemporaryDirectory(prefix="covpen-") as stage:
        where = {"output_dir": stage} if "output_dir" in notebook.defaults else {}
        runner.execute(notebook, {**values, **where})
        return {path.name: path.read_bytes() for path in Path(stage).iterdir()}


def _read_manifest(out: Path) -> dict[str, Any]:
    path = out / MANIFEST
    if not path.is_file():
        return {}
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] == _FORMAT:
            return dict(manifest["notebooks"])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Choose another --out.") from None
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{path} is not a manifest of this version. Move it, or choose another --out.")


def _entry(notebook: Notebook, values: Mapping[str, Any], files: list[str]) -> dict[str, Any]:
    versions = {name: version(name) for name in _PACKAGES + notebook.needs}
    return {
        "files": files,
        "parameters": _result_parameters(notebook, values),
        "versions": {"covpen": __version__, "python": platform.python_version(), **versions},
    }


def _manifest(entries: Mapping[str, Any]) -> bytes:
    manifest = {"format": _FORMAT, "notebooks": entries}
    return (json.dumps(manifest, indent=1, sort_keys=True) + "\n").encode()
