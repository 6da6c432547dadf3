"""What a model must meet before its arms are solved."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.coefficients import StatedCoefficients
from cvxsens.arms.measures import TimeQuantile
from cvxsens.data.draws import Group
from cvxsens.errors import ModelError, UnboundedError
from cvxsens.models.base import ConstraintSet, name_of
from cvxsens.models.building import ArmsProgram
from cvxsens.models.scoped import ScopedSet, has_joint_set, holding_in, scoped_sets


def require_limits(model: ConstraintSet, arms: Arms, groups: Sequence[Group]) -> list[ScopedSet]:
    """The model's sets, of which one at least must hold in each of these arms that is weighted."""
    sets = scoped_sets(model)
    if has_joint_set(sets):
        _require_one_population(arms)
    for group in groups:
        if not holding_in(sets, arms.sample, group) and group.weighted:
            raise UnboundedError(
                f"No part of {name_of(model)} holds in {group.label}, so its weights are unbounded. Add a set for it: "
                f"OddsRatio(1).on({group.level!r}) assumes no hidden confounding there."
            )
    return sets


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
