"""The sensitivity value: the least parameter at which a family's bounds, and their interval, reach the null."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from cvxsens.analyses.context import describe
from cvxsens.analyses.e_values import e_values, weighted_estimate
from cvxsens.analyses.interval_search import IntervalSearch
from cvxsens.analyses.methods import model_in_words
from cvxsens.analyses.search import UNNAMED, Family, Hypothesis, first_crossing
from cvxsens.analyses.tables import settings
from cvxsens.analyses.walk import Walk
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.emptiness import FIND_LEAST_FEASIBLE
from cvxsens.errors import BootstrapWarning, ModelError, argument, warned
from cvxsens.intervals.bootstrap import Bootstrap
from cvxsens.intervals.notes import doubts_about, resampling_notes
from cvxsens.intervals.options import Options
from cvxsens.models.base import name_of
from cvxsens.models.scoped import scoped_sets, take_counts
from cvxsens.results.interval import Interval
from cvxsens.results.report import family_name
from cvxsens.results.sensitivity_value import SensitivityValue

_SCAN_STEPS = 16


def sensitivity_value(
    family: Family, arms: Arms, estimand: Estimand, options: Options, null: object, margin: object, bracket: object
) -> SensitivityValue:
    if null is None and not estimand.is_comparison:
        raise ModelError(
            "The mean under one rule has no null. Compare it with another rule, or pass " + argument("null") + "."
        )
    hypothesis = Hypothesis.of(estimand.null, null, margin, advice=": it is the least effect that would matter")
    walk = Walk(family, arms, estimand, options.choice, bracket)
    bootstrap = Bootstrap(arms, options, keep_fits=True) if options.n_boot else None

    point_value, answer = search_bounds(walk, hypothesis)
    value = point_value
    intervals = []
    notes = []
    if bootstrap is not None:
        search = IntervalSearch(walk, hypothesis, bootstrap)
        value = search.first_crossing(point_value, _depends_on_side(answer))
        reported = value if math.isfinite(value) else max(search.intervals, key=walk.path.position)
        intervals.append(search.intervals[reported])
        notes += _interval_notes(search.intervals[reported], walk.answer_at(reported), answer, options)
    notes += _search_notes(walk, hypothesis, point_value, value)

    shown = next(filter(math.isfinite, [value, point_value]), walk.path.stop)
    model = name_of(family(shown))
    context = describe(arms, estimand, [answer], notes)
    models = context.models | {model: model_in_words(scoped_sets(family(shown)), arms.sample)}
    unconfounded = partial(weighted_estimate, arms, bootstrap)
    e_value = e_values(arms, estimand, context.estimate, hypothesis.targets, options.level, unconfounded)
    return SensitivityValue(
        value=value,
        point_value=point_value,
        parameter=walk.parameter.name,
        null=hypothesis.null,
        margin=hypothesis.margin,
        model=model,
        n_feasible=sum(interval.n_feasible for interval in intervals),
        n_failed=sum(interval.n_failed for interval in intervals),
        point_e_value=e_value.of_estimate,
        e_value=e_value.of_interval,
        **settings(options),
        _family=family_name(model, walk.parameter.name, shown),
        _family_in_words=walk.family_in_words(),
        _resampled=tuple(intervals),
        _context=replace(context, notes=(*context.notes, *e_value.notes), models=models),
        _e_value_text=e_value.text,
    )


def _depends_on_side(answer: Answer) -> bool:
    """Whether the lower and the upper bound have different sets. Such sets need not grow along a family."""
    return any("side" in endpoint.program.reads for endpoint in answer.endpoints)


def search_bounds(walk: Walk, hypothesis: Hypothesis) -> tuple[float, Answer]:
    """The least value at which the bounds reach the null, and one of the answers on the way there."""

    def gap(value: float) -> float:
        return hypothesis.gap(walk.bounds_at(value))

    if walk.bounds_at(walk.path.start) is not None:
        walk.latest_answer().require_bounds()  # With no bounds even at the start, there is nothing to search along.
    value = first_crossing(gap, walk.path, precision=1e-8)
    answer = walk.latest_answer()
    # Only built-in sets are known to grow with their own parameter. Others may reach the null and leave it again.
    if _depends_on_side(answer) or walk.parameter.name == UNNAMED or not take_counts(answer.sets):
        value = first_crossing(gap, walk.path, precision=1e-8, scan_steps=_SCAN_STEPS)
    return value, answer


def _interval_notes(interval: Interval, at_value: Answer, answer: Answer, options: Options) -> list[str]:
    """The notes on the interval that the sensitivity value rests on. Doubts about it are also given as warnings."""
    doubts = doubts_about(at_value, interval)
    if math.isnan(interval.limits[0]):
        raise ModelError(f"The sensitivity value has no interval to rest on. {interval.left_out()}")
    notes = [interval.widened(), interval.left_out(), interval.heuristic(), *doubts]
    notes += resampling_notes([answer], options, interval.separated)
    warned(["At the sensitivity value: " + doubt for doubt in doubts], BootstrapWarning)
    return [note for note in notes if note]


def _search_notes(walk: Walk, hypothesis: Hypothesis, point_value: float, value: float) -> list[str]:
    notes = walk.warn_if_start_is_doubtful(value, "reaches the null")
    edge_note = _reached_at_edge(walk, point_value, value)
    if edge_note:
        notes += warned([edge_note])
    elif walk.empty_values:
        notes.append("The family is empty at its first values. " + FIND_LEAST_FEASIBLE + " where that ends.")
    if math.inf in (value, point_value):
        notes.append(f"The search ended at {walk.parameter.name} = {walk.path.stop:g}.")
    if hypothesis.margin is not None:
        lower, upper = walk.bounds_in_order()[0]
        lower_target, upper_target = hypothesis.targets
        if lower > upper_target or upper < lower_target:
            notes.append(
                "The effect lies outside the margin from the start, so this value is no evidence of equivalence."
            )
    return notes


def _reached_at_edge(walk: Walk, point_value: float, value: float) -> str:
    """A note if the null is reached as soon as there are any weights, which shows only where the set is not empty."""
    for subject, crossing in (("bounds reach", point_value), ("interval reaches", value)):
        if walk.is_near_empty(crossing, rel_tol=1e-5, abs_tol=1e-9):
            return (
                f"The {subject} the null as soon as the set has any members, at {walk.parameter.name} = "
                f"{crossing:.4g}. That value says where the set stops being empty, and is no evidence that the effect "
                "withstands confounding. Loosen the sets that make it empty, as with a tolerance or fewer terms."
            )
    return ""
