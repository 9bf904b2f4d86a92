"""Each row's predictor from the fit without it, and what that says about its true predictor."""

from typing import NamedTuple

import numpy as np

from covpen_utils.errors import Array
from covpen_utils.extensions.applied.inference.influence import DETERMINING
from covpen_utils.extensions.applied.inference.leverage import FARTHEST, Leverage, leverages
from covpen_utils.extensions.applied.inference.penalised_fit import PenalisedFit
from covpen_utils.extensions.applied.inference.sandwich import Sandwich
from covpen_utils.extensions.cox.outcome import ENTRY, EVENT, TIME
from covpen_utils.extensions.cox.spans import personal_spans
from covpen_utils.extensions.cox.step_baseline import StepBaseline
from covpen_utils.fitting.design import cholesky

_WEIGHT_RIDGE = 3.0
"""The ridge penalty on the slopes of log ω. Without it, a group of rows with one outcome only
takes K from 1.03 to 0.77 on a table of 3343 × 10."""


class LeftOut(NamedTuple):
    """The rows that calibrate the fit. A row's x is K times its true predictor, plus noise.

    With clusters, x comes from the fit without the row's whole cluster. The arrays have a value for
    each of the m informative rows: shape (m,), and (…, m) for the outcomes `t`.
    """

    t: Array
    g: Array
    h: Array
    """The row's ρ′ and −ρ″, once it is put back."""
    predictor: Array
    """The leave-one-out predictors."""
    influence: Array
    """u(h + g²). Past 1, a row outweighs all others in its direction, or moves the fit by about a
    standard error."""
    x: Array
    """The `predictor` for the calibration, where rows of high leverage are only partly left out."""
    u: Array
    """How far the row moves its own predictor, for a unit of its score."""
    s2: Array
    """u over its mean: the variance of the noise in x is proportional to it."""
    zeta: float
    """The effective p/n. It is smaller because rows of high leverage are only partly left out."""
    noise: float
    """ṽ, the standard deviation of the noise in x at s = 1."""
    reliability: float
    """R, the slope of the regression of the signal on x: its share of the variance of x."""
    pivot: float
    """The value of x towards which the others regress."""
    hidden: Array
    """The variance of each fitted predictor that gaps in the row's covariates leave unknown."""
    trend: Array
    """The part of x that is predicted by the model's `background` variables."""
    within: tuple[float, float]
    """The reliability and the pivot of x less its `trend`."""
    cluster_leverage: Array
    """The leverage of each row's cluster; zero if there is none, or it is left out row by row."""
    recurrent: bool
    """Whether the rows are spans of people who mostly stay at risk after an event."""

    @property
    def w(self) -> float:
        """The standard deviation of the signal in x."""
        return float(np.sqrt(max(self.x.var() - self.noise**2, 0)))

    @property
    def share(self) -> Array:
        """Each row's share of the degrees of freedom."""
        return _share(self.u, self.h)

    def prior(
        self, K: float, x: Array, s2: Array, hidden: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return the mean and standard deviation of a true predictor, given a fitted one."""
        return _prior(K, x, s2 * self.noise**2 + hidden, self.reliability, self.pivot)

    def priors(self, K: float) -> tuple[Array, Array]:
        """Return the same for each of the fitted rows, given its background too."""
        reliability, pivot = self.within
        variance = self.s2 * self.noise**2 + self.hidden
        return _prior(K, self.x, variance, reliability, pivot + self.trend)


def _prior(
    K: float, x: Array, variance: Array, reliability: float, pivot: Array | float
) -> tuple[Array, Array]:
    centre = pivot + reliability * (x - pivot)
    return centre / K, np.maximum(np.sqrt(reliability * variance) / K, 1e-9)


def _share(u: Array, h: Array) -> Array:
    return u * h / (1 + u * h)


def leave_one_out(
    fit: PenalisedFit, leverage: Leverage, hidden: Array | float, sandwich: Sandwich
) -> LeftOut:
    """Take the influence of each row, and of its cluster, out of its predictor by a Newton step."""
    keep = leverage.informative
    g = fit.g
    h = fit.h
    q = leverages(fit.design.X, cholesky(fit.hessian)[0])
    uncapped = np.maximum(q / np.maximum(1 - q * h, 1e-9), 1e-12 * q.mean())
    # A row far out in the covariates, or in a direction of which the outcomes say little, is left
    # out only in part. Its wide prior would otherwise hide any misfit, and such rows would set K.
    u = uncapped.copy()
    relative = uncapped[keep] / leverage.s2
    typical = np.average(relative, weights=(_share(uncapped, h)[keep] / relative))
    u[keep] = np.minimum(relative, FARTHEST * typical) * np.minimum(leverage.s2, FARTHEST)
    df_per_zeta = _share(uncapped, h)[keep].sum() / leverage.zeta
    # The first RS equation, for rows whose noise has a variance in proportion to their u.
    noise2 = u[keep].mean() * np.mean((u * g**2)[keep]) * df_per_zeta / _share(u, h)[keep].sum()
    x = fit.xi - u * g
    predictor = fit.xi - uncapped * g
    recurrent = False
    cluster_leverage = np.zeros(len(x))
    if sandwich.cluster is not None:
        shift, design_effect, cluster_leverage = _companions(fit, sandwich, sandwich.cluster)
        x -= shift * u / uncapped
        predictor -= shift
        noise2 *= design_effect
        # The fitted score also answers to the companions' outcomes, which would bias K downwards.
        # The spans of one person are no companions of that kind: together they are one outcome.
        spans, recurrent = _spans(fit, sandwich.cluster)
        g, h = np.where(spans, (g, h), fit.put_back(x, u))
    x = x[keep]
    u = u[keep]
    s2 = u / u.mean()
    information = fit.curvature[keep] / (1 + u * fit.h[keep])
    reliability, pivot = within = _regression(x, s2 * noise2, information)
    background = fit.model.background(fit.t)[keep]
    trend = np.zeros(len(x))
    # With recurrent events, the time at which a span starts is itself an outcome.
    if background.size and reliability and not recurrent:
        background -= background.mean(axis=0)
        trend = background @ np.linalg.lstsq(background, x)[0]
        within = _regression(x - trend, s2 * noise2, information)
    return LeftOut(
        t=fit.t[..., keep],
        g=g[keep],
        h=h[keep],
        predictor=predictor[keep],
        influence=(uncapped * (fit.h + fit.g**2))[keep],
        x=x,
        u=u,
        s2=s2,
        zeta=float(_share(u, h[keep]).sum() / df_per_zeta),
        noise=float(noise2**0.5),
        reliability=reliability,
        pivot=pivot,
        hidden=np.broadcast_to(hidden, keep.shape)[keep],
        trend=trend,
        within=within,
        cluster_leverage=cluster_leverage[keep],
        recurrent=recurrent,
    )


def _spans(fit: PenalisedFit, cluster: Array) -> tuple[Array, bool]:
    """Return the mask of the rows whose cluster is never at risk twice at one time.

    Also tell whether most events are followed by another span of such a cluster.
    """
    if not isinstance(fit.model, StepBaseline):
        return np.zeros(len(cluster), bool), False
    personal, followed = personal_spans(fit.t[ENTRY], fit.t[TIME], fit.t[EVENT], cluster)
    return personal, followed > fit.t[EVENT].sum() / 2


def _companions(
    fit: PenalisedFit, sandwich: Sandwich, cluster: Array
) -> tuple[Array, float, Array]:
    """Return what the rest of its cluster adds to each row's predictor, and the design effect.

    The design effect is the factor by which the clusters raise the variance of a new predictor.
    A cluster that determines a coefficient alone is left out row by row instead.
    The third result is the leverage of each row's cluster, or zero for a cluster of that kind.
    """
    X = fit.design.X
    row_steps = sandwich.rows.step
    clusters = sandwich.clusters
    removable = clusters.leverage < DETERMINING
    shift = np.einsum("ij,ij->i", X, clusters.step[cluster] - row_steps) * removable[cluster]
    metric = X.T @ X if fit.design.covariance is None else fit.design.covariance.matrix
    by_row = np.einsum("ij,ij->i", row_steps @ metric, row_steps)
    by_cluster = np.einsum("ij,ij->i", clusters.step @ metric, clusters.step)
    design_effect = (by_cluster @ removable + by_row @ ~removable[cluster]) / by_row.sum()
    return shift, float(design_effect), np.where(removable, clusters.leverage, 0)[cluster]


def _regression(x: Array, variance: Array, information: Array) -> tuple[float, float]:
    """Return the slope and the fixed point of the line that predicts the signal in x from x.

    Real predictors are skewed, and the information about K can lie in one tail of them. So the
    line is fitted with weights ω(x) that follow the rows' `information`. The signal is unseen,
    but for normal noise e of this `variance` Stein's identity gives E[e f(x)] = variance·E[f′(x)].
    """
    # Information changes over about a unit of the predictor. On a finer scale ω would follow noise.
    scale = max(x.std(), 1)
    z = x / scale
    basis = np.vander(z, 3, increasing=True)
    # Fit log ω as a quadratic by Poisson regression, with a ridge penalty on the slopes.
    target = information / information.mean()
    terms = np.zeros(3)
    ridge = _WEIGHT_RIDGE * np.diag([0, 1, 1])
    for _ in range(50):
        weight = np.exp(basis @ terms)
        gradient = (target - weight) @ basis - ridge @ terms
        step = np.linalg.solve(basis.T * weight @ basis + ridge, gradient)
        terms += step / max(1, np.max(basis @ step))
        if np.abs(step).max() < 1e-9:
            break
    weight /= weight.sum()
    rise = (terms[1] + 2 * terms[2] * z) / scale  # ω′/ω
    centred = x - weight @ x
    lost = weight @ (variance * (1 + centred * rise)) / (weight @ centred**2)  # 1 − R
    if not lost < 1:
        return 0.0, 0.0
    lost = max(lost, 1e-9)
    return float(1 - lost), float(weight @ x - weight @ (variance * rise) / lost)
