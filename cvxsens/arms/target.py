"""A population that some weights are to stand for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.sample import Sample


@dataclass(frozen=True, eq=False)
class TargetPopulation:
    """Some ``members`` of a table. It is resampled as that table is: in a block, the weights have a row for each."""

    table: Sample
    members: Ints | slice
    sample_weights: Floats
    """Those of all the table's observations, members or not."""
    why_unknown: str = ""
    """If it is not known who the members are, the reason. They are then only a stand-in."""

    @cached_property
    def observations(self) -> Ints:
        """The members' positions in the table."""
        return np.arange(self.table.n)[self.members]

    @cached_property
    def weights(self) -> Floats:
        """The members' sample weights."""
        return self.sample_weights[..., self.members]

    @cached_property
    def size(self) -> Floats:
        """The sum of those weights."""
        return self.weights @ np.ones(self.weights.shape[-1])

    def totals(self, matrix: Floats) -> Floats:
        """The weighted total over the members of each column of a matrix, which has a row for each of the table's."""
        return self.weights @ matrix[self.members]

    def among(self, is_kept: Bools) -> TargetPopulation:
        """The members that a mask over the table keeps."""
        return self.narrowed(np.flatnonzero(is_kept[self.observations]))

    def narrowed(self, places: Ints) -> TargetPopulation:
        """The members at some places among them."""
        return replace(self, members=self.observations[places])

    def in_resample(self, b: int) -> TargetPopulation:
        return replace(self, sample_weights=self.sample_weights[b])
