"""A result as text of at most 100 columns."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from covpen_utils.extensions.applied.inference.joint import JointTest
from covpen_utils.extensions.applied.report import content

if TYPE_CHECKING:
    import pandas as pd

    from covpen_utils.extensions.applied.result import Debiased

WIDTH = 100
_GAP = "  "


def text(result: Debiased, level: float, tests: Sequence[JointTest] = ()) -> str:
    """Return the `coefficients`, and the account without its warnings."""
    account = wrap([*content.facts(result), *result.notes])
    return f"{coefficients(result, level, tests)}\n\n{account}"


def coefficients(result: Debiased, level: float, tests: Sequence[JointTest] = ()) -> str:
    """Return the table, its legend, the joint tests, and the verdict on proportional hazards."""
    cells = content.cells(content.effects(result, level))
    legend = wrap([f"{content.legend(result)} {content.WHY_NOT_WALD}"], indent="")
    paragraphs = [] if cells.empty else [_table(result, cells, level), legend]
    paragraphs += [
        wrap([content.without_ratios(result)], indent=""),
        wrap(content.joint_tests(result, tests)),
        wrap([content.hazards_paragraph(result, level)], indent=""),
    ]
    return "\n\n".join(filter(None, paragraphs))


def wrap(lines: Iterable[str], indent: str = _GAP) -> str:
    """Wrap each line between words, and indent the continuation lines."""
    wrapper = textwrap.TextWrapper(
        WIDTH, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )
    return "\n".join(map(wrapper.fill, lines))


def _table(result: Debiased, cells: pd.DataFrame, level: float) -> str:
    """Lay out the covariates in the order of the table. A long name gets a line of its own."""
    headings = content.headings(result, level)
    names = ["covariate", *cells.index]
    longest = max(map(_width, names))
    for brief in (False, True):
        if brief:  # make room by writing "vs ref."; the account names the reference levels
            cells.loc[cells.index.isin(result.compared_with), "change"] = content.VERSUS_REFERENCE
        rows = [list(headings.values()), *cells[list(headings)].to_numpy()]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        room = min(longest, WIDTH - sum(widths) - len(_GAP) * len(widths))
        if room == longest:
            break
    lines = []
    for name, (change, *values) in zip(names, rows, strict=True):
        if _width(name) > room:
            lines += _split(name)
            name = ""
        left = [_pad(name, room), _pad(change, widths[0])]
        lines.append(_GAP.join([*left, *map(str.rjust, values, widths[1:])]))
    return "\n".join(lines)


def _width(text: str) -> int:
    """Count the columns that `text` takes: two for a Chinese character, and none for an accent."""
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)


def _pad(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _split(name: str) -> list[str]:
    return textwrap.wrap(name, WIDTH if _width(name) <= len(name) else WIDTH // 2)
