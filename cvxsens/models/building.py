"""From a model and some arms to programs: one for each group of arms that the constraints tie together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.view import Side
from cvxsens.containers import consecutive
from cvxsens.cvx.convexity import objection
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.cvx.variables import Variables, linked
from cvxsens.errors import ModelError, listing
from cvxsens.models.scoped import Key, ScopedSet, lone_ball, odds_ratio_limits
from cvxsens.models.stating import StatedConstraints, blamed_on
from cvxsens.models.structure import missing_hint
from cvxsens.solve.constraints import EVERY, BoxConstraints
from cvxsens.solve.methods.ball import Ball
from cvxsens.solve.program import Objective, Program
from cvxsens.solve.translation import with_compiled, with_read

Purpose = Literal["fastest", "solve", "box", "export"]
"""What programs are for. "fastest" allows a closed form in place of the constraints, and "box" needs only the box
constraints. "export" writes out the lazy constraints, and keeps all the arms in one program."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmsProgram(Program):
    """A program over the weights of ``arms``, one after another, with what the model's ``sets`` are by their number.

    Its objective is the arm's mean if there is one arm, and else zero. ``reads`` is as in `StatedConstraints`.
    """

    arms: Sequence[ArmData]
    sets: Mapping[int, ScopedSet]
    reads: set[str]

    @classmethod
    def over(cls, arms: Sequence[ArmData], sets: Sequence[ScopedSet], reads: set[str], **given: Any) -> ArmsProgram:
        sample_weights, objective = np.atleast_2d(arms[0].sample_weights), arms[0].objective
        if len(arms) > 1:
            sample_weights = np.atleast_2d(np.hstack([arm.sample_weights for arm in arms]))
            objective = Objective(np.zeros((1, sample_weights.shape[1])))
        size, by_number = np.atleast_1d(sum(arm.size for arm in arms)), {each.number: each for each in sets}
        return cls(sample_weights, size, objective, arms=arms, sets=by_number, reads=reads, **given)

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
        return dict(zip(self.places, consecutive(map(len, self.arms)), strict=True))

    @property
    def observations(self) -> np.ndarray:
        return np.concatenate([arm.observations for arm in self.arms])

    @property
    def general_sets(self) -> list[ScopedSet]:
        """Those that stated conic, sparse or lazy constraints."""
        keys = [*(key for each in self.conic for key in each.keys), *(each.key for each in self.lazy)]
        return [self.sets[key.number] for key in keys if isinstance(key, Key)]

    def is_exempt(self, key: Key) -> bool:
        """Whether it is one of a built-in set's linear constraints that are too few to harm the interval."""
        return isinstance(key, Key) and bool(self.sets[key.number].promised("exempt_totals")) and not key.stratum


def build_programs(
    sets: Sequence[ScopedSet], arms: Sequence[tuple[ArmData, Side]], purpose: Purpose = "solve"
) -> list[ArmsProgram]:
    """Each arm is of one sample, or of a block of resamples if the sets `take_blocks`."""
    if purpose == "fastest" and (closed_form := _closed_form(sets, arms[0][0])):
        return [
            ArmsProgram.over(
                [arms[0][0]], sets, {"nominal"}, closed_form=closed_form, in_full=lambda: build_programs(sets, arms)[0]
            )
        ]
    stated = StatedConstraints(arms)
    for each in sets:
        methods = [name for name in each.methods if purpose != "box" or name in ("limits", "constraints")]
        stated.add(each, ["all_rows" if (purpose, name) == ("export", "violated") else name for name in methods])
    with CVXPY_LOCK:
        programs = [_program(sets, stated, *tied, purpose) for tied in _tied_together(stated, purpose == "export")]
    ones = [BoxConstraints(None, EVERY, sign, np.ones(())) for sign in (-1, 1)]
    return programs + [ArmsProgram.over([arm], [], set(), boxes=ones) for arm, _ in arms if not arm.group.weighted]


def _closed_form(sets: Sequence[ScopedSet], arm: ArmData) -> Any:
    if ball := lone_ball(sets):
        key = partial(Key, sets[0].number, arm.group.level, "")
        return Ball(*ball, np.atleast_2d(arm.find_nominal()), arm.group.offset, key)
    limits = odds_ratio_limits(sets)
    return partial(arm.odds_ratio_scan.solve, *limits) if limits and arm.odds_ratio_scan else None


def _tied_together(stated: StatedConstraints, as_one: bool) -> list[tuple[list[ArmData], dict[Key, Any]]]:
    """The weighted arms and the cvxpy constraints, in groups that share no variable."""
    arms, keys = [arm for arm, _ in stated.arms if arm.group.weighted], list(stated.written)
    groups = [list(range(len(arms) + len(keys)))] if arms else []
    if len(arms) > 1 and not as_one:
        weights = {arm.place: [stated.weights_of(arm)] for arm in arms}
        groups = linked([*weights.values(), *(each.variables() or weights[at] for each, at in stated.written.values())])
        # Constraints that no weight is linked to could still be contradictory.
        groups[0] += [place for group in groups if group[0] >= len(arms) for place in group]
    return [
        (
            [arms[place] for place in group if place < len(arms)],
            {keys[at]: stated.written[keys[at]][0] for at in sorted(place - len(arms) for place in group) if at >= 0},
        )
        for group in groups
        if group[0] < len(arms)
    ]


def _program(
    sets: Sequence[ScopedSet], stated: StatedConstraints, arms: list[ArmData], written: dict[Key, Any], purpose: Purpose
) -> ArmsProgram:
    program = ArmsProgram.over(arms, sets, stated.reads)
    arrays = [
        replace(each, columns=np.arange(program.n)[own][each.columns]) if len(arms) > 1 else each
        for place, own in program.columns.items()
        for each in stated.arrays[place]
    ]
    program = program.with_added(arrays)
    if not written:
        return program
    users = list(dict.fromkeys(program.sets[key.number] for key in written))
    mentioned = [variable for each in written.values() for variable in each.variables()]
    names, weights = listing(each.name for each in users), [stated.weights_of(arm) for arm in arms]
    if mentioned and not {each.id for each in mentioned} & {each.id for each in stated.weights.values()}:
        raise ModelError(f"The set {names} does not mention the weights. State its constraints on its argument w.")
    with blamed_on(*users):
        program = replace(program, written=written, variables=Variables(weights, mentioned))
        program, unread = with_read(program, arms[0].cache.once(with_read, dict), recheck=arms[0].is_full_sample)
        for key in unread.keys() & written.keys():
            if why := objection(unread[key], len(arms[0]), partial(missing_hint, arms[0])):
                place = [each for each in stated.written if each[:3] == key[:3]].index(key) + 1
                raise ModelError(
                    f"The set {program.sets[key.number].name} cannot be used: its constraint {place} {why}"
                )
        # A resample is checked against the arrays that were read, which the full sample has compared with cvxpy.
        checked = written if arms[0].is_full_sample else {key: written[key] for key in written if key in unread}
        program = with_compiled(replace(program, written=checked), {} if purpose == "box" else unread)
    if not all(
        np.isfinite(each.form.offset).all() and np.isfinite(each.form.matrix.data).all() for each in program.conic
    ):
        raise ModelError(f"The set {names} holds numbers that are NaN or infinite.{missing_hint(arms[0])}")
    return program
