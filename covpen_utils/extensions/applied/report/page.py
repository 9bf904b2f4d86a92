"""A result as HTML: the whole report, or parts for a notebook. The user's text is escaped."""

from __future__ import annotations

import os
import re
import warnings
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from covpen_utils._version import __version__
from covpen_utils.errors import CovpenWarning, InputError
from covpen_utils.extensions.applied.inference.joint import JointTest
from covpen_utils.extensions.applied.inference.proportional_hazards import REMEDIES
from covpen_utils.extensions.applied.report import content
from covpen_utils.runtime.files import expand, write_files

if TYPE_CHECKING:
    from covpen_utils.extensions.applied.result import Debiased

_DPI = 200  # twice the pixels that a page shows, for sharp screens and for print


def parts(
    result: Debiased,
    names: list[str],
    level: float = 0.95,
    title: str = "",
    tests: Sequence[JointTest] = (),
) -> str:
    """Return the parts `names`, which are macros in parts.html, as HTML for a notebook."""
    return _render("fragment.html", result, level, tests, names=names, title=title)


def paragraphs(html: str) -> list[str]:
    """Return the text of each paragraph in one of the `parts`."""
    return [Markup(text).striptags() for text in re.findall(r"<p\b.*?</p>", html, re.DOTALL)]


def page(
    result: Debiased, level: float = 0.95, title: str = "", tests: Sequence[JointTest] = ()
) -> bytes:
    """Return the report, which needs no script and no other file."""
    # Imported here, so that matplotlib loads only when a figure is wanted.
    from covpen_utils.extensions.applied.report import figures

    def picture(draw: Callable[..., None], **options: Any) -> dict[str, Any]:
        try:
            data = figures.png(partial(draw, result=result, **options), _DPI)
        except InputError as error:  # as when a user's own model does not predict
            return {"reason": str(error)}
        width = int.from_bytes(data[16:20])  # from the PNG's header
        return {"data": b64encode(data).decode(), "width": width // 2}

    pictures = {"forest": picture(figures.draw_forest, level=level)}
    pictures["calibration"] = picture(figures.draw_calibration)
    hazards: dict[str, Any] = {}
    if content.has_hazards(result):
        hazards["rows"] = content.proportional_hazards(result.test_proportional_hazards())
        hazards["verdict"] = content.hazards_verdict(result, level)
        hazards["failing"] = content.failing_terms(result, level)
        pictures["changes"] = picture(figures.draw_proportional_hazards, level=level)
        with warnings.catch_warnings(action="ignore", category=CovpenWarning):  # see `curve_notes`
            pictures["curve"] = picture(figures.draw_baseline, level=level)
    title = title or "Unbiased coefficients"
    text = _render("page.html", result, level, tests, title=title, hazards=hazards, **pictures)
    return text.encode(errors="replace")  # a file's name need not be valid Unicode


def write(path: str | Path, data: bytes) -> Path:
    """Write the page to `path`. If that fails, no partial file is left."""
    path = expand(path)
    if os.path.isdir(path):
        raise InputError(f"{str(path)!r} is a folder. Name a file, such as 'report.html'.")
    write_files(path.parent, {path.name: data})
    return path


def _render(
    template: str, result: Debiased, level: float, tests: Sequence[JointTest], **values: Any
) -> str:
    table = content.effects(result, level).sort_values("p_value", kind="stable")
    return (
        _environment()
        .get_template(template)
        .render(
            result=result,
            facts=content.facts(result),
            headings=content.headings(result, level),
            rows=content.cells(table).to_dict("index"),
            tests=content.joint_tests(result, tests),
            legend=content.legend(result),
            without_ratios=content.without_ratios(result),
            curve_notes=content.curve_notes(result),
            changing=content.failing_coefficients(result, level),
            remedies=REMEDIES,
            why_not_wald=content.WHY_NOT_WALD,
            alpha=f"{1 - level:.3g}",
            version=__version__,
            **values,
        )
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("covpen_utils.extensions.applied.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["typeset"] = _typeset
    return environment


def _typeset(cell: str) -> Markup:
    """Write the exponent of a number as a power of ten."""
    text = re.sub(r"e(-?\d+)", r"×10<sup>\1</sup>", str(escape(cell)))
    return Markup(text)
