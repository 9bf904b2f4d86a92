"""The one way from the core to ``extensions/``. These names load when they are first used."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

_EXTENSIONS = "covpen_utils.extensions"

REPORT_PARTS = [
    "account",
    "assumptions",
    "baseline_plot",
    "calibration_plot",
    "coefficient_table",
    "forest_plot",
    "proportional_hazards_plot",
]
"""`plotting` offers these."""

_MODULES = dict.fromkeys(REPORT_PARTS, "applied.report.notebook")
_MODULES["Cox"] = "cox.model"  # the model "cox"
_MODULES["bending_baseline"] = "cox.smooth_baseline"  # for Weibull.rival
_MODULES["read_outcome"] = "applied.design.prepare"  # for Model.read_outcome
_MODULES["add_debias_arguments"] = "applied.arguments"  # these two are `covpen debias`
_MODULES["analyse"] = "applied.command"


def from_extension(name: str) -> Any:
    """Return the function or class of this `name`."""
    return getattr(import_module(f"{_EXTENSIONS}.{_MODULES[name]}"), name)


def has_extensions() -> bool:
    """Tell whether that folder is there."""
    return find_spec(_EXTENSIONS) is not None
