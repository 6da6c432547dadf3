"""The true weights are near the nominal ones in an f-divergence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxsens import arguments
from cvxsens.arms.view import Arm, data_of
from cvxsens.errors import ModelError
from cvxsens.models.base import ConstraintSet, SensitivityParameter
from cvxsens.models.declarations import BallShape, Declaration
from cvxsens.solve.balls import ChiSquaredBall, DivergenceBall, KullbackLeiblerBall, TotalVariationBall

_NAMES = {"kl": "Kullback–Leibler", "chi2": "chi-squared", "tv": "total-variation"}
_BALLS: dict[str, type[DivergenceBall]] = {"kl": KullbackLeiblerBall, "chi2": ChiSquaredBall, "tv": TotalVariationBall}


@dataclass(frozen=True)
class Divergence(ConstraintSet):
    """Hidden confounding moves the unseen outcomes' distribution by at most ``radius``.

    With ``r = (w - offset) / (nominal - offset)``, and ``p`` proportional to ``nominal - offset`` and summing to 1:
    ``r >= 0``, ``sum(p * r) == 1`` and ``sum(p * f(r)) <= radius``. It limits confounding on average, so a few
    observations may be confounded strongly. One with ``p == 0`` is fixed.

    Parameters
    ----------
    kind : {"kl", "chi2", "tv"}
        ``f(r)`` is ``r * log(r)``, ``(r - 1)**2`` or ``abs(r - 1) / 2``.
    radius : float
        At least 0, which means no hidden confounding.

    Examples
    --------
    >>> bounds = study.bounds(cs.Divergence("chi2", 0.05))
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (1.59, 5.29)
    """

    kind: str
    radius: float

    def __post_init__(self) -> None:
        kind = arguments.choice("Divergence's kind", self.kind, list(_NAMES))
        arguments.settle(self, kind=kind, radius=arguments.number("Divergence's radius", self.radius, 0))

    @Declaration(ball=lambda self: BallShape(_BALLS[self.kind], self.radius), exempt_totals=True)
    def constraints(self, w: Any, arm: Arm) -> list[Any]:
        odds = arm.nominal - arm.offset
        if odds.min() < -1e-9:
            raise ModelError(
                f"{self!r} needs nominal weights of at least {arm.offset:g}, as inverse propensities are, and these go "
                f"down to {arm.nominal.min():.3g}. Use a propensity model, the ATT or ATC, or VarianceRatio."
            )
        free = (odds > 1e-8 * arm.nominal.mean()) & (self.radius > 0)
        stated = [] if free.all() else [(w[~free] == arm.nominal[~free]).set_label("fixed rows")]
        if not free.any():
            return stated
        # In terms of p and q = p * r, times the number of observations, nothing is divided by a tiny nominal weight.
        scale = free.sum() * arm.sample_weights[free] / (arm.sample_weights @ odds)
        p, q = scale * odds[free], cp.multiply(scale, w[free] - arm.offset)
        within = {
            "kl": lambda: cp.sum(cp.rel_entr(q, p)) / free.sum() <= self.radius,
            "chi2": lambda: cp.norm((q - p) / np.sqrt(p * free.sum())) <= np.sqrt(self.radius),
            "tv": lambda: cp.norm1(q - p) / (2 * free.sum()) <= self.radius,
        }[self.kind]()
        total = arm.sample_weights @ (w - arm.nominal) / (data_of(arm).size or 1.0) == 0
        return [*stated, (q >= 0).set_label("r >= 0"), total.set_label("mean"), within.set_label("radius")]

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("radius", self.radius, start=0.0)

    @property
    def assumption(self) -> str:
        divergence = f"{_NAMES[self.kind]} divergence"
        return f"hidden confounding moves the unseen outcomes by a {divergence} of at most {self.radius:g}"

    def __repr__(self) -> str:
        return f"Divergence({self.kind!r}, {self.radius:g})"
