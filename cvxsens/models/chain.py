"""The program of one arm whose weights are doubted at other stages than its first.

Number the stages from 1 to K, let ``w[k]`` be an observation's true weight at stage ``k``, and let ``V[k]`` be the
product of ``w[k]`` and all later weights. The arm's mean is a ratio of sums of ``V[1]``. A total of stage ``k`` is a
sum of ``V[k]``. A box ``low <= w[k] <= high`` is ``low * V[k+1] <= V[k] <= high * V[k+1]``. All three are linear in
``V``.

Only the first doubted stage and those with more than box constraints need variables. Each has a *block* of the
program's weights, which holds its ``V[k]`` divided by the later stages' fitted weights. The stage's sample weights hold
those fitted weights, so its totals carry over as they were stated. The boxes between two blocks multiply into a `Link`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.stage import PRODUCT, Stage, StageName
from cvxsens.arrays import Floats, Ints
from cvxsens.containers import consecutive
from cvxsens.solve.constraints import EVERY, BoxConstraints, Key
from cvxsens.solve.links import Link
from cvxsens.solve.objective import Objective
from cvxsens.solve.region import FeasibleRegion


class ProductKey(NamedTuple):
    """Names one side of a constraint on the weights of a ``block``, which comes from the limits of some ``stages``."""

    block: int
    stages: range
    sign: int


class Limits(NamedTuple):
    """The least and the greatest weight of each of an arm's observations, with a row for each program of a batch."""

    low: Floats
    high: Floats

    @np.errstate(invalid="ignore")
    def times(self, other: Limits) -> Limits:
        high = self.high * other.high
        return Limits(self.low * other.low, np.fmax(high, 0.0, out=high))  # Zero times infinity is zero here.


class Block(NamedTuple):
    arm: ArmData
    """The arm at the stage whose product the block holds."""
    stages: range
    """The positions of the stages from that one up to the next block's."""
    members: Ints
    """The positions in the whole arm of the observations that it has weights for."""
    columns: slice
    """Its weights among the program's."""


def is_direct(arm: ArmData, doubted: Iterable[StageName]) -> bool:
    """Whether the arm's mean is a mean under the weights of the only stage in doubt, so that it needs no chain."""
    return list(doubted) in ([PRODUCT], [arm.weighted_stages[0].name])


def own_limits_of(region: FeasibleRegion) -> FeasibleRegion:
    """A stage's box constraints. Where just some entries of a constraint hold one weight each, all are totals."""
    other_keys = {key for linear in region.linear for key in linear.keys}
    other_keys |= {key for conic in region.conic for key in conic.keys}
    boxes = [box for box in region.boxes if box.key not in other_keys]
    if len(boxes) == len(region.boxes) and region.is_box:
        return region
    written = {box.key: region.written[box.key] for box in boxes if box.key in region.written}
    return replace(region, boxes=boxes, linear=(), conic=(), lazy=(), written=written)


def without_own_limits(region: FeasibleRegion, limits: Iterable[FeasibleRegion]) -> FeasibleRegion:
    keys: set[Key] = {box.key for own in limits for box in own.boxes}
    boxes = [box for box in region.boxes if box.key not in keys]
    return replace(
        region, boxes=boxes, written={key: value for key, value in region.written.items() if key not in keys}
    )


@dataclass(frozen=True, eq=False)
class Chain:
    arm: ArmData
    doubted: Mapping[StageName, FeasibleRegion]
    """For each stage that a set names, the region of its own weights, as if all the others kept their fitted ones."""

    @cached_property
    def stages(self) -> list[Stage]:
        return self.arm.weighted_stages

    @cached_property
    def own_limits(self) -> dict[StageName, FeasibleRegion]:
        """The box constraints of each doubted stage, in order. The product is not a stage."""
        names = [stage.name for stage in self.stages if stage.name in self.doubted]
        return {name: own_limits_of(self.doubted[name]) for name in names}

    @cached_property
    def blocks(self) -> list[Block]:
        positions = {stage.name: position for position, stage in enumerate(self.stages)} | {PRODUCT: 0}
        names = [name for name in self.own_limits if not self.doubted[name].is_box]
        if PRODUCT in self.doubted:
            names.insert(0, PRODUCT)
        elif names[:1] != list(self.own_limits)[:1] or not self._has_everyone(names[0]):
            names.insert(0, self.stages[0].name)
        arms = [self.arm.at(name) for name in names]
        spans = [range(*ends) for ends in pairwise([*map(positions.__getitem__, names), len(self.stages)])]
        members = [np.arange(len(self.arm))[self.arm.stage_named(name).columns] for name in names]
        return list(map(Block, arms, spans, members, consecutive(map(len, arms))))

    def _has_everyone(self, name: StageName) -> bool:
        return isinstance(self.arm.stage_named(name).columns, slice)

    @cached_property
    def earlier_weights(self) -> Floats | None:
        """The product of the fitted weights of the stages before the first block; None if there are none."""
        earlier = [stage.fitted for stage in self.stages[: self.blocks[0].stages.start]]
        return reduce(np.multiply, earlier) if earlier else None

    @property
    def has_one_product(self) -> bool:
        """Whether the program's combined weights are the arm's own."""
        return len(self.blocks) == 1 and self.earlier_weights is None

    @cached_property
    def objective(self) -> Objective:
        """The arm's mean, as a function of all the blocks."""
        if self.has_one_product:
            return self.arm.objective
        values = np.concatenate([block.arm.values for block in self.blocks])
        factors = np.zeros(len(values))
        factors[self.blocks[0].columns] = 1.0 if self.earlier_weights is None else self.earlier_weights
        return self.arm.objective.with_factors(values[None], factors)

    def limits_of(self, stage: Stage) -> Limits:
        if stage.name not in self.own_limits:
            fitted = np.atleast_2d(stage.fitted)
            return Limits(fitted, fitted)
        lower, upper = self.own_limits[stage.name].box
        if isinstance(stage.columns, slice):
            return Limits(lower, upper)
        limits = Limits(*np.ones((2, len(lower), len(self.arm))))
        limits.low[:, stage.columns] = lower
        limits.high[:, stage.columns] = upper
        return limits

    def limits_over(self, stages: range) -> Limits:
        """Those of the product of the weights of the stages at these positions."""
        if not stages:
            return Limits(*np.ones((2, 1, len(self.arm))))
        return reduce(Limits.times, (self.limits_of(self.stages[position]) for position in stages))

    @cached_property
    def _divisors(self) -> list[Floats | float]:
        """What each block's product is divided by to give its weights."""
        fitted_from_last = [stage.fitted for stage in reversed(self.stages[1:])]
        after_stage = list(accumulate(fitted_from_last, np.multiply, initial=np.ones(len(self.arm))))[::-1]
        return [1.0 if block.arm.stage.name == PRODUCT else after_stage[block.stages.start] for block in self.blocks]

    @cached_property
    def _spans(self) -> list[Limits]:
        """For each block, those of the stages from its own up to the next block's."""
        return [self.limits_over(block.stages) for block in self.blocks]

    @cached_property
    def _products(self) -> list[Limits]:
        """For each block, those of its own stage and all later ones."""
        return list(accumulate(reversed(self._spans), Limits.times))[::-1]

    @cached_property
    def links(self) -> list[Link]:
        """One between each block and the next."""
        return [self._link(number, self._spans[number], later) for number, later in enumerate(self._products[1:])]

    def linked(self, side_by_side: FeasibleRegion) -> FeasibleRegion:
        """From the blocks' regions side by side, the region in which the stages' boxes hold on the products."""
        region = without_own_limits(side_by_side, self.own_limits.values())
        boxes = [box for number, limits in enumerate(self._products) for box in self._product_box(number, limits)]
        rows = [part for link in self.links for part in link.as_conic(region.n)]
        return replace(region.with_added([*boxes, *rows]), size=np.atleast_1d(self.arm.size))

    def _product_box(self, number: int, limits: Limits) -> list[BoxConstraints]:
        """An observation's last weight needs this box. For the others it tells the solvers their scale."""
        block = self.blocks[number]
        low = limits.low / self._divisors[number]
        high = limits.high / self._divisors[number]
        if number == 0:
            self._mark_crossed(high)
        columns: Ints | slice = EVERY
        if len(self.blocks) > 1:
            columns = np.arange(block.columns.start, block.columns.stop)
            low = low[:, block.members]
            high = high[:, block.members]
        stages = range(block.stages.start, len(self.stages))
        return [
            BoxConstraints(ProductKey(number, stages, sign), columns, sign, limit, entries=block.members)
            for sign, limit in [(-1, low), (1, high)]
        ]

    def _mark_crossed(self, high: Floats) -> None:
        """A product of limits can hide that one stage's are crossed, so the product's are made to cross too."""
        for stage in self.stages:
            if stage.name in self.own_limits and self.own_limits[stage.name].n_crossed.any():
                limits = self.limits_of(stage)
                high[limits.low > limits.high] = -1.0

    def _link(self, number: int, span: Limits, later_product: Limits) -> Link:
        """It leaves out the observations whose later weights are fixed, since their product's box says it all."""
        block, later = self.blocks[number : number + 2]
        members = np.flatnonzero(later_product.low[0] < later_product.high[0])
        members = np.intersect1d(members, later.members, assume_unique=True)
        scale = self._divisors[number + 1] / self._divisors[number]
        return Link(
            lower_key=ProductKey(number, block.stages, -1),
            upper_key=ProductKey(number, block.stages, 1),
            earlier=block.columns.start + np.searchsorted(block.members, members),
            later=later.columns.start + np.searchsorted(later.members, members),
            low=(span.low * scale)[0, members],
            high=(span.high * scale)[0, members],
            entries=members,
        )

    @np.errstate(all="ignore")
    def weights_by_stage(self, combined: Floats) -> dict[StageName, Floats]:
        """From a solution's combined weights, each stage's own weight for every observation of the arm."""
        weights = {stage.name: stage.fitted for stage in self.stages}
        later = np.ones(len(self.arm))
        for block in reversed(self.blocks):
            product = np.ones(len(self.arm))
            product[block.members] = combined[block.columns] / self.arm.source.sample_weights[block.members]
            weights |= self._factors(product / later, block.stages)
            later = product
        return weights

    def _factors(self, product: Floats, stages: range) -> dict[StageName, Floats]:
        """Weights within each stage's limits that have this product. Each in turn is as near its fit as can be."""
        limits = [self.limits_of(self.stages[position]) for position in stages]
        of_the_rest = list(accumulate(reversed(limits), Limits.times, initial=self.limits_over(range(0))))[-2::-1]
        factors = {}
        for position, own, rest in zip(stages, limits, of_the_rest, strict=True):
            stage = self.stages[position]
            wanted = np.fmin(np.fmax(stage.fitted, product / rest.high[0]), product / rest.low[0])
            factors[stage.name] = np.clip(wanted, own.low[0], np.maximum(own.low, own.high)[0])
            product = product / factors[stage.name]
        return factors
