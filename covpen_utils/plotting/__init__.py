"""One style for every figure, and the helpers that the notebooks share: see ``figures.py``.

The parts of the report on a `debias` result are offered here too, and load on first use.
"""

from typing import Any

from covpen_utils.plotting import figures
from covpen_utils.plotting.figures import *  # noqa: F403

_REPORT_PARTS = ["account", "assumptions", "baseline_plot", "calibration_plot"]
_REPORT_PARTS += ["coefficient_table", "forest_plot", "proportional_hazards_plot"]
__all__ = figures.__all__ + _REPORT_PARTS


def __getattr__(name: str) -> Any:
    if name not in _REPORT_PARTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from covpen_utils.extensions.applied.report import notebook

    return getattr(notebook, name)


def __dir__() -> list[str]:
    return list(__all__)
