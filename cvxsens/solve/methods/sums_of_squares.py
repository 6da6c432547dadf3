"""The method for box constraints, a few dense linear ones and a few sums of squares, for a batch of programs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsens.arrays import Bools, Floats, row_dots
from cvxsens.solve.boxed import BoxedLP, in_units
from cvxsens.solve.methods.clipped_line import clipped_line
from cvxsens.solve.methods.interface import Method
from cvxsens.solve.methods.simplex import solve_boxed
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import Proof
from cvxsens.solve.proofs.quadratic import QuadraticOptimum, QuadraticRegion
from cvxsens.solve.solution import Status

_NAME = "clipped line"
_TRIED_FIRST = 4
_MOST_RATIOS = 30
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class _Relaxed:
    """The optima of some programs without their sums of squares."""

    x: Floats
    multipliers: Floats
    is_settled: Bools
    """Whether the sums of squares can change nothing, because the optimum meets them or the set is empty already."""


class SumsOfSquares(Method):
    def accepts(self, program: Program) -> bool:
        """The proof for a ratio needs lower limits that keep its denominator from zero."""
        if not self.region.sums_of_squares:
            return False
        lower, _ = self.region.box
        return not program.is_fractional or bool(np.any(lower @ program.standardised.reference > 0))

    @cached_property
    def _scaled(self) -> QuadraticRegion:
        return QuadraticRegion(self.region)

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        yield self._greatest_ratio(program, sign) if program.is_fractional else self._greatest_sum(program, sign)

    @np.errstate(all="ignore")
    def _greatest_sum(self, program: Program, sign: int) -> QuadraticOptimum:
        """Where no sum of squares binds the program is linear, and the simplex method is much faster than Newton's."""
        sets = self._scaled.sets
        values = np.broadcast_to(sign * program.standardised.values, sets.share.shape)
        relaxed = self._relaxed_if_promising(program, sign)
        if relaxed is None:
            optimum = clipped_line(sets, values)
            return QuadraticOptimum(_NAME, self._scaled, optimum.x, optimum.multipliers)
        is_left = ~relaxed.is_settled
        if is_left.any():
            optimum = clipped_line(sets.take(is_left), values[is_left])
            relaxed.x[is_left] = optimum.x
            relaxed.multipliers[is_left] = optimum.multipliers
        return QuadraticOptimum(_NAME, self._scaled, relaxed.x, relaxed.multipliers)

    def _relaxed_if_promising(self, program: Program, sign: int) -> _Relaxed | None:
        """The programs of a batch are alike, so the others are tried only if one of the first few is settled so."""
        if self.region.fixed_total is None:
            return None
        lp = BoxedLP.of(program, sign)
        first = self._relaxed(lp.first(_TRIED_FIRST))
        if not first.is_settled.any():
            return None
        return first if self.region.batch <= _TRIED_FIRST else self._relaxed(lp)

    def _relaxed(self, lp: BoxedLP) -> _Relaxed:
        """``lp`` holds the batch's first programs, or all of them."""
        rows = slice(len(lp.low))
        sets = self._scaled.sets.take(rows)
        vertices = solve_boxed(lp)
        weighted = vertices.combined * in_units(self.region) / self._scaled.total[rows]
        x = np.where(sets.share > 0, weighted / sets.share, 0.0)
        of_totals = vertices.duals @ self._scaled.to_orthogonal.T
        multipliers = np.pad(of_totals, [(0, 0), (0, sets.n_squares)])
        is_optimal = (vertices.status == Status.OPTIMAL) & (sets.violation(sets.slacks(x)) <= _TOLERANCE)
        is_settled = is_optimal | (vertices.status == Status.INFEASIBLE)
        return _Relaxed(x, np.maximum(multipliers, sets.least_multipliers), is_settled)

    @np.errstate(all="ignore")
    def _greatest_ratio(self, program: Program, sign: int) -> QuadraticOptimum:
        """Dinkelbach's method: maximise the numerator less the last ratio times the denominator, until that settles."""
        sets = self._scaled.sets
        values = sign * program.standardised.values
        reference = program.standardised.reference
        ratios = np.zeros(self.region.batch)
        start = None
        for _ in range(_MOST_RATIOS):
            optimum = clipped_line(sets, values - ratios[:, None] * reference, start)
            weighted = sets.share * optimum.x
            last_ratios = ratios
            ratios = row_dots(weighted, values) / (weighted @ reference)
            is_solved = sets.violation(optimum.slacks) <= _TOLERANCE
            ratios[~is_solved] = np.nan  # The next round then passes over the program.
            if not np.any(np.abs(ratios - last_ratios) > _TOLERANCE):
                break
            start = optimum.multipliers
        return QuadraticOptimum(_NAME, self._scaled, optimum.x, optimum.multipliers)
