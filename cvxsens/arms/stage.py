"""A step that an observation had to pass before its outcome could be seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Floats, Ints
from cvxsens.data.terms import Terms

TREATMENT = "treatment"
FOLLOW_UP = "follow-up"


@dataclass(frozen=True, eq=False)
class Stage:
    """Its inverse probability weights make those who ``passed`` it stand for all who ``reached`` it."""

    name: str
    reached: TargetPopulation
    passed: Ints
    """Their positions in the sample, whether or not they passed the later stages too."""
    terms: Terms | None
    """What the chance of passing is modelled on; None for the study's covariates."""
    offset: float
    """1 if those who passed are among those whom they stand for, and 0 if not."""
    find_fitted: Callable[[], Floats]
    """Gives `fitted`. Some models need no fitted weights, so nothing is fitted until they are read."""
    least_chance: float = 1.0
    """The least modelled chance of passing among those who reached it, where that is known without a further fit."""

    @cached_property
    def fitted(self) -> Floats:
        """The fitted weight of each observation of the arm's source. A block has a row for each resample."""
        return self.find_fitted()

    def part(self, columns: Ints) -> Stage:
        """The same stage, for the source's observations at these positions."""
        return replace(self, find_fitted=lambda: np.take(self.fitted, columns, axis=-1))

    def in_resample(self, b: int, columns: Ints) -> Stage:
        return replace(self, reached=self.reached.in_resample(b), find_fitted=lambda: self.fitted[b, columns])

    def with_fitted(self, weights: Floats) -> Stage:
        return replace(self, find_fitted=lambda: weights)
