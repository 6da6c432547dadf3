"""The greatest ``sum(share * values * change)`` within a ball, from its few multipliers, for a batch of programs.

Each row of ``share`` sums to 1 and may hold zeros, and ``sum(share * change)`` is held at 0. ``values`` are in standard
units, with one row for each program or one for all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxsens.arrays import Bools, Floats, row_dots, row_sums
from cvxsens.solve.balls import along_basis, greatest_value

_MOST_STEPS = 200
_LEAST_MULTIPLIER = 1e-8
_RIDGE = 1e-14


class Extreme(NamedTuple):
    """A candidate, with the multipliers that are to prove it optimal."""

    change: Floats
    equation_duals: Floats
    radius_dual: Floats
    floor_duals: Floats
    """The multiplier of each weight's lower limit, for each unit of its share."""


def clipped_line(share: Floats, values: Floats, basis: Floats, floor: Floats, radius: Floats) -> Extreme:
    """The extreme with ``sum(share * change**2) <= radius**2`` and ``change >= -floor @ basis``.

    ``basis`` has shape (batch, k, n). Its rows are orthonormal under ``share``, the first is constant, and the change
    is orthogonal to each. The change is then the values' residual from a line in the basis, scaled and clipped.
    """
    stack = np.concatenate([basis, np.broadcast_to(values, share.shape)[:, None]], axis=1)
    floor = floor / radius[:, None]
    least = -along_basis(floor, basis)
    line, multiplier, free, even = _fit_line(share, stack, floor, least)
    residual = values - along_basis(line, basis)
    step = residual / multiplier[:, None]
    # Where the free weights lie on one line, the radius does not bind: they take the least change that balances the
    # rest.
    if (slack := multiplier <= _LEAST_MULTIPLIER).any():
        step[slack] = np.where(free[slack], along_basis(even[slack], basis[slack]), -np.inf)
        multiplier = np.where(slack, 0.0, multiplier)
    step = np.maximum(step, least)
    return Extreme(step * radius[:, None], line, multiplier, multiplier[:, None] * step - residual)


def _fit_line(share: Floats, stack: Floats, floor: Floats, least: Floats) -> tuple[Floats, Floats, Bools, Floats]:
    """Minimise the dual of the unit ball over the line and the radius's multiplier.

    For a fixed set of clipped weights the minimum has a closed form. It lies downhill, so steps towards it converge if
    they are cut short whenever the dual rises. It is the answer once it clips the weights that it assumed.
    """
    batch, k = floor.shape
    free, left = np.ones(share.shape, bool), np.arange(batch)
    point, even, exact = _least_dual(share, stack, floor, free, np.zeros((batch, k + 1)), trust=False)
    last, last_dual, found = point, np.full(batch, np.inf), (point.copy(), free.copy(), even.copy())
    for _ in range(_MOST_STEPS):
        step = _unclipped(point, stack)
        assumed, free = free, step > least
        done = (exact & ~np.any((free != assumed) & (share > 0), axis=1)) | ~np.isfinite(point[:, k])
        for kept, part in zip(found, (point, free, even), strict=True):
            kept[left] = part
        if done.all():
            break
        if done.any():
            state = (left, share, stack, floor, least, point, last, last_dual, step, free)
            left, share, stack, floor, least, point, last, last_dual, step, free = (part[~done] for part in state)
        dual = _dual(share, step, least, point[:, k])
        if (rose := dual > last_dual + 1e-12).any():
            point[rose] = _lowest_between(share[rose], stack[rose], least[rose], last[rose], point[rose])
            step = _unclipped(point[rose], stack[rose])
            free[rose], dual[rose] = step > least[rose], _dual(share[rose], step, least[rose], point[rose, k])
        last, last_dual = point, dual
        point, even, exact = _least_dual(share, stack, floor, free, last, trust=True)
    return found[0][:, :k], found[0][:, k], found[1], found[2]


def _unclipped(point: Floats, stack: Floats) -> Floats:
    coefficients = -point
    coefficients[:, -1] = 1.0
    return along_basis(coefficients / point[:, -1:], stack)


def _dual(share: Floats, step: Floats, least: Floats, multiplier: Floats) -> Floats:
    clipped = np.maximum(step, least)
    weighted = share * clipped
    return multiplier * (0.5 + row_dots(weighted, step) - row_dots(weighted, clipped) / 2)


def _lowest_between(share: Floats, stack: Floats, least: Floats, low: Floats, high: Floats) -> Floats:
    """Bisect on the dual's slope. With few free weights its valleys are too narrow to find by its values."""
    direction = high - low
    shift = along_basis(direction[:, :-1], stack[:, :-1])
    for _ in range(100):
        middle = (low + high) / 2
        clipped = np.maximum(_unclipped(middle, stack), least)
        weighted = share * clipped
        falling = (direction[:, -1] * (1 - row_dots(weighted, clipped)) / 2 < row_dots(weighted, shift))[:, None]
        low, high = np.where(falling, middle, low), np.where(falling, high, middle)
        if np.all(np.abs(high - low) < 1e-3 * low[:, -1:]):
            break
    return high


def _least_dual(
    share: Floats, stack: Floats, floor: Floats, free: Bools, start: Floats, trust: bool
) -> tuple[Floats, Floats, Bools]:
    """The best line and multiplier if these weights are free, the line that balances the rest, and if it is exact.

    With ``trust``, the multiplier stays within a factor of its start, since the free weights will change on the way.
    """
    k = floor.shape[1]
    moments = (stack * (share * free)[:, None]) @ stack.transpose(0, 2, 1)
    gram, cross, square = moments[:, :k, :k], moments[:, :k, k], moments[:, k, k]
    released = np.where(free.all(axis=1, keepdims=True), 0.0, floor - np.einsum("bij,bj->bi", gram, floor))
    gradient = cross - np.einsum("bij,bj->bi", gram, start[:, :k])
    ridge = _RIDGE * (gram.trace(axis1=1, axis2=2) + 1e-6)[:, None, None] * np.eye(k)
    solved = np.linalg.solve(gram + ridge, np.stack([gradient, released], axis=2))
    fitted, even = start[:, :k] + solved[..., 0], solved[..., 1]
    unexplained = square - row_dots(fitted, 2 * cross - np.einsum("bij,bj->bi", gram, fitted))
    unexplained[unexplained < 1e-13 * square] = 0.0
    remainder = 1 - row_dots(floor + even, released)
    best = np.maximum(np.where(remainder > 0, np.sqrt(unexplained / remainder), np.inf), _LEAST_MULTIPLIER)
    multiplier = np.clip(best, start[:, k] / 30, start[:, k] * 4) if trust else best
    return np.column_stack([fitted - multiplier[:, None] * even, multiplier]), even, multiplier == best


def exponential_tilt(share: Floats, values: Floats, radius: float) -> Extreme:
    """The extreme with ``sum(share * r * log(r)) <= radius``, for ``r = 1 + change``: an exponential in the values."""
    top, below = _below_top(share, values)
    at_top = row_dots(share, below == 0)
    piled = radius >= -np.log(at_top) - 1e-14
    rate = np.zeros(len(share))
    rate[~piled] = _tilt_rate(share[~piled], below[~piled], radius)
    tilt = np.exp(rate[:, None] * below)
    tilt[piled] = below[piled] == 0
    total, multiplier = row_dots(share, tilt), np.where(piled, 0.0, 1 / rate)
    level = top + multiplier * (np.log(total) - 1)
    return Extreme(tilt / total[:, None] - 1, level[:, None], multiplier, np.where(piled[:, None], -below, 0.0))


def _below_top(share: Floats, values: Floats) -> tuple[Floats, Floats]:
    top = greatest_value(share, values)
    return top, np.minimum(values - top[:, None], 0.0)


def _tilt_rate(share: Floats, below: Floats, radius: float) -> Floats:
    """Newton's method on the root of the divergence, which is nearly linear in the rate, kept within a bracket."""
    centred = below - row_dots(share, below)[:, None]
    rate = np.sqrt(2 * radius / row_dots(share * centred, centred))
    found, left = rate.copy(), np.arange(len(rate))
    low, high = np.zeros(len(rate)), np.full(len(rate), np.inf)
    for _ in range(_MOST_STEPS):
        tilted = np.exp(rate[:, None] * below)
        tilted *= share
        total, mean = row_sums(tilted), row_dots(tilted, below)
        tilted *= below
        mean /= total
        variance = row_dots(tilted, below) / total - mean**2
        divergence = rate * mean - np.log(total)
        found[left] = rate
        going = np.abs(divergence - radius) > 1e-14 + 1e-11 * radius
        if not going.any():
            break
        low, high = np.where(divergence < radius, rate, low), np.where(divergence < radius, high, rate)
        newton = rate + 2 * (np.sqrt(radius * divergence) - divergence) / (rate * variance)
        halfway = np.where(np.isfinite(high), (low + high) / 2, 8 * rate)
        rate = np.where((newton > low) & (newton < np.minimum(high, 8 * rate)), newton, halfway)
        if not going.all():
            left, share, below, rate, low, high = (part[going] for part in (left, share, below, rate, low, high))
    return found


def moved_share(share: Floats, values: Floats, radius: float) -> Extreme:
    """The extreme with ``sum(share * abs(change)) / 2 <= radius``: the lowest values give that share to the highest.

    Tied observations change alike, so their order does not matter.
    """
    top, below = _below_top(share, values)
    moved, order = min(radius, 1.0), np.argsort(values, axis=1, kind="stable")
    in_order = share[:, order[0]] if len(order) == 1 else np.take_along_axis(share, order, 1)
    place = np.count_nonzero(np.cumsum(in_order, axis=1)[:, :-1] <= moved, axis=1)
    cut = np.take_along_axis(below, np.take_along_axis(order, place[:, None], 1), 1)
    emptied, at_cut, at_top = (each.astype(float) for each in (below < cut, below == cut, below == 0))
    taken = (moved - row_dots(share, emptied)) / row_dots(share, at_cut)
    change = at_top * (moved / row_dots(share, at_top))[:, None] - at_cut * taken[:, None] - emptied
    floor_duals, multiplier = np.maximum(cut - below, 0.0), -cut[:, 0]
    return Extreme(change, top[:, None] + cut / 2, multiplier, floor_duals)
