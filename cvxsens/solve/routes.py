"""Choose a route for a program and solve one end of it."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from cvxsens.arrays import Bools
from cvxsens.solve import solvers
from cvxsens.solve.conic import solve_conic
from cvxsens.solve.cutting import solve_cutting
from cvxsens.solve.frame import Frame
from cvxsens.solve.program import Program, Solution, Status
from cvxsens.solve.scan import Scan
from cvxsens.solve.simplex import solve_simplex

_FALLBACKS = ("CLARABEL", "ECOS", "SCS")


class Router:
    """Solves the ends of one program.

    A batch of several programs must suit the scan or the simplex; what fails there is for the caller to retry alone.
    """

    def __init__(self, program: Program, choice: solvers.SolverChoice) -> None:
        self.choice = choice
        self.empty: Bools = np.any(program.rows.conflicts, axis=1)
        if np.any(program.lower > program.upper):
            crossed = (program.lower > program.upper * (1 + 1e-12)) & (program.mass > 0)
            self.empty = self.empty | crossed.any(axis=1)
            program = replace(program, upper=np.maximum(program.lower, program.upper))
        self.program, self._scan = program, Scan(program)
        self._bounded = program.upper.max() < 1e100

    def solve(self, sign: int, with_duals: bool = False) -> Solution:
        """The upper end for ``sign=1``, the lower for ``-1``."""
        program = self.program
        if program.batch == 1 and self.empty[0]:
            return Solution.without_value(Status.INFEASIBLE, self.choice.name or "", ray=program.rows.conflicts)
        if self.choice.name is not None:
            return solve_conic(Frame(self.program), sign, self.choice.name, self.choice, with_duals)
        started = time.perf_counter()
        solution = self._solve_by_structure(sign)
        if solution is not None:
            solution.solve_time = time.perf_counter() - started
            solution.status[self.empty], solution.value[self.empty] = int(Status.INFEASIBLE), np.nan
            if program.batch > 1 or solution.outcome is not Status.FAILED:
                return solution
        return self._solve_with_fallbacks(sign, with_duals)

    def _solve_by_structure(self, sign: int) -> Solution | None:
        program = self.program
        if program.cones is not None:
            return None
        if not program.separators:
            if program.fixed_total is not None:
                return solve_simplex(program, sign)
            if not program.rows.k and self._bounded:
                return self._scan.solve(sign)
        if program.batch > 1:
            return Solution(np.full(program.batch, int(Status.FAILED)), np.full(program.batch, np.nan), "")
        frame = Frame(program)
        return None if frame.open_ended else solve_cutting(frame, sign)

    def _solve_with_fallbacks(self, sign: int, with_duals: bool) -> Solution:
        failures = []
        for name in (name for name in _FALLBACKS if name in solvers.installed()):
            try:
                solution = solve_conic(Frame(self.program), sign, name, self.choice, with_duals)
            except solvers.MismatchError:
                continue
            if solution.outcome is not Status.FAILED:
                return solution
            failures.append(f"{name}: {solution.message}")
        return Solution.without_value(Status.FAILED, "Every installed conic solver", "; ".join(failures))
