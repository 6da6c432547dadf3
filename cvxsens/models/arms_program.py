"""A program that knows whose weights its variables are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.stage import PRODUCT, StageName
from cvxsens.arrays import Floats, Ints
from cvxsens.containers import consecutive
from cvxsens.models.chain import Chain
from cvxsens.models.scoped import Key, ScopedSet
from cvxsens.solve.objective import Objective
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion


@dataclass(frozen=True, eq=False)
class ArmsProgram(Program):
    """A program over the weights of some ``arms``, one after another.

    Its objective is the arm's mean if there is one arm. With several it starts as zero.
    """

    arms: Sequence[ArmData]
    blocks: Sequence[ArmData]
    """Each arm at the stage that its weights belong to; or with a ``chain``, the one arm at each stage that has any."""
    sets: Mapping[int, ScopedSet]
    """The model's sets, by the numbers that their constraints' keys hold."""
    reads: set[str]
    """What the sets asked of their `Arm`."""
    chain: Chain | None = None

    @classmethod
    def over(
        cls,
        region: FeasibleRegion,
        arms: Sequence[ArmData],
        blocks: Sequence[ArmData],
        sets: Sequence[ScopedSet],
        reads: set[str],
        chain: Chain | None = None,
    ) -> ArmsProgram:
        objective = _mean_of(blocks, chain) if len(arms) == 1 else Objective(np.zeros((1, region.n)))
        return cls(region, objective, arms, blocks, {scoped.number: scoped for scoped in sets}, reads, chain)

    @property
    def mean(self) -> Objective:
        """The mean of its only arm."""
        return _mean_of(self.blocks, self.chain)

    @property
    def places(self) -> tuple[int, ...]:
        return tuple(arm.place for arm in self.arms)

    @property
    def is_weighted(self) -> bool:
        """An arm with no weights in doubt has a program to itself, in which every weight is 1."""
        return self.blocks[0].stage.is_weighted

    @property
    def suits_a_batch(self) -> bool:
        """Whether the programs of many resamples can be stated and solved at once."""
        return (self.chain is None or self.chain.has_one_product) and self.region.suits_a_batch

    @property
    def columns(self) -> dict[int, slice]:
        """The weights that each arm's mean is taken under, by its place."""
        return dict(zip(self.places, consecutive(map(len, self.arms)), strict=True))

    @cached_property
    def observations(self) -> Ints:
        """The observation that each weight belongs to."""
        return np.concatenate([block.sample.owners(block.observations) for block in self.blocks])

    @cached_property
    def weight_numbers(self) -> Ints:
        """A number for each weight, from its arm, its stage and its observation. It is the same in every resample."""
        arm = self.arms[0]
        names = [PRODUCT, *(stage.name for stage in arm.stages)]
        slots = [block.place * len(names) + names.index(block.stage.name) for block in self.blocks]
        return np.repeat(slots, list(map(len, self.blocks))) * arm.sample.n + self.observations

    def combined_of(self, place: int, combined: Floats) -> Floats:
        """From a row of the program's combined weights, the arm's own, which hold the weights of all its stages."""
        of_first_block = combined[self.columns[place]]
        if self.chain is None or self.chain.earlier_weights is None:
            return of_first_block
        return of_first_block * self.chain.earlier_weights

    def weights_by_stage(self, place: int, combined: Floats) -> dict[StageName, Floats]:
        """The arm's weights at each doubted stage. If only the product is doubted, they are not determined."""
        if self.chain is not None:
            by_stage = self.chain.weights_by_stage(combined)
            return {name: by_stage[name] for name in self.chain.own_limits}
        block = self.blocks[self.places.index(place)]
        if block.stage.name == PRODUCT or not self.is_weighted:
            return {}
        return {block.stage.name: combined[self.columns[place]] / block.sample_weights}

    @property
    def general_sets(self) -> list[ScopedSet]:
        """Those that stated conic, sparse or lazy constraints."""
        keys = [key for conic in self.region.conic for key in conic.keys]
        keys += [lazy.key for lazy in self.region.lazy]
        return [self.sets[key.number] for key in keys if isinstance(key, Key)]

    def is_exempt(self, key: Key) -> bool:
        """Whether it is one of a built-in set's linear constraints that are too few to harm the interval."""
        return isinstance(key, Key) and self.sets[key.number].has_exempt_totals and not key.stratum


def _mean_of(blocks: Sequence[ArmData], chain: Chain | None) -> Objective:
    return blocks[0].objective if chain is None else chain.objective
