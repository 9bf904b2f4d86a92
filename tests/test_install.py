"""A plain pip install, into a new environment, works in an empty directory with spaces."""

import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

import covpen_utils as cp
from covpen_utils.app.catalogue import catalogue

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("source", os.environ.get("COVPEN_INSTALL_FROM", "wheel").split())
def test_install(source, tmp_path):
    """COVPEN_INSTALL_FROM="wheel sdist git" tries all three; git installs the last commit."""
    if source == "git":
        package = f"git+{ROOT.as_uri()}"
    else:
        subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl" if source == "wheel" else "*.tar.gz")
    environment, work = tmp_path / "new environment", tmp_path / "my study"
    venv.create(environment, with_pip=True)
    work.mkdir()

    def run(program, *arguments):
        return subprocess.check_output(
            [environment / "bin" / program, *arguments], cwd=work, text=True
        )

    run("python", "-m", "pip", "install", "--quiet", package)
    assert run("covpen", "--version") == f"covpen {cp.__version__}\n"
    assert list(environment.glob("lib/*/site-packages/covpen_utils/py.typed"))

    run("covpen", "init", "my notebooks")
    for notebook in catalogue().values():
        assert (
            work / "my notebooks" / notebook.path.name
        ).read_bytes() == notebook.path.read_bytes()

    small = ["-p", "replicates", "30", "-p", "n", "100", "-p", "points", "8", "-p", "seed", "1"]
    output = run("covpen", "reproduce", "--out", "my figures", *small)
    assert output.count("skipped; to run it: pip install") == 3  # 09, 12 and 17 need the extra
    assert len(list((work / "my figures").glob("fig[1-7]_*"))) == 21

    X, y = cp.Population(2).draw("logit", 60)
    lines = [f"{a},{b},{c:.0f}" for (a, b), c in zip(X, y, strict=True)]
    (work / "my table.csv").write_text("\n".join(["a,b,y", *lines]))
    assert "60 rows and 2 covariates" in run("covpen", "debias", "my table.csv", "--outcome", "y")
    assert "image/png" in (work / "my table_report.html").read_text()
