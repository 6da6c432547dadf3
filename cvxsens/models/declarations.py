"""What a built-in set declares about one of its methods, which opens the fastest solution methods to it.

The declaration sits on the method, so a subclass keeps it for as long as it leaves that method alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from cvxsens.models.base import ConstraintSet
from cvxsens.solve.balls import DivergenceBall, VarianceBall

Method = TypeVar("Method", bound=Callable[..., object])


class BallShape(NamedTuple):
    kind: type[VarianceBall | DivergenceBall]
    radius: float


class RatioRange(NamedTuple):
    """The least and the greatest ratio of an observation's true odds to its nominal odds."""

    least: float
    most: float


@dataclass(frozen=True)
class Declaration:
    """A decorator for a method that states a set.

    Every method that has one allows an observation's sample weight to count its copies in a resample. The fields
    that are functions take the set, of whichever class holds the method.
    """

    blocks: bool = False
    """Whether the method's arithmetic broadcasts over a whole block of resamples."""
    ratios: Callable[[Any], RatioRange] | None = None
    """Gives the range of every observation's odds ratio, if the method says no more than that."""
    ball: Callable[[Any], BallShape] | None = None
    """Gives the ball that the set is."""
    exempt_totals: bool = False
    """Whether it has only two or so linear constraints, whose multipliers are too few to need holding out."""
    kink: Callable[[Any], float] | None = None
    """Gives the fitted inverse probability at which its box constraints are not smooth."""
    cross_fitted: Callable[[Any], ConstraintSet | None] | None = None
    """Gives the same set with its fitted terms cross-fitted, or None if that would change nothing."""

    def __call__(self, method: Method) -> Method:
        method.__dict__["declaration"] = self
        return method


def declared(model: ConstraintSet, method: str) -> Declaration | None:
    """The declaration on the set's method of this name, if it has one."""
    return getattr(getattr(model, method), "declaration", None)
