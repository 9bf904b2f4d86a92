"""One style for every figure, and the helpers that the notebooks share: see ``figures.py``.

The parts of the report on a `debias` result are offered here too, and load on first use.
"""

from typing import Any

from covpen_utils.loader import REPORT_PARTS, from_extension
from covpen_utils.plotting import figures
from covpen_utils.plotting.figures import *  # noqa: F403

__all__ = figures.__all__ + REPORT_PARTS


def __getattr__(name: str) -> Any:
    if name not in REPORT_PARTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return from_extension(name)


def __dir__() -> list[str]:
    return list(__all__)
