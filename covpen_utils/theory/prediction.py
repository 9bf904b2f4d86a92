"""How well a fit predicts new rows. Notebook 11 compares these numbers with simulation.

On a new row the true predictor is SZ₀ and the fitted one is x = wZ₀ + vQ, for any penalty. So every
measure of prediction is an expectation over Z₀, Q and the outcome.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from covpen_utils.errors import Array, ConvergenceError
from covpen_utils.models import Model
from covpen_utils.models.existence import joint_probability
from covpen_utils.models.hazards import EVENT, LOG_TIME, ProportionalHazards
from covpen_utils.theory.quadrature import Nodes, Trapezoid
from covpen_utils.theory.refit import ExpectedLikelihood
from covpen_utils.theory.risk import least_error
from covpen_utils.theory.solution import RSSolution, setting_of

_COARSENESS = 0.42  # of the quadrature, as on the solver's third grid
_RARE = 1e-10
"""The least likely rows, up to this probability in all, lie at the edge of the quadrature."""
_RARE_SHARE = 0.003
"""If they carry more than this share of the log loss, so may rows beyond that edge."""
_NEGLIGIBLE_GAIN = 5e-13  # in a row's log likelihood; one more step leaves only rounding error
_PAIR_REACH = 6.0  # of Z₀, for the concordance
_PAIR_STEP = 0.04  # in Z₀ and the outcome; ranks are steps, so the error falls only like its square


@dataclass(frozen=True)
class PredictionQuality:
    """How well a fit predicts new rows, in the limit. A number that means nothing is NaN.

    Attributes
    ----------
    log_loss : float
        The mean of −log p(T | x, θ), with the fitted θ. A coin has log 2 = 0.693. For a survival
        model p is the density of log T for an event, and the chance to survive for a censored time.
    calibration_slope : float
        The coefficient of x when the model is fitted again to new rows, with x and an intercept as
        its only covariates. It should be 1. Below 1 the predictions are too extreme.
    concordance : float
        The chance that x ranks a comparable pair of rows rightly: the area under the ROC curve for
        two classes, and Harrell's C, at the censoring of the true model, for survival times.
        Two rows with equal outcomes, such as equal counts, are not comparable.
    notes : tuple of str
        Why a number is NaN, or what it takes for granted.
    """

    log_loss: float
    calibration_slope: float
    concordance: float
    notes: tuple[str, ...] = ()


def prediction_quality(solution: RSSolution) -> PredictionQuality:
    """Return the log loss, the calibration slope and the concordance of a fit on new rows.

    Parameters
    ----------
    solution : RSSolution or RidgeSolution
        For any model and penalty. The new rows come from its `truth`.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> solution = cp.zero_bias("logit", zeta=0.3, S=1, penalty="empirical")
    >>> quality = cp.prediction_quality(solution)
    >>> print(f"slope {quality.calibration_slope:.2f}, AUC {quality.concordance:.2f}")
    slope 0.44, AUC 0.77
    """
    notes = []
    losses, weight = _log_losses(solution)
    log_loss = float(losses @ weight)
    order = np.argsort(weight)
    rare = order[weight[order].cumsum() < _RARE]
    if not losses[rare] @ weight[rare] < _RARE_SHARE * (np.abs(losses) @ weight):
        notes.append(f"The log loss is above {log_loss:.2g}, and ruled by rows too rare to count.")
        log_loss = math.nan
    notes.extend(setting_of(solution).model.prediction_notes)
    if math.isnan(ranking := concordance(solution)):
        notes.append("There is no concordance: these outcomes have no order that follows y.")
    return PredictionQuality(log_loss, calibration_slope(solution), ranking, tuple(notes))


def least_log_loss(
    model: str | Model, *, zeta: float, S: float, penalty: str, truth: str | Model | None = None
) -> RSSolution:
    """Return the RS solution at the strength of `penalty` with the least log loss on new rows.

    Parameters
    ----------
    model, zeta, S, penalty, truth
        As in `solve_penalised`.

    Examples
    --------
    >>> import covpen_utils as cp
    >>> best = cp.least_log_loss("logit", zeta=0.3, S=1, penalty="empirical")
    >>> print(f"tau = {best.strength:.2f} gives K = {best.K:.2f}")
    tau = 1.79 gives K = 0.45
    """
    return least_error(lambda fit: np.dot(*_log_losses(fit)), model, zeta, S, penalty, truth)


def _new_rows(solution: RSSolution) -> Nodes:
    _, truth, _, S, _ = setting_of(solution)
    return Trapezoid(truth, S, _COARSENESS)(solution.v, solution.w, 1.0)


def _log_losses(solution: RSSolution) -> tuple[Array, Array]:
    """Return the log loss of each kind of new row, and its probability."""
    setting = setting_of(solution)
    x, t, weight, _ = _new_rows(solution)
    model, t = setting.model.on_data(t)  # as it is fitted: without the law of the censoring
    return -model.log_density(t, x, setting.theta).ravel(), weight.ravel()


def calibration_slope(solution: RSSolution) -> float:
    """Return the c that maximises E log p(T | a + cx, θ′) over a, c and θ′."""
    model, _, _, S, theta = setting_of(solution)
    nodes = _new_rows(solution)
    spread = math.hypot(solution.v, solution.w)
    columns = [np.broadcast_to(nodes.x / spread, nodes.weight.shape)]
    intercept = []
    if not model.has_intercept:
        columns.append(np.ones(nodes.weight.shape))
        intercept = [0.0]
    likelihood = ExpectedLikelihood(model, nodes, np.array(columns))

    as_fitted = np.array([spread, *intercept, *theta])
    as_if_linear = np.array([S * solution.w / spread, *intercept, *model.theta])
    start = max(as_fitted, as_if_linear, key=likelihood.value)
    point, last_step = likelihood.climb(start, enough=_NEGLIGIBLE_GAIN)
    if last_step is None:
        raise ConvergenceError("The search for the calibration slope did not converge.")
    return float((point + last_step)[0] / spread)


def concordance(solution: RSSolution) -> float:
    """Return the chance that x ranks a comparable pair rightly, or NaN if no pair is comparable."""
    _, truth, _, S, _ = setting_of(solution)
    t, widths = truth.outcome_grid(_PAIR_REACH * S, _PAIR_STEP)
    rank, observed = _ranks(truth, t)
    if not observed.any():
        return math.nan
    z = np.arange(-_PAIR_REACH, _PAIR_REACH, _PAIR_STEP / max(S / 4, 1))
    probability = joint_probability(truth, S, z[:, None], t, widths)

    # An outcome outranks all lower nodes, and half of its own node, except for what ties with it.
    # An event also outranks a time that is censored at the same moment.
    tied = _share_tied(truth, S, t, widths)
    share_outranked = (1 - tied) / 2 + tied * (1 - observed)
    levels, level = np.unique(rank, return_inverse=True)
    at_level = np.zeros((len(levels), len(z)))
    np.add.at(at_level, level, probability.T)
    outranked = at_level.cumsum(axis=0) - at_level
    np.add.at(outranked, level, (probability * share_outranked).T)

    pairs = (probability * observed) @ outranked[level]
    return share_ranked_rightly(pairs, solution.w * z, solution.v)


def share_ranked_rightly(pairs: Array, predictor: Array, noise: float) -> float:
    """Return the share of comparable pairs that are ranked rightly by `predictor` plus noise.

    ``pairs[i, j]`` is the probability that a row with ``predictor[i]`` outranks, by its outcome, a
    row with ``predictor[j]``. The noise is normal, with the standard deviation `noise`. Without
    any, equal predictors count half.
    """
    lead = predictor[:, None] - predictor
    rightly = ndtr(lead / (noise * math.sqrt(2))) if noise else np.heaviside(lead, 0.5)
    return float(np.vdot(pairs, rightly) / pairs.sum())


def _share_tied(truth: Model, S: float, t: Array, widths: Array) -> Array:
    """Return, for each node of the outcome grid, the chance that two outcomes in it are equal.

    A node of discrete outcomes does not move with the grid's step, and its width is the number of
    outcomes that it stands for. Any other node is a stretch of continuous outcomes.
    """
    other_grid, _ = truth.outcome_grid(_PAIR_REACH * S, math.pi * _PAIR_STEP)
    stays = np.isin(np.atleast_2d(t)[0], np.atleast_2d(other_grid)[0])
    discrete = stays & (widths.round(9) >= 1)
    return discrete / np.maximum(widths, 1)


def _ranks(truth: Model, t: Array) -> tuple[Array, Array]:
    """Rank outcomes by the predictor that they suggest, and say which can outrank another."""
    if isinstance(truth, ProportionalHazards):
        return -t[LOG_TIME], t[EVENT]
    if t.ndim == 1:
        score = truth.derivatives(np.sort(t), np.zeros(1), truth.theta)[0]
        rounding = 1e-9 * np.abs(score).max()
        for sign in (1, -1):
            if (sign * np.diff(score) >= -rounding).all():
                return sign * t, np.ones(len(t))
    return np.zeros(t.shape[-1]), np.zeros(t.shape[-1])
