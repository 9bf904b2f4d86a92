"""The committed figures are those that the notebooks draw today."""

import json
import os
import re
from pathlib import Path

import pandas as pd
import pytest

import covpen_utils as cp
from covpen_utils.app.catalogue import catalogue
from covpen_utils.app.figure_index import INDEX, figure_index
from covpen_utils.app.runner import execute

FIGURES = Path(__file__).parents[1] / "figures"
MANIFEST = json.loads((FIGURES / "manifest.json").read_text("utf-8"))["notebooks"]
OTHER_TOOLS = ["MLE", "Firth", "ridge"]
DRAWING = {nb.name: nb for nb in catalogue().values() if "output_dir" in nb.defaults}


def test_the_manifest_accounts_for_every_file():
    assert set(MANIFEST) == set(DRAWING)
    listed = {name for entry in MANIFEST.values() for name in entry["files"]}
    assert listed == {file.name for file in FIGURES.glob("[!.]*")} - {"manifest.json", INDEX}
    assert {(name[:4], name[-3:]) for name in listed} >= {
        (f"fig{number}", kind) for number in range(1, 8) for kind in ("png", "pdf", "csv")
    }


def test_the_index_shows_the_papers_figures_in_order_and_links_to_every_file():
    page = (FIGURES / INDEX).read_bytes()
    assert figure_index(FIGURES, MANIFEST) == {INDEX: page}
    shown = re.findall(r"!\[.*\]\((fig\d)", page.decode())
    assert shown == [f"fig{number}" for number in range(1, 8)]
    assert page.index(b"fig7_") < page.index(b"extra_")
    linked = {(FIGURES / link).resolve() for link in re.findall(r"\]\((.+?)\)", page.decode())}
    files = {FIGURES / name for entry in MANIFEST.values() for name in entry["files"]}
    assert linked == {path.resolve() for path in files | {nb.path for nb in DRAWING.values()}}


def test_the_sharp_test_would_catch_half_a_per_cent():
    table = pd.read_csv(FIGURES / "extra_sharp_test.csv").query("quantity.str.endswith('_exact')")
    assert len(table) == 12
    assert (table["S"] != 1).all()
    allowed = cp.tolerance(table, n=table["n"].max())
    for factor in (0.995, 1.005):
        assert (abs(table["mean"] - factor * table["theory"]) > allowed).all()


@pytest.mark.parametrize("name", DRAWING)
def test_committed_numbers_match_a_fresh_computation(name):
    notebook, entry, fresh = DRAWING[name], MANIFEST[name], Path(os.environ["COVPEN_OUTPUT_DIR"])
    assert entry["parameters"].items() <= notebook.defaults.items()
    tables = [file for file in entry["files"] if file.endswith(".csv")]
    assert len(tables) == notebook.path.read_text("utf-8").count("save_figure(")
    if not all((fresh / file).exists() for file in tables):  # nbval has not run it
        execute(notebook, {})
    for file in tables:
        now, committed = pd.read_csv(fresh / file), pd.read_csv(FIGURES / file)
        if "method" in now:
            # Other tools stop at loose tolerances, and their digits vary by machine.
            now, committed = (t[~t["method"].isin(OTHER_TOOLS)] for t in (now, committed))
        pd.testing.assert_frame_equal(now, committed, rtol=1e-5, atol=1e-6, obj=file)
