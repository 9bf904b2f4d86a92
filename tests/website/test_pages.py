"""The built site, opened from its folder in headless Chromium."""

import inspect
import os
import re
import shutil
import zipfile
from functools import cache
from itertools import pairwise
from pathlib import Path
from pydoc import locate
from urllib.parse import urlencode

import pandas as pd
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect, sync_playwright
from released_interface import describe

import covpen_utils as cp
from covpen_utils import plotting
from covpen_utils.app.catalogue import catalogue
from website.__main__ import build
from website.notebooks import reading_paths, title
from website.sources import ROOT

pytestmark = pytest.mark.site
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
PAGES = ["index", "README", "install", "gallery", "search", "_modules/covpen_utils/theory/solver"]
PAGES += [f"notebooks/{notebook.name}" for notebook in catalogue().values()]
PAGES += [f"docs/{file.stem}" for file in sorted(ROOT.glob("docs/*.md"))]
PAGES += [f"reference/{file.stem}" for file in sorted(ROOT.glob("website/pages/reference/*.rst"))]
# The theme cuts off what sticks out of the article, so the page's own width would not show it.
WIDTH = """() => {
    const article = document.querySelector("article");
    const right = article.getBoundingClientRect().left + article.scrollWidth;
    return Math.max(right, document.documentElement.scrollWidth);
}"""
# A table or a displayed formula scrolls, with a shadow to say so. One in a line of prose has none.
CUT_OFF = """() => {
    const edge = document.querySelector("article").getBoundingClientRect().right;
    return [...document.querySelectorAll("article span.math:not(table *)")]
        .filter(formula => formula.getBoundingClientRect().right > edge + 1)
        .map(formula => formula.textContent);
}"""
TYPESET = "async () => { await window.MathJax?.startup.promise; await document.fonts.ready }"
UNFOLD = "document.querySelectorAll('details').forEach(fold => fold.open = true)"
# Ten frames in a row without any scrolling.
SETTLED = """async () => {
    for (let still = 0, top = scrollY; still < 10; top = scrollY) {
        await new Promise(requestAnimationFrame);
        still = scrollY === top ? still + 1 : 0;
    }
}"""
PROSE = """() => {
    const copy = document.querySelector("article").cloneNode(true);
    copy.querySelectorAll("pre, code, style, .math, .cell_output, .sig").forEach(e => e.remove());
    return copy.textContent;
}"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder in COVPEN_SITE, where `make test-site` has just built it, or a new build."""
    if folder := os.environ.get("COVPEN_SITE"):
        return Path(folder).resolve()
    build(folder := tmp_path_factory.mktemp("with spaces") / "site")
    return folder


@pytest.fixture(scope="module")
def browser():
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "Install Chromium, or put its path in CHROMIUM."
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def phone(browser, site):
    """Yield a page 390 pixels wide. It may load only the site's files, and no script may fail."""
    page, faults = browser.new_page(viewport={"width": 390, "height": 844}, offline=True), []
    own = (site.as_uri(), "data:")
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
    page.on("requestfailed", lambda r: "ABORTED" in r.failure or faults.append(r.url))
    page.on("pageerror", faults.append)
    yield page
    page.close()
    assert faults == []


def visit(page, site, name):
    page.goto((site / f"{name}.html").as_uri())
    page.evaluate(TYPESET)


def landing(page):
    """Return how far below the top of the window the link's target comes to rest, in pixels."""
    page.wait_for_load_state()
    page.evaluate(TYPESET)
    page.evaluate(SETTLED)
    return round(page.locator(":target").bounding_box()["y"])


@cache
def read(site, name):
    return BeautifulSoup((site / f"{name}.html").read_text("utf-8"), "html.parser")


@pytest.mark.parametrize("name", PAGES)
def test_a_page_is_typeset_and_fits_a_phone(phone, site, name):
    visit(phone, site, name)
    phone.evaluate(UNFOLD)
    formulas = phone.locator("article .math").count()
    assert formulas or not name.startswith("notebooks/")
    assert phone.locator("article .math > mjx-container").count() == formulas
    # MathJax shows bad syntax as an error, and an unknown command in red.
    assert phone.locator("mjx-merror, mjx-container [style*='color: red']").count() == 0
    unread = (
        r"\$\S[^$\n]*\$|\\[a-z]{2,}|\*\*|\]\(|\{\.external| –[a-z]{2,}"  # the last was a --flag
    )
    assert re.findall(unread, phone.evaluate(PROSE)) == []
    assert phone.evaluate("[...document.images].every(image => image.naturalWidth && image.alt)")
    assert phone.evaluate(WIDTH) <= 390
    assert phone.evaluate(CUT_OFF) == []


@pytest.mark.parametrize("notebook", catalogue().values(), ids=catalogue())
def test_a_notebook_keeps_its_pictures_and_folds_and_can_be_downloaded(site, notebook):
    page, cells = read(site, f"notebooks/{notebook.name}"), notebook.read().cells
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    assert len(page.select(".cell_output > img")) == sum("image/png" in data for data in outputs)
    folded = sum("hide-input" in cell.metadata.get("tags", []) for cell in cells)
    assert len(page.select("details:not([open]) .cell_input")) == folded
    with_output = [cell for cell in cells if cell.get("outputs")]
    folded = sum("hide-output" in cell.metadata.get("tags", []) for cell in with_output)
    assert len(page.select("details:not([open]) .cell_output")) == folded
    download = site / "notebooks" / page.select_one("a[download]")["href"]
    assert download.read_bytes() == notebook.path.read_bytes()


def test_the_first_page_has_one_figure_and_three_ways_in(site):
    page = read(site, "index")
    assert "arXiv:2209.04270" in page.select_one("article p").text
    assert len(page.select("article img")) == 1
    ways = [link["href"] for link in page.select(".ways p:first-child a")]
    paths = reading_paths(ROOT / "notebooks").values()
    assert ways == [f"notebooks/{path[0].name}.html" for path in paths]


def test_the_gallery_leads_to_each_figure_in_its_notebook_and_to_its_numbers(site):
    plates = read(site, "gallery").select(".plate")
    assert len(plates) == 7
    for number, plate in enumerate(plates, 1):
        name, anchor = plate.img.find_parent("a")["href"].split(".html#")
        cell = read(site, name).find(id=anchor)
        assert cell.find_next("img")["alt"].startswith(f"Figure {number}. ")
        assert plate.select_one("a[download]")["href"] == f"{name}.ipynb"
        (csv,) = ROOT.glob(f"figures/fig{number}_*.csv")
        assert (site / plate.find("a", string="CSV")["href"]).read_bytes() == csv.read_bytes()


def test_the_measure_of_width_sees_what_the_theme_cuts_off(phone, site):
    visit(phone, site, "index")
    phone.evaluate("document.querySelector('article p').style.width = '400px'")
    assert phone.evaluate(WIDTH) > 400


@pytest.mark.parametrize("width", [390, 1300])
@pytest.mark.parametrize(
    ("anchor", "words"), [("glossary", "Glossary"), ("cite-copas-1983", "Copas (1983)")]
)
def test_a_link_into_notebook_00_lands_on_its_target(phone, site, anchor, words, width):
    phone.set_viewport_size({"width": width, "height": 800})
    link = f"article a[href$='00_start_here.html#{anchor}']"
    linking = [name for name in PAGES if read(site, name).select(link)]
    visit(phone, site, min(linking, key=lambda name: len(read(site, name).select(".math"))))
    phone.evaluate(UNFOLD)
    phone.locator(link).first.click()
    expect(phone.locator(":target")).to_contain_text(words)
    assert 0 <= landing(phone) < 150


def test_every_citation_leads_to_its_own_entry(site):
    index = read(site, "notebooks/00_start_here")
    links = [link for name in PAGES for link in read(site, name).select("article a.internal")]
    citations = [link for link in links if re.search(r" \(\d{4}\w?\)$", link.text)]
    assert len(citations) > 30
    for link in citations:
        entry = index.find(id=link["href"].partition("#")[2])
        assert entry.text.removesuffix(".").split() == link.text.split()


@pytest.mark.parametrize(
    ("page", "part"), [("notebooks/03_logit_zero_bias", "article"), ("gallery", "#figure-2")]
)
def test_a_notebook_is_saved_whole_from_a_folder(phone, site, page, part):
    notebook = catalogue()["03"]
    visit(phone, site, page)
    with phone.expect_download() as saved:
        phone.locator(f"{part} a[download]").click()
    assert saved.value.suggested_filename == notebook.path.name
    assert saved.value.path().read_bytes() == notebook.path.read_bytes()
    assert phone.url.endswith(".html")


def test_the_wheel_is_saved_under_the_name_that_the_command_uses(phone, site):
    visit(phone, site, "README")
    phone.get_by_role("link", name="install covpen from this site").click()
    with phone.expect_download() as saved:
        phone.get_by_role("link", name=f"covpen-{cp.__version__}-").click()
    expect(phone.locator("pre")).to_contain_text(f'install "./{saved.value.suggested_filename}[')
    with zipfile.ZipFile(saved.value.path()) as wheel:
        for name in ("notebooks/00_start_here.ipynb", "docs/theory.md"):
            assert wheel.read(f"covpen_utils/{name}") == (ROOT / name).read_bytes()


def test_next_and_previous_number_the_notebooks_in_the_order_of_reading(site):
    order = [notebook for path in reading_paths(ROOT / "notebooks").values() for notebook in path]
    for first, second in pairwise(order):
        following = read(site, f"notebooks/{first.name}").select_one(".next-page .title")
        previous = read(site, f"notebooks/{second.name}").select_one(".prev-page .title")
        assert [previous.text[:5], following.text[:5]] == [title(first)[:5], title(second)[:5]]


def test_the_explorer_shows_a_picture_and_says_how_to_run_it(site):
    page = read(site, "notebooks/10_explorer")
    assert page.select(".cell_output > img")
    assert "make lab" in page.article.text


def search(page, site, query):
    page.goto(f"{(site / 'search.html').as_uri()}?{urlencode({'q': query})}")
    return page.locator("#search-results li")


@pytest.mark.parametrize(
    ("query", "first"),
    [
        ("cluster", r"docs/.*#.*cluster"),
        ("missing values", r"docs/missing-and-formulas.html#missing-values"),
        ("calibration slope", "11_risk"),
        ("AUC", "11_risk|21_study_size"),
        ("penalized", "notebooks/0"),
        ("cp.zero_bias", r"#covpen_utils\.zero_bias$"),
        ("solve_rs", r"#covpen_utils\.solve_rs$"),
        ("result.predict()", r"#covpen_utils\.Debiased\.predict$"),
        ("cavity", "15_cavity_method"),
        ("weib", "[Ww]eibull"),
        ("dask", "docs/performance"),
        ("--errors", "command-line.html#covpen-debias---errors$"),
        ("sample size", "21_study_size"),
    ],
)
def test_the_first_result_of_a_search_is_the_section_or_the_function(phone, site, query, first):
    result = search(phone, site, query).first
    assert len(result.locator("p").last.inner_text().split()) > 5
    assert phone.evaluate(WIDTH) <= 390
    result.locator("a").click()
    expect(phone).to_have_url(re.compile(first))
    assert 0 <= landing(phone) < 150


def addresses(page, query):
    """Return where a query's results lead, best first, from a page of search that is open."""
    return page.evaluate("query => search(query)[0].map(section => section.address)", query)


def test_most_queries_have_a_right_page_among_the_first_three(phone, site):
    """The right pages are model-labelled. The ranking was tuned on the first set alone."""
    visit(phone, site, "search")
    queries = pd.read_csv(Path(__file__).with_name("queries.csv"))
    listed = phone.evaluate("longestFirst.map(([phrase]) => phrase.source)")
    missed = []
    for query, right in zip(queries["query"], queries["right"], strict=True):
        stems = " " + " ".join(phone.evaluate("stems", query))
        assert not any(re.fullmatch(phrase, stems) for phrase in listed), f"{query} is a synonym"
        if not any(re.search(right, address) for address in addresses(phone, query)[:3]):
            missed.append(query)
    assert len(missed) <= len(queries) / 4, missed


@pytest.mark.parametrize(
    ("query", "synonym"),
    [
        ("concordance", "AUC"),
        ("concordance", "C-index"),
        ("penalty", "regularization"),
        ("logit", "logistic regression"),
        ("sample size", "Power analysis"),
    ],
)
def test_a_synonym_finds_the_same_and_is_marked(phone, site, query, synonym):
    first = search(phone, site, synonym).first
    assert first.locator("mark").count() > 0
    assert addresses(phone, synonym)[:3] == addresses(phone, query)[:3]


def test_every_function_and_class_is_found_first_by_its_name(phone, site):
    visit(phone, site, "search")
    for name in cp.__all__:
        assert addresses(phone, name)[0].endswith(f"#covpen_utils.{name}")


def test_every_flag_is_found_first(phone, site):
    visit(phone, site, "search")
    commands = read(site, "reference/command-line")
    flags = [name.split()[-1] for name in describe()["flags"]]
    for flag in flags:
        entry = commands.find(id=addresses(phone, flag)[0].partition("#")[2])
        assert flag in [link.text for link in entry.select("a")]
    for query in ["--errors=model", "covpen debias --errors robust"]:
        assert addresses(phone, query)[0].endswith("---errors"), query


def test_american_and_british_spellings_find_the_same(phone, site):
    visit(phone, site, "search")
    assert addresses(phone, "penalized") == addresses(phone, "penalised") != []
    american = """regularization analyzing behaviors center centered centering modeling labeled
        license catalog hemoglobin programs gray artifact judgment"""
    british = """regularisation analysing behaviours centre centred centring modelling labelled
        licence catalogue haemoglobin programmes grey artefact judgement"""
    stems = phone.evaluate("texts => texts.map(stems)", [american, british])
    assert stems[0] == stems[1]


def test_an_excerpt_marks_the_word_in_any_of_its_forms(phone, site):
    marked = search(phone, site, "imputing").locator("mark").all_inner_texts()
    assert {"impute", "imputation"} <= {word.lower() for word in marked}
    assert all(word.lower().startswith("imput") for word in marked)


@pytest.mark.parametrize("query", ["<xyzzy>plugh</xyzzy>", "the", "("])
def test_a_search_without_results_says_so(phone, site, query):
    assert search(phone, site, query).count() == 0
    expect(phone.get_by_role("status")).to_have_text(f"No section matches “{query}”.")


@pytest.fixture(scope="module")
def entries(site):
    """The body of each entry of the reference, by its name within the package."""
    return {
        term["id"].removeprefix("covpen_utils."): term.find_next_sibling("dd")
        for name in PAGES
        if name.startswith("reference/")
        for term in read(site, name).select("dt.sig[id]")
    }


def public_names():
    names = [*cp.__all__, *(f"plotting.{name}" for name in plotting.__all__), "models.Outcome"]
    return [*names, "models.hooks.DataHooks", "extensions.applied.inference.joint.JointTest"]


def words(text):
    return re.findall(r"\w+", text)


def test_every_public_name_has_an_entry(entries):
    assert [name for name in public_names() if name not in entries] == []
    assert [name for name in public_names() if not entries[name].text.strip()] == []


def test_every_entry_has_an_import_line_that_works(entries):
    members = {name for name in entries if name.rpartition(".")[0] in entries}
    assert set(public_names()) <= set(entries) - members
    for name in set(entries) - members:
        imported = {}
        exec(entries[name].select_one(".import").text.strip(), imported)
        assert imported[name.split(".")[-1]] is locate(f"covpen_utils.{name}"), name


def test_every_member_has_an_entry_or_is_named_in_that_of_its_class(entries):
    """An inherited or overridden member may be described with a base class."""
    own_entries = {tuple(name.split(".")[-2:]) for name in entries}
    described = {}
    for name in public_names():
        kind = locate(f"covpen_utils.{name}")
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            family = [name, *(base.__name__ for base in kind.__mro__ if base.__name__ in entries)]
            tags = [tag for own in family for tag in entries[own].select("strong, code")]
            named = words(" ".join(tag.text for tag in tags))
            for member in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}:
                inherited = {(base.__name__, member) for base in kind.__mro__} & own_entries
                described[name, member] = member.startswith("_") or member in named or inherited
    assert {("Debiased", "summary"), ("Logit", "on_data"), ("RSSolution", "u2")} < set(described)
    assert [member for member, found in described.items() if not found] == []


def test_an_entry_has_the_summary_of_its_docstring_word_for_word(entries):
    values = {name: locate(f"covpen_utils.{name}") for name in entries}
    checked = [name for name, v in values.items() if callable(v) or isinstance(v, property)]
    assert {"solve_rs", "Debiased.S", "Cox.encode"} < set(checked)
    for name in checked:
        summary = inspect.getdoc(values[name]).split("\n\n")[0]
        assert words(summary) in [words(p.text) for p in entries[name].select("p")], name


def test_every_flag_has_an_entry_under_its_command(site):
    page, flags = read(site, "reference/command-line"), describe()["flags"]
    assert {"--version", "reproduce --only", "debias --strata"} < set(flags)
    assert [flag for flag in flags if not page.find(id=f"covpen-{flag.replace(' ', '-')}")] == []


@pytest.mark.parametrize("linked", [False, True])
def test_a_folder_that_is_not_our_site_is_left_alone(tmp_path, linked):
    theirs = tmp_path / ("elsewhere" if linked else "_site")
    theirs.mkdir()
    (theirs / "index.html").write_text("mine", "utf-8")
    if linked:
        (tmp_path / "_site").symlink_to(theirs)
    with pytest.raises(SystemExit, match="left alone"):
        build(tmp_path / "_site")
    assert (theirs / "index.html").read_text("utf-8") == "mine"
