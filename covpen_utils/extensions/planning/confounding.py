"""How the exposure goes with the rest of the risk: settled by a crude ratio, or left as a range.

Where the exposed are at lower risk for other reasons, they have fewer events. If they are the
smaller group, it is their events that carry the information, and so the power falls.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import optimize

from covpen_utils.errors import InputError
from covpen_utils.extensions.planning.effect import LARGEST_R_SQUARED, EffectStudy
from covpen_utils.extensions.planning.study import require

# What notebook 21 promises of a plan, and so what a caution must guard.
_POWER_TOLERANCE = 0.05
_LOG_WIDTH_TOLERANCE = 0.15
_INFLATION_TOLERANCE = 0.05  # of the size; non-normal covariates alone can raise R² by a little


def with_crude_ratio(study: EffectStudy, crude_ratio: float) -> EffectStudy:
    """Return the study whose `confounding` gives this unadjusted ratio."""
    not_its_log = "Give the ratio itself, and not its logarithm."
    require("crude_ratio", crude_ratio, 0.001, 1000, if_low=not_its_log)
    wanted = np.log(crude_ratio) * study.exposure_sd

    def excess(confounding: float) -> float:
        return _confounded(study, confounding).crude_effect - wanted

    most = math.sqrt(LARGEST_R_SQUARED)
    if excess(-most) > 0 or excess(most) < 0:
        raise InputError(
            f"With a C statistic of {study.c_statistic:g}, the other covariates are too weak to "
            f"move the ratio from a crude {crude_ratio:g} to an adjusted {study.ratio:g}. Check "
            "that both compare the same groups, or raise c_statistic."
        )
    return _confounded(study, optimize.brentq(excess, -most, most, xtol=1e-7))


def cautions_on_r_squared(given: float, study: EffectStudy) -> list[str]:
    """Say so if the crude ratio made the R² of `study` clearly larger than the `given` one."""
    if given == 0:
        return [
            "r_squared is 0, as in a randomised trial, but the plan follows the crude ratio, which "
            f"needs an R² of at least {study.r_squared:.2g} (for a trial, leave crude_ratio out)"
        ]
    if (1 - given) / (1 - study.r_squared) <= 1 + _INFLATION_TOLERANCE:
        return []
    return [
        f"the crude ratio needs an R² of at least {study.r_squared:.2f}, so the plan takes that "
        f"in place of your {given:g}"
    ]


def extremes(study: EffectStudy) -> tuple[EffectStudy, EffectStudy]:
    """Return the most and the least favourable study that its R² allows."""
    correlations = math.sqrt(study.r_squared) * np.linspace(-1, 1, 9)
    studies = sorted((_confounded(study, each) for each in correlations), key=lambda s: s.balance)
    return studies[-1], studies[0]


def cautions_on_direction(
    worst: EffectStudy, targets: Mapping[str, float], patients: int, most_patients: float
) -> list[str]:
    """Say so if a study of so many `patients` would clearly miss its target at the `worst`."""
    expected = worst.expected(patients)
    if "power" in targets:
        falls_short = expected["power"] < targets["power"] - _POWER_TOLERANCE
        result = f"the power could be only {expected['power']:.2f}"
    else:
        falls_short = expected["width"] > targets["width"] ** (1 + _LOG_WIDTH_TOLERANCE)
        result = f"the width could be {expected['width']:.4g}"
    if not falls_short:
        return []
    who = "the more exposed" if worst.exposed is None else "the exposed"
    side = "lower" if worst.confounding < 0 else "higher"
    needed = f"{most_patients:,} patients" if math.isfinite(most_patients) else "no size"
    return [
        f"if {who} are at {side} risk for other reasons, {result}, and {needed} would reach "
        "your goal (give crude_ratio to settle this)"
    ]


def _confounded(study: EffectStudy, confounding: float) -> EffectStudy:
    """The rest of the risk is made of the other covariates, so R² is at least its correlation²."""
    r_squared = min(max(study.r_squared, confounding**2), LARGEST_R_SQUARED)
    return replace(study, confounding=float(confounding), r_squared=float(r_squared))
