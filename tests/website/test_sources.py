"""The site's own code, on small made-up checkouts and on the stored notebooks."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from covpen_utils.app.catalogue import Notebook, catalogue
from website import notebooks
from website.links import broken_links
from website.search import sections_of
from website.sources import ROOT, Sources


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")


@pytest.fixture
def sources(tmp_path):
    names = ["docs/a.md", "docs/new.md", "docs/z.md", "docs/a.csv", "notebooks/00_x.ipynb"]
    readme = "| [Z](docs/z.md) | first |\n| [A](docs/a.md) | second |\n"
    write(
        tmp_path / "root", dict.fromkeys([*names, "code/f.py"], "x = 1\n") | {"README.md": readme}
    )
    return Sources(tmp_path / "root", tmp_path / "pages", tmp_path / "html")


@pytest.mark.parametrize(
    ("page", "written", "resolved"),
    [
        ("notebooks/00_x.ipynb", "[a](#Move-1:-is-it-Gaussian?)", "[a](#move-1-is-it-gaussian)"),
        ("docs/a.md", "[a](../notebooks/00_x.ipynb#A-b)", "[a](../notebooks/00_x.ipynb#a-b)"),
        ("notebooks/00_x.ipynb", "[a](../docs/a.md#Rows,-cells)", "[a](../docs/a.md#rows-cells)"),
        ("docs/a.md", "[`a`](a.csv)", "[`a`](a.csv){.external}"),
        ("README.md", "[a](code/f.py)", "[a](code/f.py.md)"),
        ("README.md", "[a](figures/README.md)", "[a](gallery.md)"),
        ("README.md", "[a](code)", "[a](docs/architecture.md)"),
        ("docs/a.md", "[a](z.md#b) [a](gone.csv) [a](https://example.org/a.csv#B)", None),
        ("docs/a.md", "`f[0](a.csv)`\n```\nf[0](a.csv)\n```\n$$E[x](a.csv)$$", None),
    ],
)
def test_links_are_resolved(sources, page, written, resolved):
    assert sources.resolve_links(written, Path(page)) == (resolved or written)


def test_a_citation_leads_to_its_own_entry(sources):
    entries = "## References\n\n- **Mézard and Li (1987).** One.\n- **Li et al. (2020).** Two."
    cells = [new_markdown_cell("# Title"), new_markdown_cell(entries)]
    index = sources.root / "notebooks" / notebooks.INDEX
    nbformat.write(new_notebook(cells=cells), index)
    assert notebooks.as_page(Notebook(index)).cells[1].source.splitlines()[2:] == [
        "- [**Mézard and Li (1987).**]{#cite-mezard-and-li-1987} One.",
        "- [**Li et al. (2020).**]{#cite-li-et-al-2020} Two.",
    ]
    link = f"../notebooks/{notebooks.INDEX}"
    written = f"[Mézard and\nLi (1987)]({link}#References), [others]({link}#References)"
    resolved = f"[Mézard and\nLi (1987)](#cite-mezard-and-li-1987), [others]({link}#references)"
    assert sources.resolve_links(written, Path("docs/a.md")) == resolved


def test_linked_files_come_along(sources):
    sources.resolve_links("[a](docs/a.csv) [f](code/f.py)", Path("README.md"))
    assert (sources.html / "docs/a.csv").read_text("utf-8") == "x = 1\n"
    assert "python\nx = 1\n" in (sources.pages / "code/f.py.md").read_text("utf-8")


def test_a_page_that_the_readme_omits_is_still_in_the_manual(sources):
    assert sources.manual() == ["docs/z", "docs/a", "docs/new"]


def test_the_reading_paths_take_in_every_notebook_in_the_order_of_notebook_00():
    paths = notebooks.reading_paths(ROOT / "notebooks")
    order = [notebook for path in paths.values() for notebook in path]
    rows = re.findall(r'"\| \[(\d\d)\]\(', order[0].path.read_text("utf-8"))
    assert [notebook.name[:2] for notebook in order] == ["00", *rows]
    assert sorted(nb.name for nb in order) == [nb.name for nb in catalogue().values()]


@pytest.mark.parametrize("number", range(1, 8))
def test_each_of_the_papers_figures_has_its_own_caption(number):
    figure = notebooks.figure(ROOT, f"fig{number}_")
    assert figure.caption.startswith(f"**Figure {number}. ")
    assert number in catalogue()[figure.notebook[:2]].paper_figures


def test_the_links_in_a_caption_hold_outside_its_notebook(tmp_path):
    caption = "**See** [a](#A), [b](02_b.ipynb) and [c](https://a.example)."
    cells = [new_code_cell('save("fig1_x")'), new_markdown_cell(f"{caption}\n\nMore.")]
    files = {
        "figures/manifest.json": '{"notebooks": {"01_a": {"files": ["fig1_x.png"]}}}',
        "notebooks/01_a.ipynb": nbformat.writes(new_notebook(cells=cells)),
    }
    write(tmp_path, files)
    assert notebooks.figure(tmp_path, "fig1_").caption == (
        "**See** [a](notebooks/01_a.ipynb#A), [b](notebooks/02_b.ipynb) and [c](https://a.example)."
    )


def test_an_unknown_figure_is_an_error():
    with pytest.raises(LookupError, match="No figure fig8_"):
        notebooks.figure(ROOT, "fig8_")


def test_folds_and_pictures_are_labelled(tmp_path):
    code = new_code_cell('# Draw {x}.\nsave("fig1_x")', metadata={"tags": ["hide-input"]})
    cells = [new_markdown_cell("# Title\n\nText."), code, new_markdown_cell("**$K$ falls.** More.")]
    nbformat.write(new_notebook(cells=cells), path := tmp_path / "05_x.ipynb")
    first, target, code, _ = notebooks.as_page(Notebook(path)).cells
    assert re.fullmatch(r'# Title\n\n<p.*href="05_x.ipynb" download.*</p>\n\nText.', first.source)
    assert target.source == "(fig1_x)="
    assert code.metadata.mystnb["code_prompt_show"].format(type="code") == "Draw {x}."
    assert code.metadata.mystnb["image"] == {"alt": "K falls."}


@pytest.mark.parametrize(
    ("tags", "whole", "label"),
    [(["hide-output"], False, "Show the output"), (["hide-input", "hide-output"], True, "Answer")],
)
def test_a_hidden_output_is_folded_with_its_code_if_that_is_hidden(tmp_path, tags, whole, label):
    cells = [new_markdown_cell("# Title"), new_code_cell("# Answer\n1", metadata={"tags": tags})]
    nbformat.write(new_notebook(cells=cells), path := tmp_path / "05_x.ipynb")
    metadata = notebooks.as_page(Notebook(path)).cells[1].metadata
    assert ("hide-cell" in metadata.tags) == whole
    assert metadata.mystnb["code_prompt_show"] == label


def test_the_search_index_gives_each_part_its_own_prose():
    html = r"""<nav>Menu</nav><article><section id="top"><h1>Top<a class="headerlink">¶</a></h1>
        <p>At <span class="math">\(\zeta < \Lambda\)</span>,</p>
        <p>or <span class="math">\(\sqrt n\)</span></p>
        <div class="cell">code</div><section id="inner"><h2>Inner</h2><p><em>Deep</em>.</p>
        <dl class="py"><dt id="covpen_utils.A.f">f(x)</dt><dd>Does.</dd></dl></section></section>"""
    found = list(sections_of(html, "notebooks/05_x.html"))
    assert [(part["address"], part["heading"], part["text"]) for part in found] == [
        ("notebooks/05_x.html#covpen_utils.A.f", "A.f", "Does."),
        ("notebooks/05_x.html#inner", "Inner", "Deep."),
        ("notebooks/05_x.html#top", "Top", "At ζ < Λ, or …"),
    ]
    assert [part["stressed"] for part in found] == [[], ["Deep"], []]
    assert {part["page"] for part in found} == {"Notebook 05 · Top"}


def test_the_search_index_gives_each_flag_an_entry():
    html = """<article><section id="top"><h1>Top</h1><p>Flags.</p><ul><li><p id="covpen-run--p">
        <a title="covpen run -p">-p</a> N, <a title="covpen run --part">--part</a> N - a part</p>
        </li></ul></section></article>"""
    found = list(sections_of(html, "a.html"))
    assert [(part["address"], part["heading"], part["text"]) for part in found] == [
        ("a.html#covpen-run--p", "covpen run -p, --part", "-p N, --part N - a part"),
        ("a.html#top", "Top", "Flags."),
    ]


def test_the_link_check_finds_each_kind_of_fault(tmp_path):
    good = ["b%20c.html#there", "../data.csv", "#here", "#", "https://example.org", "?q=1"]
    bad = ["#there", "../../outside.csv", "../sub", "/data.csv", "b%20c.html#here", "gone.html"]
    page = "".join(f'<a href="{address}">' for address in good + bad)
    page += '<p id="here"><img src="data:image/png;base64,AA"><img src="gone.png">'
    page += '<script src="https://example.org/a.js"></script><link href="//example.org/a.css">'
    files = {"site/sub/a.html": page, "site/sub/b c.html": '<p id="there">'}
    write(tmp_path, files | {"site/data.csv": "", "outside.csv": ""})
    bad += ["gone.png", "https://example.org/a.js", "//example.org/a.css"]
    assert broken_links(tmp_path / "site") == [f"sub/a.html: {address}" for address in sorted(bad)]


@pytest.mark.site
@pytest.mark.parametrize(
    ("text", "message"),
    [("[a](gone.md)", "Sphinx's messages"), ('<a href="gone.html">a</a>', "index.html: gone.html")],
)
def test_a_fault_stops_the_build_and_keeps_the_last_site(tmp_path, text, message):
    """In a process of its own, since Sphinx changes docutils and logging for good."""
    write(tmp_path, {"site/index.html": "the last site", "site/notebooks/00_start_here.html": ""})
    page = f"# Title\n\n{text}"
    code = f"""
from pathlib import Path
from website.__main__ import Sources, build
def write(self):
    self.pages.mkdir()
    (self.pages / "index.md").write_text({page!r})
Sources.write = write
build(Path({str(tmp_path / "site")!r}))
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 1
    assert message in run.stderr
    assert (tmp_path / "site/index.html").read_text("utf-8") == "the last site"
