"""No one's propensity is near 0 or 1."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

from cvxsens import arguments
from cvxsens.arms.view import Arm
from cvxsens.data.labels import Labels
from cvxsens.models.base import Description, SensitivityParameter, call_text
from cvxsens.models.declarations import Declaration
from cvxsens.models.structure import Box


@dataclass(frozen=True)
class Positivity(Box):
    """Every true propensity lies in ``[delta, 1 - delta]``.

    ``1 / (1 - delta) <= w + 1 - offset <= 1 / delta``. It needs no propensity model. Tang et al. (2025) join it with
    `EstimatingEquations`, which fix the weights' sum; every ``delta`` below ``1 / n`` then gives the same bounds.

    Parameters
    ----------
    delta : float
        Above 0 and below 0.5.

    Examples
    --------
    >>> bounds = study.bounds(cs.Positivity(0.1) & cs.EstimatingEquations())
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (-4.22, 10.94)
    """

    delta: float

    __repr__ = call_text

    def __post_init__(self) -> None:
        if not (isinstance(self.delta, Real) and 0 < self.delta < 0.5):
            raise arguments.refusal(
                "Positivity's delta",
                f"must be above 0 and below 0.5, not {self.delta!r}. "
                "It is the least probability of either arm, such as 0.01.",
            )
        arguments.settle(self, delta=float(self.delta))

    @Declaration(blocks=True)
    def limits(self, arm: Arm) -> tuple[float, float]:
        least_odds = self.delta / (1 - self.delta)
        most_odds = (1 - self.delta) / self.delta
        return arm.offset + least_odds, arm.offset + most_odds

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("delta", self.delta, start=0.499, stop=0.0)

    @property
    def assumption(self) -> str:
        return f"every true propensity is at least {self.delta:g} away from 0 and from 1"

    def _description(self, labels: Labels) -> Description:
        return Description("positivity", "Tang et al., 2025")
