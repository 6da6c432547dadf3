"""The extreme weights, each arm's bounds and the dual values of a solved model, as tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxsens.arms.view import SIDE_COLUMNS, SIGNS
from cvxsens.arrays import Floats
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import OTHER_SIDE, Endpoint
from cvxsens.models.scoped import Key, has_joint_set
from cvxsens.solve.constraints import NONNEGATIVE
from cvxsens.solve.solution import Multiplier

_LEAST_INFLUENCE = 1e-6
"""A constraint binds if its multiplier has more influence than this."""


def extreme_weights(answer: Answer) -> pd.DataFrame:
    """For every observation, the weights that give the effect's lower and upper bound; 0 if the estimand omits it."""
    sample = answer.arms.sample
    weights = {column: np.zeros(sample.n) for column in ("nominal", "lower", "upper")}
    for endpoint in answer.every_endpoint:
        for place, side in endpoint.sides.items():
            coefficient = answer.estimand.coefficient(place)
            if coefficient == 0:
                continue
            arm, extreme = endpoint.weights_of(place)
            side_of_effect = side if coefficient > 0 else OTHER_SIDE[side]
            weights[side_of_effect][arm.observations] = extreme
            is_known = answer.has_nominal or not arm.group.weighted
            weights["nominal"][arm.observations] = arm.nominal if is_known else np.nan
    levels = pd.Series(sample.levels).to_numpy()[sample.codes]
    return pd.DataFrame({"level": levels, "outcome": sample.outcome, **weights}, sample.table.index)


def arm_bounds(answer: Answer) -> pd.DataFrame:
    places = list(answer.estimand.places)
    groups = [answer.arms.groups[place] for place in places]
    lower, upper = _bounds_of_each_arm_alone(answer)[places].T
    columns = {
        "lower": lower,
        "upper": upper,
        "coefficient": answer.estimand.coefficients,
        "weighted": [group.weighted for group in groups],
    }
    return pd.DataFrame(columns, pd.Index([group.level for group in groups], name="level"))


def _bounds_of_each_arm_alone(answer: Answer) -> Floats:
    means = answer.means.copy()
    # Arms that are tied together are not at their own bounds when the effect is, so those are solved for.
    for endpoint in answer.endpoints:
        if len(endpoint.sides) == 1:
            continue
        for slopes, (place, side) in zip(np.eye(len(endpoint.sides)), endpoint.sides.items(), strict=True):
            alone = endpoint.problem.with_sum_of_means(slopes)
            means[place, SIDE_COLUMNS[side]] = endpoint.problem.optimiser.solve(alone, SIGNS[side]).value[0]
    for bound in answer.time_bounds:  # An arm's own quantile that is not reached is infinite.
        means[bound.place, SIDE_COLUMNS[bound.side]] = bound.time
    return means


class _Dual(NamedTuple):
    """A row of the table of dual values."""

    level: Hashable
    side: str
    set: str
    term: str
    dual: float
    binds: bool


def dual_values(answer: Answer) -> pd.DataFrame:
    is_joint = has_joint_set(answer.sets)
    rows = []
    for endpoint in answer.endpoints:
        scale = _rate_of_effect(answer, endpoint) if is_joint else 1.0
        rows += [row._replace(dual=scale * row.dual) for row in _duals(endpoint)]
    frame = pd.DataFrame(rows, columns=_Dual._fields)
    if is_joint:  # A joint constraint has no level, and pandas would turn the others into floats for its sake.
        frame["level"] = pd.Series([row.level for row in rows], dtype=object)
    return frame


def _rate_of_effect(answer: Answer, endpoint: Endpoint) -> float:
    """How fast the effect moves with the endpoint's objective. Under a joint set the dual values are for the effect."""
    if not endpoint.slopes.any():
        return 1.0
    means = np.empty(len(answer.means))
    for place, (lower, upper) in enumerate(answer.means):
        means[place] = upper if answer.estimand.coefficient(place) * SIGNS[endpoint.side] > 0 else lower
    slopes = answer.estimand.slopes(means)[list(endpoint.program.places)]
    return np.abs(slopes).sum() / np.abs(endpoint.slopes).sum()


def _duals(endpoint: Endpoint) -> Iterator[_Dual]:
    for key, multiplier in endpoint.solution.multipliers(0).items():
        if isinstance(key, Key):
            name = endpoint.program.sets[key.number].name
            binds = multiplier.influence > _LEAST_INFLUENCE
            yield _Dual(key.level, endpoint.side, name, key.term, multiplier.rate, binds)
        elif key == NONNEGATIVE:
            yield from _duals_of_nonnegativity(endpoint, multiplier)


def _duals_of_nonnegativity(endpoint: Endpoint, multiplier: Multiplier) -> Iterator[_Dual]:
    """``w >= 0`` is listed for an arm unless a `Box` has lower limits that imply it."""
    program = endpoint.program
    is_implied = np.zeros(program.region.n, bool)
    for box in program.region.boxes:
        if box.sign < 0 and box.key not in program.region.written:
            is_implied[box.columns] |= box.limit >= 0
    for arm in program.arms:
        columns = program.columns[arm.place]
        if not is_implied[columns].all():
            dual = float(multiplier.values[columns].sum())
            binds = multiplier.influence * dual > _LEAST_INFLUENCE * multiplier.rate
            yield _Dual(arm.group.level, endpoint.side, NONNEGATIVE, "lower limits", dual, binds)
