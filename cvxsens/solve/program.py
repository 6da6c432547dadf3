"""The optimisation problem that every solution method reads: an objective over a feasible region."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cvxsens.arrays import Floats, row_dots
from cvxsens.solve.objective import Objective, Standardised
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.tail_sums import BoxSums, MeanSums, TailSums


@dataclass(frozen=True, eq=False)
class Program:
    """One program, or a batch of them. The caller says whether to maximise (``sign=1``) or minimise (``sign=-1``)."""

    region: FeasibleRegion
    objective: Objective

    def with_objective(self, objective: Objective) -> Self:
        return replace(self, objective=objective)

    @cached_property
    def standardised(self) -> Standardised:
        if self.objective.is_ratio:
            return self.objective.standardised_ratio
        if self.region.fixed_total is None:
            return Standardised.of(self.objective.numerator, np.zeros(self.region.n))
        return Standardised.of(self.objective.numerator, np.ones(self.region.n))

    @cached_property
    def fixed_reference(self) -> Floats | None:
        """``combined @ standardised.reference``, if the constraints fix it."""
        if self.objective.is_ratio and not self.objective.is_mean:
            return self.region.fixed_value(self.standardised.reference)
        return self.region.fixed_total

    @property
    def is_fractional(self) -> bool:
        """Whether the objective has a denominator that can vary."""
        return self.objective.is_ratio and self.fixed_reference is None

    @cached_property
    def finite_box(self) -> tuple[Floats, Floats]:
        """The limits of the combined weights, where a weight with no upper limit is held at its lower one."""
        low, high = self.region.combined_box
        if self.region.unlimited_mask is None:
            return low, high
        return low, np.where(self.region.unlimited_mask, low, high)

    @cached_property
    def box_sums(self) -> BoxSums:
        """The sums of the standardised values over `finite_box`. They serve the maximum and the minimum."""
        odds_box = self.region.odds_box
        if odds_box is not None and odds_box.sums.objective is self.objective:
            return odds_box.sums.between(odds_box.least, odds_box.most)
        low, high = self.finite_box
        values = self.standardised.values
        return BoxSums(MeanSums.of(low, values), TailSums(high - low, values))

    def value(self, combined: Floats) -> Floats:
        """The objective. A fixed total is taken at its stated value, which is more exact than a solver's sum."""
        objective = self.objective
        standard = self.standardised
        centre: Floats | float = standard.centre
        if not objective.is_ratio and self.fixed_reference is not None:
            centre = standard.centre * self.fixed_reference / objective.divisor
        deviation = row_dots(combined, standard.values) / objective.divisor_at(combined)
        return objective.constant + centre + standard.spread * deviation

    def ratio_from_standard_units(self, value: Floats | float) -> Floats:
        """From a value of the standardised ratio to that of the objective."""
        return np.atleast_1d(self.objective.constant + self.standardised.centre + self.standardised.spread * value)

    def gradient(self, combined: Floats, sign: int, b: int = 0) -> Floats:
        """The gain from a unit more of each combined weight in program ``b``, times the denominator, in standard units.

        For a ratio, maximising this linear function is one step of Dinkelbach's method.
        """
        values = self.standardised.values
        reference = self.standardised.reference
        gradient = sign * values[b % len(values)]
        denominator = combined @ reference
        if self.is_fractional and denominator > 0:
            return gradient - gradient @ combined / denominator * reference
        return gradient
