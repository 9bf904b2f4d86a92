"""When two spellings mean the same name or label."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import Any

import pandas as pd

_INVISIBLE = dict.fromkeys([*range(9), *range(14, 28), 0xFEFF, 0x200B, 0x200E, 0x200F, 0x2060])
_FULL_WIDTH = re.compile(r"[\uff01-\uffee]+")
_LOOKALIKES = str.maketrans("−–—‐‑’‘", "-----''")
_MISSING_IN_WORDS = re.compile(
    r"(data |status |vital status )?("
    r"unknown|unk|missing|blank|n ?[adkrs]|nan|null|dk|tbd|pending|refused|declined|"
    r"(do not|don t|dont) know|indeterminate|discrepancy|"
    r"no (data|answer|response|record|info|information)|"
    r"(not ?|un)(known|available|reported|recorded|specified|stated|documented|determined|"
    r"evaluated|assessed|collected|provided|applicable|answered|ascertained|clear|sure)"
    r")( .*)?"
)
_YES_NO_CODINGS = [
    ("1", "0"),
    ("1", "-1"),
    ("true", "false"),
    ("yes", "no"),
    ("y", "n"),
    ("t", "f"),
]


def tidy(value: Any) -> str:
    """Return `value` as text without stray spaces; whole floats lose their ``.0``."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return " ".join(unicodedata.normalize("NFC", str(value)).translate(_INVISIBLE).split())


def tidy_all(texts: list[str]) -> list[str]:
    """Apply `tidy` to each text, unless one quick check shows that none needs it."""
    joined = " ".join(filter(None, texts))
    spaced = "  " in joined or joined != joined.strip()
    if spaced or not joined.isprintable() or not unicodedata.is_normalized("NFC", joined):
        return list(map(tidy, texts))
    return texts


def narrow(text: str) -> str:
    """Replace full-width letters, foreign digits, typographic dashes and apostrophes by ASCII.

    Unicode's own normalisation, NFKC, would go too far: it turns 10² into 102.
    """
    if text.isascii():
        return text
    text = _FULL_WIDTH.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    return re.sub(r"[^\D0-9]", lambda digit: str(int(digit[0])), text).translate(_LOOKALIKES)


def label_key(value: Any) -> str:
    """Return a key under which spellings of one label are equal.

    It ignores spaces, letter case, full-width characters, a final stop or comma, and how a number
    is written: "North." equals "north", and "1.0" equals 1.
    """
    text = narrow(tidy(value)).casefold()
    text = text.rstrip(".,;。、 ").removesuffix(" 00:00:00") or text  # a date equals its midnight
    try:
        number = int if text.isdigit() else float  # a float would round a long id
        return text if "_" in text else tidy(number(text))
    except ValueError:
        return text


def says_missing(label: str) -> bool:
    """Tell whether a label says that a value is missing, as "[Not Available]" and "?" do."""
    key = label_key(label)
    words = " ".join(re.findall(r"[^\W_]+", key))
    if not words:
        return bool(re.fullmatch(r"\?+|'?--+", key))  # a single dash or sign can mean "no"
    return bool(_MISSING_IN_WORDS.fullmatch(words))


def find_label(value: Any, labels: Collection[str]) -> str | None:
    """Return the label that `value` spells exactly, or else the first with its key, or None."""
    text, key = tidy(value), label_key(value)
    return text if text in labels else next((x for x in labels if label_key(x) == key), None)


def plain_coding(keys: Iterable[str]) -> tuple[str | None, str | None]:
    """Return the keys for yes and no in a standard coding such as 1/0; else (None, None)."""
    used = set(keys)
    return next((pair for pair in _YES_NO_CODINGS if used <= set(pair)), (None, None))


def unify_labels(column: pd.Series, key: Callable[[str], str] = label_key) -> pd.Series:
    """Replace the spellings of each label, such as "north" and "North", by the commonest."""
    texts = column.astype(object).map(tidy, na_action="ignore")
    ranked = texts.value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    spelling: dict[str, str] = {}
    return texts.map({text: spelling.setdefault(key(text), text) for text in ranked})
