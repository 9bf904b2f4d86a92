"""The way in: from the settings of a study to its size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from covpen_utils.errors import InputError, check_choice
from covpen_utils.extensions.planning import confounding
from covpen_utils.extensions.planning.effect import EffectStudy
from covpen_utils.extensions.planning.prediction import PredictionStudy
from covpen_utils.extensions.planning.study import (
    RS_METHOD,
    TEN_EVENTS_RULE,
    require,
    require_share,
)


@dataclass(frozen=True)
class StudyPlan:
    """The result of `plan_study`.

    Attributes
    ----------
    patients : int
        The fewest that reach the power, the width or the expected slope, by the RS equations.
    sizes : mapping
        That size and its rivals, by the name of the method. For a prediction model,
        ``sizes["RS equations, for the chance"]`` gives the slope its chance to lie in the range,
        and ``sizes["Riley's formula"]`` is the largest of ``study.riley_criteria(slope)``.
    targets : mapping
        What was asked for: the ``power``, the ``width``, or the ``slope`` and the ``chance``.
    cautions : tuple of str
        The reasons to trust a simulation more than `patients`, or to take more patients.
    study : EffectStudy or PredictionStudy
        The settings. ``study.expected(n)`` says what to expect of a study of any size.
    patients_range : pair of numbers, or None
        The fewest and the most patients that a confounded exposure could need, given its R². It is
        None if R² is 0, or if `crude_ratio` has settled the size.
    """

    patients: int
    sizes: Mapping[str, int]
    targets: Mapping[str, float]
    cautions: tuple[str, ...]
    study: EffectStudy | PredictionStudy
    patients_range: tuple[float, float] | None = None


def plan_study(
    model: str,
    *,
    covariates: int,
    events: float,
    c_statistic: float,
    goal: str = "effect",
    ratio: float | None = None,
    exposure: str = "binary",
    exposed: float | None = None,
    sd: float = 1.0,
    r_squared: float = 0.0,
    crude_ratio: float | None = None,
    power: float = 0.8,
    width: float = 0.0,
    alpha: float = 0.05,
    slope: float = 0.9,
    slope_range: Sequence[float] = (0.85, 1.15),
    chance: float = 0.8,
) -> StudyPlan:
    """Find how many patients a study needs, without simulation, and return a `StudyPlan`.

    The default goal, to test one effect, also needs `ratio` and `exposed`; for a continuous
    exposure, give ``exposure="continuous"`` in place of `exposed`. ``goal="prediction"`` needs
    neither.

    The patients are independent, no value is missing, and the model is right. Notebook 21 gives
    the formulas, tests a plan by simulation, and says how far they can be trusted.

    Parameters
    ----------
    model : {"logit", "cox"}
    covariates : int
        The number of coefficients, with the exposure's and without the intercept.
    events : float
        The share of patients who are cases, or whose event is seen.
    c_statistic : float
        That of the true model: the area under the ROC curve, or Harrell's C. Go by a validated
        value. If in doubt, guess high for an effect, and low for prediction.
    goal : {"effect", "prediction"}
        To test one effect with `debias`, which takes the settings from `ratio` to `alpha`; or to
        fit a prediction model by maximum likelihood, which takes the last three. The settings of
        the other goal are ignored.
    ratio : float
        The adjusted odds or hazard ratio: exposed against unexposed, or for one unit.
    exposure : {"binary", "continuous"}
        A continuous one should be roughly normal.
    exposed, sd : float
        The share who have a binary exposure, or the standard deviation of a continuous one. The
        one that does not apply is ignored.
    r_squared : float
        The R² of a linear regression of the exposure on the other covariates.
    crude_ratio : float, optional
        The unadjusted ratio. It tells whether the exposed are at higher or at lower risk for other
        reasons, and the size then follows that. Without it, or with 0, `patients` assumes no
        confounding, and `patients_range` covers confounding in either direction.
    power : float
        The wanted chance of a significant result.
    width : float
        If not 0, plan for this precision instead: the interval's upper end over its lower end.
    alpha : float
        The level of the two-sided test. The interval has the level 1 − alpha.
    slope : float
        The calibration slope to expect on new patients.
    slope_range : pair of float
        The lowest and the highest slope that would be acceptable in one study.
    chance : float
        The wanted chance that the slope lies in that range.

    Raises
    ------
    InputError
        If a setting is impossible, or the settings contradict each other.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> study = {"covariates": 10, "events": 0.1, "c_statistic": 0.8}
    >>> exposure = {"ratio": 0.5, "exposed": 0.25, "r_squared": 0.1}
    >>> plan = cp.plan_study("logit", **study, **exposure)
    >>> plan.patients, plan.patients_range
    (1506, (1135, 2198))
    >>> cp.plan_study("logit", **study, **exposure, crude_ratio=0.3).patients
    1986
    >>> cp.plan_study("logit", **study, goal="prediction").patients
    1038
    """
    if check_choice("goal", goal, ("effect", "prediction")) == "prediction":
        prediction = PredictionStudy(model, covariates, events, c_statistic, _pair(slope_range))
        return _plan(prediction, _prediction_targets(slope, chance))
    if ratio is None:
        raise InputError(
            "Give the ratio that you want to detect (for a width, the one that you expect), or set "
            "goal='prediction'."
        )
    exposed = _share_exposed(exposure, exposed)
    study = EffectStudy(
        model, covariates, events, c_statistic, ratio, exposed, sd, r_squared, alpha
    )
    return _plan_for_effect(study, _effect_target(power, width, alpha), crude_ratio)


def _plan(study: EffectStudy | PredictionStudy, targets: Mapping[str, float]) -> StudyPlan:
    sizes = study.sizes(targets)
    sizes[TEN_EVENTS_RULE] = round(10 * study.covariates / study.rarer)
    patients = sizes[RS_METHOD]
    cautions = *study.cautions(patients), *study.advice(sizes, targets)
    return StudyPlan(patients, sizes, targets, cautions, study)


def _plan_for_effect(
    study: EffectStudy, targets: Mapping[str, float], crude_ratio: float | None
) -> StudyPlan:
    if crude_ratio is not None and crude_ratio != 0:
        settled = confounding.with_crude_ratio(study, crude_ratio)
        plan = _plan(settled, targets)
        cautions = confounding.cautions_on_r_squared(study.r_squared, settled)
        return replace(plan, cautions=(*plan.cautions, *cautions))
    plan = _plan(study, targets)
    if study.r_squared == 0:
        return plan
    best, worst = confounding.extremes(study)
    fewest = best.size(targets)
    most = worst.size(targets)
    cautions = confounding.cautions_on_direction(worst, targets, plan.patients, most)
    return replace(plan, cautions=(*plan.cautions, *cautions), patients_range=(fewest, most))


def _share_exposed(exposure: str, exposed: float | None) -> float | None:
    if check_choice("exposure", exposure, ("binary", "continuous")) == "continuous":
        return None
    if exposed is None:
        raise InputError("Give the share that is exposed, or set exposure='continuous'.")
    return exposed


def _effect_target(power: float, width: float, alpha: float) -> dict[str, float]:
    if width:
        require("width", width, 1.001, 100, if_low="An interval from 1.5 to 4.5 has the width 3.")
        return {"width": width}
    require_share("power", power, max(0.1, 1.1 * alpha), 0.9999)
    return {"power": power}


def _prediction_targets(slope: float, chance: float) -> dict[str, float]:
    endless = "An ordinary fit reaches 1 only with endless patients."
    require("slope", slope, 0.7, 0.99, if_high=endless)
    require_share("chance", chance, 0.5, 0.99)
    return {"slope": slope, "chance": chance}


def _pair(slope_range: Any) -> tuple[float, float]:
    try:
        low, high = slope_range
    except (TypeError, ValueError):
        raise InputError(
            f"slope_range must be two numbers, such as [0.85, 1.15], not {slope_range!r}."
        ) from None
    return low, high
