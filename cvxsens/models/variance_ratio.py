"""Hidden confounding explains a limited share of the true weights' variance."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsens import arguments
from cvxsens.arms.view import Arm
from cvxsens.data.labels import Labels
from cvxsens.models.base import ConstraintSet, Description, SensitivityParameter, call_text
from cvxsens.models.declarations import BallShape, Declaration
from cvxsens.solve.balls import VarianceBall


@dataclass(frozen=True)
class VarianceRatio(ConstraintSet):
    """The nominal weights miss at most the share ``r2`` of the true weights' variance.

    With ``d = w - nominal``: ``mean(d) == 0``, ``cov(d, nominal) == 0`` and
    ``var(d) <= var(nominal) * r2 / (1 - r2)``. It limits confounding on average, so a few observations may be
    confounded strongly. It follows Huang and Pimentel's variance-based sensitivity model.

    Parameters
    ----------
    r2 : float
        From 0, which means no hidden confounding, to below 1.

    Examples
    --------
    >>> bounds = study.bounds(cs.VarianceRatio(0.1))
    >>> bounds.lower < study.estimate < bounds.upper
    True
    """

    r2: float

    __repr__ = call_text

    def __post_init__(self) -> None:
        arguments.settle(self, r2=arguments.number("VarianceRatio's r2", self.r2, 0, 1, "It is a share of variance."))

    @Declaration(ball=lambda self: BallShape(VarianceBall, self.r2), exempt_totals=True)
    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]:
        share = arm.sample_weights / arm.sample_weights.sum()
        nominal_mean = share @ arm.nominal
        centred = arm.nominal - nominal_mean
        nominal_variance = share @ centred**2
        greatest_sd = np.sqrt(nominal_variance * self.r2 / (1 - self.r2))

        error = w - arm.nominal
        if greatest_sd <= 1e-9 * nominal_mean:
            return [(error == 0).set_label("no error")]
        error_sd = cp.norm(cp.multiply(np.sqrt(share), error))
        return [
            (share @ error == 0).set_label("mean"),
            ((share * centred) @ error == 0).set_label("covariance"),
            (error_sd <= greatest_sd).set_label("standard deviation"),
        ]

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("r2", self.r2, start=0.0, stop=1.0)

    @property
    def assumption(self) -> str:
        return f"hidden confounding explains a share of at most {self.r2:g} of the true weights' variance"

    def _description(self, labels: Labels) -> Description:
        return Description("the variance-based sensitivity model", "Huang and Pimentel, 2025")
