"""The observations whose outcomes an arm's weights average."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample


@dataclass(frozen=True, eq=False)
class Source:
    """Those of a ``group`` that are in the population and passed every stage, in the order of the weights ``w``."""

    sample: Sample
    group: Group
    observations: Ints
    """Their positions in the sample."""
    outcome: Floats
    sample_weights: Floats
    """The product of their `SampleWeights`, without the weight of any stage. A block has a row for each resample."""

    def part(self, columns: Ints) -> Source:
        return replace(
            self,
            observations=self.observations[columns],
            outcome=self.outcome[columns],
            sample_weights=np.take(self.sample_weights, columns, axis=-1),
        )
