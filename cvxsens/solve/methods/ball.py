"""The method for one variance or divergence set, whose extreme weights follow from a few multipliers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxsens.arrays import Bools, Floats
from cvxsens.solve.balls import BallMultipliers, KullbackLeiblerBall, QuadraticBall, TotalVariationBall
from cvxsens.solve.methods.ball_extremes import Extreme, exponential_tilt, moved_share
from cvxsens.solve.methods.clipped_line import clipped_line
from cvxsens.solve.methods.interface import Method
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.ball import BallOptimum
from cvxsens.solve.proofs.interface import VIOLATION_TOLERANCE, Proof
from cvxsens.solve.quadratic import QuadraticSet


class FewMultipliers(Method):
    def accepts(self, program: Program) -> bool:
        return self.region.ball is not None and (program.objective.is_mean or not program.objective.is_ratio)

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        yield self._optimum(sign * program.standardised.values)

    @np.errstate(all="ignore")
    def _optimum(self, values: Floats) -> BallOptimum:
        """Only the programs whose weights can move are solved. The others have no change and no multipliers."""
        ball = self.region.ball
        assert ball is not None
        moving = slice(None) if ball.can_move.all() else ball.can_move
        share = ball.share[moving]
        if len(values) == len(ball.share):
            values = values[moving]
        if isinstance(ball, QuadraticBall):
            name = "clipped line"
            extreme = _quadratic_extreme(ball.sets.take(moving), values, ball.reach[moving])
        elif isinstance(ball, KullbackLeiblerBall):
            name = "exponential tilt"
            extreme = exponential_tilt(share, values, ball.radius)
        else:
            assert isinstance(ball, TotalVariationBall)
            name = "sort and move"
            extreme = moved_share(share, values, ball.radius)
        multipliers = BallMultipliers(
            of_equations=_for_all(extreme.equation_duals, ball.can_move),
            of_radius=_for_all(extreme.radius_dual, ball.can_move),
            of_floor=_for_all(extreme.floor_duals, ball.can_move),
        )
        return BallOptimum(name, _for_all(extreme.change, ball.can_move), multipliers)


def _quadratic_extreme(sets: QuadraticSet, values: Floats, reach: Floats) -> Extreme:
    optimum = clipped_line(sets, values)
    radius_dual = np.where(optimum.slacks[:, -1] <= VIOLATION_TOLERANCE, optimum.multipliers[:, -1], 0.0)
    return Extreme(
        change=optimum.x * reach[:, None],
        equation_duals=optimum.multipliers[:, :-1],
        radius_dual=radius_dual,
        floor_duals=radius_dual[:, None] * optimum.x - optimum.residuals,
    )


def _for_all(rows: Floats, can_move: Bools) -> Floats:
    """From a row for each program that can move to a row for every program."""
    if can_move.all():
        return rows
    filled = np.zeros((len(can_move), *rows.shape[1:]))
    filled[can_move] = rows
    return filled
