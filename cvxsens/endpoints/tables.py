"""Each arm's bounds and the dual values of a solved model, as tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.view import SIDE_COLUMNS, SIGNS, Side
from cvxsens.arrays import Floats
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.models.scoped import Key, has_joint_set, is_staged
from cvxsens.models.stage_duals import box_multipliers
from cvxsens.solve.constraints import EVERY, NONNEGATIVE
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Multiplier

_LEAST_INFLUENCE = 1e-6
"""A constraint binds if its multiplier has more influence than this."""


def arm_bounds(answer: Answer) -> pd.DataFrame:
    places = list(answer.estimand.places)
    groups = [answer.arms.groups[place] for place in places]
    lower, upper = _bounds_of_each_arm_alone(answer)[places].T
    columns = {
        "lower": lower,
        "upper": upper,
        "coefficient": answer.estimand.coefficients,
        "weighted": [any(place in endpoint.sides for endpoint in answer.endpoints) for place in places],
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
    stage: str


def dual_values(answer: Answer) -> pd.DataFrame:
    is_joint = has_joint_set(answer.sets)
    rows = []
    for endpoint in answer.endpoints:
        scale = _rate_of_effect(answer, endpoint) if is_joint else 1.0
        rows += [row._replace(dual=scale * row.dual) for row in _duals(endpoint)]
    frame = pd.DataFrame(rows, columns=_Dual._fields)
    if is_joint:  # A joint constraint has no level, and pandas would turn the others into floats for its sake.
        frame["level"] = pd.Series([row.level for row in rows], dtype=object)
    return frame if is_staged(answer.sets, answer.arms.sample) else frame.drop(columns="stage")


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
    program = endpoint.program
    multipliers = endpoint.solution.multipliers(0)
    if program.chain is not None:
        assert endpoint.solution.combined is not None
        weights = endpoint.solution.combined[0] / program.region.sample_weights[0]
        for stage, of_stage in box_multipliers(program.chain, multipliers, weights).items():
            limits = program.chain.own_limits[stage]
            yield from _rows_of(endpoint, of_stage, limits, {program.arms[0].at(stage): EVERY})
    # A chain restates the lower limits of all its stages, so only the product can need to be kept from below zero.
    arms = [program.blocks[0]] if program.chain is not None else program.blocks
    yield from _rows_of(endpoint, multipliers, program.region, {arm: program.columns[arm.place] for arm in arms})


def _rows_of(
    endpoint: Endpoint,
    multipliers: Mapping[Hashable, Multiplier],
    region: FeasibleRegion,
    arms: Mapping[ArmData, slice],
) -> Iterator[_Dual]:
    """``arms`` has each arm's weights in the region."""
    for key, multiplier in multipliers.items():
        if isinstance(key, Key):
            name = endpoint.program.sets[key.number].name
            binds = multiplier.influence > _LEAST_INFLUENCE
            yield _Dual(key.level, endpoint.side, name, key.term, multiplier.rate, binds, key.stage.kind)
        elif key == NONNEGATIVE:
            yield from _duals_of_nonnegativity(endpoint.side, multiplier, region, arms)


def _duals_of_nonnegativity(
    side: Side, multiplier: Multiplier, region: FeasibleRegion, arms: Mapping[ArmData, slice]
) -> Iterator[_Dual]:
    """``w >= 0`` is listed for an arm unless a `Box` has lower limits that imply it."""
    is_implied = np.zeros(region.n, bool)
    for box in region.boxes:
        if box.sign < 0 and box.key not in region.written:
            is_implied[box.columns] |= np.ravel(box.limit) >= 0
    for arm, columns in arms.items():
        if not is_implied[columns].all():
            dual = float(multiplier.values[columns].sum())
            binds = multiplier.influence * dual > _LEAST_INFLUENCE * multiplier.rate
            term = Key(0, None, arm.stage.name, "", "lower limits").term
            yield _Dual(arm.group.level, side, NONNEGATIVE, term, dual, binds, arm.stage.name.kind)
