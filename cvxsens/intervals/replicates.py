"""Every arm's bounds in each of some resamples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.solve.solution import Status


@dataclass(frozen=True, eq=False)
class Replicates:
    """Each array has a row for each resample, and is filled in as the resamples are solved."""

    means: Floats
    """Each arm's lower and upper value, in the shape (resamples, arms, sides)."""
    corrected: Floats
    """The same, once the corrections have acted."""
    status: Ints
    """By resample and arm."""
    reasons: NDArray[np.object_]
    """Why each resample failed; empty if it did not."""
    is_separated: Bools
    """Whether the resample's propensity model was separated, and so was taken at its limit."""

    @classmethod
    def unsolved(cls, n_resamples: int, n_arms: int) -> Replicates:
        return cls(
            means=np.full((n_resamples, n_arms, 2), np.nan),
            corrected=np.full((n_resamples, n_arms, 2), np.nan),
            status=np.full((n_resamples, n_arms), Status.FAILED, np.int8),
            reasons=np.full(n_resamples, "", object),
            is_separated=np.zeros(n_resamples, bool),
        )

    def enter(self, rows: slice, block: Replicates) -> None:
        """Copy in the replicates of a block of resamples."""
        self.means[rows] = block.means
        self.corrected[rows] = block.corrected
        self.status[rows] = block.status
        self.reasons[rows] = block.reasons
        self.is_separated[rows] = block.is_separated
