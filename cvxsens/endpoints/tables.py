"""The extreme weights, each arm's bounds and the dual values of a solved model, as tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.arms.view import SIDE_COLUMNS, SIGNS
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.models.scoped import Key, has_joint_set
from cvxsens.solve.constraints import NONNEGATIVE

_BINDS = 1e-6


def extreme_weights(answer: Answer) -> Any:
    """For every observation, the weights that give the effect's lower and upper bound; 0 if the estimand omits it."""
    sample, weights = answer.arms.sample, np.zeros((3, answer.arms.sample.n))
    for endpoint in answer.every_endpoint:
        for place, side in endpoint.sides.items():
            if coefficient := answer.estimand.coefficient(place):
                arm, extreme = endpoint.weights_of(place)
                weights[0, arm.observations] = arm.nominal if answer.has_nominal or not arm.group.weighted else np.nan
                weights[1 + (coefficient * SIGNS[side] > 0), arm.observations] = extreme
    columns = {"level": pd.Series(sample.levels).to_numpy()[sample.codes], "outcome": sample.outcome}
    return pd.DataFrame(columns | dict(zip(("nominal", "lower", "upper"), weights, strict=True)), sample.table.index)


def arm_bounds(answer: Answer) -> Any:
    groups, means, own = answer.arms.groups, answer.means.copy(), list(answer.estimand.places)
    # Arms that are tied together are not at their own bounds when the effect is, so those are solved for.
    for endpoint in (each for each in answer.endpoints if len(each.sides) > 1):
        for slopes, (place, side) in zip(np.eye(len(endpoint.sides)), endpoint.sides.items(), strict=True):
            alone = endpoint.problem.with_sum_of_means(slopes)
            means[place, SIDE_COLUMNS[side]] = endpoint.problem.optimiser.solve(alone, SIGNS[side]).value[0]
    for bound in answer.time_bounds:  # An arm's own quantile that is not reached is infinite.
        means[bound.place, SIDE_COLUMNS[bound.side]] = bound.time
    columns = {"coefficient": answer.estimand.coefficients, "weighted": [groups[place].weighted for place in own]}
    return pd.DataFrame(
        {"lower": means[own, 0], "upper": means[own, 1], **columns},
        pd.Index([groups[place].level for place in own], name="level"),
    )


def dual_values(answer: Answer) -> Any:
    is_joint, rows = has_joint_set(answer.sets), []
    for endpoint in answer.endpoints:
        scale = 1.0
        if is_joint and endpoint.slopes.any():  # There a dual value is the rate at which the effect moves.
            signs = [answer.estimand.coefficient(place) * SIGNS[endpoint.side] for place in range(len(answer.means))]
            slopes = answer.estimand.slopes(answer.means[np.arange(len(signs)), 1 * (np.array(signs) > 0)])
            scale = np.abs(slopes[list(endpoint.program.places)]).sum() / np.abs(endpoint.slopes).sum()
        rows += [(level, endpoint.side, *names, scale * dual, binds) for level, *names, dual, binds in _duals(endpoint)]
    frame = pd.DataFrame(rows, columns=["level", "side", "set", "term", "dual", "binds"])
    # A joint constraint has no level, and pandas would turn the others into floats for its sake.
    return frame.assign(level=pd.Series([row[0] for row in rows], dtype=object)) if is_joint else frame


def _duals(endpoint: Endpoint) -> Iterator[tuple[Any, ...]]:
    """``w >= 0`` is listed for an arm unless a `Box` has lower limits that imply it."""
    program, is_limited = endpoint.program, np.zeros(endpoint.program.region.n, bool)
    for box in (each for each in program.region.boxes if each.sign < 0 and each.key not in program.region.written):
        is_limited[box.columns] |= box.limit >= 0
    for key, (values, rate, influence) in endpoint.solution.multipliers(0).items():
        if isinstance(key, Key):
            yield key.level, program.sets[key.number].name, key.term, rate, influence > _BINDS
        for arm in program.arms if key == NONNEGATIVE else []:
            if not is_limited[own := program.columns[arm.place]].all():
                dual = float(values[own].sum())
                yield arm.group.level, NONNEGATIVE, "lower limits", dual, influence * dual > _BINDS * rate
