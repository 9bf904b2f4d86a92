"""Likelihoods, behind one interface."""

from covpen_utils.errors import InputError, check_choice
from covpen_utils.models.base import Model, Outcome
from covpen_utils.models.logit import Logit
from covpen_utils.models.weibull import Weibull

__all__ = ["Logit", "Model", "Outcome", "Weibull", "get_model"]

_BY_NAME: dict[str, type[Logit | Weibull]] = {"logit": Logit, "weibull": Weibull}


def get_model(model: str | Model) -> Model:
    """Turn a model's name into an instance; pass an instance through."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type):
        raise InputError(f"model must be an instance: write {model.__name__}(), with brackets.")
    return _BY_NAME[check_choice("model", model, _BY_NAME)]()
