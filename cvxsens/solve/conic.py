"""The route for any convex set, and for any named solver: the homogenised program through cvxpy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxsens.errors import listing
from cvxsens.solve import solvers
from cvxsens.solve.balance import BalancedCones
from cvxsens.solve.certificate import GAP_TOLERANCE
from cvxsens.solve.cutting import MOST_ROUNDS
from cvxsens.solve.frame import Frame
from cvxsens.solve.homogenise import Goal, Homogenised
from cvxsens.solve.program import Solution, Status

_LEAST_SCALE = 1e-8


def solve_conic(frame: Frame, sign: int, name: str, choice: solvers.SolverChoice, with_duals: bool) -> Solution:
    """One end of a program on one solver, refined until it passes the checks or the settings run out."""
    form = frame.program.cones
    attempts = [(settings, True) for settings in choice.settings(name)]
    if form is not None and form.on_others.shape[1]:
        attempts.append((attempts[0][0], False))
    seconds, failures = 0.0, []
    with solvers.CVXPY_LOCK:
        for settings, rescale in attempts:
            cones = BalancedCones(form, frame, rescale) if form is not None else None
            attempt = _Attempt(frame, cones, sign, name, settings)
            solution = attempt.solve(with_duals)
            seconds += attempt.seconds
            if solution.outcome is not Status.FAILED:
                break
            failures.append(solution)
        else:
            solution = failures[0]
    solution.solve_time = seconds
    return solution


class _Attempt:
    def __init__(
        self, frame: Frame, cones: BalancedCones | None, sign: int, name: str, settings: Mapping[str, Any]
    ) -> None:
        self.frame, self.cones, self.sign, self.name, self.settings = frame, cones, sign, name, settings
        self.seconds = 0.0

    def solve(self, with_duals: bool) -> Solution:
        frame = self.frame
        # This goes first because its cuts keep the main program bounded.
        at_infinity = self._value(*self._reach(Goal.DIRECTION)) if frame.open_ended else np.nan
        stated, trouble = self._reach(Goal.OPTIMUM)
        if frame.program.ratio:
            unbounded = at_infinity >= self._value(stated, trouble) - GAP_TOLERANCE
        else:
            unbounded = at_infinity > GAP_TOLERANCE
        if not trouble and stated.scale < _LEAST_SCALE:
            trouble = "the weights at its optimum are too large to compute with"
        solution = Solution.without_value(Status.FAILED, self.name, trouble)
        if not trouble and not unbounded:
            solution = self._check(stated, with_duals)
        if solution.outcome is Status.OPTIMAL:
            return solution
        # An empty set can pass for an unbounded one, or for a numerical failure, so that is settled next.
        member, trouble = self._reach(Goal.MEMBER)
        if trouble:
            solution.message = solution.message or trouble
            return solution
        if proof := frame.proves_empty(self.name, *member.multipliers()):
            return proof
        return Solution.without_value(Status.UNBOUNDED, self.name) if unbounded else solution

    def _value(self, stated: Homogenised, trouble: str) -> float:
        return np.nan if trouble else float(stated.objective.value) / self.frame.program.n

    def _reach(self, goal: Goal) -> tuple[Homogenised, str]:
        """Solve for a goal, adding lazy rows until the answer violates none."""
        for _ in range(MOST_ROUNDS):
            stated = Homogenised(self.frame, self.cones, self.sign, goal)
            trouble, seconds = solvers.run(stated.problem, self.name, self.settings)
            self.seconds += seconds
            if trouble:
                self._require_support(stated)
                return stated, trouble
            if stated.x.value is None or not np.isfinite(stated.x.value).all():
                return stated, "it returned no usable weights"
            if goal is Goal.MEMBER and stated.problem.value > 1e-6:
                return stated, ""
            scale = max(stated.scale, _LEAST_SCALE)
            if not self.frame.separate(np.clip(stated.x.value, 0, self.frame.room * scale), scale):
                return stated, ""
        return stated, f"the lazy rows were still violated after {MOST_ROUNDS} rounds"

    def _check(self, stated: Homogenised, with_duals: bool) -> Solution:
        x, others = stated.x.value / stated.scale, stated.other_values()
        inside = np.clip(x, 0, self.frame.room)
        violation = self.cones.violation(inside, others) if self.cones is not None else 0.0
        try:
            multipliers = stated.multipliers()
        except (TypeError, ValueError):
            return Solution.without_value(Status.FAILED, self.name, "it gave no dual values to check its answer by")
        solution = self.frame.check(self.name, self.sign, x, *multipliers, violation)
        form = self.frame.program.cones
        if with_duals and solution.outcome is Status.OPTIMAL and form is not None and self.cones is not None:
            duals = self.cones.transform.T @ stated.cone_multipliers() * self.frame.unit
            solution.cone_duals = form.constraint_duals(self.frame.weights(inside), others * self.cones.sizes, duals)
        return solution

    def _require_support(self, stated: Homogenised) -> None:
        kinds = sorted({block.kind for block in self.cones.blocks} - {"zero", "linear"}) if self.cones else []
        if kinds and not solvers.supports(stated.problem, self.name):
            able = [name for name in solvers.installed() if solvers.supports(stated.problem, name)]
            raise solvers.MismatchError(
                f"{self.name} cannot solve this model, which needs {' and '.join(kinds)} cones. "
                f"Use {' or '.join(able[:3]) or listing(solvers.PREFERRED)}, or leave solver=None."
            )
