"""From a model and some arms to programs: one for each group of arms that the constraints tie together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import cvxpy as cp
import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.view import Side
from cvxsens.containers import consecutive
from cvxsens.cvx.convexity import objection
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.cvx.variables import Variables, linked
from cvxsens.errors import ModelError, listing
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.chain import Chain, is_direct
from cvxsens.models.scoped import Key, ScopedSet, doubted_stages, has_joint_set, lone_ball, odds_ratio_limits
from cvxsens.models.stage_rules import refuse_joint_set, require_convex_in_products
from cvxsens.models.stating import Slot, StatedConstraints, blamed_on
from cvxsens.models.structure import missing_hint
from cvxsens.solve.constraints import EVERY, BoxConstraints
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.tail_sums import OddsBox
from cvxsens.solve.translation import with_compiled, with_read

Purpose = Literal["fastest", "solve", "box", "export"]
"""What programs are for. "fastest" allows a compact form in place of the constraints, and "box" needs only the box
constraints. "export" writes out the lazy constraints, and keeps all the arms in one program."""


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
        compact = _compact_program(sets, arms)
        if compact is not None:
            return [compact]
    stated = StatedConstraints(sets, arms)
    if has_joint_set(sets) and not _are_at_one_direct_stage(stated):
        refuse_joint_set(sets)
    for scoped in sets:
        stated.add(scoped, _methods_to_call(scoped, purpose))
    with CVXPY_LOCK:
        programs = [_program(stated, tied, purpose) for tied in _tied_together(stated, purpose == "export")]
    return programs + [_unweighted_program(arm) for arm, _ in arms if not stated.doubted[arm.place]]


def _are_at_one_direct_stage(stated: StatedConstraints) -> bool:
    doubted = {arm: stated.doubted[arm.place] for arm, _ in stated.arms if stated.doubted[arm.place]}
    names = {name for its_stages in doubted.values() for name in its_stages}
    return len(names) == 1 and all(is_direct(arm, its_stages) for arm, its_stages in doubted.items())


def _methods_to_call(scoped: ScopedSet, purpose: Purpose) -> list[str]:
    if purpose == "box":
        return [method for method in scoped.methods if method in ("limits", "constraints")]
    if purpose == "export":
        return ["all_rows" if method == "violated" else method for method in scoped.methods]
    return list(scoped.methods)


def _compact_program(sets: Sequence[ScopedSet], arms: Sequence[tuple[ArmData, Side]]) -> ArmsProgram | None:
    """That of one arm, if the sets are one ball, or only limit its odds ratios in a block of resamples."""
    whole, _ = arms[0]
    doubted = doubted_stages(sets, whole)
    if not (doubted and is_direct(whole, doubted)):
        return None
    arm = whole.at(doubted[0])
    shape = lone_ball(sets)
    limits = odds_ratio_limits(sets)
    if shape is not None:
        region = unconstrained([arm])
        key = partial(Key, sets[0].number, arm.group.level, arm.stage.name, "")
        with np.errstate(all="ignore"):  # A resample with no weight fails its certificate.
            ball = shape.kind(region.sample_weights, np.atleast_2d(arm.nominal), arm.stage.offset, key, shape.radius)
        region = replace(region, ball=ball, write_out=lambda: build_programs(sets, arms)[0].region)
    elif limits is not None and arm.odds_sums is not None:
        region = replace(unconstrained([arm]), odds_box=OddsBox(arm.odds_sums, *limits))
    else:
        return None
    return ArmsProgram.over(region, [whole], [arm], sets, reads={"nominal"})


def _unweighted_program(arm: ArmData) -> ArmsProgram:
    """Any weights that it has stay as they were fitted, in its sample weights."""
    all_ones = [BoxConstraints(None, EVERY, sign, np.ones(())) for sign in (-1, 1)]
    return ArmsProgram.over(unconstrained([arm]).with_added(all_ones), [arm], [arm], sets=[], reads=set())


@dataclass(frozen=True, eq=False)
class _Tied:
    """Some weighted arms, and the cvxpy constraints on them. They share no variable with any others."""

    arms: list[ArmData]
    written: dict[Key, cp.Constraint]


def _tied_together(stated: StatedConstraints, as_one: bool) -> list[_Tied]:
    arms = [arm for arm, _ in stated.arms if stated.doubted[arm.place]]
    written = {key: entry.constraint for key, entry in stated.written.items()}
    if not arms:
        return []
    if as_one or len(arms) == 1:
        return [_Tied(arms, written)]
    weights = {arm.place: list(map(stated.weights_of, stated.doubted[arm.place].values())) for arm in arms}
    variables = [entry.constraint.variables() or weights[entry.slot.place] for entry in stated.written.values()]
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


def _program(stated: StatedConstraints, tied: _Tied, purpose: Purpose) -> ArmsProgram:
    if not all(is_direct(arm, stated.doubted[arm.place]) for arm in tied.arms):
        return _chained_program(stated, tied, purpose)
    blocks = [block for arm in tied.arms for block in stated.doubted[arm.place].values()]
    region = _side_by_side(stated, _Tied(blocks, tied.written), purpose)
    return ArmsProgram.over(region, tied.arms, blocks, stated.sets, stated.reads)


def _chained_program(stated: StatedConstraints, tied: _Tied, purpose: Purpose) -> ArmsProgram:
    """Each stage's constraints are read alone first, since what they are decides which stages need variables."""
    (arm,) = tied.arms

    def region_of(blocks: list[ArmData]) -> FeasibleRegion:
        names = {block.stage.name for block in blocks}
        written = {key: constraint for key, constraint in tied.written.items() if key.stage in names}
        return _side_by_side(stated, _Tied(blocks, written), purpose)

    chain = Chain(arm, {name: region_of([at_stage]) for name, at_stage in stated.doubted[arm.place].items()})
    if arm.is_full_sample:
        require_convex_in_products(chain, {scoped.number: scoped for scoped in stated.sets})
    blocks = [block.arm for block in chain.blocks]
    is_read_already = len(blocks) == 1 and blocks[0].stage.name in chain.doubted
    region = chain.doubted[blocks[0].stage.name] if is_read_already else region_of(blocks)
    stated.reads.add("nominal")
    return ArmsProgram.over(chain.linked(region), [arm], blocks, stated.sets, stated.reads, chain)


def _side_by_side(stated: StatedConstraints, tied: _Tied, purpose: Purpose) -> FeasibleRegion:
    """The region of the weights of some arms, each at one stage."""
    region = unconstrained(tied.arms)
    arrays = []
    for arm, columns in zip(tied.arms, consecutive(map(len, tied.arms)), strict=True):
        for constraints in stated.arrays[Slot.of(arm)]:
            if len(tied.arms) > 1:
                constraints = replace(constraints, columns=np.arange(columns.start, columns.stop)[constraints.columns])
            arrays.append(constraints)
    region = region.with_added(arrays)
    return _with_written(region, stated, tied, purpose) if tied.written else region


def _with_written(region: FeasibleRegion, stated: StatedConstraints, tied: _Tied, purpose: Purpose) -> FeasibleRegion:
    """The region with the cvxpy constraints too: read where they can be, and compiled where they cannot."""
    sets = {scoped.number: scoped for scoped in stated.sets}
    written = tied.written
    arm = tied.arms[0]
    authors = list(dict.fromkeys(sets[key.number] for key in written))
    names = listing(author.name for author in authors)
    mentioned = [variable for constraint in written.values() for variable in constraint.variables()]
    weight_ids = {weights.id for weights in stated.weights.values()}
    if mentioned and not any(variable.id in weight_ids for variable in mentioned):
        raise ModelError(f"The set {names} does not mention the weights. State its constraints on its argument w.")
    own_weights = [stated.weights_of(arm) for arm in tied.arms]
    if weight_ids.difference(weights.id for weights in own_weights) & {variable.id for variable in mentioned}:
        raise ModelError(f"The set {names} keeps the weights of one stage for use at another. Use only its argument w.")

    with blamed_on(*authors):
        variables = Variables(own_weights, mentioned)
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
