"""The optional methods of a model, for real data. The paper's theory works with the defaults."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from covpen_utils.errors import Array, InputError, check_array
from covpen_utils.loader import from_extension

if TYPE_CHECKING:
    from covpen_utils.models.base import Model


@dataclass(frozen=True)
class Outcome:
    """Outcomes `t` as `Model.encode` returns them, with a description for the report."""

    t: Array
    description: str
    """A sentence that says what is modelled, with counts."""
    events: int
    """The number of events, or of rows in the rarer class."""


class DataHooks:
    """The methods of `Model` that `debias` calls.

    `fit` uses some too: `companions`, `encode`, `on_data`, `strata`, `has_intercept`, `shifted` and
    `unbounded`, and `log_cumulative_hazard` for its baseline.

    Each has a default. The names `t`, `y` and `theta`, and their shapes, are those of `Model`.
    """

    # Reading the outcome

    outcome_kind = "any"
    """What `debias` hands to `encode`: "classes" as ±1, "time" with its events, or "any" as is."""
    takes_time_zero = False
    """Whether a time may be zero. If not, `debias` leaves out the rows censored then."""
    labelled_outcome = False
    """Whether a user's outcome column may hold text."""
    companions: tuple[str, ...] = ()
    """Which of "entry" and "strata" `encode` takes as keyword arguments."""

    def encode(self, y: Any, event: Any = None) -> Array:
        """Check n outcomes `y`, as `sample` returns them, and any `event` flags; return `t`."""
        if event is not None:
            raise InputError(f"{type(self).__name__} has no censoring: leave out the event column.")
        return check_array("y", y, 1)

    def read_outcome(self: Any, y: Any, event: Any, label: Any) -> Outcome:
        """Read a user's outcome and event columns; `label` marks the class or event to model.

        Override it only for an outcome that `outcome_kind` and `encode` cannot describe.
        """
        return from_extension("read_outcome")(self, y, event, label)

    # Fitting

    has_intercept = False
    """Whether ``theta[0]`` is added to y. If not, `debias` supplies an intercept.

    If that is all of θ, the defaults of `nuisance`, `nuisance_derivatives` and `resample` serve.
    """

    def _is_intercept(self, theta: Array) -> bool:
        return self.has_intercept and len(theta) == 1

    def on_data(self: Any, t: Array, *, exact: bool = False) -> tuple["Model", Array]:
        """Return the model that is fitted to the outcomes `t`, and `t` as that model encodes it.

        `debias` asks for the `exact` likelihood; `fit` accepts the usual approximation for ties.
        To refit, this is called again on the returned model, with outcomes in its encoding.
        """
        return self, t

    def _reported_likelihood(self: Any, t: Array, y: Array, theta: Array) -> float:
        """Return the log likelihood that a fit reports: by default, the sum of `log_density`."""
        return float(np.sum(self.log_density(t, y, theta)))

    def strata(self, t: Array) -> Array:
        """Return each row's stratum, numbered from 0: shape (n,). Each has its own baseline."""
        return np.zeros(t.shape[-1], int)

    def background(self, t: Array) -> Array:
        """Return variables to adjust the calibration for, such as the entry time: shape (n, k)."""
        return np.empty((t.shape[-1], 0))

    def nuisance_score(self: Any, t: Array, y: Array, theta: Array) -> Array:
        """Return ∂ log p/∂θ, of shape (d, n): the first of the `nuisance_derivatives`."""
        return self.nuisance_derivatives(t, y, theta)[0]

    def nuisance_scores(self, t: Array, y: Array, theta: Array, weight: Array) -> Array:
        """Return each row's score for θ, averaged over k values of its predictor.

        `y` and `weight` have the shape (k, n), and the result (d, n).
        """
        return np.einsum("dki,ki->di", self.nuisance_score(t, y, theta), weight)

    def resample(self: Any, t: Array, y: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Draw encoded outcomes like `t`, at the predictors `y` and the nuisance values θ."""
        if self._is_intercept(theta):
            y = y + theta[0] - self.theta[0]  # `sample` adds the true intercept
        elif len(theta):
            raise NotImplementedError(f"a bootstrap needs {type(self).__name__}.resample.")
        return self.encode(self.sample(y, rng))

    # Warnings

    def unbounded(self, t: Array) -> Array:
        """Return 1 for each row whose likelihood never stops rising with y, −1 with −y, or 0."""
        return np.zeros(t.shape[-1])

    def cautions(self, t: Array) -> Iterable[str]:
        """Yield a warning for each way in which the model may not suit the outcomes `t`."""
        return ()

    def rival(self, t: Array, theta: Array) -> "tuple[Model, str] | None":
        """Return a more flexible model, and a warning to give if it fits significantly better.

        The rival's own `theta` must give the same likelihood as this model does at θ.
        """
        return None

    # Reporting and predicting

    coefficient_scale = 1.0
    """The coefficients that `debias` reports are this multiple of the paper's β."""
    ratio_name = "ratio"
    """What the exponential of such a coefficient is called."""

    def shifted(self, theta: Array, shifts: Array) -> Array:
        """Return θ with `shifts`, a number for each stratum, added to the strata's intercepts."""
        return theta + shifts[0] * np.eye(1, len(theta))[0]

    def baseline(self: Any, theta: Array) -> Any:
        """Translate θ to the baseline that `debias` reports: a dict, or a curve's DataFrame."""
        return self.nuisance(theta)

    def log_cumulative_hazard(self, theta: Array, times: Array, strata: Array | int = 0) -> Array:
        """Return a survival model's log Λ at y = 0, for `times` (m,) in the numbered `strata`."""
        raise InputError(f"{type(self).__name__} has no baseline hazard.")

    def follow_up(self, strata: Array) -> Array:
        """Return the last time at which the model can predict, for each of the `strata` (n,)."""
        return np.full(len(strata), np.inf)

    def predict(self, y: Array, theta: Array, time: float | None) -> Array:
        """Return for each y the mean outcome, or the probability of surviving past `time`."""
        raise InputError(f"{type(self).__name__} makes no predictions: define its predict method.")

    def observed(self, t: Array, time: float | None) -> float:
        """Estimate, from a group's outcomes alone, the mean of what `predict` returns."""
        return float(np.mean(t))

    def horizon(self, t: Array) -> float | None:
        """Return a typical time at which to judge predictions, or None if time plays no part."""
        return None
