"""What a model must meet before its arms are solved."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.coefficients import StatedCoefficients
from cvxsens.arms.measures import TimeQuantile
from cvxsens.arms.stage import OVERALL, default_stage, weighted_kinds
from cvxsens.data.draws import Group
from cvxsens.errors import ModelError, UnboundedError
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.base import ConstraintSet, name_of
from cvxsens.models.scoped import ScopedSet, has_joint_set, holding_in, scoped_sets


def require_limits(model: ConstraintSet, arms: Arms, groups: Sequence[Group]) -> list[ScopedSet]:
    """The model's sets. At each stage that they name, one at least must hold in each of these arms that has weights."""
    sets = scoped_sets(model)
    if has_joint_set(sets):
        _require_one_population(arms)
    sample = arms.sample
    named_kinds = dict.fromkeys(scoped.stage_kind(sample) for scoped in sets)
    for group in groups:
        its_kinds = {scoped.stage_kind(sample) for scoped in holding_in(sets, sample, group)}
        weighted = weighted_kinds(sample, group)
        # A limit on the product limits every stage, and a limit on any stage leaves none of the others free.
        is_limited = OVERALL in its_kinds or not weighted
        for kind in named_kinds:
            is_free = not its_kinds if kind == OVERALL else kind in weighted and kind not in its_kinds
            if is_free and not is_limited:
                raise _unlimited(model, group, None if kind == default_stage(sample) else kind)
    return sets


def _unlimited(model: ConstraintSet, group: Group, kind: str | None) -> UnboundedError:
    fault = f"No part of {name_of(model)} holds in {group.label}"
    neutral = f"OddsRatio(1).on({group.level!r})"
    if kind is None:
        return UnboundedError(
            f"{fault}, so its weights are unbounded. Add a set for it: {neutral} assumes no hidden confounding there."
        )
    return UnboundedError(
        f"{fault} at the stage {kind!r}, so its weights there are unbounded. Add a set for it: "
        f"{neutral}.at({kind!r}) keeps them as they were fitted."
    )


def _require_one_population(arms: Arms) -> None:
    if not isinstance(arms.coefficients, StatedCoefficients):
        return
    by_code = arms.coefficients.by_code
    sizes = [np.abs(by_code.get(group.code, np.ones(arms.sample.n))) for group in arms.included]
    if not np.allclose(sizes, sizes[0]):
        raise ModelError(
            "A joint set compares the arms in one population, and these coefficients differ in size between the "
            "arms. Leave the joint set out, or compare two rules, whose coefficients differ only in sign."
        )


def refuse_shared_variables(programs: Iterable[ArmsProgram]) -> None:
    """Each program is solved alone, so a variable that two of them share would tie nothing."""
    first_user: dict[int, ArmsProgram] = {}
    for program in programs:
        for key, constraint in program.region.written.items():
            for variable in constraint.variables():
                if first_user.setdefault(variable.id, program) is not program:
                    raise ModelError(
                        f"The set {program.sets[key.number].name} uses one cvxpy Variable in two arms, but each arm is "
                        "solved alone. To tie the arms together use @cs.joint_constraint; to give each its own, make "
                        "it inside the function."
                    )


def require_one_horizon(arms: Arms, subject: str) -> None:
    if isinstance(arms.measure, TimeQuantile):
        raise ModelError(f"{subject} needs one horizon, and a quantile of a time rests on many. Use Risk at that time.")
