"""The cvxpy problem of one bound, for a person to read."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.view import SIDE_COLUMNS, SIGNS, Side
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.data.treatment import find_level
from cvxsens.endpoints.endpoint import sided
from cvxsens.endpoints.problem import Problem
from cvxsens.endpoints.requirements import require_limits, require_one_horizon
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import ModelError
from cvxsens.models.base import ConstraintSet
from cvxsens.models.building import build_programs
from cvxsens.models.scoped import ScopedSet, has_joint_set, holding_in, scoped_sets, stated_together
from cvxsens.solve.export import readable_problem
from cvxsens.solve.solvers import SolverChoice


def problem(
    model: ConstraintSet, arms: Arms, estimand: Estimand, treatment_level: Hashable | None, side: Side
) -> cp.Problem:
    require_one_horizon(arms, "A problem")
    sets = scoped_sets(model)
    choice = SolverChoice()
    bounded = _what_is_bounded(sets, arms, estimand, treatment_level)
    first_group = arms.groups[bounded.places[0]]
    statements = stated_together(sets, arms.sample, arms.groups)
    tied_sets, groups = next((tied_sets, groups) for tied_sets, groups in statements if first_group in groups)
    require_limits(model, arms, groups)

    with CVXPY_LOCK:
        tied_arms = sided([arms.one(group, repeat=True) for group in groups], bounded, side)
        program, *unweighted_programs = build_programs(tied_sets, tied_arms, "export")
        coefficients = np.array([bounded.coefficient(place) for place in program.places])
        objective = Problem(program, choice).with_sum_of_means(coefficients).objective
        if not arms.measure.is_linear:  # A quantile's objective is the share of the weight beyond its bound.
            answer = solve_model(lambda: model, arms, estimand, choice)
            answer.require_bounds()
            quantile = answer.means[bounded.places, SIDE_COLUMNS[side]]
            objective = arms.measure.objective_at(objective, quantile, SIGNS[side])
        unweighted_arms = [arm for unweighted in unweighted_programs for arm in unweighted.arms]
        known_part = sum(bounded.coefficient(arm.place) * arm.nominal_value() for arm in unweighted_arms)
        objective = replace(objective, constant=objective.constant + known_part)
        return readable_problem(program.with_objective(objective), SIGNS[side])


def _what_is_bounded(
    sets: Sequence[ScopedSet], arms: Arms, estimand: Estimand, treatment_level: Hashable | None
) -> Estimand:
    """One arm's mean, or the effect itself if a joint set ties the arms and none of them is named."""
    if treatment_level is not None or not has_joint_set(sets):
        return Estimand.of_arm(_place(sets, arms, treatment_level))
    if estimand.effect != "difference":
        raise ModelError("A ratio under a joint set takes several programs. Name a level for one arm's problem.")
    return estimand


def _place(sets: Sequence[ScopedSet], arms: Arms, treatment_level: Hashable | None) -> int:
    """The place of the arm with this treatment level, which must have weights to choose."""
    weighted = [group for group in arms.groups if group.weighted or holding_in(sets, arms.sample, group)]
    choices = ", ".join(repr(group.level) for group in weighted)
    if treatment_level is None and None not in arms.sample.levels:
        raise ModelError(f"Without a joint set each arm has its own problem. Ask for the level {choices}.")
    code = find_level(treatment_level, arms.sample.levels, "problem", ModelError)
    for place, group in enumerate(arms.groups):
        if group.code == code and group in weighted:
            return place
    raise ModelError(
        f"The arm {treatment_level!r} is not weighted in this estimand, so it has no problem. Ask for {choices}."
    )
