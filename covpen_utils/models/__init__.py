"""The likelihoods. Start with `Model` in ``base.py``, then read ``logit.py`` and ``weibull.py``.

- ``hazards.py``, ``censoring.py`` and ``kaplan_meier.py``: what the survival models share;
- ``nuisance_hessian.py``: the second derivatives in the nuisance parameters;
- ``existence.py``: where a model's maximum likelihood estimate ends;
- ``event_share.py``: the intercept, or the censoring, that gives a wanted share of events.

A reader of the paper can skip the rest:

- ``hooks.py``: a model's optional methods for real data;
- ``same_outcomes.py``: whether one model can be fitted to the outcomes of another;
- ``checks/``: whether a user's model agrees with its own density.
"""

import sys
from typing import TYPE_CHECKING, Any

from covpen_utils.errors import Array, InputError, check_choice
from covpen_utils.loader import from_extension
from covpen_utils.models.base import Model
from covpen_utils.models.hooks import Outcome
from covpen_utils.models.logit import Logit
from covpen_utils.models.same_outcomes import check_same_outcomes
from covpen_utils.models.weibull import Weibull

if TYPE_CHECKING:
    from covpen_utils import Cox

__all__ = ["Cox", "Logit", "Model", "Outcome", "Weibull"]
__all__ += ["check_companions", "encode", "get_model", "get_truth"]

_CLASSES = {"logit": "Logit", "weibull": "Weibull", "cox": "Cox"}


def __getattr__(name: str) -> Any:
    if name != "Cox":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return from_extension(name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def check_companions(model: Model, **companions: Any) -> None:
    """Raise if `entry` or `strata` is given to a model that does not take it."""
    given = [name for name, values in companions.items() if values is not None]
    refused = [name for name in given if name not in model.companions]
    if refused:
        raise InputError(
            f"{type(model).__name__} takes no {' or '.join(refused)}. "
            "The Cox model does: --model cox (in Python, model='cox')."
        )


def encode(model: Model, y: Any, event: Any, **companions: Any) -> Array:
    """Call the model's `encode`, passing `entry` and `strata` only if they are given."""
    check_companions(model, **companions)
    given = {name: values for name, values in companions.items() if values is not None}
    return model.encode(y, event, **given)


def get_truth(truth: str | Model | None, model: Model) -> Model:
    """Return the model that generates the data: `truth`, if `model` can be fitted to it."""
    if truth is None:
        return model
    truth = get_model(truth)
    if truth is not model:
        check_same_outcomes(truth, model)
    return truth


def get_model(model: str | Model) -> Model:
    """Turn a model's name into an instance; pass an instance through."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type):
        raise InputError(f"model must be an instance: write {model.__name__}(), with brackets.")
    class_name = _CLASSES[check_choice("model", model, _CLASSES)]
    return getattr(sys.modules[__name__], class_name)()
