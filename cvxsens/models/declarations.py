"""What a built-in set promises about one of its methods, which opens the fastest solution methods to it.

The promise sits on the method, so a subclass keeps it for as long as it leaves that method alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from cvxsens.solve.balls import DivergenceBall, VarianceBall

F = TypeVar("F", bound=Callable[..., Any])


class BallShape(NamedTuple):
    kind: type[VarianceBall | DivergenceBall]
    radius: float


@dataclass(frozen=True)
class Declaration:
    """In every declared method, an observation's sample weight may count its copies in a resample."""

    blocks: bool = False
    """Its arithmetic broadcasts over a whole block of resamples."""
    ratios: Callable[[Any], tuple[float, float]] | None = None
    """From the set to the two numbers between which it holds every observation's odds ratio, if that is all it says."""
    ball: Callable[[Any], BallShape] | None = None
    """From the set to the ball that it is."""
    exempt_totals: bool = False
    """Its linear constraints are so few that fitting their multipliers to the sample does the interval no harm."""
    kink: Callable[[Any], float] | None = None
    """From the set to the inverse probability at which its limits are not smooth in the fitted one."""
    cross_fitted: Callable[[Any], Any] | None = None
    """From the set to the same one with its fitted terms cross-fitted; None if that would change nothing."""


def declares(**promises: Any) -> Callable[[F], F]:
    def mark(method: F) -> F:
        method.declaration = Declaration(**promises)  # type: ignore[attr-defined]
        return method

    return mark


def declared(method: Any) -> Declaration | None:
    return getattr(method, "declaration", None)
