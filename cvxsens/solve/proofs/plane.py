"""The proof for box constraints and a few dense linear ones: weights, and the dual plane in the constraints' terms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.solve.boxed import BoxedLP, in_units
from cvxsens.solve.constraints import Key
from cvxsens.solve.multipliers import by_key, proof_by_key
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import Evidence, Proof
from cvxsens.solve.solution import Multiplier, Status


@dataclass(frozen=True, eq=False)
class Plane(Proof):
    """What a method ``claims`` of each program, with its ``point`` and ``duals`` in the variables of `BoxedLP.of`."""

    claims: Ints
    point: Floats
    duals: Floats

    @np.errstate(invalid="ignore", divide="ignore")
    def examine(self, program: Program, sign: int) -> Evidence:
        duality = BoxedLP.of(program, sign).duality(self.claims, self.point, self.duals)
        is_unproved = (self.claims == Status.INFEASIBLE) & ~duality.is_empty
        combined = self.point * in_units(program.region)
        return Evidence(
            status=np.where(is_unproved, Status.FAILED, self.claims),
            value=program.value(combined),
            violation=duality.violation,
            gap=duality.gap,
            combined=combined,
            denominator=program.objective.divisor_at(combined),
            multipliers=partial(self._multipliers, program, sign, combined),
        )

    def _multipliers(self, program: Program, sign: int, combined: Floats, b: int) -> dict[Key, Multiplier]:
        if self.claims[b] == Status.INFEASIBLE:
            return proof_by_key(program.region, program.region.orthogonal.transform @ self.duals[b], b)
        return by_key(program, sign, combined[b], self.duals[b], b)
