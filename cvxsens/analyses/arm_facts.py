"""What a summary says of each arm: its size, its weights and its events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxsens.analyses.periods import period_facts
from cvxsens.arms.build import Arms
from cvxsens.arms.measures import HorizonMeasure, cause_of
from cvxsens.arms.stage import PRODUCT, TREATMENT, StageName
from cvxsens.arrays import Ints, effective_size
from cvxsens.data.draws import Group
from cvxsens.data.events import event_code
from cvxsens.data.people import People
from cvxsens.endpoints.answer import Answer
from cvxsens.results.context import ArmFacts, EventCounts
from cvxsens.solve.solution import Status


def arm_facts(arms: Arms, answers: Sequence[Answer], is_fitted: bool) -> tuple[ArmFacts, ...]:
    """The facts are about an arm's nominal weights, or about its extreme ones if the nominal would take a new fit."""
    every_arm = []
    for place, group in enumerate(arms.groups):
        needs_a_fit = group.weighted or arms.question.needs_nominal
        if is_fitted or not needs_a_fit:
            facts = nominal_facts(arms, group, is_fitted)
        else:
            facts = _extreme_facts(arms, place, answers)
        if is_fitted and isinstance(arms.sample, People):
            facts = replace(facts, periods=period_facts(arms, arms.sample, group))
        every_arm.append(_with_events(arms, group, facts, is_fitted))
    return tuple(every_arm)


def members_of(arms: Arms, group: Group, is_fitted: bool) -> Ints:
    """The arm's observations in the population, complete or not. Fitted scores may leave some more of them out."""
    members = arms.population.members(group.observations)
    if not is_fitted:
        return members
    weights = arms.one(group).target.sample_weights[members]
    return members[weights > 0]


def nominal_facts(arms: Arms, group: Group, is_fitted: bool) -> ArmFacts:
    """The range is that of the arm's scores if there are any, and otherwise of its nominal weights."""
    arm = arms.one(group)
    size = effective_size(arm.sample_weights * arm.nominal)
    scores = arms.fits.nominal.scores if is_fitted else None
    if arm.stage.name != StageName(
        TREATMENT
    ):  # The scores would not show how far the other stages stretch the weights.
        product = arm.stage_named(PRODUCT).fitted
        return ArmFacts(group.name, len(arm), "overall weights", float(product.min()), float(product.max()), size)
    treated = arms.sample.treated
    if scores is None:
        kind = "weights"
        values = arm.nominal
    elif treated is None:
        kind = "probabilities of this arm"
        values = scores[group.code, arm.observations]
    else:
        kind = "propensity scores"
        values = scores[treated, arm.observations]
    return ArmFacts(group.name, len(arm), kind, float(values.min()), float(values.max()), size)


def _extreme_facts(arms: Arms, place: int, answers: Sequence[Answer]) -> ArmFacts:
    """The range of the arm's weights over all the bounds that were found, and their least effective sample size."""
    group = arms.groups[place]
    endpoints = [endpoint for answer in answers if answer.arms is arms for endpoint in answer.endpoints]
    extreme_weights = []
    sizes = []
    for endpoint in endpoints:
        solution = endpoint.solution
        if place in endpoint.sides and solution.combined is not None and solution.outcome is Status.OPTIMAL:
            arm, weights = endpoint.weights_of(place)
            extreme_weights.append(weights)
            sizes.append(effective_size(arm.sample_weights * weights))
    n = len(members_of(arms, group, is_fitted=False))
    if not extreme_weights:
        return ArmFacts(group.name, n, "", np.nan, np.nan, np.nan)
    every_weight = np.concatenate(extreme_weights)
    return ArmFacts(group.name, n, "extreme weights", every_weight.min(), every_weight.max(), min(sizes))


def _with_events(arms: Arms, group: Group, facts: ArmFacts, is_fitted: bool) -> ArmFacts:
    """The facts with the counts of events and of loss to follow-up, if the outcome has those."""
    measure = arms.measure
    if not (measure.is_timed or measure.loss):
        return facts
    members = members_of(arms, group, is_fitted)
    times = arms.sample.outcome[members]
    facts = replace(facts, n=len(members))
    if not measure.is_timed:
        return replace(facts, n_missing_outcomes=int(np.isnan(times).sum()))

    codes = arms.sample.events[members]
    has_event = codes == event_code(arms.sample, cause_of(measure))
    is_censored = codes == 0
    facts = replace(facts, events=EventCounts(int(has_event.sum()), int(is_censored.sum())))
    if not isinstance(measure, HorizonMeasure):
        return facts

    n_events = int(np.sum(times[has_event] <= measure.horizon))
    n_censored = int(np.sum(times[is_censored] < measure.horizon))
    facts = replace(facts, events_by_horizon=EventCounts(n_events, n_censored))
    if measure.cause is None:
        return facts
    return replace(facts, n_competing_events=int(np.sum(~has_event & ~is_censored)))
