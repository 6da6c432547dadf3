"""What a worker needs of an `Answer` to resample it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.held_fixed import HeldFixed
from cvxsens.arms.question import Question
from cvxsens.endpoints.answer import Answer, MakeModel
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.models.scoped import ScopedSet, scoped_sets, take_blocks, take_counts
from cvxsens.solve.solvers import SolverChoice


@dataclass(frozen=True, eq=False)
class Task:
    """It is complete once it is made, and holds none of the answer's programs."""

    make: MakeModel
    held_fixed: Sequence[HeldFixed]
    """What each of the model's sets worked out on the full sample."""
    question: Question | None
    """None for the question of the arms that are resampled."""
    estimand: Estimand
    choice: SolverChoice
    corrections: Sequence[Correction]
    places: list[int]
    """Those of the arms to solve."""
    one_by_one: set[int]
    """The places of the arms whose resamples cannot be solved in a batch."""
    is_built_in: bool
    """Whether all the model's sets are the library's own."""
    is_scanned: bool
    """Whether the sets are boxes that can be stated for a whole block at once."""

    @classmethod
    def of(cls, answer: Answer, corrections: Sequence[Correction], resampled: Arms) -> Task:
        are_boxes = all(endpoint.program.region.is_box for endpoint in answer.endpoints)
        return cls(
            make=answer.make,
            held_fixed=[scoped.held_fixed for scoped in answer.sets],
            question=None if answer.arms is resampled else answer.arms.question,
            estimand=answer.estimand,
            choice=answer.choice,
            corrections=corrections,
            places=sorted({arm.place for endpoint in answer.every_endpoint for arm, _ in endpoint.stated}),
            one_by_one=_places_for_no_batch(answer),
            is_built_in=take_counts(answer.sets),
            is_scanned=are_boxes and take_blocks(answer.sets),
        )

    def sets(self) -> list[ScopedSet]:
        return scoped_sets(self.make(), self.held_fixed)


def _places_for_no_batch(answer: Answer) -> set[int]:
    places: set[int] = set()
    for endpoint in answer.endpoints:
        program = endpoint.program
        is_searched = len(program.arms) > 1 and answer.estimand.effect != "difference"
        if answer.choice.name or is_searched or not program.suits_a_batch:
            places.update(program.places)
    return places
