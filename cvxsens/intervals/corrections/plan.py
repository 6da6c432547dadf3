"""Which corrections apply to a solved model."""

from __future__ import annotations

from cvxsens.containers import Memo
from cvxsens.endpoints.answer import Answer
from cvxsens.intervals.corrections.added_observation import AddedObservations
from cvxsens.intervals.corrections.cross_fitted import CrossFittedQuantiles, cross_fitted
from cvxsens.intervals.corrections.drift import Drift
from cvxsens.intervals.corrections.held_out import HeldOutMultipliers
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.intervals.options import Options
from cvxsens.solve.program import Status


def plan(answer: Answer, options: Options, shared: Memo) -> tuple[Answer, list[Correction]]:
    """The answer whose resamples are to be corrected, and the corrections. In a resample, the first that acts stands.

    ``shared`` keeps, from one answer to the next, what depends on the study alone.
    """
    if not options.n_boot or options.interval == "percentile":
        return answer, []
    corrected, seed = cross_fitted(answer), options.seed or 0
    corrected.make()  # The sets are stated again below, and their family may have been called since.
    unsolved = {
        arm.place
        for each in corrected.endpoints
        if each.solution.outcome is not Status.OPTIMAL
        for arm, _ in each.stated
    }
    endpoints = [each for each in corrected.every_endpoint if unsolved.isdisjoint(each.program.places)]
    added = AddedObservations(corrected, endpoints, seed, options.n_boot, shared)
    held_out = HeldOutMultipliers(corrected, endpoints, seed, added)
    corrections = [
        held_out,
        added,
        Drift(corrected, endpoints, held_out.left_over),
        CrossFittedQuantiles(answer, corrected),
    ]
    return corrected, [each for each in corrections if each.reason(range(len(answer.arms.groups)))]
