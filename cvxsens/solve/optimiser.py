"""Try the solution methods in order, and hand each one's proofs to the certifier."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cvxsens.solve.certificate import certify
from cvxsens.solve.methods.ball import FewMultipliers
from cvxsens.solve.methods.contradiction import Inspection
from cvxsens.solve.methods.cutting import CuttingPlanes
from cvxsens.solve.methods.general import ConicSolvers
from cvxsens.solve.methods.interface import Method, NoRemedyError, Workspace
from cvxsens.solve.methods.interior_point import InteriorPoint
from cvxsens.solve.methods.scan import Scan
from cvxsens.solve.methods.simplex import Simplex
from cvxsens.solve.methods.sums_of_squares import SumsOfSquares
from cvxsens.solve.objective import Objective
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import GAP_TOLERANCE
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Solution, Status
from cvxsens.solve.solvers import SolverChoice

METHODS: tuple[type[Method], ...] = (
    Inspection,
    Scan,
    FewMultipliers,
    Simplex,
    SumsOfSquares,
    CuttingPlanes,
    InteriorPoint,
    ConicSolvers,
)
"""The fastest comes first. If a method accepts a single program and fails on it, the later ones have their turn."""

_ALL_ZERO = (
    "The set allows no weights but zero, or next to it, so there is no weighted mean. Loosen the constraints that "
    "limit the weights from above."
)


def solve(program: Program, sign: int, choice: SolverChoice) -> Solution:
    """One optimum. For several over the same region, keep an `Optimiser`."""
    return Optimiser(program.region, choice).solve(program, sign)


class Optimiser:
    """Optimises over one region. Its methods keep their set-up from one objective or direction to the next."""

    def __init__(self, region: FeasibleRegion, choice: SolverChoice) -> None:
        self.region = region
        self.choice = choice
        self._workspace = Workspace(region, choice)
        self._methods = [kind(self._workspace) for kind in METHODS if kind.serves_a_named_solver or not choice.name]

    def solve(self, program: Program, sign: int) -> Solution:
        """The maximum for ``sign=1``, and the minimum for ``-1``. The caller retries alone what fails in a batch."""
        assert program.region is self.region
        started = time.perf_counter()
        solver_seconds_before = self._workspace.solver_seconds
        solution = self._first_certified(program, sign)
        in_conic_solvers = self._workspace.solver_seconds - solver_seconds_before
        solution = replace(solution, solve_time=in_conic_solvers or time.perf_counter() - started)
        if self.region.batch > 1 or solution.outcome is not Status.FAILED:
            return solution
        if self._written_out is not None:
            return self._written_out.solve(Program(self._written_out.region, program.objective), sign)
        if self._has_only_zero_weights(program):
            return replace(solution, status=np.array([Status.INFEASIBLE]), message=_ALL_ZERO, has_remedy=False)
        return solution

    def _first_certified(self, program: Program, sign: int) -> Solution:
        """The first answer that stands, or else the failure of the last method that tried."""
        failure = Solution.failure("", "no method accepts the program", batch=self.region.batch)
        for method in self._methods:
            if not method.accepts(program):
                continue
            rejections = []
            try:
                for proof in method.proofs(program, sign):
                    solution = certify(program, sign, proof, partial(_extreme_denominator, self, program, -1))
                    if self.region.batch > 1 or solution.outcome is not Status.FAILED:
                        self._workspace.has_members |= solution.outcome is Status.OPTIMAL
                        return solution
                    rejections.append(solution)
            except NoRemedyError as error:
                return Solution.failure(error.method, error.reason, has_remedy=True)
            if rejections:
                failure = method.explain(rejections)
        return failure

    @cached_property
    def _written_out(self) -> Optimiser | None:
        if self.region.write_out is None:
            return None
        return Optimiser(self.region.write_out(), self.choice)

    def _has_only_zero_weights(self, program: Program) -> bool:
        lower, _ = self.region.box
        if not program.objective.is_ratio or lower.any():
            return False
        greatest = _extreme_denominator(Optimiser(self.region, SolverChoice()), program, 1)
        return bool(greatest < 2 * GAP_TOLERANCE * self.region.size[0])


def _extreme_denominator(optimiser: Optimiser, program: Program, sign: int) -> float:
    """A bound on the least or the greatest denominator of a ratio; NaN if none is found."""
    size = program.region.size
    denominator = Objective(program.standardised.reference[None], divisor=size)
    extreme = optimiser.solve(Program(program.region, denominator), sign).value[0]
    return float((extreme + sign * GAP_TOLERANCE) * size[0])
