"""The intercept, or the rate of censoring, at which a given share of the rows has the event."""

from collections.abc import Callable
from dataclasses import is_dataclass, replace

import numpy as np
from scipy import optimize, special

from covpen_utils.errors import Array, InputError, check_number
from covpen_utils.models import Logit, Model, get_model
from covpen_utils.models.existence import joint_probability
from covpen_utils.models.hazards import LOG_TIME
from covpen_utils.runtime.memory import require_memory

_RAREST = 1e-6  # rarer events would come from beyond the ends of the grids below
_LARGEST_S = 50.0  # the grid for survival times grows with S²
_BYTES_PER_NODE = 32  # the four arrays that the density holds at once


def with_event_share(model: str | Model, *, S: float, share: float) -> Model:
    """Return the model whose data have a given share of cases, or of events.

    Parameters
    ----------
    model : {"logit", "weibull", "cox"} or an instance of one of them
        An instance keeps its other settings, and is not changed.
    S : float
        The signal strength: the true predictor is normal, with this standard deviation.
    share : float
        The expected share of cases, or of rows whose event is seen. For survival, 1 means that
        no time is censored.

    Returns
    -------
    Model
        A `Logit` with the `intercept` that gives this share, which fits then estimate even if it
        is zero; or a `Weibull` or `Cox` with the rate of exponential `censoring` that does.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> model = cp.with_event_share("logit", S=1, share=0.1)
    >>> print(f"A tenth are cases at the intercept {model.intercept:.2f}")
    A tenth are cases at the intercept -1.71
    """
    model = get_model(model)
    S = check_number("S", S)
    share = check_number("share", share, signed=True)
    if S > _LARGEST_S:
        raise InputError(f"S must be at most {_LARGEST_S:g} here, not {S:g}.")
    if not _RAREST <= share <= 1:
        raise InputError(f"share must be from {_RAREST:g} to 1, not {share:g}. Write 0.3 for 30%.")
    z = np.linspace(-8, 8, 65 + 64 * int(np.ceil(S)))
    if type(model) is Logit:
        if share > 1 - _RAREST:
            raise InputError("A logit needs both outcomes, so its share of cases must be below 1.")
        log_odds = constant_for_share(2 * S * z, special.softmax(-(z**2) / 2), share)
        return Logit(intercept=0.0 if share == 0.5 else log_odds / 2)
    if not (is_dataclass(model) and hasattr(model, "censoring")):
        raise InputError(
            f"Cannot set the share of events of {type(model).__name__}: only that of Logit, "
            "Weibull or Cox."
        )
    uncensored = replace(model, censoring=0.0)
    if share == 1:
        return uncensored
    reach = 8 * S - np.log(share)  # rare events are the very earliest times
    step = 0.25 / max(1.0, getattr(model, "sigma", 1.0))
    require_memory(_BYTES_PER_NODE * len(z) * 2 * reach / step, advice="Lower S or sigma.")
    t, widths = uncensored.outcome_grid(reach, step)
    masses = joint_probability(uncensored, S, z[:, None], t, widths).sum(axis=0)
    log_mean_follow_up = constant_for_share(-t[LOG_TIME], masses / masses.sum(), share, _seen)
    return replace(model, censoring=float(np.exp(-log_mean_follow_up)))


def constant_for_share(
    y: Array, masses: Array, share: float, chance: Callable[[Array], Array] = special.expit
) -> float:
    """Return the c for which the mean of chance(y + c), weighted by `masses`, is `share`."""
    reach = np.abs(y).max() + 60
    return optimize.brentq(lambda c: masses @ chance(y + c) - share, -reach, reach)


def _seen(log_ratio: Array) -> Array:
    """Return the chance to see an event, from the log of the mean follow-up over its time."""
    return np.exp(-np.exp(np.minimum(-log_ratio, 700)))
