"""What every solution method offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import Proof
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.scaled import ScaledProgram
from cvxsens.solve.solution import Solution
from cvxsens.solve.solvers import SolverChoice


@dataclass(eq=False)
class Workspace:
    """What all the methods share while they work on one region."""

    region: FeasibleRegion
    choice: SolverChoice
    has_members: bool = False
    """Whether some weights are known to lie in the region."""
    solver_seconds: float = 0.0
    """The time spent so far inside conic solvers."""

    @cached_property
    def scaled(self) -> ScaledProgram:
        return ScaledProgram(self.region)


class Method(ABC):
    """A way to optimise over one region. An instance may keep whatever set-up serves the next objective too."""

    serves_a_named_solver: ClassVar[bool] = False
    """Whether it may act when the user has named a solver."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.region = workspace.region

    @abstractmethod
    def accepts(self, program: Program) -> bool:
        """Whether the program has the structure that this method needs."""

    @abstractmethod
    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        """One proof for each attempt. The next is asked for only if the certifier has rejected the last."""

    def explain(self, rejections: Sequence[Solution]) -> Solution:
        """The failure to report once all its proofs have been rejected."""
        return rejections[-1]


class NoRemedyError(Exception):
    """Other settings or methods would only take longer to fail. The reason says what to change instead."""

    def __init__(self, method: str, reason: str) -> None:
        super().__init__(method, reason)
        self.method = method
        self.reason = reason
