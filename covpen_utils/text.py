"""When two spellings mean the same name or label."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

_INVISIBLE = dict.fromkeys([*range(9), *range(14, 28), 0xFEFF, 0x200B, 0x200E, 0x200F, 0x2060])
_PLAIN = [("1", "0"), ("1", "-1"), ("true", "false"), ("yes", "no"), ("y", "n"), ("t", "f")]


def tidy(value: Any) -> str:
    """Return `value` as text without stray spaces; whole floats lose their ``.0``."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return " ".join(unicodedata.normalize("NFC", str(value)).translate(_INVISIBLE).split())


def label_key(value: Any) -> str:
    """Return a key that ignores spaces, letter case and the spelling of a number."""
    text = tidy(value).casefold()
    try:
        return text if "_" in text else tidy(float(text.replace("−", "-")))
    except ValueError:
        return text


def plain_coding(keys: Iterable[str]) -> tuple[str | None, str | None]:
    """Return the keys for yes and for no, if `keys` belong to a coding that is beyond doubt."""
    return next((pair for pair in _PLAIN if set(keys) <= set(pair)), (None, None))


def unify_labels(column: pd.Series) -> pd.Series:
    """Replace each label by the commonest spelling that has its key."""
    texts = column.astype(object).map(tidy, na_action="ignore")
    ranked = texts.value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    spelling: dict[str, str] = {}
    return texts.map({text: spelling.setdefault(label_key(text), text) for text in ranked})
