"""Preconditioned conjugate gradients for the penalised likelihood.

The first preconditioner is the penalty's own matrix, which has the effect of whitening X.
Whenever the steps taken have cost as much as a Hessian would, the Hessian replaces it. So a
small or hard problem gets nearly Newton's method, and a large easy one never forms a Hessian.

At the paper's sizes a call to NumPy costs more than its arithmetic, so the steps call BLAS.
"""

from collections.abc import Callable
from functools import partial
from itertools import count
from math import inf, isfinite, sqrt

import numpy as np
from scipy.linalg.blas import daxpy, ddot, idamax

from covpen_utils.errors import Array, ConvergenceError, InputError, NoSolutionError
from covpen_utils.fitting.design import Design, cholesky_solve
from covpen_utils.fitting.matrices import cholesky
from covpen_utils.models import Model
from covpen_utils.models.base import Profiled

_MAX_HESSIANS = 60
_MAX_HALVINGS = 60
_SAFE_STEP = 0.7
"""A step that moves no predictor further than this needs no line search."""
_SMALL_ESTIMATE = 0.1
"""Below this size of the predictors the tolerance shrinks with them, to keep their digits."""

Preconditioner = Callable[[Array], Array]


def maximise(
    model: Model,
    design: Design,
    t: Array,
    eta: float,
    tau: float,
    weights: Array | float = 1.0,
    start: Array | None = None,
) -> tuple[Array, Array]:
    """Return the β and θ that maximise Σ log p(t | Xβ, θ) − (p/2) β·(τ′XᵀX/n + η′A₀)β.

    With `weights`, one for each row, XᵀX becomes Xᵀdiag(weights)X. Several fits to the same
    outcomes can share their `start`, which is ``model.start(t)``.
    """
    with np.errstate(all="ignore"):  # a step too far gives NaN, and is taken back
        search = _Search(model, design, t, eta, tau, weights, start)
        if search.run() and (search.penalised or search.is_finite_maximum()):
            return search.beta, search.theta
    if search.penalised:
        raise ConvergenceError(
            "The fit did not converge. The covariates may predict the outcome exactly, or the "
            "penalty may be too weak for these data: try a stronger one."
        )
    message = (
        "The maximum likelihood estimate does not exist: the covariates separate the outcomes, "
        "so the coefficients grow without bound. Add a penalty."
    )
    if search.profiled:
        message += " Or a column is constant among the rows at risk: drop it."
    raise NoSolutionError(message)


class _Search:
    """One run of the optimiser.

    Attributes
    ----------
    point : ndarray of shape (p + d,)
        β followed by θ, of which `beta` and `theta` are views. A `Profiled` model has d = 0.
    y : ndarray of shape (n,)
        Xβ.
    slope : ndarray of shape (p,)
        The oracle penalty's gradient, pη′A₀β.
    objective : float or None
        The penalised log likelihood at `point`, if it has been computed.
    beta_length, step_slope, step_curvature : float
        The length of the last step in β alone, and the two derivatives per row along it.
    """

    def __init__(
        self,
        model: Model,
        design: Design,
        t: Array,
        eta: float,
        tau: float,
        weights: Array | float,
        start: Array | None,
    ) -> None:
        self.model = model
        self.profiled = model if isinstance(model, Profiled) else None
        self.design = design
        self.t = t
        self.n = design.n
        self.p = design.width
        self.tau = tau
        self.empirical = weights * tau * design.p / self.n
        self.oracle = eta * design.p
        self.penalised = bool(eta or tau)
        # Without a penalty, predictors that all have these signs prove that there is no maximum.
        self.separating_signs = None if self.penalised else model.unbounded(t)

        if self.profiled:
            start = np.empty(0)
        elif start is None:
            start = model.start(t)
        self.d = len(start)
        self.point = np.zeros(self.p + self.d)
        self.point[self.p :] = start
        self.beta = self.point[: self.p]
        self.theta = self.point[self.p :]
        self.y = np.zeros(self.n)
        self.slope = np.zeros(self.p)
        self.objective: float | None = None

        self.solve_penalty = design.whitener(oracle=eta > 0)
        self.update_profile()
        self.differentiate()
        total_curvature = self.curvature.sum()
        self.first_curvature = total_curvature / self.n
        self.scale = total_curvature + self.oracle if eta else self.first_curvature
        if self.d:
            self.theta_metric = self.theta_curvature
            self.theta_inverse = np.linalg.inv(self.theta_metric)

    def run(self) -> bool:
        """Climb to the maximum; return whether it was reached."""
        for attempt in range(_MAX_HESSIANS):
            solve_hessian = self.newton() if attempt else None
            # Where the Hessian is not definite the point is no maximum, however short the steps.
            may_end = attempt == 0 or solve_hessian is not None
            reached = self.climb(solve_hessian, may_end)
            if reached is not None:
                return reached
        return False

    def climb(self, solve_hessian: Preconditioner | None, may_end: bool) -> bool | None:
        """Take steps with one preconditioner, which is `whiten` if there is no Hessian.

        Returns whether there is a maximum, or None as soon as a new Hessian is the cheaper way.
        """
        precondition = solve_hessian or self.whiten
        tolerance = self.design.tolerance
        steps_per_hessian = 2 + self.p // 35
        previous = None
        last_length = 0.0
        for step in count(1):
            gradient = self.gradient
            direction = precondition(gradient)
            gain = ddot(gradient, direction)
            if gain == 0:
                return may_end
            if previous:  # Polak–Ribière, restarted if its coefficient is negative
                last_gradient, last_gain, last_direction = previous
                momentum = (gain - ddot(last_gradient, direction)) / last_gain
                if momentum > 0:
                    daxpy(last_direction, direction, a=momentum)
            previous = gradient, gain, direction

            length = self.advance(direction)
            if not isfinite(length) or (not self.penalised and self.diverges()):
                return False
            if length < tolerance and not solve_hessian:
                length = max(length, self.relative_length())
            if length < tolerance and may_end:
                return True
            self.design.record_step(length)
            self.differentiate()

            if step >= steps_per_hessian and self.design.complete:
                contraction = length / last_length if last_length > length else 1.0
                steps_left = 2 * steps_per_hessian - 1 - step
                if steps_left <= 0 or length * contraction**steps_left > tolerance:
                    break
            last_length = length
        return None

    # The derivatives, and the two preconditioners

    def update_profile(self) -> None:
        if self.profiled:
            self.theta = self.profiled.profile(self.t, self.y)

    def differentiate(self) -> None:
        """Update the gradient, and the pieces of the Hessian, at the current point."""
        score, curvature = self.model.derivatives(self.t, self.y, self.theta)
        if curvature is None:
            raise InputError(
                f"{type(self.model).__name__}.derivatives returns None for the curvature. A fit "
                "needs it: return the score and minus the second derivative in y."
            )
        if self.tau:
            score = score - self.empirical * self.y
            curvature = curvature + self.empirical
        self.curvature = curvature
        self.gradient = self.design.transposed_times(score)
        if self.oracle:
            self.gradient -= self.slope
        if self.profiled:
            self.coupling = self.model.coupling(self.t, self.y, self.theta)
        if self.d:
            by_row = self.model.nuisance_derivatives(self.t, self.y, self.theta)
            theta_score, self.cross, theta_curvature = by_row
            self.gradient = np.concatenate([self.gradient, np.add.reduce(theta_score, -1)])
            self.theta_curvature = np.add.reduce(theta_curvature, -1)

    def whiten(self, gradient: Array) -> Array:
        if not self.d:  # without a θ, the line search makes the scale irrelevant
            return self.solve_penalty(gradient)
        d_beta = self.solve_penalty(gradient[: self.p]) / self.scale
        d_theta = self.theta_inverse.dot(gradient[self.p :])
        return np.concatenate([d_beta, d_theta])

    def newton(self) -> Preconditioner | None:
        """Return a function that solves with the Hessian here, or None if it is not definite."""
        hessian = self.design.hessian(self.curvature, self.oracle)
        if self.profiled:
            hessian *= 1 - 1e-10  # so that rounding errors do not pass for curvature
            hessian -= self.coupling.absorbed(self.design.X)
        if self.d:
            p = self.p
            whole = np.zeros((p + self.d, p + self.d), order="F")
            whole[:p, :p] = hessian
            whole[p:, :p] = self.cross @ self.design.X
            whole[p:, p:] = self.theta_curvature
            hessian = whole
        factor, broken = cholesky(hessian, 1e-15, scratch=True)
        return None if broken is not None else partial(cholesky_solve, factor)

    # One step

    def advance(self, direction: Array) -> float:
        """Take a Newton step along `direction`; return its full length, or NaN if none helps."""
        d_beta = direction[: self.p] if self.d else direction
        d_y = self.design.times(d_beta)
        d_slope = None
        curvature = ddot(self.curvature * d_y, d_y)
        beta_size = ddot(d_y, d_y) / self.n  # both sizes are squared lengths
        theta_size = 0.0
        if self.oracle:
            d_slope = self.design.covariance_times(self.oracle, d_beta)
            quadratic = ddot(d_beta, d_slope)
            curvature += quadratic
            beta_size += quadratic / self.oracle
        if self.profiled:
            curvature -= self.coupling.absorbed(d_y)
        gain = ddot(self.gradient, direction)
        self.step_slope = abs(gain) / (self.n * sqrt(beta_size)) if beta_size > 0 else inf
        self.step_curvature = curvature / (self.n * beta_size) if beta_size > 0 else inf
        if self.d:
            d_theta = direction[self.p :]
            curvature += 2 * ddot(d_theta, self.cross.dot(d_y))
            curvature += ddot(d_theta, self.theta_curvature.dot(d_theta))
            theta_size = abs(ddot(d_theta, self.theta_metric.dot(d_theta))) / self.n

        rate = gain / curvature if curvature > 0 else 1.0
        self.beta_length = abs(rate) * sqrt(beta_size)
        length = abs(rate) * sqrt(beta_size + theta_size)
        if length * sqrt(self.n) > _SAFE_STEP:  # a bound on the next line, and quicker
            furthest = abs(rate) * (abs(d_y[idamax(d_y)]) + 4 * sqrt(theta_size))
            if furthest > _SAFE_STEP:
                return length if self.backtrack(rate, direction, d_y, d_slope) else np.nan
        self.move(rate, direction, d_y, d_slope)
        return length

    def move(self, rate: float, direction: Array, d_y: Array, d_slope: Array | None) -> None:
        daxpy(direction, self.point, a=rate)  # in place, like the next two
        daxpy(d_y, self.y, a=rate)
        if d_slope is not None:
            daxpy(d_slope, self.slope, a=rate)
        self.objective = None
        self.update_profile()

    def backtrack(self, rate: float, direction: Array, d_y: Array, d_slope: Array | None) -> bool:
        """Halve the step until it does not lower the objective; return whether that happened."""
        before = self.objective or self.value()
        point = self.point.copy()
        y = self.y.copy()
        slope = self.slope.copy()
        for _ in range(_MAX_HALVINGS):
            self.move(rate, direction, d_y, d_slope)
            self.objective = self.value()
            if self.objective >= before:
                return True
            self.point[:] = point
            self.y[:] = y
            self.slope[:] = slope
            rate /= 2
        return False

    def value(self) -> float:
        penalty = ddot(self.empirical * self.y, self.y) if self.tau else 0.0
        if self.oracle:
            penalty += ddot(self.beta, self.slope)
        log_likelihood = np.add.reduce(self.model.log_density(self.t, self.y, self.theta), None)
        return float(log_likelihood) - penalty / 2

    # Whether it has ended

    def relative_length(self) -> float:
        """Return the last step's length in β, scaled up if the estimate itself is small."""
        if not self.step_curvature > 0:  # it was no Newton step, so its length says nothing
            return inf
        size = ddot(self.y, self.y) / self.n
        if self.oracle:
            size += ddot(self.beta, self.slope) / self.oracle
        if 0 < size < _SMALL_ESTIMATE**2:
            return self.beta_length * _SMALL_ESTIMATE / sqrt(size)
        return self.beta_length

    def diverges(self) -> bool:
        """Tell whether an estimate without a penalty is seen to have no finite limit."""
        flat = self.design.flat * self.first_curvature
        if self.step_curvature < flat and self.step_slope < flat:
            return True
        intercept = self.theta[0] if self.d and self.model.has_intercept else 0.0
        return bool((self.separating_signs * (self.y + intercept) > 0).all())

    def is_finite_maximum(self) -> bool:
        """Check a profiled model's Hessian: its gradient can round to zero while β diverges."""
        return not (self.profiled and self.design.complete) or self.newton() is not None
