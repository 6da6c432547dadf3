"""From a model and some arms to programs: one for each group of arms that the constraints tie together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import cvxpy as cp
import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.view import Side
from cvxsens.arrays import Ints
from cvxsens.containers import consecutive
from cvxsens.cvx.convexity import objection
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.cvx.variables import Variables, linked
from cvxsens.errors import ModelError, listing
from cvxsens.models.scoped import Key, ScopedSet, lone_ball, odds_ratio_limits
from cvxsens.models.stating import StatedConstraints, blamed_on
from cvxsens.models.structure import missing_hint
from cvxsens.solve.constraints import EVERY, BoxConstraints
from cvxsens.solve.objective import Objective
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.tail_sums import OddsBox
from cvxsens.solve.translation import with_compiled, with_read

Purpose = Literal["fastest", "solve", "box", "export"]
"""What programs are for. "fastest" allows a compact form in place of the constraints, and "box" needs only the box
constraints. "export" writes out the lazy constraints, and keeps all the arms in one program."""


@dataclass(frozen=True, eq=False)
class ArmsProgram(Program):
    """A program over the weights of some ``arms``, one after another.

    Its objective is the arm's mean if there is one arm. With several it starts as zero.
    """

    arms: Sequence[ArmData]
    sets: Mapping[int, ScopedSet]
    """The model's sets, by the numbers that their constraints' keys hold."""
    reads: set[str]
    """What the sets asked of their `Arm`."""

    @classmethod
    def over(
        cls, region: FeasibleRegion, arms: Sequence[ArmData], sets: Sequence[ScopedSet], reads: set[str]
    ) -> ArmsProgram:
        objective = arms[0].objective if len(arms) == 1 else Objective(np.zeros((1, region.n)))
        return cls(region, objective, arms, {scoped.number: scoped for scoped in sets}, reads)

    @property
    def places(self) -> tuple[int, ...]:
        return tuple(arm.place for arm in self.arms)

    @property
    def is_weighted(self) -> bool:
        """An arm that the estimand does not weight has a program to itself, in which every weight is 1."""
        return self.arms[0].group.weighted

    @property
    def columns(self) -> dict[int, slice]:
        """Each arm's weights, by its place."""
        return _columns_of(self.arms)

    @property
    def observations(self) -> Ints:
        """The observation that each weight belongs to."""
        return np.concatenate([arm.observations for arm in self.arms])

    @property
    def general_sets(self) -> list[ScopedSet]:
        """Those that stated conic, sparse or lazy constraints."""
        keys = [key for conic in self.region.conic for key in conic.keys]
        keys += [lazy.key for lazy in self.region.lazy]
        return [self.sets[key.number] for key in keys if isinstance(key, Key)]

    def is_exempt(self, key: Key) -> bool:
        """Whether it is one of a built-in set's linear constraints that are too few to harm the interval."""
        return isinstance(key, Key) and self.sets[key.number].has_exempt_totals and not key.stratum


def _columns_of(arms: Sequence[ArmData]) -> dict[int, slice]:
    return {arm.place: columns for arm, columns in zip(arms, consecutive(map(len, arms)), strict=True)}


def unconstrained(arms: Sequence[ArmData]) -> FeasibleRegion:
    """The region of the arms' weights before any set has spoken."""
    sample_weights = arms[0].sample_weights
    if len(arms) > 1:
        sample_weights = np.hstack([arm.sample_weights for arm in arms])
    return FeasibleRegion(np.atleast_2d(sample_weights), np.atleast_1d(sum(arm.size for arm in arms)))


def build_programs(
    sets: Sequence[ScopedSet], arms: Sequence[tuple[ArmData, Side]], purpose: Purpose = "solve"
) -> list[ArmsProgram]:
    """Each arm is of one sample, or of a block of resamples if the sets `take_blocks`."""
    if purpose == "fastest":
        compact = _compact_region(sets, arms)
        if compact is not None:
            ((arm, _),) = arms
            return [ArmsProgram.over(compact, [arm], sets, reads={"nominal"})]
    stated = StatedConstraints(arms)
    for scoped in sets:
        stated.add(scoped, _methods_to_call(scoped, purpose))
    with CVXPY_LOCK:
        programs = [_program(sets, stated, tied, purpose) for tied in _tied_together(stated, purpose == "export")]
    return programs + [_unweighted_program(arm) for arm, _ in arms if not arm.group.weighted]


def _methods_to_call(scoped: ScopedSet, purpose: Purpose) -> list[str]:
    if purpose == "box":
        return [method for method in scoped.methods if method in ("limits", "constraints")]
    if purpose == "export":
        return ["all_rows" if method == "violated" else method for method in scoped.methods]
    return list(scoped.methods)


def _compact_region(sets: Sequence[ScopedSet], arms: Sequence[tuple[ArmData, Side]]) -> FeasibleRegion | None:
    """The region of one arm, if the sets are one ball, or only limit its odds ratios in a block of resamples."""
    arm, _ = arms[0]
    shape = lone_ball(sets)
    if shape is not None:
        region = unconstrained([arm])
        key = partial(Key, sets[0].number, arm.group.level, arm.stage.name, "")
        with np.errstate(all="ignore"):  # A resample with no weight fails its certificate.
            ball = shape.kind(region.sample_weights, np.atleast_2d(arm.nominal), arm.stage.offset, key, shape.radius)
        return replace(region, ball=ball, write_out=lambda: build_programs(sets, arms)[0].region)
    limits = odds_ratio_limits(sets)
    if limits is not None and arm.odds_sums is not None:
        return replace(unconstrained([arm]), odds_box=OddsBox(arm.odds_sums, *limits))
    return None


def _unweighted_program(arm: ArmData) -> ArmsProgram:
    all_ones = [BoxConstraints(None, EVERY, sign, np.ones(())) for sign in (-1, 1)]
    return ArmsProgram.over(unconstrained([arm]).with_added(all_ones), [arm], sets=[], reads=set())


@dataclass(frozen=True, eq=False)
class _Tied:
    """Some weighted arms, and the cvxpy constraints on them. They share no variable with any others."""

    arms: list[ArmData]
    written: dict[Key, cp.Constraint]


def _tied_together(stated: StatedConstraints, as_one: bool) -> list[_Tied]:
    arms = [arm for arm, _ in stated.arms if arm.group.weighted]
    written = {key: entry.constraint for key, entry in stated.written.items()}
    if not arms:
        return []
    if as_one or len(arms) == 1:
        return [_Tied(arms, written)]
    weights = {arm.place: [stated.weights_of(arm)] for arm in arms}
    variables = [entry.constraint.variables() or weights[entry.arm_place] for entry in stated.written.values()]
    # The members of these groups are numbered through the arms first, and then through the constraints.
    groups = linked([*weights.values(), *variables])
    with_arms = [group for group in groups if group[0] < len(arms)]
    # Constraints that no weight is linked to could still be contradictory.
    with_arms[0] += [member for group in groups if group[0] >= len(arms) for member in group]
    tied = []
    for members in map(set, with_arms):
        its_arms = [arm for number, arm in enumerate(arms) if number in members]
        its_keys = [key for number, key in enumerate(written, start=len(arms)) if number in members]
        tied.append(_Tied(its_arms, {key: written[key] for key in its_keys}))
    return tied


def _program(sets: Sequence[ScopedSet], stated: StatedConstraints, tied: _Tied, purpose: Purpose) -> ArmsProgram:
    region = unconstrained(tied.arms)
    arrays = []
    for place, columns in _columns_of(tied.arms).items():
        for constraints in stated.arrays[place]:
            if len(tied.arms) > 1:
                constraints = replace(constraints, columns=np.arange(region.n)[columns][constraints.columns])
            arrays.append(constraints)
    region = region.with_added(arrays)
    if tied.written:
        region = _with_written(region, {scoped.number: scoped for scoped in sets}, stated, tied, purpose)
    return ArmsProgram.over(region, tied.arms, sets, stated.reads)


def _with_written(
    region: FeasibleRegion, sets: Mapping[int, ScopedSet], stated: StatedConstraints, tied: _Tied, purpose: Purpose
) -> FeasibleRegion:
    """The region with the cvxpy constraints too: read where they can be, and compiled where they cannot."""
    written = tied.written
    arm = tied.arms[0]
    authors = list(dict.fromkeys(sets[key.number] for key in written))
    names = listing(author.name for author in authors)
    mentioned = [variable for constraint in written.values() for variable in constraint.variables()]
    weight_ids = {weights.id for weights in stated.weights.values()}
    if mentioned and not any(variable.id in weight_ids for variable in mentioned):
        raise ModelError(f"The set {names} does not mention the weights. State its constraints on its argument w.")

    with blamed_on(*authors):
        variables = Variables([stated.weights_of(arm) for arm in tied.arms], mentioned)
        region = replace(region, written=written, variables=variables)
        region, unread = with_read(region, authors[0].held_fixed.is_read_rightly, recheck=arm.is_full_sample)
        unread_as_written = {key: constraint for key, constraint in written.items() if key in unread}
        for key in unread_as_written:
            why = objection(unread[key], len(arm), partial(missing_hint, arm))
            if why:
                number = stated.number_in_its_list(key)
                raise ModelError(f"The set {sets[key.number].name} cannot be used: its constraint {number} {why}")
        if not arm.is_full_sample:
            # A resample is checked against the arrays that were read, which the full sample has compared with cvxpy.
            region = replace(region, written=unread_as_written)
        if purpose != "box":
            region = with_compiled(region, unread)
    for conic in region.conic:
        if not (np.isfinite(conic.form.offset).all() and np.isfinite(conic.form.matrix.data).all()):
            raise ModelError(f"The set {names} holds numbers that are NaN or infinite.{missing_hint(arm)}")
    return region
