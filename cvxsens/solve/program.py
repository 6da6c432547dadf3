"""The optimisation problem that every route reads, and the answer that every route gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.solve.rows import RowSystem

if TYPE_CHECKING:
    from cvxsens.solve.cones import ConicForm

Separator = Callable[[Floats], tuple[Any, Floats]]
"""Maps candidate weights to rows ``matrix @ w <= upper`` that they violate."""


class Status(IntEnum):
    """How a solve ended. Where several solves make one answer, the greatest status stands."""

    OPTIMAL = 0
    FAILED = 1
    UNBOUNDED = 2
    INFEASIBLE = 3

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True, eq=False)
class Program:
    """A batch of programs over the same ``n`` weights: find the extremes of a weighted mean of ``values``.

    The mean is ``sum(mass * w * values)`` over ``sum(mass * w)`` if ``ratio``, else over ``size``. Arrays have one
    row for each program of the batch; ``values`` may have one row for all. Lazy rows and cones need a batch of one.
    """

    values: Floats
    mass: Floats
    size: Floats
    ratio: bool
    lower: Floats
    upper: Floats
    rows: RowSystem
    separators: tuple[Separator, ...] = ()
    cones: ConicForm | None = None

    @property
    def batch(self) -> int:
        return self.mass.shape[0]

    @property
    def n(self) -> int:
        return self.mass.shape[1]

    @cached_property
    def fixed_total(self) -> Floats | None:
        """``sum(mass * w)``, if the constraints fix it: the objective is then linear."""
        if self.cones is not None and self.total_in_cones is not None:
            return np.array([self.total_in_cones @ self.cones.offset])
        return self.rows.fixed_total

    @cached_property
    def total_in_cones(self) -> Floats | None:
        """The combination of the conic form's rows that fixes the total, unless the dense rows do."""
        if self.cones is None or self.rows.fixed_total is not None:
            return None
        return self.cones.total_as_rows(self.mass[0])

    def price_of_total(self, value: float, sign: int) -> float:
        """What the multiplier of a fixed total lacks, because the solved objective took that total as a constant."""
        _, centre, spread = self.scaled
        return sign * (centre - value * self.ratio) / spread

    @property
    def fractional(self) -> bool:
        return self.ratio and self.fixed_total is None

    @cached_property
    def scaled(self) -> tuple[Floats, float, float]:
        """The values in standard units, with their centre and spread, so that tolerances mean the same on any data."""
        may_shift = self.ratio or self.fixed_total is not None
        centre = float(self.values[0].mean()) if may_shift else 0.0
        shifted = self.values - centre
        spread = float(np.sqrt(np.mean(shifted[0] ** 2))) or 1.0
        return shifted / spread, centre, spread

    @cached_property
    def load_limits(self) -> tuple[Floats, Floats]:
        """Limits on the loads ``mass * w``. In these variables a resample moves limits and nothing else."""
        if self.fixed_total is None:
            return self.mass * self.lower, self.mass * self.upper
        # No load can pass the total. Twice that never binds, and keeps limits such as 1e30 away from a solver.
        high = np.minimum(self.mass * np.minimum(self.upper, 1e150), 2 * np.abs(self.fixed_total)[:, None])
        low = self.mass * self.lower
        return low, np.maximum(low, high)

    def denominator(self, loads: Floats) -> Floats:
        return row_sums(loads) if self.ratio else self.size

    def mean(self, loads: Floats) -> Floats:
        """The objective at these loads, on the natural scale."""
        scaled, centre, spread = self.scaled
        if self.fixed_total is not None and not self.ratio:
            return (centre * self.fixed_total + spread * row_dots(loads, scaled)) / self.size
        return centre + spread * row_dots(loads, scaled) / self.denominator(loads)


@dataclass(eq=False)
class Solution:
    """One end of each program in a batch.

    Multipliers belong to the maximisation of ``sign * values`` in standard units, summed over the loads. For an empty
    set, ``row_duals`` hold the combination of rows that proves it empty.
    """

    status: Ints
    value: Floats
    solver: str
    loads: Floats | None = None
    row_duals: Floats | None = None
    reduced_costs: Floats | None = None
    lazy_duals: Floats | None = None
    cone_duals: list[tuple[float, float]] = field(default_factory=list)
    violation: float = 0.0
    solve_time: float = 0.0
    message: str = ""

    @classmethod
    def without_value(cls, status: Status, solver: str, message: str = "", ray: Floats | None = None) -> Solution:
        return cls(np.array([status]), np.array([np.nan]), solver, row_duals=ray, message=message)

    @property
    def outcome(self) -> Status:
        """The status of a batch of one."""
        return Status(self.status[0])


def row_sums(matrix: Floats) -> Floats:
    # BLAS does this about twice as fast as ndarray.sum.
    return matrix @ np.ones(matrix.shape[1])


def row_dots(matrix: Floats, other: Floats) -> Floats:
    """The dot product of each row of ``matrix`` with the same row of ``other``, or with its only row."""
    return matrix @ other[0] if len(other) == 1 else np.einsum("bn,bn->b", matrix, other)
