"""Whether given weights are in a model's set, and which of its constraints they violate."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxsens import arguments
from cvxsens.analyses.stage_weights import change_after, weights_by_stage
from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.view import SIGNS, Side
from cvxsens.arrays import Floats, Ints
from cvxsens.containers import grouped
from cvxsens.cvx.evaluation import is_evaluable, weights_involved
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.cvx.variables import Variables, linked
from cvxsens.data.draws import Group
from cvxsens.endpoints.answer import advice_after
from cvxsens.endpoints.endpoint import sided
from cvxsens.endpoints.requirements import refuse_shared_variables, require_one_horizon
from cvxsens.errors import ModelError, SolverError, listing
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.base import ConstraintSet, name_of
from cvxsens.models.building import build_programs
from cvxsens.models.chain import without_own_limits
from cvxsens.models.scoped import Key, ScopedSet, holding_in, is_staged, scoped_sets, stated_together
from cvxsens.models.stating import Slot
from cvxsens.results.membership import Membership
from cvxsens.solve.constraints import NONNEGATIVE
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import solve
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Solution, Status
from cvxsens.solve.solvers import SolverChoice
from cvxsens.solve.translation import with_compiled
from cvxsens.solve.violations import violations


@dataclass(frozen=True, eq=False)
class _Breach:
    """A violated constraint, the ``amount`` of the violation, and the observations whose weights are involved."""

    treatment_level: Hashable
    set_name: str
    term: str
    amount: float
    observations: Ints
    stage: str

    @classmethod
    def of(cls, key: Key, set_name: str, amount: float, observations: Ints) -> _Breach:
        return cls(key.level, set_name, key.term, amount, observations, key.stage.kind)


def membership(
    model: ConstraintSet, arms: Arms, estimand: Estimand, weights: object, side: str | None, tolerance: float
) -> Membership:
    """Check whether the weights are in the model's set. If no side is named, either side's set will do."""
    require_one_horizon(arms, "contains")
    tolerance = arguments.number("tolerance", tolerance, 0, 1)
    sides = list(SIGNS)
    if side is not None:
        sides = [cast(Side, arguments.choice("side", side, sides))]
    sets = scoped_sets(model)
    has_stages = is_staged(sets, arms.sample)
    if has_stages and isinstance(weights, pd.DataFrame) and side is None:
        raise ModelError("A table has the weights of both bounds. Say which to check, as in side='lower'.")
    if not has_stages and isinstance(weights, pd.DataFrame) and side in weights:
        weights = weights[side]
    # Observations "as drawn" are in the table's order, which is the order of the user's weights.
    every_arm = {group: arms.one(group, repeat=True) for group in arms.groups}
    constrained_arms = [arm for arm in every_arm.values() if holding_in(sets, arms.sample, arm.group)]

    breaches: dict[Side, list[_Breach]] = {}
    for tried_side in sides:
        programs = _programs(sets, arms, every_arm, estimand, tried_side)
        by_slot = weights_by_stage(weights, sets, constrained_arms, tried_side)
        breaches[tried_side] = [breach for program in programs for breach in _breaches(program, by_slot, tolerance)]
        depends_on_side = any("side" in program.reads for program in programs)
        if not depends_on_side or not breaches[tried_side]:
            break
    least_breached_side = min(breaches, key=lambda tried_side: len(breaches[tried_side]))
    frame = _frame(breaches[least_breached_side], arms.sample.table.index)
    return Membership(
        model=name_of(model),
        side=least_breached_side if depends_on_side else None,
        tolerance=tolerance,
        _tried_both=len(breaches) > 1,
        _arms=tuple(arm.group.label for arm in constrained_arms),
        _breaches=frame if has_stages else frame.drop(columns="stage"),
    )


def _programs(
    sets: Sequence[ScopedSet], arms: Arms, every_arm: Mapping[Group, ArmData], estimand: Estimand, side: Side
) -> list[ArmsProgram]:
    """The programs for one side of the effect, without those in which no set holds."""
    programs = []
    for tied_sets, groups in stated_together(sets, arms.sample, arms.groups):
        tied_arms = sided([every_arm[group] for group in groups], estimand, side)
        programs += [program for program in build_programs(tied_sets, tied_arms) if program.sets]
    refuse_shared_variables(programs)
    return programs


def _breaches(program: ArmsProgram, by_slot: Mapping[Slot, Floats], tolerance: float) -> Iterator[_Breach]:
    """A stage's box constraints are on its own weights, and its totals are on their product with the later ones."""
    if program.chain is None:
        yield from _negative_weights(program.blocks, by_slot, tolerance)
        weights = np.concatenate([by_slot[Slot.of(block)] for block in program.blocks])
        yield from _in_region(program, weights, tolerance)
        return
    (arm,) = program.arms
    for stage, region in program.chain.doubted.items():
        of_stage = replace(program, region=region, blocks=[arm.at(stage)], chain=None)
        if stage not in program.chain.own_limits:
            yield from _breaches(of_stage, by_slot, tolerance)
            continue
        limits = program.chain.own_limits[stage]
        yield from _breaches(replace(of_stage, region=limits), by_slot, tolerance)
        with_later = by_slot[Slot(arm.place, stage)] * change_after(by_slot, arm, stage)
        yield from _in_region(replace(of_stage, region=without_own_limits(region, [limits])), with_later, tolerance)


def _negative_weights(arms: Sequence[ArmData], by_slot: Mapping[Slot, Floats], tolerance: float) -> Iterator[_Breach]:
    for arm in arms:
        weights = by_slot[Slot.of(arm)]
        is_negative = weights < -tolerance * np.abs(weights).sum() / max(len(weights), 1)
        if is_negative.any():
            key = Key(0, arm.group.level, arm.stage.name, "", "lower limits")
            yield _Breach.of(key, NONNEGATIVE, -weights.min(), arm.sample.owners(arm.observations[is_negative]))


def _in_region(program: ArmsProgram, weights: Floats, tolerance: float) -> Iterator[_Breach]:
    with CVXPY_LOCK:
        for key, amount, find_weights in violations(program.region, weights, tolerance):
            size = np.inf if np.isnan(amount) else float(amount)
            yield _Breach.of(key, program.sets[key.number].name, size, program.observations[find_weights()])
        for constraints in _tied_by_auxiliary_variables(program.region):
            yield from _joint_breach(program, constraints, weights, tolerance)


def _tied_by_auxiliary_variables(region: FeasibleRegion) -> Iterator[dict[Key, cp.Constraint]]:
    """The constraints that cannot be evaluated at the weights, in groups that share no auxiliary variable."""
    weight_ids = {variable.id for variable in region.variables.weights}
    keys = []
    auxiliaries = []
    for key, constraint in region.written.items():
        auxiliary = [variable for variable in constraint.variables() if variable.id not in weight_ids]
        if auxiliary or not is_evaluable(constraint):
            keys.append(key)
            auxiliaries.append(auxiliary)
    for places in linked(auxiliaries):
        yield {keys[place]: region.written[keys[place]] for place in places}


def _joint_breach(
    program: ArmsProgram, constraints: dict[Key, cp.Constraint], weights: Floats, tolerance: float
) -> Iterator[_Breach]:
    """Constraints that share an auxiliary variable are met together or not at all, and it takes a solve to tell."""
    variables = program.region.variables
    set_names = " & ".join(dict.fromkeys(program.sets[key.number].name for key in constraints))
    solution = solve(_least_move(constraints, variables, np.maximum(weights, 0)), -1, SolverChoice())
    if solution.outcome not in (Status.OPTIMAL, Status.INFEASIBLE):
        raise SolverError(
            f"{solution.method} failed to tell whether the weights are in {set_names}: {solution.message}."
            + advice_after(solution, SolverChoice())
        )
    distance = np.inf
    if solution.combined is not None:
        distance = float(solution.combined[0, -1] / np.sqrt(program.region.n))
    if distance > tolerance * _root_mean_square(weights):
        keys = list(constraints)
        involved = weights_involved(list(constraints.values()), variables)
        terms = _binding_terms(keys, solution)
        yield _Breach(keys[0].level, set_names, terms, distance, program.observations[involved], keys[0].stage.kind)


def _binding_terms(keys: Sequence[Key], solution: Solution) -> str:
    """The terms of these constraints, without any whose dual value shows it to play almost no part."""
    multipliers = solution.multipliers(0)
    influences = {key: multipliers[key].influence for key in keys if key in multipliers}
    threshold = 1e-4 * np.nanmax([0.0, *influences.values()])
    negligible = {key for key, influence in influences.items() if influence < threshold}
    return listing(key.term for key in keys if key not in negligible)


def _least_move(constraints: Mapping[Key, cp.Constraint], variables: Variables, weights: Floats) -> Program:
    """The program for the least distance ``d`` such that weights within ``d`` of each given one meet the constraints.

    Its objective is one more weight, ``d * sqrt(n)``, so that the answer is checked as a bound is.
    """
    n = len(weights)
    scaled_distance = cp.Variable(1, nonneg=True)
    moves = cp.hstack(variables.weights) - weights
    within_distance: dict[Hashable, cp.Constraint] = {
        sign: sign * moves <= scaled_distance / np.sqrt(n) for sign in (-1, 1)
    }
    typical_total = (n + 1) * (_root_mean_square(weights) or 1.0)
    extended = Variables([*variables.weights, scaled_distance], variables.auxiliary)
    region = FeasibleRegion(np.ones((1, n + 1)), np.array([typical_total]), variables=extended)
    last_weight = Objective(np.eye(1, n + 1, n), divisor=typical_total)
    return Program(with_compiled(region, dict(constraints) | within_distance), last_weight)


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _frame(breaches: Sequence[_Breach], index: pd.Index) -> pd.DataFrame:
    """One row for each term, however many strata and entries it has."""
    by_term = grouped(
        ((breach.treatment_level, breach.set_name, breach.term, breach.stage), breach) for breach in breaches
    )
    merged = list(map(_merged, by_term.values()))
    labels = [tuple(index[breach.observations]) for breach in merged]
    return pd.DataFrame(
        {
            "level": pd.Series([breach.treatment_level for breach in merged], dtype=object),
            "set": pd.Series([breach.set_name for breach in merged], dtype=str),
            "term": pd.Series([breach.term for breach in merged], dtype=str),
            "by": pd.Series([breach.amount for breach in merged], dtype=float),
            "n_rows": pd.Series(map(len, labels), dtype=int),
            "rows": pd.Series(labels, dtype=object),
            "stage": pd.Series([breach.stage for breach in merged], dtype=str),
        }
    )


def _merged(breaches: Sequence[_Breach]) -> _Breach:
    """The breaches of one term as one, with the greatest amount and all of their observations."""
    amount = max(breach.amount for breach in breaches)
    observations = np.concatenate([breach.observations for breach in breaches])
    return replace(breaches[0], amount=amount, observations=np.unique(observations))
