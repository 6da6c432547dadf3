"""Each arm's survival at several times, from shared fits and resamples."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from cvxsens import arguments
from cvxsens.analyses.tables import Row, SolvedRows, answers_for, estimate_of
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand, every_level
from cvxsens.arms.measures import HorizonMeasure, cause_of, event_words
from cvxsens.data.treatment import find_level
from cvxsens.errors import ModelError, argument
from cvxsens.intervals.options import Options
from cvxsens.models.base import ConstraintSet
from cvxsens.results.curves import Curves


def curves(model: ConstraintSet, arms: Arms, times: object, treatment_levels: object, options: Options) -> Curves:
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
    rows = _risk_rows(model, arms, ordered_times, options)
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
    return Curves(parameter=None, **solved.fields(options, context))


def _risk_rows(model: ConstraintSet, arms: Arms, times: Sequence[float], options: Options) -> Iterator[Row]:
    estimands = [Estimand.of_arm(place) for place in range(len(arms.groups))]
    for time in times:
        answers = answers_for(lambda: model, arms.risks_at(time), estimands, options)
        for group, answer in zip(arms.groups, answers, strict=True):
            first_columns = {"level": group.level, "time": time, "estimate": estimate_of(answer)}
            yield Row(first_columns, f"{group.name} at {time:g}", answer)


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
