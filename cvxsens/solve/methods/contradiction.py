"""The method for a program whose limits cross or whose equations conflict, which needs no solver."""

from __future__ import annotations

from collections.abc import Iterator

from cvxsens.solve.methods.interface import Method
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import Contradiction, Proof


class Inspection(Method):
    serves_a_named_solver = True

    def accepts(self, program: Program) -> bool:
        return self.region.batch == 1 and bool(self.region.is_contradictory[0])

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        yield Contradiction(self.workspace.choice.name or "")
