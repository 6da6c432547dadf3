"""The greatest ``sum(share * values * change)`` within an ellipsoid, above a floor, for a batch of programs.

In units of the radius, the optimal change is ``max((values - line @ basis) / multiplier, least)``: the values' residual
from a line, scaled and clipped. The line holds the multipliers of the equations, and ``multiplier`` is the radius's.
Together they are a *dual point*, with the multiplier in the last column, and they minimise a convex dual function.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import Bools, Floats, row_dots
from cvxsens.solve.balls import along_basis
from cvxsens.solve.methods.ball_extremes import Extreme

_MOST_STEPS = 200
_MOST_BISECTIONS = 100
_LEAST_MULTIPLIER = 1e-8
_RIDGE = 1e-14


def clipped_line(share: Floats, values: Floats, basis: Floats, floor: Floats, radius: Floats) -> Extreme:
    """The extreme with ``sum(share * change**2) <= radius**2`` and ``change >= -floor @ basis``.

    ``basis`` has shape (batch, k, n). Its rows are orthonormal under ``share``, the first is constant, and the change
    is orthogonal to each.
    """
    floor = floor / radius[:, None]
    least = -along_basis(floor, basis)
    value_rows = np.broadcast_to(values, share.shape)[:, None]
    balls = _UnitBalls(share, np.concatenate([basis, value_rows], axis=1), floor, least)
    fit = _minimise_dual(balls)

    line = fit.point[:, :-1]
    multiplier = fit.point[:, -1]
    residual = values - along_basis(line, basis)
    change = residual / multiplier[:, None]
    # Where the free weights lie on one line, the radius does not bind. They take the least change that balances the
    # clipped ones.
    is_slack = multiplier <= _LEAST_MULTIPLIER
    if is_slack.any():
        balancing_change = along_basis(fit.balancing_line[is_slack], basis[is_slack])
        change[is_slack] = np.where(fit.free[is_slack], balancing_change, -np.inf)
        multiplier = np.where(is_slack, 0.0, multiplier)
    change = np.maximum(change, least)
    return Extreme(change * radius[:, None], line, multiplier, floor_duals=multiplier[:, None] * change - residual)


@dataclass(frozen=True, eq=False)
class _UnitBalls:
    """The programs in units of their radius. ``least`` is each weight's least change, which is ``-floor @ basis``."""

    share: Floats
    basis_and_values: Floats
    floor: Floats
    least: Floats

    def take(self, programs: Bools) -> _UnitBalls:
        return _UnitBalls(
            self.share[programs], self.basis_and_values[programs], self.floor[programs], self.least[programs]
        )

    def unclipped_change(self, point: Floats) -> Floats:
        coefficients = -point
        coefficients[:, -1] = 1.0
        return along_basis(coefficients / point[:, -1:], self.basis_and_values)

    def dual_value(self, point: Floats, unclipped: Floats) -> Floats:
        change = np.maximum(unclipped, self.least)
        weighted = self.share * change
        return point[:, -1] * (0.5 + row_dots(weighted, unclipped) - row_dots(weighted, change) / 2)


@dataclass(eq=False)
class _Fit:
    """The dual point that is best if only the ``free`` weights are above their floor."""

    point: Floats
    free: Bools
    balancing_line: Floats
    """The least change of the free weights that meets the equations, as coefficients on the basis."""
    is_exact: Bools
    """False where the multiplier was held back from its best value."""


def _minimise_dual(balls: _UnitBalls) -> _Fit:
    """An active-set method, from which each program leaves once it has converged.

    For a fixed set of clipped weights the minimum has a closed form. It lies downhill, so steps towards it converge if
    they are cut short whenever the dual rises. It is the answer once it clips the weights that it assumed.
    """
    batch, k = balls.floor.shape
    fit = _fit_free_weights(balls, np.ones(balls.share.shape, bool), np.zeros((batch, k + 1)), is_first=True)
    answer = _Fit(fit.point.copy(), fit.free.copy(), fit.balancing_line.copy(), fit.is_exact.copy())
    programs = np.arange(batch)
    last_point = fit.point
    last_value: Floats = np.full(batch, np.inf)
    for _ in range(_MOST_STEPS):
        point = fit.point
        unclipped = balls.unclipped_change(point)
        free = unclipped > balls.least
        answer.point[programs] = point
        answer.free[programs] = free
        answer.balancing_line[programs] = fit.balancing_line
        answer.is_exact[programs] = fit.is_exact

        assumed_wrongly = np.any((free != fit.free) & (balls.share > 0), axis=1)
        unfinished = (assumed_wrongly | ~fit.is_exact) & np.isfinite(point[:, -1])
        if not unfinished.any():
            break
        if not unfinished.all():
            programs = programs[unfinished]
            balls = balls.take(unfinished)
            point = point[unfinished]
            unclipped = unclipped[unfinished]
            free = free[unfinished]
            last_point = last_point[unfinished]
            last_value = last_value[unfinished]

        value = balls.dual_value(point, unclipped)
        rose = value > last_value + 1e-12
        if rose.any():
            overshot = balls.take(rose)
            point[rose] = _lowest_between(overshot, last_point[rose], point[rose])
            unclipped = overshot.unclipped_change(point[rose])
            free[rose] = unclipped > overshot.least
            value[rose] = overshot.dual_value(point[rose], unclipped)
        last_point = point
        last_value = value
        fit = _fit_free_weights(balls, free, start=point, is_first=False)
    return answer


def _lowest_between(balls: _UnitBalls, start: Floats, end: Floats) -> Floats:
    """Bisect on the dual's slope. With few free weights its valleys are too narrow to find by its values."""
    direction = end - start
    line_shift = along_basis(direction[:, :-1], balls.basis_and_values[:, :-1])
    for _ in range(_MOST_BISECTIONS):
        middle = (start + end) / 2
        change = np.maximum(balls.unclipped_change(middle), balls.least)
        weighted = balls.share * change
        rise_by_multiplier = direction[:, -1] * (1 - row_dots(weighted, change)) / 2
        fall_by_line = row_dots(weighted, line_shift)
        is_falling = (rise_by_multiplier < fall_by_line)[:, None]
        start = np.where(is_falling, middle, start)
        end = np.where(is_falling, end, middle)
        if np.all(np.abs(end - start) < 1e-3 * start[:, -1:]):
            break
    return end


def _fit_free_weights(balls: _UnitBalls, free: Bools, start: Floats, is_first: bool) -> _Fit:
    """Regress the free weights' values on the basis, and scale the residuals to use up what is left of the radius.

    After the first fit the multiplier stays within a factor of its start, as the free weights will change on the way.
    """
    k = balls.floor.shape[1]
    rows = balls.basis_and_values
    moments = (rows * (balls.share * free)[:, None]) @ rows.transpose(0, 2, 1)
    gram = moments[:, :k, :k]
    cross_products = moments[:, :k, k]
    sum_of_squares = moments[:, k, k]

    # The clipped weights take this much from each equation, and the free ones must make it up.
    imbalance = balls.floor - _times(gram, balls.floor)
    imbalance[free.all(axis=1)] = 0.0
    start_line = start[:, :k]
    gradient = cross_products - _times(gram, start_line)
    ridge = _RIDGE * (gram.trace(axis1=1, axis2=2) + 1e-6)
    solved = np.linalg.solve(gram + ridge[:, None, None] * np.eye(k), np.stack([gradient, imbalance], axis=2))
    regression_line = start_line + solved[..., 0]
    balancing_line = solved[..., 1]

    unexplained = sum_of_squares - row_dots(regression_line, 2 * cross_products - _times(gram, regression_line))
    unexplained[unexplained < 1e-13 * sum_of_squares] = 0.0
    squared_radius_left = 1 - row_dots(balls.floor + balancing_line, imbalance)
    best = np.where(squared_radius_left > 0, np.sqrt(unexplained / squared_radius_left), np.inf)
    best = np.maximum(best, _LEAST_MULTIPLIER)
    multiplier = best if is_first else np.clip(best, start[:, k] / 30, start[:, k] * 4)
    line = regression_line - multiplier[:, None] * balancing_line
    return _Fit(np.column_stack([line, multiplier]), free, balancing_line, is_exact=multiplier == best)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("bij,bj->bi", matrices, vectors)
