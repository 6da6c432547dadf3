"""The cvxpy problem of one bound, for a person to read."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.view import SIGNS, Side
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.data.treatment import find_level
from cvxsens.endpoints.endpoint import sided
from cvxsens.endpoints.problem import Problem
from cvxsens.endpoints.requirements import require_limits, require_one_horizon
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import ModelError
from cvxsens.models.base import ConstraintSet
from cvxsens.models.building import build_programs
from cvxsens.models.scoped import has_joint_set, scoped_sets, stated_together
from cvxsens.solve.export import readable_problem
from cvxsens.solve.solvers import SolverChoice


def problem(model: ConstraintSet, arms: Arms, estimand: Estimand, level: Hashable | None, side: Side) -> Any:
    require_one_horizon(arms, "A problem")
    sets, choice, asked = scoped_sets(model), SolverChoice(), estimand
    if level is not None or not has_joint_set(sets):
        asked = Estimand.of_arm(_place(arms, level))
    elif estimand.effect != "difference":
        raise ModelError("A ratio under a joint set takes several programs. Name a level for one arm's problem.")
    first = arms.groups[asked.places[0]]
    own, groups = next(each for each in stated_together(sets, arms.sample, arms.groups) if first in each[1])
    require_limits(model, arms, groups)
    with CVXPY_LOCK:
        program, *unweighted = build_programs(
            own, sided([arms.one(group, repeat=True) for group in groups], asked, side), "export"
        )
        coefficients = np.array([asked.coefficient(place) for place in program.places])
        objective = Problem(program, choice).with_sum_of_means(coefficients).objective
        if not arms.measure.is_linear:
            (answer := solve_model(lambda: model, arms, estimand, choice)).require_bounds()
            objective = arms.measure.objective_at(
                objective, answer.means[asked.places, int(side == "upper")], SIGNS[side]
            )
        added = sum(asked.coefficient(arm.place) * arm.nominal_value() for each in unweighted for arm in each.arms)
        return readable_problem(
            program.with_objective(replace(objective, constant=objective.constant + added)), SIGNS[side]
        )


def _place(arms: Arms, level: Hashable | None) -> int:
    weighted = ", ".join(repr(group.level) for group in arms.fits.recipe.weighted)
    if level is None and None not in arms.sample.levels:
        raise ModelError(f"Without a joint set each arm has its own problem. Ask for the level {weighted}.")
    code = find_level(level, arms.sample.levels, "problem", ModelError)
    for place, group in enumerate(arms.groups):
        if group.code == code and group.weighted:
            return place
    raise ModelError(f"The arm {level!r} is not weighted in this estimand, so it has no problem. Ask for {weighted}.")
