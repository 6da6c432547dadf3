"""A sweep that keeps the extreme weights at each of its values, for a figure with a slider."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from cvxsens import arguments
from cvxsens.analyses.tables import Comparison, Models, table_fields
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.data.limits import MOST_SLIDER_VALUES
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.weights_table import extreme_weights
from cvxsens.intervals.options import Options
from cvxsens.results.exploration import Exploration
from cvxsens.results.table import BoundsTable
from cvxsens.solve.solution import Status


def explore(models: Models, arms: Arms, estimand: Estimand, options: Options) -> Exploration:
    _require_values_for_a_slider(models)
    weights: dict[Hashable, pd.DataFrame] = {}
    weighted_places: set[int] = set()

    def keep_weights(value: Hashable, answer: Answer) -> None:
        if answer.status is Status.OPTIMAL:
            weights[value] = extreme_weights(answer)
            weighted_places.update(place for endpoint in answer.endpoints for place in endpoint.sides)

    fields = table_fields(models, arms, [Comparison(estimand, {})], options, keep_weights)
    context = fields["_context"]
    arm_names = {}
    for place, facts in zip(estimand.places, context.arms, strict=True):
        if place in weighted_places:
            arm_names[arms.groups[place].level] = facts.name
    return Exploration(table=BoundsTable(**fields), _context=context, _weights=weights, _arm_names=arm_names)


def _require_values_for_a_slider(models: Models) -> None:
    n_values = len(set(models.keys))
    if n_values < 2:
        raise arguments.refusal(
            "values",
            "must hold at least two different numbers for the slider to move between.",
            "For one model, use study.bounds(model).plot_weights().",
        )
    if n_values > MOST_SLIDER_VALUES:
        raise arguments.refusal(
            "values",
            f"holds {n_values:,} numbers, which is past the limit of {MOST_SLIDER_VALUES}.",
            "The figure stores a picture for each, so give fewer, or use study.sweep.",
        )
