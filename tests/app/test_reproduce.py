import json
import subprocess
import sys

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from covpen_utils import __version__
from covpen_utils.app import catalogue, reproduce
from covpen_utils.app.cli import main

PARAMETERS = 'n = 3\nseed = 0\nflag = True\nzetas = [0.5]\nword = "a"\noutput_dir = ""'
WRITE = """
import sys, pathlib
pathlib.Path(output_dir, "fig.csv").write_text(repr([n, flag, zetas, word, sys.prefix]))
assert n < 100, "too many"
"""


@pytest.fixture
def series(tmp_path, monkeypatch):
    """Two small notebooks in place of the real ones, and an empty working directory."""
    folder, work = tmp_path / "notebooks", tmp_path / "a {b} c"
    folder.mkdir(), work.mkdir()
    for name, needs in {"01_small": [], "02_extra": ["not-installed"]}.items():
        cells = [new_code_cell(PARAMETERS, metadata={"tags": ["parameters"]}), new_code_cell(WRITE)]
        metadata = {"covpen": {"needs": needs}, "language_info": {"name": "python"}}
        nbformat.write(new_notebook(cells=cells, metadata=metadata), folder / f"{name}.ipynb")
    monkeypatch.setattr(catalogue, "FOLDER", folder)
    monkeypatch.chdir(work)
    return work


def contents(folder):
    return {file.name: file.read_text("utf-8") for file in folder.iterdir()}


def test_a_run_then_a_changed_one_then_a_failed_one(series, tmp_path, monkeypatch, capsys):
    decoy = tmp_path / "kernels" / "python3"  # another environment's kernel, by the same name
    decoy.mkdir(parents=True)
    (decoy / "kernel.json").write_text(
        '{"argv": ["false"], "display_name": "", "language": "python"}', "utf-8"
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))

    assert main(["reproduce"]) == 0
    assert "pip install not-installed" in capsys.readouterr().out
    first = contents(series / "figures")
    assert first["fig.csv"] == repr([3, True, [0.5], "a", sys.prefix])
    entry = json.loads(first["manifest.json"])["notebooks"]["01_small"]
    assert (entry["parameters"]["seed"], entry["versions"]["covpen"]) == (0, __version__)

    changes = ["-p", "flag", "false", "-p", "zetas", "[1e-3, 2]", "-p", "word", "007"]
    assert main(["reproduce", *changes]) == 0
    changed = contents(series / "figures-custom")["fig.csv"]
    assert changed == repr([3, False, [0.001, 2.0], "007", sys.prefix])

    assert main(["reproduce", "--out", "figures", "-p", "n", "100"]) == 1
    assert "01_small failed in cell 3: AssertionError: too many" in capsys.readouterr().err
    assert contents(series / "figures") == first


def test_the_kernel_runs_none_of_the_users_own_code(series, tmp_path, monkeypatch):
    profile = tmp_path / "ipython" / "profile_default"
    (profile / "startup").mkdir(parents=True)
    scripts = [profile / "ipython_config.py", profile / "startup" / "00.py", tmp_path / "start.py"]
    scripts += [series / f"{name}.py" for name in ("colorsys", "ipykernel", "joblib")]
    for script in scripts:
        script.write_text(f"open({str(series / 'ran')!r}, 'a').write({script.name!r})", "utf-8")
    monkeypatch.setenv("IPYTHONDIR", str(profile.parent))
    monkeypatch.setenv("PYTHONSTARTUP", str(tmp_path / "start.py"))
    notebook = catalogue.catalogue()["01"].read()
    work = "joblib.Parallel(2)(joblib.delayed(abs)(i) for i in range(2))"
    notebook.cells.append(new_code_cell(f"import colorsys, joblib; {work}"))
    nbformat.write(notebook, catalogue.FOLDER / "01_small.ipynb")
    assert main(["reproduce"]) == 0
    assert not (series / "ran").exists(), (series / "ran").read_text("utf-8")


def test_the_current_folder_counts_if_pythonpath_names_it(series, monkeypatch):
    (series / "mine.py").touch()
    monkeypatch.setenv("PYTHONPATH", str(series))
    notebook = catalogue.catalogue()["01"].read()
    notebook.cells.append(new_code_cell("import mine"))
    nbformat.write(notebook, catalogue.FOLDER / "01_small.ipynb")
    assert main(["reproduce"]) == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-p", "zeats", "1"], "Did you mean 'zetas'"),
        (["-p", "n", "2.5"], "n must be a whole number"),
        (["-p", "flag", "maybe"], "true or false"),
        (["-p", "zetas", "0.1,nan"], "zetas must be a list"),
        (["--only", "7"], "Unknown notebook '07'"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(series, capsys, arguments, cause):
    assert main(["reproduce", *arguments]) == 1
    assert cause in capsys.readouterr().err
    assert not list(series.iterdir())


def test_plain_papermill_with_another_back_end(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.delenv("COVPEN_OUTPUT_DIR")
    notebook = catalogue.catalogue()["03"].path
    arguments = ["-p", "n", "60", "-p", "replicates", "20", "-p", "S", "2", "-p", "n_jobs", "1"]
    subprocess.run(
        [sys.executable, "-m", "papermill", notebook, "out.ipynb", *arguments],
        cwd=tmp_path,
        check=True,
    )
    assert list(contents(tmp_path)) == ["out.ipynb"]
    assert "image/png" in contents(tmp_path)["out.ipynb"]
    assert "360 fits" in contents(tmp_path)["out.ipynb"]


def test_a_tilde_is_the_home_folder(series, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "01_small.ipynb").write_text("mine", "utf-8")
    assert main(["init", "~"]) == 0
    assert (tmp_path / "01_small.ipynb").read_text("utf-8") == "mine"
    assert (tmp_path / "02_extra.ipynb").exists()
    assert not list(series.iterdir())


def add_notebook(name, *sources):
    cells = [new_code_cell('output_dir = ""', metadata={"tags": ["parameters"]})]
    cells += map(new_code_cell, sources)
    nbformat.write(new_notebook(cells=cells), catalogue.FOLDER / f"{name}.ipynb")


def test_the_papers_figures_come_first_and_it_says_so(series, capsys):
    for name, number in {"03_late": 1, "04_later": 2}.items():
        add_notebook(name, f'open(output_dir + "/" + "fig{number}_x.csv", "w").close()')
    assert main(["reproduce"]) == 0
    out = capsys.readouterr().out
    steps = [
        "First the paper's Figures 1–2",
        "03_late",
        "04_later",
        "Done: the paper's",
        "01_small",
    ]
    assert sorted(steps, key=out.index) == steps


def test_notebooks_share_their_workers_and_nothing_else(series, capsys):
    workers = (
        "import joblib, psutil; joblib.Parallel(2)(joblib.delayed(abs)(i) for i in range(2))\n"
        "print([p.pid for p in psutil.Process().children()], file=open('workers', 'a'))"
    )
    style = "import matplotlib.pyplot as plt; plt.rcParams['lines.linewidth']"
    add_notebook("03_first", workers, "secret = 1", f"{style} = 9")
    add_notebook("04_second", workers, f"{style} == 9 and 1 / 0", "secret")
    assert main(["reproduce", "--only", "03", "04"]) == 1
    assert "04_second failed in cell 5: NameError" in capsys.readouterr().err
    first, second = (series / "workers").read_text("utf-8").splitlines()
    assert first == second != "[]"


def test_the_index_grows_with_the_folder_but_never_replaces_a_users_readme(series, monkeypatch):
    monkeypatch.setattr(reproduce, "_run", lambda _, notebook, __: {f"{notebook.name}.png": b""})
    add_notebook("03_other")
    for number in ("01", "03"):
        assert main(["reproduce", "--only", number]) == 0
    page = contents(series / "figures")["README.md"]
    assert "(01_small.png)" in page
    assert "(03_other.png)" in page
    assert "../notebooks" not in page, "there are none beside this folder"

    (series / "README.md").write_text("mine", "utf-8")
    assert main(["reproduce", "--only", "01", "--out", "."]) == 0
    assert (series / "README.md").read_text("utf-8") == "mine"
