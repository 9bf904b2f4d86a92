"""The explorer's words, picture and checks, across the ranges of its controls."""

import os
import shutil
from itertools import combinations, product

import nbformat
import pytest
from lab_server import QUIET, jupyterlab
from notebook_cells import Session, code_cells
from playwright.sync_api import expect, sync_playwright

import covpen_utils as cp
from covpen_utils.app.catalogue import catalogue

START = catalogue()["10"].defaults
CELLS = code_cells("10")
CHECKS = [cell for cell in CELLS.values() if "assert " in cell]
RARE_CASES = {"penalty": "oracle", "S": 3.0, "zeta": 1.5, "cases": 0.05}


@pytest.fixture(scope="module")
def session():
    with Session() as session:
        session.run([cell for cell in CELLS.values() if cell not in CHECKS], {"replicates": 4})
        yield session


@pytest.fixture
def names(session):
    return session.names


def explore(names, simulate=False, **moved):
    values = {name: moved.get(name, START[name]) for name in names["controls"]}
    return names["explore"](**values, simulate=simulate)


def ends(names, control):
    slider = names["controls"][control]
    return [slider.min, slider.max]


@pytest.mark.parametrize("penalty", ["oracle", "empirical"])
@pytest.mark.parametrize("model", ["logit", "weibull", "cox"])
def test_every_corner_of_the_controls_gives_numbers_or_a_reason(names, monkeypatch, model, penalty):
    strengths = [2**power for power in ends(names, "strength")]
    monkeypatch.setitem(names, "KNOTS", strengths)  # the knots between the corners only cost time
    shares = ends(names, "cases" if model == "logit" else "events")
    zetas = ends(names, "zeta") + ([0.95] if penalty == "empirical" else [])
    for share, S, zeta, strength in product(shares, ends(names, "S"), zetas, strengths):
        corner = {"S": S, "zeta": zeta, "strength": strength, "cases": share, "events": share}
        points, words = explore(names, model=model, penalty=penalty, **corner)
        if penalty == "empirical" and zeta >= 1:
            assert not points, corner
            assert "no solution" in words, corner
            continue
        assert words.startswith("K = "), corner
        K = points["Theory"][:, 1]
        crosses_one = K[0] > 1 > K[-1]
        assert len(points["Zero bias"]) == crosses_one, corner
        assert words.endswith("there is no star.") != crosses_one, corner


def fail(*arguments, **options):
    raise cp.ConvergenceError("Try a stronger penalty.")


def test_a_failed_search_for_the_star_costs_only_the_star(names, monkeypatch):
    monkeypatch.setattr(cp, "zero_bias", fail)
    names["solve"].cache_clear()
    points, words = explore(names, simulate=True, **RARE_CASES)
    model = cp.with_event_share("logit", S=3, share=0.05)
    assert words.startswith(f"K = {cp.solve_rs(model, zeta=1.5, S=3, eta=0.5).K:.3f}")
    assert "No strength with zero bias was found" in words
    assert "stronger" not in words
    counts = {name: len(rows) for name, rows in points.items()}
    assert counts == {"Your penalty": 1, "Theory": 60, "Zero bias": 0, "Simulated fits": 4}


@pytest.mark.parametrize(
    ("part", "said"), [("curves", "There are no curves"), ("simulated", "The simulation failed")]
)
def test_another_failed_part_leaves_the_numbers_and_the_star(names, monkeypatch, part, said):
    monkeypatch.setitem(names, part, fail)
    points, words = explore(names, simulate=True)
    assert words.startswith("K = ")
    assert said in words
    assert points["Zero bias"]
    names["Picture"]().move_lines(points)


def test_a_distant_star_is_put_in_words_and_the_axes_keep_to_the_slider(names):
    points, words = explore(names, penalty="oracle", zeta=1.5, cases=0.05)
    assert "e-09, below the slider's range" in words
    picture = names["still"]
    picture.move_lines(points)
    for ax in picture.figure.axes:
        low, high = ax.get_xlim()
        assert 2**-6 < low < 2**-5
        assert 2**3 < high < 2**4


def labels_in_view(axis):
    low, high = axis.get_view_interval()
    ticks = [tick for tick in axis.get_major_ticks() if tick.label1.get_visible()]
    wanted = len(axis.get_majorticklocs())
    return [tick.label1 for tick in ticks[:wanted] if low <= tick.get_loc() <= high]


EXTREMES = [
    {"S": S, "zeta": zeta, "penalty": penalty}
    for S in [0.1, 3]
    for zeta, penalty in [(0.05, "oracle"), (0.95, "empirical"), (1.5, "oracle")]
]
EXTREMES += [{"S": 0.5, "zeta": 0.1}, {"model": "weibull", "S": 0.1, "zeta": 0.95}, RARE_CASES]


@pytest.mark.parametrize("moved", EXTREMES, ids=lambda moved: str([*moved.values()]))
def test_no_tick_label_is_cut_off_or_overprinted(names, moved):
    points, _ = explore(names, **moved)
    names["still"].move_lines(points)
    figure = names["still"].figure
    figure.draw_without_rendering()
    axes = [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    boxes = [label.get_window_extent() for axis in axes for label in labels_in_view(axis)]
    assert all(len(labels_in_view(ax.yaxis)) >= 2 for ax in figure.axes)
    assert len(labels_in_view(figure.axes[-1].xaxis)) >= 2
    assert all(0 <= box.x0 < box.x1 <= figure.bbox.x1 for box in boxes)
    assert not [pair for pair in combinations(boxes, 2) if pair[0].overlaps(pair[1])]
    assert not [box for box in boxes for ax in figure.axes if box.overlaps(ax.bbox)]


def test_the_checks_pass_after_the_controls_have_moved(session):
    controls = session.names["controls"]
    moved = {"S": 2.0, "strength": 4.0}
    for name, value in moved.items():
        controls[name].value = value
    session.run(CHECKS)
    assert {name: controls[name].value for name in moved} == moved


def test_the_checks_pass_without_a_star_and_for_parameters_beyond_the_sliders():
    with Session() as session:
        names = session.run(CELLS, {"S": 4.0, "strength": 20.0, "cases": 0.3, "n": 2000})
    assert names["stars"] == []
    assert names["controls"]["S"].value == 4
    assert names["still"].figure.axes[0].get_xlim()[1] > 20


def test_a_strength_of_zero_is_refused():
    with Session() as session, pytest.raises(cp.InputError, match="strength must be positive"):
        session.run(CELLS, {"strength": 0})


def test_no_old_answer_passes_for_the_new_one_during_a_solve(names, monkeypatch):
    explorer = names["Explorer"](names["make_controls"]())
    real, seen = names["explore"], []

    def look():
        has_numbers = "K = " in explorer.status.value
        is_faded = bool(explorer.image.get_state()["_dom_classes"])
        seen.append((has_numbers, is_faded))

    def watched(**values):
        look()
        return real(**values)

    monkeypatch.setitem(names, "explore", watched)
    explorer.controls["S"].value = 1.5
    look()
    explorer.button.click()
    look()
    assert seen == [(False, True), (True, False)] * 2


# A last cell for the notebook. It makes each solve last until the test removes a file.
HOLD = """
import os, time
real = explore
def explore(**values):
    while os.path.exists("hold"):
        time.sleep(0.05)
    return real(**values)
"""


@pytest.mark.browser
def test_the_picture_fades_in_jupyterlab_while_the_kernel_solves(tmp_path):
    notebook = catalogue()["10"].read()
    notebook.cells.append(nbformat.v4.new_code_cell(HOLD))
    nbformat.write(notebook, file := tmp_path / "explorer.ipynb")
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    expect.set_options(timeout=90_000)
    with jupyterlab(tmp_path, []) as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1300, "height": 1300})
        page.goto(address(file))
        expect(page.get_by_text("Python 3 (ipykernel) | Idle")).to_be_visible()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.locator('.lm-Menu [data-command="runmenu:run-all"]').click()
        status, picture = page.locator(".covpen-status"), page.locator("img.widget-image")
        expect(status).to_be_attached()
        expect(page.locator(".jp-InputPrompt", has_text="*")).to_have_count(0)

        (tmp_path / "hold").touch()
        page.get_by_label("Model", exact=True).select_option("weibull")
        expect(picture).to_have_css("opacity", "0.2")
        expect(status).not_to_contain_text("K = ")

        (tmp_path / "hold").unlink()
        expect(status).to_contain_text(
            f"K = {cp.solve_rs('weibull', zeta=0.3, tau=0.5, S=1).K:.3f}"
        )
        expect(picture).to_have_css("opacity", "1")
