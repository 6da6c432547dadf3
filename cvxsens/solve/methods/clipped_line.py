"""The greatest ``sum(share * values * x)`` over each `QuadraticSet` of a batch, by Newton's method on the dual.

Given the multipliers, the best ``x`` is a clipped line: the values' residual from a plane in the terms, scaled, and
clipped to the box. So only the few multipliers are unknown. They minimise the dual bound, which is convex and has a
continuous gradient. Its Hessian is a sum over the *free* entries of ``x``, which are those that are not clipped.
"""

from __future__ import annotations

import numpy as np

from cvxsens.arrays import Bools, Floats, row_dots
from cvxsens.solve.quadratic import LEAST_MULTIPLIER, DualPoint, QuadraticSet, combination, sums

_TOLERANCE = 1e-9
_MOST_STEPS = 100
_MOST_BISECTIONS = 60

# These four are heuristics. They bear on the number of steps, and not on the answer.
_USUAL_STEPS = 6
"""After so many steps it is worth asking whether a set is empty."""
_GREATEST_FALL = 0.9
"""The share of the Lagrangian's curvature that one step may take away."""
_NEARLY_MET = 1e-3
"""How far the totals may be missed before such a step."""
_DAMPING = 0.3
"""Where too few entries are free to fix a step, a ridge holds it to about the multipliers' size divided by this."""


def clipped_line(sets: QuadraticSet, values: Floats, start: Floats | None = None) -> DualPoint:
    """The optimum of each program, if it is found. ``start`` may hold the multipliers of programs that are alike."""
    multipliers = _multipliers_without_box(sets, values) if start is None else start.copy()
    point = sets.dual_point(multipliers, values - sets.plane(multipliers))
    answer = point
    programs = np.arange(len(multipliers))
    for n_steps in range(_MOST_STEPS):
        is_unfinished = _error(sets, point) > _TOLERANCE
        if n_steps >= _USUAL_STEPS:
            is_unfinished &= ~_is_empty(sets, point)
        if not is_unfinished.all():
            answer.put(programs[~is_unfinished], point.take(~is_unfinished))
            programs = programs[is_unfinished]
            sets = sets.take(is_unfinished)
            point = point.take(is_unfinished)
        if not len(programs):
            break
        point = _after_step(sets, point, _newton_step(sets, point))
    answer.put(programs, point)
    return answer


def _error(sets: QuadraticSet, point: DualPoint) -> Floats:
    """The greater of the violation and the duality gap."""
    gap = np.abs(point.multipliers * point.slacks).sum(axis=1)
    return np.maximum(sets.violation(point.slacks), gap)


def _is_empty(sets: QuadraticSet, point: DualPoint) -> Bools:
    """An objective of zero can have a bound below zero only on an empty set."""
    return sets.dual_bound(np.zeros((1, 1)), point.multipliers) < -_TOLERANCE


def _multipliers_without_box(sets: QuadraticSet, values: Floats) -> Floats:
    """The optimal multipliers under just the equations and the mean of the sums of squares.

    There ``x`` is the point that meets the equations with the least sum of squares, plus a multiple of the residuals
    from a regression of the values on the equations' terms. The multiple uses up what is left of the sum of squares.
    """
    terms = sets.terms[:, : sets.n_equations]
    curvature = sets.curvatures.mean(axis=1)
    inverse = np.divide(1.0, curvature, out=np.zeros_like(curvature), where=curvature > 0)
    centre = np.where(curvature > 0, (sets.curvatures * sets.centres).mean(axis=1) * inverse, sets.low)
    regression_weights = sets.share * inverse
    gram = _gram(terms, regression_weights)
    regression = _solved(gram, sums(terms, regression_weights * values))
    shortfalls = sets.limits[:, : sets.n_equations] - sums(terms, sets.share * centre)
    balancing = _solved(gram, shortfalls)

    nearest = centre + inverse * combination(balancing, terms)
    left_over = 2 * sets.slacks(nearest)[:, sets.n_totals :].mean(axis=1)
    residuals = values - combination(regression, terms)
    multiplier = np.sqrt(row_dots(regression_weights * residuals, residuals) / left_over)[:, None]
    multiplier = np.maximum(multiplier, sets.n_squares * LEAST_MULTIPLIER)

    multipliers = np.zeros((len(sets.share), sets.n_totals + sets.n_squares))
    multipliers[:, : sets.n_equations] = regression - multiplier * balancing
    multipliers[:, sets.n_totals :] = multiplier / sets.n_squares
    return multipliers


def _newton_step(sets: QuadraticSet, point: DualPoint) -> Floats:
    """A step downhill that leaves each multiplier at or above its least value.

    As the Lagrangian's curvature falls, fewer entries are free and the totals become harder to meet. So it falls only
    so far in a step, and that far only once the totals are nearly met, as in a method that follows a central path.
    """
    hessian = _hessian(sets, point)
    step = _feasible_step(sets, point, hessian, is_held=np.zeros(point.slacks.shape, bool))
    fall = np.max(-sets.curvature(step) / sets.curvature(point.multipliers), axis=1, keepdims=True)
    is_steep = fall > _GREATEST_FALL
    step = np.where(is_steep, step * _GREATEST_FALL / fall, step)

    totals_missed = sets.violation(point.slacks[:, : sets.n_totals])
    must_wait = is_steep & (totals_missed[:, None] > _NEARLY_MET)
    if not must_wait.any():
        return step
    is_of_squares = np.arange(step.shape[1]) >= sets.n_totals
    in_totals = _feasible_step(sets, point, hessian, is_held=must_wait & is_of_squares)
    return np.where(must_wait, in_totals, step)


def _feasible_step(sets: QuadraticSet, point: DualPoint, hessian: Floats, is_held: Bools) -> Floats:
    """Newton's step in the multipliers that are not held and can move, cut short where one reaches its least value."""
    room = point.multipliers - sets.least_multipliers
    is_at_least = room <= 1e-3 * LEAST_MULTIPLIER
    is_held = is_held | (is_at_least & (point.slacks > 0))
    while True:
        step = _step_of_others(point, hessian, is_held)
        is_blocked = is_at_least & (step < 0)
        if not is_blocked.any():
            break
        is_held |= is_blocked
    lengths = np.where(step < 0, room / -step, 1.0)
    return step * lengths.min(axis=1, keepdims=True, initial=1.0)


def _hessian(sets: QuadraticSet, point: DualPoint) -> Floats:
    is_free = (point.x > sets.low) & (point.x < sets.high)
    terms = np.broadcast_to(sets.terms, (len(point.x), *sets.terms.shape[1:]))
    gradients = np.concatenate([terms, sets.normals(point.x)], axis=1)
    return _gram(gradients, sets.share * is_free / sets.curvature(point.multipliers))


def _step_of_others(point: DualPoint, hessian: Floats, is_held: Bools) -> Floats:
    """Newton's step in the multipliers that are not held."""
    is_moving = ~is_held
    gradient = point.slacks * is_moving
    hessian = hessian * is_moving[:, None] * is_moving[:, :, None]
    size = np.abs(point.multipliers).max(axis=1, keepdims=True, initial=1.0)
    ridge = _DAMPING * np.abs(gradient).max(axis=1, keepdims=True) / size
    return -_solved(hessian, gradient, ridge)


def _after_step(sets: QuadraticSet, point: DualPoint, step: Floats) -> DualPoint:
    """The whole step where it lowers the bound, and elsewhere a part of it."""
    moved = _moved(sets, point, step)
    has_fallen = (moved.bound < point.bound) | (row_dots(moved.slacks, step) <= 0)
    is_too_far = ~has_fallen & (_error(sets, moved) > _TOLERANCE)
    if is_too_far.any():
        moved.put(is_too_far, _near_lowest(sets.take(is_too_far), point.take(is_too_far), step[is_too_far]))
    return moved


def _near_lowest(sets: QuadraticSet, point: DualPoint, step: Floats) -> DualPoint:
    """Bisect on the bound's slope along the step. With few free entries its valleys are too narrow to find by value."""
    first_slope = row_dots(point.slacks, step)
    short = np.zeros(len(step))
    long = np.ones(len(step))
    for _ in range(_MOST_BISECTIONS):
        middle = (short + long) / 2
        moved = _moved(sets, point, middle[:, None] * step)
        slope = row_dots(moved.slacks, step)
        is_too_short = slope < first_slope / 2
        is_too_long = slope > 0
        if not (is_too_short | is_too_long).any():
            break
        short = np.where(is_too_short, middle, short)
        long = np.where(is_too_long, middle, long)
    return moved


def _moved(sets: QuadraticSet, point: DualPoint, step: Floats) -> DualPoint:
    """The residuals are updated, and not computed anew, because a tiny multiplier magnifies their rounding errors."""
    multipliers = np.maximum(point.multipliers + step, sets.least_multipliers)
    return sets.dual_point(multipliers, point.residuals - sets.plane(step))


def _gram(rows: Floats, weights: Floats) -> Floats:
    return (rows * weights[:, None]) @ rows.transpose(0, 2, 1)


def _solved(matrices: Floats, vectors: Floats, ridge: Floats | float = 0.0) -> Floats:
    """The solution of each semidefinite system. A little more than the ridge is added, so that none is singular."""
    added = ridge + 1e-13 * np.diagonal(matrices, axis1=1, axis2=2) + 1e-100
    regular = matrices + added[:, None] * np.eye(vectors.shape[1])
    return np.linalg.solve(regular, vectors[:, :, None])[:, :, 0]
