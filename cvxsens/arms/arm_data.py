"""The data of one arm, which is all that a set, a solver or an interval learns of a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxsens.arms.measures import Measure
from cvxsens.arms.source import Source
from cvxsens.arms.stage import Stage
from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import CvxsensError
from cvxsens.solve.objective import Objective
from cvxsens.solve.tail_sums import OddsSums


class TrainingData(NamedTuple):
    """What a set's own fit learns from: the whole arm in the full sample, whatever the population."""

    sample: Sample
    observations: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class ArmData:
    """A ``source`` of outcomes, the ``target`` that it stands for, and the ``stages`` that lie between them.

    The weights ``w`` are those of the first stage, and the later stages keep their fitted weights. The arm's mean is
    ``augmentation`` plus the mean of ``values`` under the combined weights ``sample_weights * w``. For a block of
    resamples, the arrays that vary have a row for each.
    """

    source: Source
    target: TargetPopulation
    stages: tuple[Stage, ...]
    measure: Measure
    place: int
    """The arm's position among the study's."""
    values: Floats
    augmentation: Floats
    stabilized: bool
    is_full_sample: bool
    find_training_data: Callable[[], TrainingData]
    prediction: Floats | None = None
    """The predicted outcome of every observation of the sample; None if the values are not residuals."""
    scale: Floats | None = None
    """If the coefficient varies, any observation's value in the first resample is its residual times this."""
    failures: Mapping[int, CvxsensError] = field(default_factory=dict)
    """The resamples of a block in which the arm cannot be made. Their rows are stand-ins."""

    def __len__(self) -> int:
        return len(self.source.observations)

    @property
    def sample(self) -> Sample:
        return self.source.sample

    @property
    def group(self) -> Group:
        return self.source.group

    @property
    def observations(self) -> Ints:
        return self.source.observations

    @property
    def outcome(self) -> Floats:
        return self.source.outcome

    @property
    def stage(self) -> Stage:
        """The stage whose weights are ``w``."""
        return self.stages[0]

    @property
    def nominal(self) -> Floats:
        return self.stage.fitted

    @property
    def size(self) -> Floats:
        """The size of the target population."""
        return self.target.size

    @cached_property
    def sample_weights(self) -> Floats:
        """All that multiplies ``w`` in a sum: the source's sample weights, and the later stages' fitted weights."""
        product = self.source.sample_weights
        for stage in self.stages[1:]:
            product = product * stage.fitted
        return product

    @cached_property
    def objective(self) -> Objective:
        """The arm's mean."""
        values = np.atleast_2d(self.values)
        if self.stabilized:
            return Objective(values, np.ones(len(self)), constant=self.augmentation)
        return Objective(values, divisor=self.size, constant=self.augmentation)

    @cached_property
    def odds_sums(self) -> OddsSums | None:
        """The sums that all values of gamma share in a block of resamples; None where they cannot serve."""
        is_block = self.source.sample_weights.ndim == 2
        if not (is_block and self.stabilized and self.measure.is_linear):
            return None
        odds = self.nominal - self.stage.offset
        if odds.min() < 0:
            return None
        return OddsSums(self.objective, self.sample_weights, odds, self.stage.offset)

    def nominal_value(self) -> Floats:
        """The arm's value with no hidden confounding, in each resample that it holds."""
        return self.measure.at(self.objective, np.atleast_2d(self.sample_weights * self.nominal))

    def part(self, columns: Ints, target: TargetPopulation | None = None) -> ArmData:
        """The observations at these positions of ``w``, and perhaps another target for them."""
        return replace(
            self,
            source=self.source.part(columns),
            target=target or self.target,
            stages=tuple(stage.part(columns) for stage in self.stages),
            values=self.values[..., columns],
        )

    def among(self, is_kept: Bools) -> tuple[Ints, ArmData]:
        """The positions in ``w`` of the observations that a mask keeps, and the arm as if they were the whole study."""
        columns = np.flatnonzero(is_kept[self.observations])
        target = self.target.narrowed(np.flatnonzero(is_kept[self.target.members]))
        return columns, self.part(columns, target)

    def in_resample(self, b: int, columns: Ints, sample_weights: Floats) -> ArmData:
        """From a block, the observations at these positions in one resample, with their sample weights there."""
        source = Source(self.sample, self.group, self.observations[columns], self.outcome[columns], sample_weights)
        return replace(
            self,
            source=source,
            target=self.target.in_resample(b),
            stages=tuple(stage.in_resample(b, columns) for stage in self.stages),
            values=self.values[b % len(self.values), columns],
            augmentation=self.augmentation[b],
            prediction=None if self.prediction is None else self.prediction[b],
        )
