"""Hidden confounding explains a limited share of the true weights' variance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxsens import arguments
from cvxsens.arms.view import Arm
from cvxsens.models.base import ConstraintSet, SensitivityParameter, call_text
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
    def constraints(self, w: Any, arm: Arm) -> list[Any]:
        share, error = arm.sample_weights / arm.sample_weights.sum(), w - arm.nominal
        centred = arm.nominal - share @ arm.nominal
        radius = np.sqrt(share @ centred**2 * self.r2 / (1 - self.r2))
        if radius <= 1e-9 * (share @ arm.nominal):
            return [(error == 0).set_label("no error")]
        return [
            (share @ error == 0).set_label("mean"),
            ((share * centred) @ error == 0).set_label("covariance"),
            (cp.norm(cp.multiply(np.sqrt(share), error)) <= radius).set_label("standard deviation"),
        ]

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("r2", self.r2, start=0.0, stop=1.0)

    @property
    def assumption(self) -> str:
        return f"hidden confounding explains at most {100 * self.r2:g}% of the true weights' variance"
