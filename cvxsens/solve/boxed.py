"""Linear programs with box constraints and a few dense linear constraints, and weak duality for them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints, row_dots, row_sums
from cvxsens.solve.constraints import support, usable_multipliers
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Status

REDUCED_COST_NOISE = 2e-9
"""A reduced cost below this is a solver's rounding, so its observation lies in the dual plane."""


def in_units(region: FeasibleRegion) -> float:
    """The unit of combined weight in which the weights are about 1."""
    return float(region.size.mean()) / region.n


@dataclass(frozen=True, eq=False)
class Duality:
    """How a point and multipliers stand to each program of a batch."""

    duals: Floats
    """The multipliers, less any that lean on a limit which is not there."""
    reduced_costs: Floats
    violation: Floats
    gap: Floats
    """The distance between the point's cost and the dual bound, for a unit of weight."""
    is_empty: Bools
    """Whether the multipliers prove that the program has no feasible point."""


@dataclass(frozen=True, eq=False)
class BoxedLP:
    """A batch of programs: maximise ``cost @ u`` over ``low <= u <= high`` and ``lower <= u @ matrix <= upper``.

    The first ``n_equations`` columns of the matrix are equations.
    """

    cost: Floats
    low: Floats
    high: Floats
    matrix: Floats
    lower: Floats
    upper: Floats
    n_equations: int

    @classmethod
    def of(cls, program: Program, sign: int) -> BoxedLP:
        """For a program that is not fractional. The variables are its combined weights, `in_units`."""
        unit = in_units(program.region)
        low, high = program.region.combined_box
        orthogonal = program.region.orthogonal
        return cls(
            cost=sign * program.standardised.values,
            low=low / unit,
            high=high / unit,
            matrix=orthogonal.matrix,
            lower=orthogonal.lower / unit,
            upper=orthogonal.upper / unit,
            n_equations=orthogonal.n_equations,
        )

    @cached_property
    def leverage(self) -> Floats:
        """How far a change of the plane moves each observation's distance from it."""
        return np.sqrt(np.einsum("nk,nk->n", self.matrix, self.matrix)) + 1e-12

    def pick(self, b: int) -> BoxedLP:
        return self._with_rows(lambda rows: rows[None, b % len(rows)])

    def first(self, count: int) -> BoxedLP:
        return self._with_rows(lambda rows: rows[:count])

    def average(self) -> BoxedLP:
        return self._with_rows(lambda rows: rows.mean(axis=0, keepdims=True))

    def _with_rows(self, to_rows: Callable[[Floats], Floats]) -> BoxedLP:
        return replace(
            self,
            cost=to_rows(self.cost),
            low=to_rows(self.low),
            high=to_rows(self.high),
            lower=to_rows(self.lower),
            upper=to_rows(self.upper),
        )

    def duality(self, claims: Ints, point: Floats, duals: Floats) -> Duality:
        """Where a program is claimed to be empty, the multipliers are tried against a cost of zero."""
        is_called_empty = claims == Status.INFEASIBLE
        duals = usable_multipliers(duals, self.lower, self.upper)
        plane = duals @ self.matrix.T
        reduced_costs = self.cost - plane
        reduced_costs[is_called_empty] = -plane[is_called_empty]
        # Noise in a reduced cost moves the bound by that noise times the total, not times each of many vast limits.
        noise = np.where(is_called_empty, 1e-14, REDUCED_COST_NOISE)
        reduced_costs[np.abs(reduced_costs) <= noise[:, None]] = 0.0
        best_corner = np.where(reduced_costs > 0, self.high, self.low)
        bound = row_dots(best_corner, reduced_costs) + support(duals, self.lower, self.upper)

        totals = point @ self.matrix
        missed = np.maximum(self.lower - totals, totals - self.upper).max(axis=1, initial=0.0)
        total_weight = np.maximum(row_sums(np.abs(point)), 1e-300)
        return Duality(
            duals=duals,
            reduced_costs=reduced_costs,
            violation=missed / total_weight,
            gap=np.abs(bound - row_dots(point, self.cost)) / total_weight,
            is_empty=is_called_empty & (bound < -1e-13 * len(self.matrix)),
        )
