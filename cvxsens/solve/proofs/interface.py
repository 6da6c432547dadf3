"""What all proofs have in common.

Weights that meet every constraint show that the maximum is at least their objective. Any multipliers show, by weak
duality, that it is at most some bound. A proof holds the two, and nothing else that a method computed is believed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.solve.multipliers import proof_by_key
from cvxsens.solve.program import Program
from cvxsens.solve.solution import FindMultipliers, Status, no_multipliers

GAP_TOLERANCE = 1e-6
"""The greatest distance between an answer and its dual bound, in standard deviations of the objective's values."""

VIOLATION_TOLERANCE = 1e-6
"""The greatest violation of any scaled constraint, relative to the size of its terms."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a proof comes to in each program of a batch, for the certifier to judge."""

    status: Ints
    """What the proof shows if it is accurate. Emptiness allows no inaccuracy, so it stands only where it follows."""
    value: Floats
    violation: Floats | float = 0.0
    """How far the weights miss a constraint, relative to the size of its terms."""
    gap: Floats | float = 0.0
    """How far the value lies from its dual bound, in standard deviations of the objective's values."""
    combined: Floats | None = None
    denominator: Floats | float = np.nan
    multipliers: FindMultipliers = no_multipliers
    point: Floats | None = None
    """The weights and then the auxiliary variables, if a single program has any."""
    sizes: Floats | None = None
    """The typical size of each of those variables."""
    needed_denominator: float = 0.0
    """The dual bound on a ratio holds only if no weights in the set have a smaller denominator than this."""
    objection: str = ""
    """Any other reason for which the proof cannot stand."""
    has_remedy: bool = False
    """Whether the objection also says what to do."""

    @classmethod
    def of_nothing(cls, objection: str, *, has_remedy: bool = False) -> Evidence:
        return cls(np.array([Status.FAILED]), np.array([np.nan]), objection=objection, has_remedy=has_remedy)

    @classmethod
    def of_emptiness(cls, program: Program, of_dense: Floats) -> Evidence:
        """``of_dense`` are the multipliers of the dense linear constraints in the proof."""
        multipliers = partial(proof_by_key, program.region, of_dense)
        return cls(np.array([Status.INFEASIBLE]), np.array([np.nan]), multipliers=multipliers)


@dataclass(frozen=True, eq=False)
class Proof(ABC):
    method: str
    """The name of the method that gave it, as results show it."""

    @abstractmethod
    def examine(self, program: Program, sign: int) -> Evidence:
        """Compute the value, the violation and the duality gap from the program's own objective and constraints."""


@dataclass(frozen=True, eq=False)
class NoProof(Proof):
    """A method's account of why one of its attempts on a single program gave nothing."""

    reason: str
    has_remedy: bool = False

    def examine(self, program: Program, sign: int) -> Evidence:
        return Evidence.of_nothing(self.reason, has_remedy=self.has_remedy)


@dataclass(frozen=True, eq=False)
class Contradiction(Proof):
    """The claim that a single program's limits cross, or that its equations conflict."""

    def examine(self, program: Program, sign: int) -> Evidence:
        if not program.region.is_contradictory[0]:
            return Evidence.of_nothing("its constraints do not contradict each other")
        return Evidence.of_emptiness(program, program.region.orthogonal.conflicts[0])
