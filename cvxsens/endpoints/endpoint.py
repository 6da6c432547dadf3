"""The least and the greatest value of some arms under a model, for one sample or a block of resamples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.view import SIDE_COLUMNS, SIGNS, Side
from cvxsens.arrays import Floats, Ints
from cvxsens.endpoints.combination import extreme_effect
from cvxsens.endpoints.problem import Problem
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.building import Purpose, build_programs
from cvxsens.models.scoped import ScopedSet, has_joint_set
from cvxsens.solve.solution import Solution, Status
from cvxsens.solve.solvers import SolverChoice

SidedArms = Sequence[tuple[ArmData, Side]]
Builder = Callable[[Sequence[ScopedSet], SidedArms, Purpose], list[ArmsProgram]]

OTHER_SIDE: dict[Side, Side] = {"lower": "upper", "upper": "lower"}


@dataclass(frozen=True, eq=False)
class Endpoint:
    """A program, or a batch, solved for one ``side``. That is the effect's under a joint set, and else the arm's."""

    problem: Problem
    program: ArmsProgram
    """The problem's program, with the objective that was optimised."""
    solution: Solution
    means: Floats
    """By program and arm: NaN where there is no answer, and the supremum where the weights are unbounded."""
    side: Side
    sign: int
    """1 if the objective was maximised, and -1 if it was minimised."""
    slopes: Floats
    """The rate at which the objective moves with each arm's mean."""
    stated: SidedArms
    """All the arms that its sets saw, each with its own side."""

    @property
    def label(self) -> str:
        return " and ".join(arm.group.label for arm in self.program.arms)

    @property
    def sides(self) -> dict[int, Side]:
        """The sides of the program's own arms, by their places."""
        return _sides_in(self.program, self.stated)

    @property
    def cells(self) -> tuple[list[int], list[int]]:
        """Where its means go in an array with a row for each arm and a column for each side."""
        return list(self.sides), [SIDE_COLUMNS[side] for side in self.sides.values()]

    def weights_of(self, place: int) -> tuple[ArmData, Floats]:
        """In a solved batch of one: an arm, and weights for its first stage that alone give its extreme mean."""
        assert self.solution.combined is not None
        arm = self.program.arms[self.program.places.index(place)]
        return arm, self.program.combined_of(place, self.solution.combined[0]) / arm.sample_weights


def _sides_in(program: ArmsProgram, stated: SidedArms) -> dict[int, Side]:
    return {arm.place: side for arm, side in stated if arm.place in program.places}


def sided(arms: Sequence[ArmData], estimand: Estimand | None, side: Side) -> SidedArms:
    """Each arm with the side of its own mean that gives this side of the effect. With no estimand, that is ``side``."""
    if estimand is None:
        return [(arm, side) for arm in arms]
    return [(arm, OTHER_SIDE[side] if estimand.coefficient(arm.place) < 0 else side) for arm in arms]


def solve_endpoints(
    sets: Sequence[ScopedSet],
    arms: Sequence[ArmData],
    estimand: Estimand,
    choice: SolverChoice,
    build: Builder = build_programs,
) -> list[Endpoint]:
    """Both sides, for arms that are `stated_together`. Without a joint set they serve any estimand."""

    def problems_of(stated: SidedArms) -> list[Problem]:
        purpose: Purpose = "solve" if choice.name else "fastest"
        return [Problem(program, choice) for program in build(sets, stated, purpose)]

    tied_by = estimand if has_joint_set(sets) else None
    for_lower = sided(arms, tied_by, "lower")
    for_upper = sided(arms, tied_by, "upper")
    lowers = [_solved(problem, "lower", for_lower, estimand) for problem in problems_of(for_lower)]
    if any("side" in lower.program.reads for lower in lowers):
        return lowers + [_solved(problem, "upper", for_upper, estimand) for problem in problems_of(for_upper)]
    uppers = []
    for lower in lowers:
        if np.all(lower.solution.status == Status.INFEASIBLE):
            uppers.append(replace(lower, side="upper", sign=-lower.sign, stated=for_upper))
        else:
            uppers.append(_solved(lower.problem, "upper", for_upper, estimand))
    return lowers + uppers


def _solved(problem: Problem, side: Side, stated: SidedArms, estimand: Estimand) -> Endpoint:
    program = problem.program
    signs = np.array([SIGNS[arm_side] for arm_side in _sides_in(program, stated).values()])
    if len(program.arms) > 1:
        extreme = extreme_effect(problem, estimand, SIGNS[side])
        means = extreme.arm_means(signs)
        return Endpoint(problem, extreme.program, extreme.solution, means, side, SIGNS[side], extreme.slopes, stated)

    (arm,) = program.arms
    sign = int(signs[0])
    solution = arm.measure.optimise(problem.optimiser, program, sign) if program.is_weighted else _unweighted(program)
    means = solution.value[:, None]
    is_quantile = program.is_weighted and not arm.measure.is_linear
    if is_quantile and arm.is_full_sample and solution.outcome is Status.OPTIMAL:
        # One more solve finds the weights and the multipliers that go with the quantile.
        program = program.with_objective(arm.measure.objective_at(program.objective, solution.value, sign))
        solution = problem.optimiser.solve(program, sign)
    return Endpoint(problem, program, solution, means, side, sign, np.ones(1), stated)


def _unweighted(program: ArmsProgram) -> Solution:
    """Every weight is 1, so there is nothing to optimise."""
    combined = program.region.sample_weights
    return Solution(
        status=np.full(program.region.batch, Status.OPTIMAL),
        value=program.arms[0].nominal_value(),
        method="",
        combined=combined,
        denominator=program.objective.divisor_at(combined),
    )


def by_arm(endpoints: Sequence[Endpoint], means: Sequence[Floats], n_arms: int) -> Floats:
    """Values for each endpoint's arms, in the shape (programs, arms, sides). Other arms have NaN."""
    gathered = np.full((len(means[0]), n_arms, 2), np.nan)
    for endpoint, endpoint_means in zip(endpoints, means, strict=True):
        places, sides = endpoint.cells
        gathered[:, places, sides] = endpoint_means
    return gathered


def bounds_of_arms(endpoints: Sequence[Endpoint], n_arms: int) -> tuple[Floats, Ints]:
    """The means `by_arm`, and each program's worst status."""
    means = by_arm(endpoints, [endpoint.means for endpoint in endpoints], n_arms)
    status = np.max([endpoint.solution.status for endpoint in endpoints], axis=0)
    for endpoint in endpoints:
        program = endpoint.program
        if len(program.arms) == 1 and "side" not in program.reads:
            # Where the set is one point, rounding could put the two bounds out of order.
            means[:, program.places[0]].sort(axis=1)
    means[status >= Status.FAILED] = np.nan
    return means, status
