"""Likelihoods, behind one interface."""

from covpen_utils.errors import InputError, check_choice
from covpen_utils.models.base import Model, Outcome
from covpen_utils.models.logit import Logit
from covpen_utils.models.weibull import Weibull

__all__ = ["Logit", "Model", "Outcome", "Weibull", "get_model", "get_truth"]

_BY_NAME: dict[str, type[Logit | Weibull]] = {"logit": Logit, "weibull": Weibull}


def get_truth(truth: str | Model | None, model: Model) -> Model:
    """Return the model that generates the data: `truth`, if `model` can be fitted to it."""
    if truth is None:
        return model
    truth = get_model(truth)
    if truth.outcome_grid(1.0, 1.0)[0].shape[:-1] != model.outcome_grid(1.0, 1.0)[0].shape[:-1]:
        raise InputError("truth must have the same outcomes as the fitted model.")
    return truth


def get_model(model: str | Model) -> Model:
    """Turn a model's name into an instance; pass an instance through."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type):
        raise InputError(f"model must be an instance: write {model.__name__}(), with brackets.")
    return _BY_NAME[check_choice("model", model, _BY_NAME)]()
