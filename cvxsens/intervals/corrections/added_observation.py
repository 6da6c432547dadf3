"""One added observation: one that the sample lacks could have moved the bound, and no resample can hold it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from cvxsens.arms.measures import QuantileMeasure
from cvxsens.arms.view import SIGNS, Side
from cvxsens.arrays import Floats, Ints
from cvxsens.containers import grouped
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.intervals.corrections.unseen import AddedObservation, UnseenObservations
from cvxsens.solve.optimiser import Optimiser
from cvxsens.solve.quantile import extreme_quantile
from cvxsens.solve.solvers import SolverChoice


class AddedObservations(Correction):
    name = "one added observation"
    method = (
        "by adding one adverse observation to each resample, as a heuristic allowance for extreme weights or outcomes "
        "that the sample may lack"
    )

    def __init__(self, answer: Answer, endpoints: Sequence[Endpoint], unseen: Sequence[UnseenObservations]) -> None:
        """``unseen`` has what the arm at each place may lack."""
        self._extent = answer.arms.extent
        self._labels = [group.label for group in answer.arms.groups]
        self._added: dict[tuple[int, Side], AddedObservation] = {}
        for endpoint in endpoints:
            for place, side in endpoint.sides.items():
                added = unseen[place].added_at(endpoint, side)
                if added is not None:
                    self._added[place, side] = added

    def reason(self, places: Sequence[int]) -> str:
        reasons_and_labels = dict.fromkeys(
            (self._added[place, side].reason, self._labels[place])
            for place, side in itertools.product(places, SIGNS)
            if (place, side) in self._added
        )
        clauses = [f"{reason} in {' and '.join(labels)}" for reason, labels in grouped(reasons_and_labels).items()]
        return ", and ".join(clauses)

    def at(self, endpoint: Endpoint) -> dict[int, AddedObservation]:
        """The added observations, by the positions of their arms in the endpoint's program."""
        return {column: self._added[key] for column, key in enumerate(endpoint.sides.items()) if key in self._added}

    def in_resamples(self, endpoint: Endpoint, numbers: Ints) -> Floats:
        program = endpoint.program
        measure = program.arms[0].measure
        means = endpoint.means.copy()
        for column, added in self.at(endpoint).items():
            if isinstance(measure, QuantileMeasure):
                q = added.quantile_level(numbers, measure.q, program.region.size)
                means[:, column] = extreme_quantile(_optimiser_of(endpoint), program, q, endpoint.sign).value
            else:
                total = endpoint.solution.denominator if len(program.arms) == 1 else np.nan
                means[:, column] = added.mean_with(program.arms[column], numbers, means[:, column], total, self._extent)
        return means


def _optimiser_of(endpoint: Endpoint) -> Optimiser:
    """An arm that is not weighted never goes to the user's solver."""
    if endpoint.program.is_weighted:
        return endpoint.problem.optimiser
    return Optimiser(endpoint.program.region, SolverChoice())
