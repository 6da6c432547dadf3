"""Whether given weights are in a model's set, and which of its constraints they violate."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxsens import arguments
from cvxsens.arms.alignment import aligned
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.view import SIGNS, Side
from cvxsens.arrays import Floats, Ints
from cvxsens.containers import grouped
from cvxsens.cvx.evaluation import is_evaluable, weights_involved
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.cvx.variables import Variables, linked
from cvxsens.endpoints.answer import advice_after
from cvxsens.endpoints.endpoint import sided
from cvxsens.endpoints.requirements import refuse_shared_variables, require_one_horizon
from cvxsens.errors import SolverError, listing
from cvxsens.models.base import ConstraintSet, name_of
from cvxsens.models.building import ArmsProgram, build_programs
from cvxsens.models.scoped import holding_in, scoped_sets, stated_together
from cvxsens.results.membership import Membership
from cvxsens.solve.constraints import NONNEGATIVE
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import solve
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice
from cvxsens.solve.translation import with_compiled
from cvxsens.solve.violations import violations

_Violated = tuple[tuple[Hashable, str, str], float, Ints]
"""A constraint's level, set and term, the amount of the violation, and the positions in the sample that it involves."""


def membership(
    model: ConstraintSet, arms: Arms, estimand: Estimand, weights: Any, side: str | None, tolerance: float
) -> Membership:
    require_one_horizon(arms, "contains")
    tolerance = arguments.number("tolerance", tolerance, 0, 1)
    sides: Any = list(SIGNS) if side is None else [arguments.choice("side", side, list(SIGNS))]
    sets, every = scoped_sets(model), {group: arms.one(group, repeat=True) for group in arms.groups}
    held = [arm for arm in every.values() if holding_in(sets, arms.sample, arm.group)]
    given, found = aligned(weights, held), dict[Side, list[_Violated]]()
    for own_side in sides:
        programs = [
            program
            for own, groups in stated_together(sets, arms.sample, arms.groups)
            for program in build_programs(own, sided([every[group] for group in groups], estimand, own_side))
            if program.sets
        ]
        refuse_shared_variables(programs)
        found[own_side] = [each for program in programs for each in _violated(program, given, tolerance)]
        is_sided = any("side" in program.reads for program in programs)
        if not is_sided or not found[own_side]:
            break
    nearest = min(found, key=lambda each: len(found[each]))
    return Membership(
        model=name_of(model),
        side=nearest if is_sided else None,
        tolerance=tolerance,
        _tried_both=len(found) > 1,
        _arms=tuple(arm.group.label for arm in held),
        _breaches=_frame(found[nearest], arms.sample.table.index),
    )


def _violated(program: ArmsProgram, given: dict[int, Floats], tolerance: float) -> Iterator[_Violated]:
    for arm in program.arms:
        own = given[arm.group.code]
        if np.any(negative := own < -tolerance * np.abs(own).mean()):
            yield (arm.group.level, NONNEGATIVE, "lower limits"), -own.min(), arm.observations[negative]
    weights = np.concatenate([given[arm.group.code] for arm in program.arms])
    with CVXPY_LOCK:
        for key, amount, find_weights in violations(program.region, weights, tolerance):
            names = key.level, program.sets[key.number].name, key.term
            yield names, np.inf if np.isnan(amount) else float(amount), program.observations[find_weights()]
        yield from _with_auxiliary_variables(program, weights, tolerance)


def _with_auxiliary_variables(program: ArmsProgram, weights: Floats, tolerance: float) -> Iterator[_Violated]:
    """Constraints that share such a variable are met together or not at all, and it takes a solve to tell which."""
    known = {each.id for each in program.region.variables.weights}
    others = {
        key: [each for each in own.variables() if each.id not in known] for key, own in program.region.written.items()
    }
    keys = [key for key, own in others.items() if own or not is_evaluable(program.region.written[key])]
    for group in linked([others[key] for key in keys]):
        tied = {keys[place]: program.region.written[keys[place]] for place in group}
        names = " & ".join(dict.fromkeys(program.sets[key.number].name for key in tied))
        solution = solve(_least_move(tied, program.region.variables, np.maximum(weights, 0)), -1, SolverChoice())
        if solution.outcome not in (Status.OPTIMAL, Status.INFEASIBLE):
            raise SolverError(
                f"{solution.method} failed to tell whether the weights are in {names}: {solution.message}."
                + advice_after(solution, SolverChoice())
            )
        distance = np.inf if solution.combined is None else float(solution.combined[0, -1] / np.sqrt(program.region.n))
        if distance > tolerance * np.sqrt(np.mean(weights**2)):
            shares = {key: each.influence for key, each in solution.multipliers(0).items() if key in tied}
            least = 1e-4 * np.nanmax([0.0, *shares.values()])
            terms = listing(key.term for key in tied if not shares.get(key, np.inf) < least)
            involved = weights_involved(list(tied.values()), program.region.variables)
            yield (keys[group[0]].level, names, terms), distance, program.observations[involved]


def _least_move(constraints: dict[Any, Any], variables: Variables, weights: Floats) -> Program:
    """The program for how far some weight must move to meet the constraints.

    The distance, times the root of their number, is one more weight, so that the answer is checked as a bound is.
    """
    n, distance = len(weights), cp.Variable(1, nonneg=True)
    moves, size = cp.hstack(variables.weights) - weights, (n + 1) * (np.sqrt(np.mean(weights**2)) or 1.0)
    objective, layout = (
        Objective(np.eye(1, n + 1, n), divisor=size),
        Variables([*variables.weights, distance], variables.auxiliary),
    )
    region = FeasibleRegion(np.ones((1, n + 1)), np.array([size]), variables=layout)
    within_distance = {sign: sign * moves <= distance / np.sqrt(n) for sign in (-1, 1)}
    return Program(with_compiled(region, constraints | within_distance), objective)


def _frame(violated: list[_Violated], index: Any) -> Any:
    """One row for each term, however many strata and entries it has."""
    merged = grouped((each[0], each) for each in violated)
    labels = [tuple(index[np.unique(np.concatenate([each[2] for each in some]))]) for some in merged.values()]
    return pd.DataFrame(
        {
            "level": pd.Series([level for level, _, _ in merged], dtype=object),
            "set": pd.Series([name for _, name, _ in merged], dtype=str),
            "term": pd.Series([term for _, _, term in merged], dtype=str),
            "by": pd.Series([max(each[1] for each in some) for some in merged.values()], dtype=float),
            "n_rows": pd.Series(map(len, labels), dtype=int),
            "rows": pd.Series(labels, dtype=object),
        }
    )
