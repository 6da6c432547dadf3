"""The method for box constraints alone: sort and scan (Zhao, Small and Bhattacharya, proposition 4.5).

The greatest weighted mean gives every weight above some threshold of the values its upper limit, and the others their
lower limit. That threshold is the greatest mean itself, so Dinkelbach's method finds it in a few passes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxsens.solve.methods.interface import Method
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import Proof
from cvxsens.solve.proofs.threshold import Threshold
from cvxsens.solve.tail_sums import BoxSums

_NAME = "sort and scan"
_MOST_PASSES = 200
"""Five is usual. Limits that span a hundred orders of magnitude can need a pass for each."""


class Scan(Method):
    def accepts(self, program: Program) -> bool:
        return self.region.is_box and (program.objective.is_mean or not program.objective.is_ratio)

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        if program.objective.is_mean:
            yield _extreme_mean(program.box_sums, sign)
        else:
            yield Threshold(_NAME, np.zeros(self.region.batch))


@np.errstate(invalid="ignore", divide="ignore")
def _extreme_mean(sums: BoxSums, sign: int) -> Threshold:
    """Take the mean as the next threshold, until no program's mean improves."""
    means = sums.at_upper_limits.mean
    denominators = sums.at_upper_limits.denominator
    for _ in range(_MOST_PASSES):
        # Ties stay at their lower limits: a huge weight would else hold the mean at its own value.
        corner = sums.at(means, sign)
        is_better = sign * (corner.mean - means) > sums.ranges.tie / 2
        if not is_better.any():
            break
        means = np.where(is_better, corner.mean, means)
        denominators = np.where(is_better, corner.denominator, denominators)
    return Threshold(_NAME, means, denominators)
