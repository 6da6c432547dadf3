"""The marginal sensitivity model."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cvxsens import arguments
from cvxsens.arms.view import Arm
from cvxsens.arrays import Floats
from cvxsens.models.base import SensitivityParameter, call_text
from cvxsens.models.declarations import Declaration, RatioRange
from cvxsens.models.structure import Box


@dataclass(frozen=True)
class OddsRatio(Box):
    """Hidden confounding changes each observation's odds of treatment by a factor of at most ``gamma``.

    ``1 / gamma <= (w - offset) / (nominal - offset) <= gamma``. This is Tan's marginal sensitivity model, as Zhao,
    Small and Bhattacharya (2019) use it. Where a balancing weight is below the offset the two limits swap, and where
    it equals the offset the weight is fixed.

    Parameters
    ----------
    gamma : float
        At least 1, which means no hidden confounding. A ratio, not its logarithm.
    below : float, optional
        A different factor for the lower limit, which is then ``1 / below``. The ratio is of the odds *against* being in
        the arm, so use `ConstraintSet.on` to give each arm its own.

    Examples
    --------
    >>> bounds = study.bounds(cs.OddsRatio(1.5))
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (1.01, 6.0)
    """

    gamma: float
    below: float | None = field(default=None, kw_only=True)

    __repr__ = call_text

    def __post_init__(self) -> None:
        for name in ("gamma", "below")[: 1 + (self.below is not None)]:
            arguments.settle(self, **{name: arguments.ratio(f"{type(self).__name__}'s {name}", getattr(self, name))})

    def _ratios(self) -> RatioRange:
        return RatioRange(1 / (self.below or self.gamma), self.gamma)

    @Declaration(blocks=True, ratios=_ratios)
    def limits(self, arm: Arm) -> tuple[Floats, Floats]:
        odds = arm.nominal - arm.offset
        shrunk, grown = (arm.offset + ratio * odds for ratio in self._ratios())
        return (shrunk, grown) if odds.min() >= 0 else (np.minimum(shrunk, grown), np.maximum(shrunk, grown))

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("gamma", self.gamma)

    @property
    def assumption(self) -> str:
        factor = f"{self.gamma:g}" if self.below is None else f"{self.gamma:g} downwards and {self.below:g} upwards"
        return f"hidden confounding changes the odds of being in an arm by a factor of at most {factor}"
