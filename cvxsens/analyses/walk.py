"""A family solved on the full sample along a path, and the least parameter at which it has any members."""

from __future__ import annotations

import itertools
import math

import numpy as np

from cvxsens.analyses.methods import model_in_words
from cvxsens.analyses.search import UNNAMED, Family, Path, first_crossing, typical_values
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import InfeasibleError, argument, warned
from cvxsens.models.scoped import scoped_sets
from cvxsens.results.methods import Model, of_family
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice


class Walk:
    """Solves a family at the values that a search asks for, and remembers the bounds at each."""

    def __init__(self, family: Family, arms: Arms, estimand: Estimand, choice: SolverChoice, bracket: object) -> None:
        self.family = family
        self.arms = arms
        self.estimand = estimand
        self.choice = choice
        self.parameter = family.parameter()
        self.path = Path.of(self.parameter, bracket)
        self.empty_values: list[float] = []
        self._is_start_assumed = bracket is None and self.parameter.name == UNNAMED
        self._bounds: dict[float, tuple[float, float]] = {}
        # An answer holds arrays of the sample's size, so only the latest is kept.
        self._latest: Answer | None = None
        self._latest_value = math.nan

    def answer_at(self, value: float) -> Answer:
        if self._latest is not None and value == self._latest_value:
            return self._latest
        return solve_model(self.family.at(value), self.arms, self.estimand, self.choice)

    def bounds_at(self, value: float) -> tuple[float, float] | None:
        """The bounds, or None if the set is empty. A step may overshoot to where a bound is only a supremum."""
        if value in self._bounds:
            return self._bounds[value]
        answer = self.answer_at(value)
        if answer.solver_status is Status.INFEASIBLE:
            self.empty_values.append(value)
            return None
        if answer.solver_status is Status.FAILED:
            # At the very edge of emptiness a set has no interior, and no solver can tell on which side it is.
            if self.is_near_empty(value, rel_tol=1e-3):
                return None
            answer.require_bounds()
        self._latest = answer
        self._latest_value = value
        self._bounds[value] = answer.extremes
        return answer.extremes

    def is_near_empty(self, value: float, rel_tol: float, abs_tol: float = 0.0) -> bool:
        return any(math.isclose(value, empty, rel_tol=rel_tol, abs_tol=abs_tol) for empty in self.empty_values)

    def latest_answer(self) -> Answer:
        """The latest answer whose set was not empty. It is an error if every set was."""
        if self._latest is not None:
            return self._latest
        always_empty = f"The family is empty at every value from {self.path.start:g} to {self.path.stop:g}."
        try:
            self.answer_at(self.path.stop).require_bounds()
        except InfeasibleError as error:
            error.args = (always_empty + " " + str(error),)
            raise
        raise InfeasibleError(always_empty)

    def bounds_in_order(self) -> list[tuple[float, float]]:
        """All the bounds that were seen, from the path's start towards its stop."""
        return [self._bounds[value] for value in sorted(self._bounds, key=self.path.position)]

    def family_in_words(self) -> Model:
        """Its assumptions with a symbol for the parameter, which two of its members show the place of."""
        values = typical_values(self.path)
        members = [model_in_words(scoped_sets(self.family(value)), self.arms.sample) for value in values]
        return of_family(members, {self.parameter.name: np.array(values)})

    def is_nested(self) -> bool:
        """Whether the bounds that were seen only widen along the path."""
        bounds = self.bounds_in_order()
        widths = [upper - lower for lower, upper in bounds]
        rounding = 1e-6 * max(filter(math.isfinite, widths), default=0.0)
        return all(
            next_lower <= lower + rounding and next_upper >= upper - rounding
            for (lower, upper), (next_lower, next_upper) in itertools.pairwise(bounds)
        )

    def warn_if_start_is_doubtful(self, value: float, finding: str) -> list[str]:
        """Warn if a search ended at ``value`` only because it began there, and return the note.

        A family that declares no parameter is searched from 1, which is its start only if its set is a point there.
        """
        if value != self.path.start or not self._is_start_assumed:
            return []
        lower, upper = self._bounds[value]
        scale = self.estimand.outcome_size if self.estimand.effect == "difference" else 1.0
        if upper - lower <= 1e-5 * scale:
            return []
        note = (
            f"The family {finding} already at 1, where the search began, but it allows confounding there, so the "
            "answer may lie below 1. If its parameter starts elsewhere, as a radius or log gamma does, pass "
            + argument("bracket", python="bracket=(0, stop)")
            + "."
        )
        return warned([note])


def least_feasible(family: Family, arms: Arms, estimand: Estimand, choice: SolverChoice, bracket: object) -> float:
    walk = Walk(family, arms, estimand, choice, bracket)

    def gap(value: float) -> float:
        """Any set that has members counts as having crossed."""
        return math.nan if walk.bounds_at(value) is None else -1.0

    least = first_crossing(gap, walk.path, precision=1e-6)
    walk.warn_if_start_is_doubtful(least, "is not empty")
    return least
