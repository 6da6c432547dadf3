"""The proof for a ball: the change in the weights, and the ball's few multipliers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens.arrays import Floats, row_dots, row_sums
from cvxsens.solve.balls import Ball, BallMultipliers
from cvxsens.solve.constraints import NONNEGATIVE, Key
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import Evidence, Proof
from cvxsens.solve.solution import Multiplier, Status


@dataclass(frozen=True, eq=False)
class BallOptimum(Proof):
    change: Floats
    multipliers: BallMultipliers

    @np.errstate(all="ignore")
    def examine(self, program: Program, sign: int) -> Evidence:
        ball = program.region.ball
        assert ball is not None
        values = sign * program.standardised.values
        weights = np.maximum(ball.centre + ball.unit * self.change, 0.0)
        combined = ball.sample_weights * weights
        off_total = np.abs(row_sums(combined) - ball.total) / np.abs(ball.total)

        gain = row_dots(ball.sample_weights * (weights - ball.centre), values)
        bound = np.where(ball.can_move, ball.dual_bound(values, self.multipliers), 0.0)
        greatest_gain = row_sums(ball.sample_weights * ball.unit) * bound
        return Evidence(
            status=np.full(program.region.batch, Status.OPTIMAL),
            value=program.value(combined),
            violation=np.maximum(off_total, ball.violation(weights)),
            gap=(greatest_gain - gain) / ball.total,
            combined=combined,
            denominator=program.objective.divisor_at(combined),
            multipliers=partial(self._by_key, program, sign, ball, combined),
        )

    @np.errstate(all="ignore")
    def _by_key(self, program: Program, sign: int, ball: Ball, combined: Floats, b: int) -> dict[Key, Multiplier]:
        """In the units of the set's cvxpy constraints."""
        standard = program.standardised
        values = sign * standard.values[b % len(standard.values)]
        divisor = program.objective.divisor_at(combined)[b]
        # A unit more of combined weight gains its value, less the mean that it dilutes or plus the centre.
        level = sign * standard.centre / standard.spread
        if program.objective.is_mean:
            level = -float(combined[b] @ values) / divisor
        by_key: dict[Key, Multiplier] = {}
        for dual in ball.named_duals(b, values, self.change[b], self.multipliers, level, program.region.size[b]):
            key = NONNEGATIVE if dual.label == NONNEGATIVE else ball.key(dual.label)
            rate = float(dual.value / divisor * standard.spread)
            by_key[key] = Multiplier(np.array([rate]), rate, float(abs(dual.value) / divisor * dual.size))
        return by_key
