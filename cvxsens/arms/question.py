"""What is asked of a study's fits: for whom, of what, and with which coefficients."""

from __future__ import annotations

from dataclasses import dataclass

from cvxsens.arms.coefficients import Coefficients, EffectRegression, PointCoefficients
from cvxsens.arms.measures import Measure
from cvxsens.arms.populations import Population
from cvxsens.errors import DataError
from cvxsens.nuisance.fits import Recipe


@dataclass(frozen=True, eq=False)
class Question:
    """It holds no fit to any resample, so it can be sent to a worker and asked there."""

    population: Population
    measure: Measure
    coefficients: Coefficients | None = None
    """None unless the estimand's coefficients vary over the observations."""
    left_out: frozenset[int] = frozenset()
    """The codes of the arms whose coefficient is 0 throughout the population."""
    recipe: Recipe | None = None
    """A panel's fits depend on the horizon, so a question about another horizon brings its own recipe."""

    @property
    def regression(self) -> EffectRegression | None:
        return self.coefficients.regression if isinstance(self.coefficients, PointCoefficients) else None

    @property
    def needs_nominal(self) -> bool:
        """Whether the arms need the nominal weights, whatever the model."""
        is_carried = self.population.is_outside is not None
        return bool(self.population.tilt or is_carried or self.coefficients or self.measure.needs_nominal)

    def empty_arm_error(self, arm_words: str) -> DataError:
        fault = f"In {self.population.words or 'the sample'}, {arm_words} or its target population has no observations"
        if self.coefficients is None:
            return DataError(f"{fault}, so that population is empty. Choose a wider one.", argument="among")
        return DataError(
            f"{fault}, or none that bear on this estimand: it lacks a level of the terms, or its coefficient is always "
            "0. Merge levels, or change the rule or the terms.",
            argument="among",
        )
