"""A study that tests one effect with `debias`. The equation numbers are those of notebook 21."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from covpen_utils.errors import Array, InputError, check_choice, check_number
from covpen_utils.extensions.planning.study import (
    NORMAL_MASSES,
    NORMAL_NODES,
    RS_METHOD,
    WIDEST_SPREAD,
    Study,
    require,
    require_share,
)

DEBIAS_STRENGTH = 0.3
"""The default strength of the penalty in `debias`."""

LARGEST_R_SQUARED = 0.99

_LIKELIHOOD_RATIO_METHOD = "After Self et al."
_FAINTEST_EFFECT = 1e-4  # it would take about a billion patients
_LARGEST_LOG_WIDTH = 50.0  # so that the width does not overflow
_MOST_PATIENTS = 1e15
_SURE_EFFECT = 9.0  # it all but determines the outcome, and a larger one could overflow


@dataclass(frozen=True)
class EffectStudy(Study):
    """A `Study` of one exposure, with the settings that `plan_study` describes.

    `exposed` is None for a continuous exposure. `confounding` is the correlation of the exposure
    with the rest of the risk, which `plan_study` finds from the crude ratio.
    """

    ratio: float
    exposed: float | None
    sd: float
    r_squared: float
    alpha: float
    confounding: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require("ratio", self.ratio, 0.001, 1000, if_low="Give the ratio, and not its logarithm.")
        require_share("r_squared", self.r_squared, 0, LARGEST_R_SQUARED)
        require("confounding", self.confounding, -0.995, 0.995)
        require_share("alpha", self.alpha, 1e-10, 0.5)
        if self.exposed is None:
            require("sd", self.sd, 1e-9, 1e9)
        else:
            require_share("exposed", self.exposed, 0.001, 0.999)
        if abs(self.effect) < super().spread:
            return
        alone = self._c_statistic(np.clip(self.effect, -_SURE_EFFECT, _SURE_EFFECT), rest=0)
        if self.exposed is None or alone >= self.c_statistic:
            raise InputError(
                f"The exposure alone would give a C statistic of about {alone:.2f}, yet you expect "
                f"only {self.c_statistic:g} of the whole model. Raise c_statistic, or move ratio "
                "towards 1."
            )

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the true log odds, or log hazards.

        It is that of normal risks with this C statistic. A binary exposure ranks few pairs, and so
        it can spread the risks further than that on its own. Then we take the two groups apart.
        """
        if abs(self.effect) < super().spread:
            return super().spread

        def excess(rest: float) -> float:
            return self._c_statistic(self.effect, rest) - self.c_statistic

        return float(np.hypot(self.effect, optimize.brentq(excess, 0, 2 * WIDEST_SPREAD)))

    @property
    def exposure_sd(self) -> float:
        """The standard deviation of the exposure."""
        return self.sd if self.exposed is None else np.sqrt(self.exposed * (1 - self.exposed))

    @property
    def effect(self) -> float:
        """The log ratio for one standard deviation of the exposure."""
        return np.log(self.ratio) * self.exposure_sd

    @property
    def crude_effect(self) -> float:
        """What `effect` would seem to be, with no adjustment for the other covariates."""
        dose, _, risks, masses = self._patients(self.effect)
        return self._outcome.crude_effect(dose, risks, masses)

    @property
    def rest_sd(self) -> float:
        """The standard deviation of the rest of the risk, which is due to the other covariates."""
        return self._rest_sd(self.effect)

    @cached_property
    def mean_risk(self) -> float:
        _, _, risks, masses = self._patients(self.effect)
        return float(masses @ risks)

    @cached_property
    def balance(self) -> float:
        """The factor by which the effect and the confounding change a patient's information."""
        return self._test_information / replace(self, confounding=0.0).information(0)

    @property
    def methods(self) -> tuple[str, ...]:
        return RS_METHOD, self._outcome.usual_formula, _LIKELIHOOD_RATIO_METHOD

    def expected(self, patients: float, method: str = RS_METHOD) -> dict[str, float]:
        """Return the ``power``, and the ``width``: the interval's upper end over its lower end.

        By the RS equations both are NaN if there are too few `patients` to fit the model.
        """
        patients = check_number("patients", patients, positive=True)
        check_choice("method", method, self.methods)
        se = self._standard_error(patients, method)
        shift = abs(self.effect) / se
        power = special.ndtr(shift - self._critical) + special.ndtr(-shift - self._critical)
        if method == self._outcome.usual_formula and self.exposed is not None:
            effective = patients * (1 - self.r_squared)
            variant = self._outcome.usual_power(self.ratio, self.exposed, effective, self._critical)
            power = power if variant is None else variant
        log_width = np.minimum(2 * self._critical * se / self.exposure_sd, _LARGEST_LOG_WIDTH)
        return {"power": float(power), "width": float(np.exp(log_width))}

    def sizes(self, targets: Mapping[str, float]) -> dict[str, int]:
        if "power" in targets and abs(self.effect) < _FAINTEST_EFFECT:
            raise InputError(
                f"The ratio {self.ratio} is no effect, or too near 1 for any study to detect. To "
                "plan for precision instead, give width."
            )
        sizes = {method: self.size(targets, method) for method in self.methods}
        if math.inf in sizes.values():
            raise InputError("No study could be large enough. Is sd in the unit of the ratio?")
        return {method: int(size) for method, size in sizes.items()}

    def size(self, targets: Mapping[str, float], method: str = RS_METHOD) -> float:
        """Return the fewest patients that reach the `targets`, or infinity if none do."""
        fewest = self.covariates + 2 if method == RS_METHOD else 1

        def surplus(log_patients: float) -> float:
            expected = self.expected(np.exp(log_patients), method)
            if "power" in targets:
                return expected["power"] - targets["power"]
            return np.log(targets["width"] / expected["width"])

        if surplus(np.log(fewest)) >= 0:
            return fewest
        if surplus(np.log(_MOST_PATIENTS)) < 0:
            return math.inf
        root = optimize.brentq(surplus, np.log(fewest), np.log(_MOST_PATIENTS), xtol=1e-9)
        return int(np.ceil(np.exp(root)))

    def cautions(self, patients: int) -> list[str]:
        reasons = super().cautions(patients)
        if patients < 2 * self.covariates:
            reasons.append("there are fewer than two patients for each covariate")
        if self.exposed is not None:
            smaller_group = patients * min(self.exposed, 1 - self.exposed)
            if smaller_group * self.rarer < 15:
                reasons.append(f"one exposure group expects fewer than 15 {self._rarer_name}")
        return reasons

    def moderate_zeta(self, patients: float) -> float:
        """Return p/n, kept from the extremes at which the RS equations are slow to solve."""
        return float(np.clip(self.covariates / patients, self.rarer / 200, 0.9))

    def information(self, effect: float) -> float:
        """Return one patient's classical Fisher information about the exposure, at this `effect`.

        The spread of the risks and the share of events are held fixed. The factor 1 − R² is left
        out, and with it the part that is due to `confounding`.
        """
        dose, rest, risks, masses = self._patients(effect)
        matrix = np.zeros((2, 2))
        for weights in masses * self._outcome.information_weights(risks):
            if weights.any():
                matrix += weights.sum() * np.cov(dose, rest, aweights=weights, ddof=0)
        adjusted = matrix[0, 0] - matrix[0, 1] ** 2 / matrix[1, 1]
        return float(adjusted / (1 - self.confounding**2))

    @property
    def _critical(self) -> float:
        return -special.ndtri(self.alpha / 2)

    @cached_property
    def _test_information(self) -> float:
        """The information that sets the expected log likelihood ratio against no effect."""
        return self.information(2 / 3 * self.effect)

    @cached_property
    def _grid(self) -> tuple[Array, Array, Array]:
        """A grid of patients: standardised exposure, an independent normal variable, and share."""
        if self.exposed is None:
            doses = NORMAL_NODES[::4]
            shares = NORMAL_MASSES[::4] / NORMAL_MASSES[::4].sum()
        else:
            doses = (np.array([0, 1]) - self.exposed) / self.exposure_sd
            shares = np.array([1 - self.exposed, self.exposed])
        dose, normal = (grid.ravel() for grid in np.meshgrid(doses, NORMAL_NODES))
        return dose, normal, np.outer(NORMAL_MASSES, shares).ravel()

    def _c_statistic(self, effect: float, rest: float) -> float:
        """Return that of this effect, beside independent risks of the standard deviation `rest`."""
        if self.exposed is None:
            return self._outcome.concordance(np.hypot(effect, rest) * NORMAL_NODES, NORMAL_MASSES)
        dose, normal, masses = self._grid
        return self._outcome.concordance(effect * dose + rest * normal, masses)

    def _rest_sd(self, effect: float) -> float:
        """Return the one that, beside this `effect`, gives the risks their `spread`."""
        shared = effect * self.confounding
        return float(np.sqrt(self.spread**2 - effect**2 + shared**2) - shared)

    def _patients(self, effect: float) -> tuple[Array, Array, Array, Array]:
        """Return the grid of patients: standardised exposure, standardised rest, risk and share."""
        dose, normal, masses = self._grid
        rest = self.confounding * dose + np.sqrt(1 - self.confounding**2) * normal
        y = effect * dose + self._rest_sd(effect) * rest
        return dose, rest, y + self._outcome.offset(y, masses), masses

    def _standard_error(self, patients: float, method: str) -> float:
        """Return that of `effect`, by equation (1) or (2)."""
        if method == RS_METHOD:
            variance = self._rs_variance(patients) / self.balance
        elif method == _LIKELIHOOD_RATIO_METHOD:
            variance = 1 / (patients * self._test_information)
        else:
            variance = 1 / (patients * self._outcome.usual_information)
        return np.sqrt(variance / (1 - self.r_squared))

    def _rs_variance(self, patients: float) -> float:
        """Return (v/K)²/p, in a form that stays right where ζ had to be moderated."""
        if patients <= self.covariates + 1:
            return np.nan
        zeta = self.moderate_zeta(patients)
        solution = self.solve(zeta, DEBIAS_STRENGTH)
        truth, _ = self.in_theory()
        noise = truth.coefficient_scale * solution.v / solution.K
        return noise**2 * (1 - zeta) / zeta / (patients - self.covariates)
