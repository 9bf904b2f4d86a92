"""Whether a model can be fitted to the outcomes of another, its `truth`."""

import warnings

import numpy as np

from covpen_utils.errors import CovpenWarning, InputError, listing
from covpen_utils.models.base import Model

_NOTICEABLE = 1e-6  # the probability of an outcome, where the predictor is 0


def check_same_outcomes(truth: Model, model: Model) -> None:
    """Raise if `model` cannot read the outcomes of `truth`, and warn if it may not be meant to.

    A model's grid does not settle that: least squares may be fitted to any numbers.
    """
    theirs, widths = truth.outcome_grid(1.0, 0.5)
    ours, _ = model.outcome_grid(1.0, 0.5)
    fitted = type(model).__name__
    true = type(truth).__name__
    refusal = (
        f"truth must have the same outcomes as the fitted model, but {fitted} cannot be fitted to "
        f"those of {true}."
    )
    if theirs.shape[:-1] != ours.shape[:-1]:
        raise InputError(f"{refusal} Their kinds differ, as survival times do from classes.")
    if theirs.ndim > 1:
        return

    with np.errstate(all="ignore"):
        probability = widths * np.exp(truth.log_density(theirs, np.zeros(len(widths)), truth.theta))
        order = np.argsort(-probability)
        likely = theirs[order][probability[order] > _NOTICEABLE]
        foreign = ~np.isfinite(model.log_density(likely, np.zeros(len(likely)), model.theta))
    if len(ours) == 2 and (len(theirs) == 2 or model.outcome_kind == "classes"):
        foreign |= ~np.isin(likely, ours)
    if not foreign.any():
        return

    examples = f"It gives outcomes such as {listing(likely[foreign][:3].round(3).tolist())}."
    if model.outcome_kind == "classes":
        try:
            model.encode(likely)
        except InputError:
            raise InputError(f"{refusal} {examples}") from None
    doubt = f"{fitted} does not seem to have the same outcomes as the truth, {true}."
    warnings.warn(f"{doubt} {examples}", CovpenWarning, stacklevel=3)
