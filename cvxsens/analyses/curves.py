"""Each arm's survival at several times, from shared fits and resamples."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxsens import arguments
from cvxsens.analyses.bounds import answers_for, estimate_of, settings, transposed_order, with_intervals
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand, every_level
from cvxsens.arms.measures import HorizonMeasure, cause_of, event_words
from cvxsens.data.treatment import find_level
from cvxsens.errors import ModelError, argument, refuse_any
from cvxsens.intervals.options import Options
from cvxsens.models.base import ConstraintSet
from cvxsens.results.curves import Curves
from cvxsens.results.interval import tabulated

_COMPLEMENTS = {"estimate": "estimate", "lower": "upper", "upper": "lower"}


def curves(model: ConstraintSet, arms: Arms, times: object, levels: object, options: Options) -> Curves:
    sample = arms.sample
    if not arms.measure.is_timed:
        raise ModelError(
            "Survival curves need a censored time. Build the study with "
            + argument("event")
            + " and "
            + argument("restricted_mean", python="statistic=RestrictedMean(horizon)")
            + ".",
            argument="event",
        )
    arms = _arms_of(arms, levels)
    cause = cause_of(arms.measure)
    is_survival = cause is None
    label = sample.roles.labels
    last = _last_time(arms)
    times = sorted(set(arguments.numbers("times", np.linspace(0, last, 11) if times is None else times, 0)))
    estimands = [Estimand.of_arm(place) for place in range(len(arms.groups))]

    arms.risks_at(times[-1]).require_observations()
    rows = (
        ({"level": group.level, "time": time, "estimate": estimate_of(answer)}, f"{group.name} at {time:g}", answer)
        for time in times
        for group, answer in zip(
            arms.groups, answers_for(lambda: model, arms.risks_at(time), estimands, options), strict=True
        )
    )
    context, figures, intervals = with_intervals(rows, arms, estimands[0], options)
    # Solved time by time, so that the arms share each one's resamples, and listed arm by arm.
    order = transposed_order(len(times), len(arms.groups))
    if is_survival:
        figures = [each | {new: 1 - each[old] for new, old in _COMPLEMENTS.items()} for each in figures]
        intervals = [each.complement() for each in intervals]
    fields = tabulated([figures[at] for at in order], [intervals[at] for at in order]) | settings(options)
    whom = next((f" among {group.label}" for group in arms.groups if not group.weighted), "") + arms.population.suffix
    which = "each level" if len(arms.groups) == len(sample.levels) else "chosen levels"
    arm = "" if sample.roles.treatment is None else f" under {which} of {label(sample.roles.treatment)}"
    fields["_context"] = replace(
        context,
        estimand=("Probability of no " if is_survival else "Cumulative incidence of ")
        + event_words(sample, cause)
        + arm
        + whom,
        units="Survival" if is_survival else "Cumulative incidence",
        null=None,
        is_ratio=False,
        estimate=np.nan,
    )
    return Curves(parameter=None, **fields)


def _last_time(arms: Arms) -> float:
    """The horizon; or for a quantile, which has none, the end of the shortest follow-up of any arm."""
    if isinstance(arms.measure, HorizonMeasure):
        return arms.measure.horizon
    return min(arms.sample.outcome[arms.population.members(group.observations)[-1]] for group in arms.groups)


def _arms_of(arms: Arms, levels: Any) -> Arms:
    """By default every level has a curve, also one that the study's contrast leaves out."""
    sample = arms.sample
    is_for_everyone = sample.roles.treatment is not None and all(group.offset == 1 for group in arms.groups)
    every = every_level(sample)
    if levels is None:
        return arms.of_groups(every) if is_for_everyone and len(arms.groups) < len(every) else arms
    levels = [] if isinstance(levels, str) or not isinstance(levels, Iterable) else list(levels)
    refuse_any(
        (not is_for_everyone, "levels picks treatment levels over all observations. Use 'ate' or a Contrast."),
        (not levels, "levels must be a list of one or more of the treatment's levels."),
        argument="levels",
    )
    codes = dict.fromkeys(find_level(level, sample.levels, "levels") for level in levels)
    return arms.of_groups(tuple(every[code] for code in codes))
