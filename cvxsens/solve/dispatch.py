"""Choose the solution method for a program, and check its answer."""

from __future__ import annotations

import time
from functools import partial

import numpy as np

from cvxsens.solve.certificate import GAP_TOLERANCE, Certifier
from cvxsens.solve.methods.cutting import solve_with_cuts
from cvxsens.solve.methods.general import solve_general
from cvxsens.solve.methods.interior_point import solve_interior_point
from cvxsens.solve.methods.scan import solve_scan
from cvxsens.solve.methods.simplex import solve_simplex
from cvxsens.solve.multipliers import proof_by_key
from cvxsens.solve.program import Objective, Program, Solution, Status
from cvxsens.solve.scaled import scaled_program
from cvxsens.solve.solvers import SolverChoice
from cvxsens.solve.violations import checked

_MOST_FOR_SIMPLEX = 400
"""Each sparse constraint costs the simplex method about a pivot, so on more an interior-point method is faster."""

_ALL_ZERO = (
    "The set allows no weights but zero, or next to it, so there is no weighted mean. Loosen the constraints that "
    "limit the weights from above."
)


def solve(program: Program, sign: int, choice: SolverChoice) -> Solution:
    """The maximum for ``sign=1``, and the minimum for ``-1``. The caller retries alone what fails in a batch."""
    started = time.perf_counter()
    if program.closed_form is not None and program.in_full is not None:
        solution = program.closed_form(program, sign)
        if solution is None or (program.batch == 1 and solution.outcome is Status.FAILED):
            return solve(program.in_full().with_objective(program.objective), sign, choice)
        solution.solve_time = time.perf_counter() - started
        return solution
    is_empty = (program.n_crossed > 0) | program.orthogonal.conflicts.any(axis=1)
    if program.batch == 1 and is_empty[0]:
        proof = partial(proof_by_key, program, program.orthogonal.conflicts[0])
        return Solution.empty(choice.name or "", multipliers=proof)
    solution = None if choice.name else _solve_by_structure(program, sign, choice)
    if solution is not None:
        solution.solve_time = time.perf_counter() - started
        solution.status[is_empty], solution.value[is_empty] = Status.INFEASIBLE, np.nan
        solution = checked(program, solution)
    if program.batch > 1 or (solution is not None and solution.outcome is not Status.FAILED):
        return solution or Solution.failure("", "", batch=program.batch)
    solution = solve_general(program, sign, choice, partial(_extreme_denominator, program, -1, choice))
    if solution.outcome is Status.FAILED and program.objective.denominator is not None and not program.box[0].any():
        is_zero = _extreme_denominator(program, 1, SolverChoice()) < 2 * GAP_TOLERANCE * program.size[0]
        return Solution.empty(solution.method, message=_ALL_ZERO) if is_zero else solution
    return solution


def suits_a_batch(program: Program) -> bool:
    """Whether many programs with constraints of these kinds can be solved at once."""
    is_linear = program.is_box_and_dense and (not program.linear or program.fixed_total is not None)
    return is_linear or program.closed_form is not None


def _solve_by_structure(program: Program, sign: int, choice: SolverChoice) -> Solution | None:
    """The answer of the fastest method that can take the program, if one can."""
    if program.is_box and (program.objective.denominator is None or program.objective.is_mean):
        return solve_scan(program, sign)
    if suits_a_batch(program) and not program.is_fractional:
        return solve_simplex(program, sign)
    if program.batch > 1:
        return None
    scaled = scaled_program(program)
    certifier = Certifier(program, sign, scaled, "", partial(_extreme_denominator, program, -1, choice))
    if not (scaled.form.is_curved or scaled.is_open_ended or len(scaled.stated.offset) > _MOST_FOR_SIMPLEX):
        return solve_with_cuts(certifier)
    return solve_interior_point(certifier) if program.conic and not program.lazy else None


def _extreme_denominator(program: Program, sign: int, choice: SolverChoice) -> float:
    """A bound on the least or the greatest denominator; NaN if none is found."""
    reference = program.standardised.reference
    found = program.derived.once(
        (_extreme_denominator, sign, reference.tobytes()),
        lambda: solve(program.with_objective(Objective(reference[None], divisor=program.size)), sign, choice).value,
    )
    return float((found[0] + sign * GAP_TOLERANCE) * program.size[0])
