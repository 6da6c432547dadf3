"""The certifier, which decides whether a method's proof stands. Nothing else turns a proof into a `Solution`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import GAP_TOLERANCE, VIOLATION_TOLERANCE, Evidence, Proof
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Solution, Status
from cvxsens.solve.violations import TOLERANCE, violations

_TINY_TOTAL = (
    "the set allows weights whose total is next to zero, and the mean may be more extreme there than can be computed. "
    "Give the weights a lower limit, or fix their total"
)
_AS_WRITTEN = "its weights break a constraint as it was written: state that in units that make its terms near 1"


def certify(program: Program, sign: int, proof: Proof, find_least_denominator: Callable[[], float]) -> Solution:
    """An answer stands only if its weights meet the constraints and its value meets its dual bound.

    ``find_least_denominator`` gives a lower bound on a ratio's denominator over the region, at the cost of a solve.
    """
    evidence = proof.examine(program, sign)
    solution = _judged(program.region, evidence, proof.method)
    if program.region.batch > 1 or solution.outcome is not Status.OPTIMAL:
        return solution
    if evidence.objection:
        return Solution.failure(proof.method, evidence.objection, has_remedy=evidence.has_remedy)
    if evidence.needed_denominator > 0 and not find_least_denominator() >= evidence.needed_denominator:
        return Solution.failure(proof.method, _TINY_TOTAL, has_remedy=True)
    if _breaks_a_stated_constraint(program.region, evidence):
        return Solution.failure(proof.method, _AS_WRITTEN, has_remedy=True)
    return solution


def _judged(region: FeasibleRegion, evidence: Evidence, method: str) -> Solution:
    """Hold each program of the batch to the two tolerances."""
    violation = np.broadcast_to(evidence.violation, region.batch)
    gap = np.abs(np.broadcast_to(evidence.gap, region.batch))
    has_value = np.where(evidence.status == Status.OPTIMAL, np.isfinite(evidence.value), ~np.isnan(evidence.value))
    is_accurate = has_value & (violation <= VIOLATION_TOLERANCE) & (gap <= GAP_TOLERANCE)
    is_rejected = (evidence.status <= Status.UNBOUNDED) & ~is_accurate
    status = np.where(is_rejected, Status.FAILED, evidence.status)
    status[region.is_contradictory] = Status.INFEASIBLE
    is_answered = status <= Status.UNBOUNDED

    message = evidence.objection
    has_remedy = evidence.has_remedy
    if is_rejected.any():
        first = is_rejected.argmax()
        message = _inaccuracy(violation[first], gap[first])
        has_remedy = False
    return Solution(
        status=status,
        value=np.where(is_answered, evidence.value, np.nan),
        method=method,
        combined=evidence.combined,
        denominator=evidence.denominator,
        multipliers=evidence.multipliers,
        violation=float(violation[is_answered].max(initial=0.0)),
        message=message,
        has_remedy=has_remedy,
    )


def _inaccuracy(violation: float, gap: float) -> str:
    if not violation <= VIOLATION_TOLERANCE:
        return f"its weights violate a constraint by {violation:.1e} (relative)"
    if not gap <= GAP_TOLERANCE:
        return f"its answer may be {gap:.1e} standard deviations from the optimum"
    return "its weights give the objective no finite value"


def _breaks_a_stated_constraint(region: FeasibleRegion, evidence: Evidence) -> bool:
    """A proof is about the constraints as they were translated and rescaled, so it cannot show this."""
    point = evidence.point
    if point is None:
        assert evidence.combined is not None
        lower, _ = region.box
        sample_weights = region.sample_weights[0]
        point = np.divide(evidence.combined[0], sample_weights, out=lower[0].astype(float), where=sample_weights > 0)
    # The lazy constraints have just been searched as they were stated, at these very weights.
    violated = violations(replace(region, lazy=()), point, TOLERANCE, evidence.sizes)
    return not all(np.isnan(violation.amount) for violation in violated)
