"""What multiplies an observation in every sum, before any stage's weight does."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from cvxsens.arrays import Floats
from cvxsens.data.draws import Draws


@dataclass(frozen=True, eq=False)
class SampleWeights:
    """Each array has a column for every observation of the sample, and a row for each resample or one for all."""

    draws: Draws
    """The survey weight, and the number of times that each resample draws the observation."""
    tilt: Floats | None = None
    """The observation's weight in a population that the fitted scores define."""
    coefficient_sizes: Floats | None = None
    """The absolute value of the estimand's coefficient, where that varies."""

    @cached_property
    def product(self) -> Floats:
        product = self.draws.sample_weights
        if self.tilt is not None:
            product = product * self.tilt
        if self.coefficient_sizes is not None:
            product = product * self.coefficient_sizes
        return product
