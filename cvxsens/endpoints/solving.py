"""Solve a model on the full sample."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.measures import TimeQuantile
from cvxsens.arms.view import SIDE_COLUMNS, SIGNS
from cvxsens.arrays import Floats
from cvxsens.data.draws import Group
from cvxsens.endpoints.answer import Answer, MakeModel, TimeBound, UndefinedEffectError
from cvxsens.endpoints.endpoint import OTHER_SIDE, Endpoint, bounds_of_arms, solve_endpoints
from cvxsens.endpoints.requirements import refuse_shared_variables, require_limits
from cvxsens.endpoints.risk_curve import RiskCurve
from cvxsens.errors import ModelError
from cvxsens.models.base import name_of
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.models.scoped import has_joint_set, stated_together, take_counts
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice


def solve_model(make: MakeModel, arms: Arms, estimand: Estimand, choice: SolverChoice) -> Answer:
    if isinstance(arms.measure, TimeQuantile):
        return _solve_for_times(make, arms, estimand, choice, arms.measure.q)
    return _solve_arms(make, arms, estimand, choice, arms.included)


def _solve_arms(
    make: MakeModel, arms: Arms, estimand: Estimand, choice: SolverChoice, groups: Sequence[Group]
) -> Answer:
    """The means of any arms that are not among the ``groups`` are NaN."""
    model = make()
    sets = require_limits(model, arms, arms.included)
    endpoints: list[Endpoint] = []
    means = np.full((len(arms.groups), 2), np.nan)
    for their_sets, tied_groups in stated_together(sets, arms.sample, groups):
        tied_arms = [arms.one(group, repeat=not take_counts(their_sets)) for group in tied_groups]
        solved = solve_endpoints(their_sets, tied_arms, estimand, choice)
        solved_means, _ = bounds_of_arms(solved, len(arms.groups))
        places = [arm.place for arm in tied_arms]
        means[places] = solved_means[0, places]
        endpoints += solved
    refuse_shared_variables(endpoint.program for endpoint in endpoints if endpoint.side == "lower")
    return Answer(make, name_of(model), sets, arms, estimand, choice, tuple(endpoints), means)


def _solve_for_times(make: MakeModel, arms: Arms, estimand: Estimand, choice: SolverChoice, q: float) -> Answer:
    """Bound the ``q`` quantile of a censored time, from bounds on each arm's risk."""
    model = make()
    sets = require_limits(model, arms, arms.included)
    if has_joint_set(sets):
        raise ModelError("A joint set ties the arms at one horizon, and their quantiles lie at two. Bound a Risk.")
    time_bounds = [bound for place in range(len(arms.groups)) for bound in _time_bounds(make, arms, choice, q, place)]
    means = np.full((len(arms.groups), 2), np.nan)
    for bound in time_bounds:
        means[bound.place, SIDE_COLUMNS[bound.side]] = _what_is_known_of(bound)
    endpoints = tuple(map(_endpoint_behind, time_bounds))
    refuse_shared_variables(endpoint.program for endpoint in endpoints if endpoint.side == "lower")
    return Answer(make, name_of(model), sets, arms, estimand, choice, endpoints, means, tuple(time_bounds))


def _time_bounds(make: MakeModel, arms: Arms, choice: SolverChoice, q: float, place: int) -> Iterator[TimeBound]:
    group = arms.groups[place]

    def solve_risk(at_horizon: Arms) -> Answer:
        return _solve_arms(make, at_horizon, Estimand.of_arm(place), choice, [group])

    curve = RiskCurve(arms, group, lambda at_horizon: solve_risk(at_horizon).means[place])
    for side in SIGNS:
        time = curve.time_reaching(q, side)
        risk = solve_risk(arms.risks_at(min(time, curve.last_time)))
        yield TimeBound(place, side, time, q, curve, risk)


def _what_is_known_of(bound: TimeBound) -> float:
    if bound.risk.status is not Status.OPTIMAL:
        return np.nan
    if bound.side == "lower":
        return min(bound.time, bound.curve.last_time)  # All that is known of a time past follow-up is that it is later.
    return bound.time


def _endpoint_behind(bound: TimeBound) -> Endpoint:
    """The risk's endpoint on the other side, under the name of the time's side."""
    endpoint = next(endpoint for endpoint in bound.risk.every_endpoint if endpoint.side == OTHER_SIDE[bound.side])
    (arm,) = endpoint.program.arms
    return replace(endpoint, side=bound.side, stated=[(arm, bound.side)])


def nominal_means(arms: Arms) -> Floats:
    """Each arm's value with no hidden confounding."""
    arms.fits.require_fitted()
    if isinstance(arms.measure, TimeQuantile):
        answer = solve_model(partial(OddsRatio, 1), arms, Estimand.of_arm(0), SolverChoice())
        return answer.means[:, SIDE_COLUMNS["upper"]]
    means = np.full(len(arms.groups), np.nan)
    for arm in map(arms.one, arms.included):
        means[arm.place] = arm.nominal_value()[0]
    return means


def nominal_estimate(arms: Arms, estimand: Estimand) -> float:
    """The estimate with no hidden confounding."""
    means = nominal_means(arms)
    bounds, troubles = estimand.combine(np.column_stack([means, means])[None])
    if troubles:
        raise UndefinedEffectError(troubles[0])
    if np.isinf(means[list(estimand.places)]).any():
        raise UndefinedEffectError("An arm never reaches its quantile. Choose a lower one.")
    return float(bounds[0, 0])
