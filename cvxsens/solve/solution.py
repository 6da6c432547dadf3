"""The answer to a program, in the one form that every caller reads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.solve.constraints import Key


class Status(IntEnum):
    """How a solve ended. Where several solves make one answer, the greatest status stands."""

    OPTIMAL = 0
    UNBOUNDED = 1
    FAILED = 2
    INFEASIBLE = 3

    def __str__(self) -> str:
        return self.name.lower()


class Multiplier(NamedTuple):
    """The dual values of one constraint."""

    values: Floats
    """For each entry, how fast the optimum improves as its right side rises, in the constraint's own units."""
    rate: float
    """The sum of their absolute values. A single equation keeps its sign."""
    influence: float
    """That rate times the size of the constraint's terms, in standard deviations of the objective's values."""


FindMultipliers = Callable[[int], dict[Key, Multiplier]]
"""Takes the number of a program in its batch to the multipliers of its constraints, by key."""


def no_multipliers(b: int) -> dict[Key, Multiplier]:
    return {}


@dataclass(frozen=True, eq=False)
class Solution:
    """The maximum or the minimum of each program in a batch."""

    status: Ints
    value: Floats
    """NaN where there is no answer. Where the weights are unbounded it is the supremum, which may be infinite."""
    method: str
    combined: Floats | None = None
    """The optimal combined weights. A batch may leave them out."""
    denominator: Floats | float = np.nan
    """The objective's denominator at those weights."""
    multipliers: FindMultipliers = no_multipliers
    """For an empty set, they are those of the dense linear constraints that prove it empty."""
    violation: float = 0.0
    solve_time: float = 0.0
    message: str = ""
    """Why there is no answer."""
    has_remedy: bool = False
    """Whether the message also says what to do."""

    @classmethod
    def failure(cls, method: str, message: str, *, has_remedy: bool = False, batch: int = 1) -> Solution:
        status = np.full(batch, Status.FAILED)
        return cls(status, np.full(batch, np.nan), method, message=message, has_remedy=has_remedy)

    @property
    def outcome(self) -> Status:
        """The status of a batch of one."""
        return Status(self.status[0])
