"""Dense linear rows, rewritten so that their units and any collinearity change nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import RANK_TOLERANCE, Floats, orthonormaliser


@dataclass(frozen=True, eq=False)
class RowSystem:
    """The rows ``lower <= loads @ matrix <= upper`` for a batch of limits.

    The first ``n_equal`` columns are orthogonal equations. The others are inequalities, orthogonal to the equations.
    All have mean square 1. ``transform`` takes multipliers on these rows to multipliers on the rows as they were
    stated, and ``conflicts`` holds, for each program, a combination of stated rows that no weights can meet, or zeros.
    """

    matrix: Floats
    lower: Floats
    upper: Floats
    n_equal: int
    transform: Floats
    conflicts: Floats
    fixed_total: Floats | None

    @property
    def k(self) -> int:
        return self.matrix.shape[1]

    @classmethod
    def none(cls, batch: int, n: int) -> RowSystem:
        empty = np.zeros((batch, 0))
        return cls(np.zeros((n, 0)), empty, empty, 0, np.zeros((0, 0)), empty, None)

    @classmethod
    def of(cls, terms: Floats, lower: Floats, upper: Floats, size: Floats) -> RowSystem:
        """Condition the rows ``lower <= loads @ terms <= upper``, where the loads sum to about ``size``."""
        n, k = terms.shape
        equal = np.all(lower == upper, axis=0)
        equations = terms if equal.all() else terms[:, equal]
        spanning, dependent = orthonormaliser(equations)
        basis = equations @ spanning
        totals = lower[:, equal] @ spanning

        ranged = terms[:, ~equal]
        shared = basis.T @ ranged / n
        rest = ranged - basis @ shared
        length = np.sqrt(np.mean(rest**2, axis=0))
        stated_length = np.sqrt(np.mean(ranged**2, axis=0))
        implied = length <= RANK_TOLERANCE * stated_length
        length = np.where(implied, stated_length + (stated_length == 0), length)

        n_equal, n_dependent = spanning.shape[1], dependent.shape[1]
        transform = np.zeros((k, k))
        transform[equal] = np.hstack([spanning, dependent, -spanning @ shared / length])
        transform[~equal, n_equal + n_dependent :] = np.diag(1 / length)
        leftover = lower[:, equal] @ dependent
        low = np.hstack([totals, leftover, (lower[:, ~equal] - totals @ shared) / length])
        high = np.hstack([totals, leftover, (upper[:, ~equal] - totals @ shared) / length])

        # A row that the equations imply is zero by now, so its limits either hold zero or contradict them.
        vanished = np.r_[np.zeros(n_equal, bool), np.ones(n_dependent, bool), implied]
        slack = 1e-8 * size[:, None]
        missed = (high[:, vanished] < -slack).astype(float) - (low[:, vanished] > slack)
        missed *= np.abs(np.where(missed > 0, high[:, vanished], np.where(missed < 0, low[:, vanished], 0.0)))

        constant = basis.mean(axis=0)
        spans_constant = n_equal > 0 and np.abs(basis @ constant - 1).max() < 1e-5
        return cls(
            matrix=basis if implied.all() else np.hstack([basis, (rest / length)[:, ~implied]]),
            lower=low[:, ~vanished],
            upper=high[:, ~vanished],
            n_equal=n_equal,
            transform=transform[:, ~vanished],
            conflicts=missed @ transform[:, vanished].T,
            fixed_total=_fixed_total(equations, lower[:, equal], totals @ constant) if spans_constant else None,
        )


def _fixed_total(equations: Floats, totals: Floats, implied: Floats) -> Floats:
    """Prefer a total that was stated outright: it has no rounding from the change of basis."""
    for column in np.flatnonzero(equations[0] == 1):
        if np.all(equations[:, column] == 1):
            return totals[:, column]
    return implied
