"""The method for sparse and lazy linear constraints, and for ratios over dense ones: one HiGHS model.

Each round adds the lazy constraints that the last answer violates, and takes one step of Dinkelbach's method.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxsens.solve.cuts import Cuts
from cvxsens.solve.methods.highs import KeptBasis
from cvxsens.solve.methods.interface import Method
from cvxsens.solve.methods.warm_start_cuts import warm_start_cuts
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.conic import ConicDuals, ConicEmptiness, ConicOptimum
from cvxsens.solve.proofs.interface import NoProof, Proof
from cvxsens.solve.scaled import ScaledProgram

_MOST_SPARSE_CONSTRAINTS = 400
"""Each sparse constraint costs the simplex method about a pivot, so on more an interior-point method is faster."""


class CuttingPlanes(Method):
    def accepts(self, program: Program) -> bool:
        if self.region.batch > 1 or self.region.ball:
            return False
        scaled = self.workspace.scaled
        is_small = len(scaled.stated.offset) <= _MOST_SPARSE_CONSTRAINTS
        return is_small and not scaled.form.is_curved and not scaled.is_open_ended

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        name = "HiGHS sparse simplex" if self.region.conic and not self.region.lazy else "HiGHS cutting planes"
        scaled = self.workspace.scaled
        cuts = Cuts(self.region.lazy, scaled)
        solver = _model_of(scaled)
        gradient = scaled.gradient(program, sign, warm_start_cuts(program, sign, cuts))
        n_given = 0
        cleared = None  # The last point at which no lazy constraint was violated.
        for _ in range(cuts.most_rounds):
            if len(cuts) > n_given:
                solver.add_rows(cuts.matrix[n_given:], np.full(len(cuts) - n_given, -np.inf), cuts.limits[n_given:])
            n_given = len(cuts)
            solver.set_cost(scaled.cost(gradient))
            _, z, multipliers = solver.run()
            if z is None or multipliers is None:
                if multipliers is not None:
                    yield ConicEmptiness(name, ConicDuals.of(cuts, multipliers))
                yield NoProof(name, "it did not reach an answer that could be verified")
                return
            # The last step on a ratio stays at the same vertex, and a search for violated constraints is dear.
            if cleared is None or np.abs(z - cleared).max() > 1e-12:
                cleared = None if cuts.separate(z) else z
            last_gradient = gradient
            gradient = scaled.gradient(program, sign, z)
            if cleared is not None and np.abs(gradient - last_gradient).max() < 1e-11:
                yield ConicOptimum(name, cuts, z, multipliers)
                return
            dropped = cuts.prune(z)
            solver.delete_rows(len(scaled.form.offset) + dropped)
            n_given -= len(dropped)
        yield NoProof(name, "some lazy constraints were still violated after many rounds of adding them")


def _model_of(scaled: ScaledProgram) -> KeptBasis:
    """The box and the linear constraints, with no cost and no cuts yet."""
    solver = KeptBasis(np.zeros((scaled.width, 0)), np.zeros(scaled.width))
    unlimited = np.full(len(scaled.sizes), np.inf)
    low = np.concatenate([np.zeros(len(scaled.range)), -unlimited])
    high = np.concatenate([scaled.range, unlimited])
    solver.set_limits(low, high, np.zeros(0), np.zeros(0))
    form = scaled.form
    solver.add_rows(form.matrix, np.where(form.rows_of("zero"), form.offset, -np.inf), form.offset)
    return solver
