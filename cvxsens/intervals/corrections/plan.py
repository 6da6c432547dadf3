"""Which corrections apply to a solved model."""

from __future__ import annotations

import functools

from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.intervals.corrections.added_observation import AddedObservations
from cvxsens.intervals.corrections.cross_fitted import CrossFittedQuantiles, cross_fitted
from cvxsens.intervals.corrections.drift import Drift
from cvxsens.intervals.corrections.held_out import HeldOutMultipliers
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.intervals.corrections.unseen import unseen_in_each_arm
from cvxsens.intervals.options import Options
from cvxsens.solve.solution import Status


class Planner:
    """Plans the corrections of one bootstrap. What its arms may lack is the same under every model."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._seed = options.seed or 0
        self._unseen = functools.cache(functools.partial(unseen_in_each_arm, seed=self._seed, n_boot=options.n_boot))

    def corrections_for(self, answer: Answer) -> tuple[Answer, list[Correction]]:
        """The answer whose resamples are to be corrected, and the corrections in the order in which they are tried."""
        if not self._options.n_boot or self._options.interval == "percentile":
            return answer, []
        corrected = cross_fitted(answer)
        corrected.make()  # The sets are stated again below, and their family may have been called since.
        endpoints = _solved_endpoints(corrected)
        added = AddedObservations(corrected, endpoints, self._unseen(corrected.arms, corrected.used_nominal))
        held_out, left_over = HeldOutMultipliers.planned(corrected, endpoints, self._seed, added)
        corrections = [held_out, added, Drift(corrected, endpoints, left_over), CrossFittedQuantiles(answer, corrected)]
        every_place = range(len(answer.arms.groups))
        return corrected, [correction for correction in corrections if correction.reason(every_place)]


def _solved_endpoints(answer: Answer) -> list[Endpoint]:
    """The endpoints of the arms that have both their bounds."""
    unsolved: set[int] = set()
    for endpoint in answer.endpoints:
        if endpoint.solution.outcome is not Status.OPTIMAL:
            unsolved.update(arm.place for arm, _ in endpoint.stated)
    return [endpoint for endpoint in answer.every_endpoint if unsolved.isdisjoint(endpoint.program.places)]
