"""Objectives over several arms. Once each arm's total weight is fixed, any sum of their means is linear."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.estimands import Estimand
from cvxsens.arrays import Floats, Ints
from cvxsens.endpoints.frontier import Farthest, greatest
from cvxsens.errors import ModelError
from cvxsens.models.building import ArmsProgram
from cvxsens.solve.dispatch import solve
from cvxsens.solve.program import Objective, Solution, Status
from cvxsens.solve.solvers import SolverChoice


def with_sum_of_means(program: ArmsProgram, slopes: Floats, choice: SolverChoice) -> ArmsProgram:
    """The program whose objective is ``slopes @ means``."""
    if len(program.arms) == 1:
        mean, slope = program.arms[0].objective, slopes[0]
        return program.with_objective(replace(mean, numerator=slope * mean.numerator, constant=slope * mean.constant))
    numerator, constant = np.zeros((program.batch, program.n)), np.zeros(program.batch)
    for arm, slope in zip(program.arms, slopes, strict=True):
        if not arm.measure.is_linear:
            raise ModelError(
                f"{_joint_name(program)} ties the arms together, and a difference of two quantiles is not linear in "
                "the weights, so no convex program bounds it. Leave the joint set out, or bound a mean."
            )
        total = _fixed_total(program, arm, choice) if arm.stabilized else arm.size
        centre = arm.cache.once(("centre", arm.place), arm.values.mean) if arm.stabilized else 0.0
        numerator[:, program.columns[arm.place]] = (arm.values - centre) * (slope * program.size / total)[:, None]
        constant += slope * (arm.augmentation + centre)
    return program.with_objective(Objective(numerator, None, program.size, constant))


def arm_means(program: ArmsProgram, solution: Solution, signs: Ints) -> Floats:
    """Where the weights are unbounded, each is infinite on its own side, which ``signs`` gives."""
    means, status = np.nan * signs, solution.status[:, None]
    if solution.combined is not None:
        with np.errstate(invalid="ignore", divide="ignore"):
            own = [arm.objective.at(solution.combined[:, program.columns[arm.place]]) for arm in program.arms]
        means = np.column_stack(own)
    return np.where(status == Status.OPTIMAL, means, np.where(status == Status.UNBOUNDED, np.inf * signs, np.nan))


def extreme_effect(
    program: ArmsProgram, estimand: Estimand, sign: int, choice: SolverChoice
) -> tuple[ArmsProgram, Solution, Floats]:
    """The program with its objective, its solution, and the objective's slopes. A ratio's objective is its tangent."""
    coefficients = np.array([estimand.coefficient(place) for place in program.places])
    pair, every = np.flatnonzero(coefficients), np.zeros(max(*program.places, *estimand.places) + 1)
    solutions: list[Solution] = []

    def extreme(slopes: Floats) -> tuple[ArmsProgram, Solution, Floats]:
        aimed = with_sum_of_means(program, slopes, choice)
        solutions.append(solve(aimed, sign, choice))
        return aimed, solutions[-1], slopes

    def farthest(direction: Floats) -> Farthest | None:
        _, solution, _ = extreme(np.bincount(pair, direction, len(coefficients)) * coefficients)
        if solution.outcome is not Status.OPTIMAL or solution.combined is None:
            return None
        return Farthest(direction, (sign * coefficients * arm_means(program, solution, 1))[0, pair], solution.combined)  # type: ignore[arg-type]

    def height(points: Floats) -> Floats:
        means = np.zeros((len(points), len(every), 2))
        means[:, np.array(program.places)[pair]] = (points * sign * coefficients[pair])[:, :, None]
        return sign * estimand.combine(means)[0][:, int(sign > 0)]

    if estimand.effect == "difference" or len(pair) < 2:
        return extreme(coefficients)
    if (combined := greatest(height, farthest)) is None:
        unclosed = Solution.failure("The search for the ratio", "it did not close")
        return program, solutions[-1] if solutions[-1].outcome else unclosed, coefficients
    every[list(program.places)] = arm_means(program, replace(solutions[-1], combined=combined), np.ones(1, int))[0]
    aimed, solution, slopes = extreme(estimand.slopes(every)[list(program.places)])
    return aimed, replace(solution, combined=combined), slopes


def _fixed_total(program: ArmsProgram, arm: ArmData, choice: SolverChoice) -> Floats:
    key, members = (_fixed_total, arm.place), np.zeros(program.n)
    members[program.columns[arm.place]] = 1.0
    if program.derived.once(key, lambda: program.fixed_value(members)) is None:
        total = program.with_objective(Objective(members[None]))
        least, most = (solve(total, sign, choice).value for sign in (-1, 1))
        if np.any(most - least > 1e-6 * least):
            raise ModelError(
                f"{_joint_name(program)} ties the arms together, which needs each arm's total weight to be fixed, "
                f"and in {arm.group.label} it is free. Add & EstimatingEquations('1'), or build the study with "
                "stabilized=False."
            )
        # Where there is no answer, the program itself will fail in the same way.
        program.derived[key] = np.where(np.isnan(least + most), arm.size, (least + most) / 2)
    return program.derived[key]


def _joint_name(program: ArmsProgram) -> str:
    return next(each.name for each in program.sets.values() if each.is_joint)
