"""Numbers as people write them: with separators, a currency, a percent sign or brackets."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from covpen_utils.extensions.applied.labels import narrow

LONG_NUMBER = 10**15
"""From here on a whole number has more digits than a spreadsheet, or a float, is sure to keep."""
MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "#na", "<na>", "nat", "."}
MISSING |= {"na.", "n/a.", "\\n"}
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing", "unknown", "nil", "?", "-", "--", "–", "—"}
"""A word such as "none" can be a real answer, so it is missing only in a column of numbers."""


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}([{thousands}' ])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    digits = rf"(?:(?:\d+|{groups}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_CURRENCY = r"[A-Z]{0,2}\$|[£¢¥\u20a0-\u20c0฿円元원]|USD|EUR|GBP|CHF|JPY|CNY|INR|kr\.?|zł|Kč|руб\.?"
_WITH_SIGN_OR_UNIT = re.compile(
    rf"([-+( ]{{0,3}})({_CURRENCY})?([-+( ]{{0,3}})([\d.,](?:[\d.,' ]{{0,40}}\d)?)"
    rf"([-) ]{{0,3}})({_CURRENCY}|%)?([-) ]{{0,3}})"
)
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY}) ?-|- ?({_CURRENCY})")
_SIGNS = {("", ""): "", ("+", ""): "", ("-", ""): "-", ("(", ")"): "()", ("", "-"): "x-"}


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return True
    return any(pattern.fullmatch(narrow(cell)) for pattern in NUMBER.values())


def is_blank(cell: Any) -> bool:
    """Return whether `cell` would count as missing in a column of numbers."""
    return isinstance(cell, str) and narrow(cell).lower() in MISSING_AMONG_NUMBERS


def split_number(text: str) -> tuple[str, str, str] | None:
    """Split a number into its signed digits, its unit and its style of minus sign.

    "($7.10)" gives ("-7.10", "$", "()"). Text that is not a number gives None.
    """
    text = narrow(text)
    if is_number(text):
        return text, "", "-" if text.startswith("-") else ""
    if zero := _ACCOUNTING_ZERO.fullmatch(text):
        return "0", zero[1] or zero[2], ""
    parts = _WITH_SIGN_OR_UNIT.fullmatch(text)
    if not parts or (parts[2] and parts[6]) or not is_number(parts[4]):
        return None
    before, after = ((parts[i] + parts[i + 2]).replace(" ", "") for i in (1, 5))
    if (minus := _SIGNS.get((before, after))) is None:
        return None
    return ("-" if minus else "") + parts[4], parts[2] or parts[6] or "", minus


@dataclass
class Numerals:
    """The distinct texts of a column of numbers that share one notation."""

    digits: dict[str, str] = field(default_factory=dict)
    """Each text without its unit, and with an ordinary minus."""
    marks: list[str] = field(default_factory=list)
    """The decimal marks with which every one is a number."""
    unit: str = ""
    negatives: list[str] = field(default_factory=list)
    """The negative numbers in accounting style: (7.1) or 7.1-."""

    @classmethod
    def find(cls, cells: Iterable[Any]) -> "Numerals | None":
        """Return None unless every one of the distinct `cells` is a number or missing."""
        found, units, minuses = cls(), set(), set()
        for cell in cells:
            if not isinstance(cell, str):
                units |= {""} if cell else set()
            elif not is_blank(cell):
                if not (parts := split_number(cell)):
                    return None
                found.digits[cell], unit, minus = parts
                if unit or parts[0].strip("0.,"):  # a zero needs no unit
                    units.add(unit)
                minuses.add(minus)
                if minus not in ("", "-"):
                    found.negatives.append(cell)
        texts = found.digits.values()
        found.marks = [mark for mark, form in NUMBER.items() if all(map(form.fullmatch, texts))]
        found.unit = next(iter(units), "")
        return found if found.marks and len(units) < 2 and len(minuses - {""}) < 2 else None

    @property
    def may_list_answers(self) -> bool:
        """Whether these may be the choices in a question with several answers: 1, 2 and 1,3."""
        parts = [text.split(",") for text in self.digits]
        small = all(re.fullmatch(r"(1?\d|20)(,(1?[1-9]|[12]0))?", text) for text in self.digits)
        return small and {*map(len, parts)} == {1, 2} and all(len({*x}) == len(x) for x in parts)

    @property
    def repeats_a_number(self) -> bool:
        """Whether two of the texts are one number, as the codes 250.1 and 250.10 are."""
        readings = ({self.value(text, mark) for text in self.digits} for mark in self.marks)
        return min(map(len, readings)) < len(self.digits)

    @property
    def has_long_number(self) -> bool:
        """Whether a text has more digits than a float is sure to keep, as a long id does."""
        return any(abs(self.value(text, self.marks[0])) >= LONG_NUMBER for text in self.digits)

    def value(self, cell: Any, mark: str) -> float:
        if not isinstance(cell, str):
            return cell
        return float(self.digits.get(cell, "nan").translate(_PLAIN[mark]))
