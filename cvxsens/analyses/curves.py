"""Each arm's survival at several times, from shared fits and resamples."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from cvxsens import arguments
from cvxsens.analyses.arm_facts import members_of
from cvxsens.analyses.tables import Models, Row, SolvedRows, answers_for, estimate_of
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand, every_level
from cvxsens.arms.measures import HorizonMeasure, cause_of, event_words
from cvxsens.data.draws import Group
from cvxsens.data.people import People
from cvxsens.data.treatment import find_level
from cvxsens.errors import ModelError, argument
from cvxsens.intervals.options import Options
from cvxsens.results.curves import Curves


def curves(models: Models, arms: Arms, times: object, treatment_levels: object, options: Options) -> Curves:
    """A lone model has the key None, and its rows then have no value."""
    if not arms.measure.is_timed:
        raise ModelError(
            "Survival curves need a censored time. Build the study with "
            + argument("event")
            + " and "
            + argument("restricted_mean", python="statistic=RestrictedMean(horizon)")
            + ".",
            argument="event",
        )
    arms = _arms_of(arms, treatment_levels)
    if times is None:
        times = np.linspace(0, _last_time(arms), 11)
    ordered_times = sorted(set(arguments.numbers("times", times, 0)))
    arms.risks_at(ordered_times[-1]).require_observations()

    # The risks are solved time by time, so that the arms share each time's resamples, and are listed arm by arm.
    rows = _risk_rows(models, arms, ordered_times, options)
    solved = SolvedRows.of(rows, arms, Estimand.of_arm(0), options).transposed(len(arms.groups))

    cause = cause_of(arms.measure)
    event = event_words(arms.sample, cause) + _for_whom(arms)
    if cause is None:
        solved = _as_survival(solved)
        words = "Probability of no " + event
        units = "Survival"
    else:
        words = "Cumulative incidence of " + event
        units = "Cumulative incidence"
    context = replace(solved.context, estimand=words, units=units, null=None, is_ratio=False, estimate=np.nan)
    context = replace(context, methods=context.methods.followed_by("The bounds and intervals hold time by time."))
    at_risk = tuple(_numbers_at_risk(arms, group, ordered_times) for group in arms.groups)
    return Curves(parameter=models.parameter, _at_risk=at_risk, **solved.fields(options, context))


def _risk_rows(models: Models, arms: Arms, times: Sequence[float], options: Options) -> Iterator[Row]:
    estimands = [Estimand.of_arm(place) for place in range(len(arms.groups))]
    for time in times:
        risks = arms.risks_at(time)
        for key, make in models.items():
            for group, answer in zip(arms.groups, answers_for(make, risks, estimands, options), strict=True):
                first_columns = {"level": group.level, "time": time, "estimate": estimate_of(answer)}
                name = f"{group.name} at {time:g}"
                if key is None:
                    yield Row(first_columns, name, answer)
                else:
                    yield Row(first_columns | {"value": key}, f"{name}, {models.name_of(key)}", answer)


def _numbers_at_risk(arms: Arms, group: Group, times: Sequence[float]) -> tuple[int, ...]:
    """Unweighted. A person in a panel is at risk under a strategy for as long as they have followed it."""
    sample = arms.sample
    if isinstance(sample, People):
        rows = sample.rows
        has_followed = rows.has_followed[group.code]
        last_times = np.full(sample.n, -np.inf)
        np.maximum.at(last_times, rows.person[has_followed], rows.outcome[has_followed])
        last_times = last_times[arms.population.members(np.arange(sample.n))]
    else:
        last_times = sample.outcome[members_of(arms, group, is_fitted=arms.population.tilt is not None)]
    return tuple(int(np.count_nonzero(last_times >= time)) for time in times)


def _as_survival(risks: SolvedRows) -> SolvedRows:
    """Survival is one minus the risk, so its lower bound comes from the risk's upper bound."""
    figures = [
        risk | {"estimate": 1 - risk["estimate"], "lower": 1 - risk["upper"], "upper": 1 - risk["lower"]}
        for risk in risks.figures
    ]
    intervals = [interval.complement() for interval in risks.intervals]
    return SolvedRows(risks.context, figures, intervals)


def _for_whom(arms: Arms) -> str:
    """The end of the estimand's words, which names the treatment and the population."""
    roles = arms.sample.roles
    words = ""
    if roles.panel is not None:
        words += f" under {'each' if len(arms.groups) > 1 else 'one'} strategy for {roles.labels(roles.treatment)}"
    elif roles.treatment is not None:
        which = "each level" if len(arms.groups) == len(arms.sample.levels) else "chosen levels"
        words += f" under {which} of {roles.labels(roles.treatment)}"
    unweighted = [group for group in arms.groups if not group.weighted]
    if unweighted and arms.sample.has_several_arms:
        words += f" among {unweighted[0].label}"
    return words + arms.population.suffix


def _last_time(arms: Arms) -> float:
    """The horizon. A quantile has none, so for that it is the end of the shortest follow-up of any arm."""
    if isinstance(arms.measure, HorizonMeasure):
        return arms.measure.horizon
    last_observations = [arms.population.members(group.observations)[-1] for group in arms.groups]
    return arms.sample.outcome[last_observations].min()


def _arms_of(arms: Arms, treatment_levels: object) -> Arms:
    """By default every treatment level has a curve, also one that the study's contrast leaves out."""
    sample = arms.sample
    is_for_everyone = sample.roles.treatment is not None and all(group.offset == 1 for group in arms.groups)
    every_group = every_level(sample)
    if treatment_levels is None:
        if is_for_everyone and len(arms.groups) < len(every_group):
            return arms.of_groups(every_group)
        return arms

    if not is_for_everyone:
        raise ModelError(
            "levels picks treatment levels over all observations. Use 'ate' or a Contrast.", argument="levels"
        )
    codes = []
    if isinstance(treatment_levels, Iterable) and not isinstance(treatment_levels, str):
        codes = [find_level(treatment_level, sample.levels, "levels") for treatment_level in treatment_levels]
    if not codes:
        raise ModelError("levels must be a list of one or more of the treatment's levels.", argument="levels")
    return arms.of_groups(tuple(every_group[code] for code in dict.fromkeys(codes)))
