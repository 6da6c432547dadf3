"""The checks that an answer passes before it is believed.

Weights that meet every constraint show that the optimum is at least their objective. Any multipliers show, by weak
duality, that it is at most `dual_bound`. An answer stands only when the two meet, so nothing rests on a solver's word.
"""

from __future__ import annotations

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.solve.program import row_dots, row_sums

GAP_TOLERANCE = 1e-6
"""The greatest distance between an answer and its dual bound, in standard deviations of the values."""

VIOLATION_TOLERANCE = 1e-6
"""The greatest violation of any constraint, relative to the size of its terms."""


def usable_duals(duals: Floats, lower: Floats, upper: Floats) -> Floats:
    """Zero the multipliers that lean, by rounding, on a limit that is not there."""
    return np.where(np.isfinite(np.where(duals > 0, upper, lower)), duals, 0.0)


def dual_bound(reduced: Floats, low: Floats, high: Floats, duals: Floats, lower: Floats, upper: Floats) -> Floats:
    """The greatest value of the Lagrangian over loads in ``[low, high]``, for rows in ``[lower, upper]``."""
    limits = np.where(duals == 0, 0.0, np.where(duals > 0, upper, lower))
    return row_dots(np.where(reduced > 0, high, low), reduced) + np.sum(duals * limits, axis=1)


def row_violation(loads: Floats, matrix: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far the worst row's weighted mean misses its limits. The rows have mean square 1."""
    activity = loads @ matrix
    missed = np.maximum(lower - activity, activity - upper).max(axis=1, initial=0.0)
    return missed / np.maximum(row_sums(loads), 1e-300)


def verdict(violation: float, gap: float) -> str:
    """Why an answer is not accepted; empty if it is."""
    if not violation <= VIOLATION_TOLERANCE:
        return f"its weights violate a constraint by {violation:.1e} (relative)"
    if not abs(gap) <= GAP_TOLERANCE:
        return f"its answer may be {abs(gap):.1e} standard deviations from the optimum"
    return ""
