"""The extreme of an effect over several arms that a joint set ties together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arms.estimands import Estimand
from cvxsens.arrays import Floats, Ints
from cvxsens.endpoints.frontier import Farthest, greatest
from cvxsens.endpoints.problem import Problem
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.solve.solution import Solution, Status


@dataclass(frozen=True, eq=False)
class ExtremeSum:
    """The ``solution`` of the ``program`` whose objective is the sum of its arms' means, each times its slope."""

    program: ArmsProgram
    solution: Solution
    slopes: Floats

    @classmethod
    def of(cls, problem: Problem, slopes: Floats, sign: int) -> ExtremeSum:
        program = problem.with_sum_of_means(slopes)
        return cls(program, problem.optimiser.solve(program, sign), slopes)

    def arm_means(self, signs: Ints) -> Floats:
        """By program and arm. Where the weights are unbounded, each mean is infinite on the side of its sign."""
        status = self.solution.status[:, None]
        means = np.where(status == Status.UNBOUNDED, np.inf * signs, np.nan)
        if self.solution.combined is None:
            return means
        return np.where(status == Status.OPTIMAL, _means_at(self.program, self.solution.combined), means)


@np.errstate(invalid="ignore", divide="ignore")
def _means_at(program: ArmsProgram, combined: Floats) -> Floats:
    return np.column_stack([arm.objective.at(combined[:, program.columns[arm.place]]) for arm in program.arms])


def extreme_effect(problem: Problem, estimand: Estimand, sign: int) -> ExtremeSum:
    """A ratio is not a sum of means, so its objective is its tangent at the optimum."""
    coefficients = np.array([estimand.coefficient(place) for place in problem.program.places])
    if estimand.effect == "difference" or np.count_nonzero(coefficients) < 2:
        return ExtremeSum.of(problem, coefficients, sign)
    return _RatioSearch(problem, estimand, coefficients, sign).extreme()


class _RatioSearch:
    """A ratio rises with one arm's mean and falls with the other's, so its extreme lies on the frontier of the two.

    A *point* holds the two means, each with the sign that makes the extreme rise with it.
    """

    def __init__(self, problem: Problem, estimand: Estimand, coefficients: Floats, sign: int) -> None:
        self.problem = problem
        self.estimand = estimand
        self.coefficients = coefficients
        self.sign = sign
        self.places = np.array(problem.program.places)
        self.n_arms = max(*problem.program.places, *estimand.places) + 1
        self.pair = np.flatnonzero(coefficients)
        self.signs = sign * coefficients[self.pair]
        self.failure = Solution.failure("The search for the ratio", "it did not close")

    def extreme(self) -> ExtremeSum:
        combined = greatest(self._height, self._farthest)
        if combined is None:
            return ExtremeSum(self.problem.program, self.failure, self.coefficients)
        means = np.zeros(self.n_arms)
        means[self.places] = _means_at(self.problem.program, combined)[0]
        tangent = ExtremeSum.of(self.problem, self.estimand.slopes(means)[self.places], self.sign)
        return replace(tangent, solution=replace(tangent.solution, combined=combined))

    def _farthest(self, direction: Floats) -> Farthest | None:
        slopes = np.zeros(len(self.coefficients))
        slopes[self.pair] = direction * self.coefficients[self.pair]
        solution = ExtremeSum.of(self.problem, slopes, self.sign).solution
        if solution.outcome is not Status.OPTIMAL:
            self.failure = solution
            return None
        assert solution.combined is not None
        means = _means_at(self.problem.program, solution.combined)[0]
        return Farthest(direction, self.signs * means[self.pair], solution.combined)

    def _height(self, points: Floats) -> Floats:
        means = np.zeros((len(points), self.n_arms, 2))
        means[:, self.places[self.pair]] = (self.signs * points)[:, :, None]
        bounds, _ = self.estimand.combine(means)
        return bounds[:, 1] if self.sign > 0 else -bounds[:, 0]
