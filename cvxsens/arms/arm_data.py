"""The data of one arm, which is all that a set, a solver or an interval learns of a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from cvxsens.arms.measures import Measure
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.containers import Memo
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import CvxsensError
from cvxsens.solve.methods.odds_ratio_scan import OddsRatioScan
from cvxsens.solve.program import Objective


@dataclass(frozen=True, eq=False)
class ArmData:
    """An arm's mean is ``augmentation`` plus the mean of ``values`` under the combined weights ``sample_weights * w``.

    ``observations`` are positions in the sample, in the order of ``w``. ``target`` picks the arm's target population
    from the sample, whose sample weights are ``population``. ``place`` is the arm's position among the study's. For a
    block of resamples, the arrays that vary have a row for each.
    """

    group: Group
    place: int
    sample: Sample
    measure: Measure
    cache: Memo
    """What is worked out on the full sample once in an analysis, and then held fixed in the resamples."""
    training: Callable[[ArmData], tuple[Sample, Ints, Floats]]
    """What a set's own fit in an arm learns from: the sample, the observations, and their values."""
    is_full_sample: bool
    observations: Ints
    outcome: Floats
    values: Floats
    augmentation: Floats
    sample_weights: Floats
    find_nominal: Callable[[], Floats]
    population: Floats
    target: Ints | slice
    stabilized: bool
    no_target: str = ""
    """Why its target population is not known, if it is not."""
    least_follow_up: float = 1.0
    """The least modelled chance of being complete, among all the arm's observations in the first resample."""
    prediction: Any = None
    """Of the outcome, for every observation of the sample; None if the values are not residuals."""
    scale: Floats | None = None
    """In the first resample, any observation's value is ``scale * (measure.values - prediction)``. None is idle."""
    failures: Mapping[int, CvxsensError] = field(default_factory=dict)
    """The resamples of its block in which the arm cannot be made. Their rows are stand-ins."""

    def __len__(self) -> int:
        return len(self.observations)

    @cached_property
    def target_observations(self) -> Ints:
        return np.arange(self.sample.n)[self.target]

    @cached_property
    def target_weights(self) -> Floats:
        return self.population[..., self.target]

    @cached_property
    def size(self) -> Any:
        """Of the target population."""
        return self.target_weights @ np.ones(self.target_weights.shape[-1])

    @cached_property
    def objective(self) -> Objective:
        """The arm's mean."""
        denominator, divisor = (np.ones(len(self)), 1.0) if self.stabilized else (None, self.size)
        return Objective(np.atleast_2d(self.values), denominator, divisor, self.augmentation)

    @cached_property
    def odds_ratio_scan(self) -> OddsRatioScan | None:
        """For a block of resamples. Its sums serve a whole sweep."""
        if not (self.sample_weights.ndim == 2 and self.stabilized and self.measure.is_linear):
            return None
        odds = self.find_nominal() - self.group.offset
        return OddsRatioScan(self.objective, self.sample_weights, odds, self.group.offset) if odds.min() >= 0 else None

    def nominal_value(self) -> Floats:
        """The arm's value with no hidden confounding, in each resample that it holds."""
        return self.measure.at(self.objective, np.atleast_2d(self.sample_weights * self.find_nominal()))

    def totals(self, matrix: Floats) -> Floats:
        """The totals of some columns of the sample over the target population."""
        return self.target_weights @ matrix[self.target]

    def part(self, columns: Ints, **changes: Any) -> ArmData:
        """The observations at these positions of ``w``."""
        picked: dict[str, Any] = {"find_nominal": cache(lambda: np.take(self.find_nominal(), columns, axis=-1))}
        for name in ("observations", "outcome", "values", "sample_weights"):
            picked[name] = getattr(self, name)[..., columns]
        return replace(self, **picked | changes)

    def among(self, kept: Bools) -> tuple[Ints, ArmData]:
        """The positions in ``w`` of the observations that a mask keeps, and the arm as if they were the whole study."""
        columns = np.flatnonzero(kept[self.observations])
        return columns, self.part(columns, target=self.target_observations[kept[self.target]])
