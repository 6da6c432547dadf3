"""The true weights are near the nominal ones in an f-divergence."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsens import arguments
from cvxsens.arms.view import Arm, data_of
from cvxsens.arrays import Floats
from cvxsens.data.labels import Labels
from cvxsens.errors import ModelError
from cvxsens.models.base import ConstraintSet, Description, SensitivityParameter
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
        radius = arguments.number("Divergence's radius", self.radius, 0)
        arguments.settle(self, kind=kind, radius=radius)

    @Declaration(ball=lambda self: BallShape(_BALLS[self.kind], self.radius), exempt_totals=True)
    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]:
        odds = arm.nominal - arm.offset
        if odds.min() < -1e-9:
            raise ModelError(
                f"{self!r} needs nominal weights of at least {arm.offset:g}, as inverse propensities are, and these go "
                f"down to {arm.nominal.min():.3g}. Use a propensity model, the ATT or ATC, or VarianceRatio."
            )
        is_free = (odds > 1e-8 * arm.nominal.mean()) & (self.radius > 0)
        constraints = []
        if not is_free.all():
            unchanged = w[~is_free] == arm.nominal[~is_free]
            constraints.append(unchanged.set_label("fixed rows"))
        if not is_free.any():
            return constraints

        # In terms of p and q = p * r nothing is divided by a tiny nominal weight. Both are scaled to average 1.
        scale = is_free.sum() * arm.sample_weights[is_free] / (arm.sample_weights @ odds)
        p = scale * odds[is_free]
        q = cp.multiply(scale, w[is_free] - arm.offset)
        change_in_mean = arm.sample_weights @ (w - arm.nominal) / (data_of(arm).size or 1.0)
        return [
            *constraints,
            (q >= 0).set_label("r >= 0"),
            (change_in_mean == 0).set_label("mean"),
            self._within_radius(q, p).set_label("radius"),
        ]

    def _within_radius(self, q: cp.Expression, p: Floats) -> cp.Constraint:
        """The constraint that ``q / n`` diverges from ``p / n`` by at most the radius, where each has n entries."""
        n = len(p)
        if self.kind == "kl":
            return cp.sum(cp.rel_entr(q, p)) / n <= self.radius
        if self.kind == "chi2":
            return cp.norm((q - p) / np.sqrt(p * n)) <= np.sqrt(self.radius)
        return cp.norm1(q - p) / (2 * n) <= self.radius

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("radius", self.radius, start=0.0)

    @property
    def assumption(self) -> str:
        divergence = f"{_NAMES[self.kind]} divergence"
        return f"hidden confounding moves the unseen outcomes by a {divergence} of at most {self.radius:g}"

    def _description(self, labels: Labels) -> Description:
        return Description(f"a {_NAMES[self.kind]} divergence model", "compare Jin, Ren and Zhou, 2022")

    def __repr__(self) -> str:
        return f"Divergence({self.kind!r}, {self.radius:g})"
