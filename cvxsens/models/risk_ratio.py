"""The marginal sensitivity model on the risk-ratio scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens import arguments
from cvxsens.arms.view import Arm
from cvxsens.arrays import Floats
from cvxsens.data.labels import Labels
from cvxsens.models.base import Description, SensitivityParameter, call_text
from cvxsens.models.declarations import Declaration
from cvxsens.models.structure import Box


@dataclass(frozen=True)
class RiskRatio(Box):
    """Hidden confounding changes each observation's probability of its own arm by a factor of at most ``gamma``.

    With ``v = w + 1 - offset``, the inverse of that probability, and ``v0`` its nominal value:
    ``min(v0, max(1, v0 / gamma)) <= v <= gamma * v0``. The floor of 1 keeps the probability at most 1. The model is
    that of Basit, Latif and Wahed.

    Parameters
    ----------
    gamma : float
        At least 1, which means no hidden confounding. A ratio, not its logarithm.

    Examples
    --------
    >>> bounds = study.bounds(cs.RiskRatio(1.5))
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (-0.96, 7.92)
    """

    gamma: float

    __repr__ = call_text

    def __post_init__(self) -> None:
        arguments.settle(self, gamma=arguments.ratio("RiskRatio's gamma", self.gamma))

    @Declaration(blocks=True, kink=lambda self: self.gamma)
    def limits(self, arm: Arm) -> tuple[Floats, Floats]:
        # The formula is rearranged in terms of w, so that a tiny weight is not rounded away in 1 + w.
        nominal = arm.nominal
        shift = (1 - arm.offset) * (self.gamma - 1)
        upper = self.gamma * nominal + shift
        lower = (nominal - shift) * (1 / self.gamma)
        np.maximum(lower, arm.offset, out=lower)
        np.minimum(nominal, lower, out=lower)
        return lower, upper

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("gamma", self.gamma)

    @property
    def assumption(self) -> str:
        return f"hidden confounding changes the probability of being in an arm by a factor of at most {self.gamma:g}"

    def _description(self, labels: Labels) -> Description:
        return Description("the risk-ratio sensitivity model", "Basit, Latif and Wahed, 2023")
