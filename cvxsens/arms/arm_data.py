"""The data of one arm, which is all that a set, a solver or an interval learns of a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from cvxsens.arms.measures import Measure
from cvxsens.arms.source import Source
from cvxsens.arms.stage import OVERALL, Stage, StageName
from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import CvxsensError
from cvxsens.solve.objective import Objective
from cvxsens.solve.tail_sums import OddsSums


@dataclass(frozen=True, eq=False)
class ArmData:
    """A ``source`` of outcomes, the ``target`` that it stands for, and the ``stages`` that lie between them.

    The weights ``w`` are those of the first stage, with the later stages at their fitted weights; `at` gives the same
    view of any other stage. The arm's mean is ``augmentation`` plus the mean of ``values`` under the combined weights
    ``sample_weights * w``. For a block of resamples, the arrays that vary have a row for each.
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
    find_whole_arm: Callable[[], ArmData]
    """Gives what a set's own fit learns from: the arm in the full sample, whatever the population."""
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
        return self._sample_weights_by_stage[self.stage.name]

    @cached_property
    def _sample_weights_by_stage(self) -> dict[StageName, Floats]:
        product = self.source.sample_weights
        by_stage = {self.stages[-1].name: product}
        for later, stage in pairwise(reversed(self.stages)):
            product = product * later.fitted
            by_stage[stage.name] = product
        return by_stage

    @property
    def weighted_stages(self) -> list[Stage]:
        return [stage for stage in self.stages if stage.is_weighted]

    def stage_named(self, name: StageName) -> Stage:
        """One of its stages, or the one stage that all of them make together."""
        if name.kind != OVERALL:
            return next(stage for stage in self.stages if stage.name == name)
        stages = self.stages
        return Stage(
            name=name,
            reached=self.target,
            terms=None,
            offset=self.weighted_stages[0].offset,
            find_fitted=lambda: reduce(np.multiply, (stage.fitted for stage in stages)),
        )

    def at(self, name: StageName) -> ArmData:
        """The arm as a set sees it at one stage: those who went through it, in its table, and all who reached it."""
        stage = self.stage_named(name)
        if stage is self.stage and stage.rows is None:
            return self
        table = stage.reached.table
        columns = stage.columns
        sample_weights = self.source.sample_weights if name.kind == OVERALL else self._sample_weights_by_stage[name]
        rows = self.observations if stage.rows is None else stage.rows[columns]
        return replace(
            self,
            source=Source(table, self.group, rows, self.outcome[columns], sample_weights[..., columns]),
            target=stage.reached,
            stages=(replace(stage, rows=None, find_fitted=lambda: stage.fitted[..., columns]),),
            values=self.values[..., columns],
        )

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
        return columns, self.part(columns, self.target.among(is_kept))

    def subsample(self, is_kept: Bools) -> ArmData:
        """The same for every stage at once, in a part of the study that is no longer its full sample."""
        _, arm = self.among(is_kept)
        return replace(arm, stages=tuple(stage.among(is_kept) for stage in arm.stages), is_full_sample=False)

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
