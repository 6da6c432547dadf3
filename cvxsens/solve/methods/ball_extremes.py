"""The greatest ``sum(share * values * change)`` within a ball, from its few multipliers, for a batch of programs.

Each row of ``share`` sums to 1 and may hold zeros, and ``sum(share * change)`` is held at 0. ``values`` are in standard
units, with one row for each program or one for all. The ellipsoids' extreme is in `clipped_line`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxsens.arrays import Floats, Ints, row_dots, row_sums
from cvxsens.solve.balls import greatest_value

_MOST_STEPS = 200


class Extreme(NamedTuple):
    """A candidate, with the multipliers that are to prove it optimal."""

    change: Floats
    equation_duals: Floats
    radius_dual: Floats
    floor_duals: Floats
    """The multiplier of each weight's lower limit, for each unit of its share."""


def exponential_tilt(share: Floats, values: Floats, radius: float) -> Extreme:
    """The extreme with ``sum(share * r * log(r)) <= radius``, for ``r = 1 + change``: an exponential in the values."""
    top, below = _below_top(share, values)
    share_at_top = row_dots(share, below == 0)
    # A radius this large lets the greatest values take all the weight, and does not bind.
    all_at_top = radius >= -np.log(share_at_top) - 1e-14
    rate = np.zeros(len(share))
    rate[~all_at_top] = _tilt_rate(share[~all_at_top], below[~all_at_top], radius)
    tilt = np.exp(rate[:, None] * below)
    tilt[all_at_top] = below[all_at_top] == 0
    total = row_dots(share, tilt)
    radius_dual = np.where(all_at_top, 0.0, 1 / rate)
    total_dual = top + radius_dual * (np.log(total) - 1)
    return Extreme(
        change=tilt / total[:, None] - 1,
        equation_duals=total_dual[:, None],
        radius_dual=radius_dual,
        floor_duals=np.where(all_at_top[:, None], -below, 0.0),
    )


def _below_top(share: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The greatest value that has a share, and the values less that one, which are at most zero."""
    top = greatest_value(share, values)
    return top, np.minimum(values - top[:, None], 0.0)


def _tilt_rate(share: Floats, below: Floats, radius: float) -> Floats:
    """The rate at which the tilt's divergence equals the radius.

    The square root of the divergence is nearly linear in the rate, so Newton's method is applied to that, within a
    bracket. A program leaves the batch once it has converged.
    """
    centred = below - row_dots(share, below)[:, None]
    rate = np.sqrt(2 * radius / row_dots(share * centred, centred))
    rates = rate.copy()
    programs = np.arange(len(rate))
    low = np.zeros(len(rate))
    high = np.full(len(rate), np.inf)
    for _ in range(_MOST_STEPS):
        divergence, slope = _divergence_and_slope(share, below, rate)
        rates[programs] = rate
        unfinished = np.abs(divergence - radius) > 1e-14 + 1e-11 * radius
        if not unfinished.any():
            break
        is_too_low = divergence < radius
        low = np.where(is_too_low, rate, low)
        high = np.where(is_too_low, high, rate)
        newton = rate + 2 * (np.sqrt(radius * divergence) - divergence) / slope
        is_in_bracket = (newton > low) & (newton < np.minimum(high, 8 * rate))
        bisection = np.where(np.isfinite(high), (low + high) / 2, 8 * rate)
        rate = np.where(is_in_bracket, newton, bisection)
        if not unfinished.all():
            programs = programs[unfinished]
            share = share[unfinished]
            below = below[unfinished]
            rate = rate[unfinished]
            low = low[unfinished]
            high = high[unfinished]
    return rates


def _divergence_and_slope(share: Floats, below: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """The Kullback–Leibler divergence of the tilt ``exp(rate * below)``, and its derivative in the rate."""
    tilted = np.exp(rate[:, None] * below)
    tilted *= share
    total = row_sums(tilted)
    mean = row_dots(tilted, below) / total
    tilted *= below
    variance = row_dots(tilted, below) / total - mean**2
    return rate * mean - np.log(total), rate * variance


def moved_share(share: Floats, values: Floats, radius: float) -> Extreme:
    """The extreme with ``sum(share * abs(change)) / 2 <= radius``: the lowest values give that share to the highest.

    Tied observations change alike, so their order does not matter.
    """
    top, below = _below_top(share, values)
    moved = min(radius, 1.0)
    last_giver = _position_of_quantile(share, values, moved)
    cut = np.take_along_axis(below, last_giver, axis=1)
    emptied = (below < cut).astype(float)
    at_cut = (below == cut).astype(float)
    at_top = (below == 0).astype(float)
    loss_at_cut = (moved - row_dots(share, emptied)) / row_dots(share, at_cut)
    gain_at_top = moved / row_dots(share, at_top)
    return Extreme(
        change=at_top * gain_at_top[:, None] - at_cut * loss_at_cut[:, None] - emptied,
        equation_duals=top[:, None] + cut / 2,
        radius_dual=-cut[:, 0],
        floor_duals=np.maximum(cut - below, 0.0),
    )


def _position_of_quantile(share: Floats, values: Floats, probability: float) -> Ints:
    """For each program, as a column, the observation at which the share of the lowest values passes a probability."""
    order = np.argsort(values, axis=1, kind="stable")
    sorted_share = share[:, order[0]] if len(order) == 1 else np.take_along_axis(share, order, axis=1)
    cumulative = np.cumsum(sorted_share, axis=1)
    rank = np.count_nonzero(cumulative[:, :-1] <= probability, axis=1)
    return np.take_along_axis(order, rank[:, None], axis=1)
