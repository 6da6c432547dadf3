"""The marginal sensitivity model."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cvxsens import arguments
from cvxsens.arms.view import Arm
from cvxsens.arrays import Floats
from cvxsens.data.labels import Labels
from cvxsens.models.base import Description, SensitivityParameter, call_text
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
        require_ratio(self, "gamma")
        if self.below is not None:
            require_ratio(self, "below")

    def _ratios(self) -> RatioRange:
        below = self.gamma if self.below is None else self.below
        return RatioRange(1 / below, self.gamma)

    @Declaration(blocks=True, ratios=_ratios)
    def limits(self, arm: Arm) -> tuple[Floats, Floats]:
        ratios = self._ratios()
        odds = arm.nominal - arm.offset
        shrunk = arm.offset + ratios.least * odds
        grown = arm.offset + ratios.most * odds
        if odds.min() >= 0:
            return shrunk, grown
        return np.minimum(shrunk, grown), np.maximum(shrunk, grown)

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("gamma", self.gamma)

    @property
    def assumption(self) -> str:
        factor = f"{self.gamma:g}"
        if self.below is not None:
            factor += f" downwards and {self.below:g} upwards"
        return f"hidden confounding changes the odds of being in an arm by a factor of at most {factor}"

    def _description(self, labels: Labels) -> Description:
        return Description("the marginal sensitivity model", "Tan, 2006; Zhao, Small and Bhattacharya, 2019")


def require_ratio(model: OddsRatio, name: str) -> None:
    """Check that the set's field of this name is at least 1, and store it as a float."""
    ratio = arguments.ratio(f"{type(model).__name__}'s {name}", getattr(model, name))
    arguments.settle(model, **{name: ratio})
