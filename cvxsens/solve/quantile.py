"""The least or the greatest weighted quantile, from bounds on the share of the weight that lies above a threshold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxsens.arrays import ROUNDING, Floats
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import Optimiser
from cvxsens.solve.program import Program
from cvxsens.solve.solution import Solution, Status

SOLVER_ERROR = 1e-8
"""How far a solver's share may fall short of the quantile's level."""


def extreme_quantile(optimiser: Optimiser, program: Program, q: Floats | float, sign: int) -> Solution:
    """The ``q`` quantile of the objective's values, with the worst status of the solves that it rests on."""
    region = program.region
    values = program.objective.averaged[0]
    if optimiser.choice.name is None and region.is_box and region.unlimited_mask is None:
        low, high = region.combined_box
        quantiles = scanned_quantile(values, low, high, q, sign)
        status = np.where(region.is_contradictory, Status.INFEASIBLE, Status.OPTIMAL)
        return Solution(status, np.where(region.is_contradictory, np.nan, quantiles), method="")
    solutions = []

    def extreme_share(share: Objective) -> Floats:
        solutions.append(optimiser.solve(program.with_objective(share), sign))
        return solutions[-1].value

    quantiles = bisected_quantile(program, extreme_share, q)
    if not solutions:  # All the values are equal, but the set may still be empty.
        extreme_share(program.objective.share_of(np.ones((1, len(values)))))
    status = np.max([solution.status for solution in solutions], axis=0)
    worst = max(solutions, key=lambda solution: solution.status.max())
    return replace(worst, status=status, value=np.where(status >= Status.FAILED, np.nan, quantiles))


def scanned_quantile(values: Floats, low: Floats, high: Floats, q: Floats | float, sign: int) -> Floats:
    """The extreme quantile for each row of limits on the combined weights, from the share at every value at once."""
    if np.any(values[1:] < values[:-1]):
        order = np.argsort(values, kind="stable")
        return scanned_quantile(values[order], low[:, order], high[:, order], q, sign)
    # The greatest quantile has the least weight up to each value, and the most after it.
    earlier, later = (low, high) if sign > 0 else (high, low)
    weight_up_to = np.cumsum(earlier, axis=1)
    weight_after = np.zeros(later.shape)
    if len(values) > 1:
        np.cumsum(later[:, :0:-1], axis=1, out=weight_after[:, -2::-1])
    level = np.reshape(q, (-1, 1)) - ROUNDING
    has_reached = (weight_up_to * (1 - level) >= weight_after * level) & (weight_up_to > 0)
    return values[(has_reached | (weight_after == 0)).argmax(axis=1)]


def bisected_quantile(program: Program, extreme_share: Callable[[Objective], Floats], q: Floats | float) -> Floats:
    """``extreme_share`` bounds a share of the weight over the program's region. Where it gives NaN, so does this."""
    values = program.objective.averaged[0]
    distinct = np.unique(values)
    is_present = program.region.sample_weights > 0
    low = np.searchsorted(distinct, np.where(is_present, values, np.inf).min(axis=1))
    high = np.searchsorted(distinct, np.where(is_present, values, -np.inf).max(axis=1))
    has_failed = np.zeros(program.region.batch, bool)
    while np.any((low < high) & ~has_failed):
        middle = (low + high) // 2
        share_above = extreme_share(program.objective.share_of(values > distinct[middle, None]))
        has_failed |= np.isnan(share_above)
        has_reached = (1 - share_above >= q - SOLVER_ERROR) | (low == high)
        low = np.where(has_reached, low, middle + 1)
        high = np.where(has_reached, middle, high)
    return np.where(has_failed, np.nan, distinct[high])
