"""Cross-fitted quantiles: a quantile regression follows the noise of the observations that it then balances."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence

from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import CvxsensError
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.models.base import Confined, ConstraintSet
from cvxsens.models.scoped import scoped_sets


class CrossFittedQuantiles(Correction):
    """The corrected resamples are those of the `cross_fitted` answer, so nothing is left to do in them."""

    name = "cross-fitted quantiles"
    method = "to hold the interval from cross-fitted quantiles of the outcome, in five folds"

    def __init__(self, answer: Answer, corrected: Answer) -> None:
        self._applies = corrected is not answer

    def reason(self, places: Sequence[int]) -> str:
        return "a quantile regression follows the noise in its own sample" if self._applies else ""


def cross_fitted(answer: Answer) -> Answer:
    """The answer under the same model with its quantiles cross-fitted; the same one if there are none to cross-fit."""
    if all(scoped.cross_fitted is None for scoped in answer.sets):
        return answer
    try:
        return solve_model(
            functools.partial(_cross_fitted_model, answer.make), answer.arms, answer.estimand, answer.choice
        )
    except CvxsensError:  # There are too few distinct observations or clusters.
        return answer


def _cross_fitted_model(make: Callable[[], ConstraintSet]) -> ConstraintSet:
    members = []
    for scoped in scoped_sets(make()):
        member = scoped.cross_fitted
        if member is None:
            member = scoped.set
        for scope in scoped.scopes:
            member = Confined(member, scope)
        members.append(member)
    return functools.reduce(operator.and_, members)
