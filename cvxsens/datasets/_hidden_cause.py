"""A hidden cause of exactly the strength that the odds-ratio model allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from cvxsens.arrays import Floats


@dataclass(frozen=True, eq=False)
class HiddenCause:
    """A standard normal variable that multiplies some odds by ``gamma`` where it is high, and divides them elsewhere.

    The threshold between the two is where the true chances average to ``chance``, the chance given what is measured.
    So a regression on what is measured can be exactly right, and the true weights lie on the edge of `OddsRatio`.
    """

    chance: Floats
    gamma: float

    def true_chance(self, cause: Floats) -> Floats:
        is_high = cause > self._threshold
        return np.where(is_high, self._with_odds_times(self.gamma), self._with_odds_times(1 / self.gamma))

    @property
    def covariance(self) -> Floats:
        """That of the cause with the 0/1 variable whose chance it changes, given what is measured."""
        gap = self._with_odds_times(self.gamma) - self._with_odds_times(1 / self.gamma)
        return gap * stats.norm.pdf(self._threshold)

    @property
    def _threshold(self) -> Floats:
        share_high = (1 - self.chance + self.gamma * self.chance) / (1 + self.gamma)
        return -special.ndtri(share_high)

    def _with_odds_times(self, factor: float) -> Floats:
        return factor * self.chance / (1 - self.chance + factor * self.chance)
