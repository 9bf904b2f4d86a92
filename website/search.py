"""The index for static/search.js: the text of each section, and of each entry of the reference."""

import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from bs4 import BeautifulSoup, Tag

_NOT_PROSE = (
    ".headerlink, .viewcode-link, .byline, .cell, .import, .doctest, div.math, .autosummary, "
    ".toctree-wrapper"
)
_BLOCKS = "p, li, td, th, dt, dd, pre, summary"
_FLAG = "li:has(> p[id^=covpen-])"


def write_index(site: Path) -> None:
    """Replace Sphinx's index of the built `site`. The listings of source files are left out."""
    sections: list[dict[str, Any]] = []
    for file in sorted(site.rglob("*.html")):
        name = file.relative_to(site).as_posix()
        if not name.startswith("_") and len(file.suffixes) == 1:
            sections += sections_of(file.read_text("utf-8"), name)
    (site / "searchindex.js").write_text(f"const SECTIONS = {json.dumps(sections)};\n", "utf-8")


def sections_of(html: str, address: str) -> Iterator[dict[str, Any]]:
    """Yield each part of a page that has an anchor and a heading, without the parts inside it."""
    article = BeautifulSoup(html, "html.parser").select_one("article:has(section)")
    if article is None:
        return
    _keep_the_prose(article)
    page = _text(article.select("h1")[0])
    if number := re.match(r"notebooks/(\d\d)", address):
        page = f"Notebook {number[1]} · {page}"
    for item in article.select(_FLAG):
        yield _flag(item.extract().select("p")[0], address, page)
    for part in reversed(article.select("section[id], dl.py:has(> dt[id])")):
        head = part.extract().select("h1, h2, h3, h4, h5, h6, dt")[0].extract()
        entry = part.name == "dl"
        anchor = str(head["id"] if entry else part["id"])
        yield {
            "address": f"{address}#{anchor}",
            "page": page,
            "heading": anchor.removeprefix("covpen_utils.") if entry else _text(head),
            "text": _text(part),
            "entry": entry,
            "stressed": [] if entry else [_text(tag) for tag in part.select("strong, em")],
        }


def _flag(line: Tag, address: str, page: str) -> dict[str, Any]:
    """Return the entry of a command's flag, under a heading such as ``covpen -h, --help``."""
    first, *others = line.select("a[title]")
    return {
        "address": f"{address}#{line['id']}",
        "page": page,
        "heading": ", ".join([str(first["title"]), *map(_text, others)]),
        "text": _text(line),
        "entry": True,
        "stressed": [],
    }


def _keep_the_prose(article: Tag) -> None:
    for tag in article.select(_NOT_PROSE):
        tag.extract()
    for tag in article.select("span.math"):
        tag.string = _plain_formula(tag.text)
    for tag in article.select(f"{_BLOCKS}, .classifier"):
        tag.insert_before(" ")


def _plain_formula(tex: str) -> str:
    """Return a formula that needs only Greek letters as text, and dots for any other."""

    def letter(command: re.Match[str]) -> str:
        case = "CAPITAL" if command[1].istitle() else "SMALL"
        with suppress(KeyError):
            name = command[1].replace("ambda", "amda")  # as Unicode spells it
            return unicodedata.lookup(f"GREEK {case} LETTER {name}")
        return command[0]

    text = re.sub(r"\\([A-Za-z]+)", letter, tex.removeprefix(r"\(").removesuffix(r"\)"))
    return "…" if "\\" in text else text


def _text(tag: Tag) -> str:
    return " ".join(tag.text.split())
