"""What a reader should know about how far some intervals can be trusted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arrays import effective_size
from cvxsens.containers import grouped
from cvxsens.endpoints.answer import Answer
from cvxsens.errors import BootstrapWarning, CvxsensWarning, argument, sentences, warn, warned
from cvxsens.intervals.corrections.extremes import rests_on_few_observations
from cvxsens.intervals.corrections.totals import split
from cvxsens.intervals.options import Options
from cvxsens.nuisance.given import Given
from cvxsens.results.interval import DRIFT, Interval, too_few_resamples
from cvxsens.solve.solution import Status

_FEW_CLUSTERS = 20
_MOST_ROWS_NAMED = 8
_SHARE_LEFT_BY_MEANS = 0.5
"""Published means are far off if matching them leaves less of the effective sample size than this. A heuristic."""

Remarks = dict[str, type[CvxsensWarning] | None]
"""What is to be said of one answer, each with the warning that it calls for, if any."""


def doubts_about(answer: Answer, interval: Interval) -> list[str]:
    """The notes that call for a warning: too many resamples left out, and replicates that have drifted inwards."""
    doubts = []
    if interval.is_doubtful:
        doubts.append(interval.left_out())
    is_linear = all(endpoint.program.region.is_linked_and_dense for endpoint in answer.endpoints)
    if DRIFT in interval.corrections or not is_linear:
        doubts.append(interval.drift(*answer.bounds))
    return list(filter(None, doubts))


def remarks_on(answer: Answer, interval: Interval) -> Remarks:
    if answer.status is Status.INFEASIBLE:
        return {answer.trouble: None}
    if answer.status is not Status.OPTIMAL:
        return {answer.trouble: CvxsensWarning}
    said = [interval.widened(), interval.left_out(), interval.heuristic(), interval.falls_inside(*answer.bounds)]
    return dict.fromkeys(filter(None, said)) | dict.fromkeys(doubts_about(answer, interval), BootstrapWarning)


def notes_from(remarks: Sequence[tuple[str, Remarks]]) -> list[str]:
    """From each row's name and remarks to notes that say each thing once, and where. The warnings are given."""
    occurrences = [(remark, row) for row, of_row in remarks for remark in of_row.items()]
    rows_by_remark = grouped(occurrences)
    notes: Remarks = {}
    for (text, category), rows in rows_by_remark.items():
        holds_in_every_row = len(rows) == len(remarks) > 1
        if holds_in_every_row and category is None:
            notes[text] = category
        else:
            notes[_naming(rows) + text] = category
    warned(note for note, category in notes.items() if category is CvxsensWarning)
    doubts = [note for note, category in notes.items() if category is BootstrapWarning]
    warned([sentences(*doubts)], BootstrapWarning)
    return list(notes)


def _naming(rows: Sequence[str]) -> str:
    """The start of a note about some rows; empty if they have no names."""
    names = list(filter(None, rows))
    if len(names) > _MOST_ROWS_NAMED:
        names[_MOST_ROWS_NAMED:] = [f"and {len(names) - _MOST_ROWS_NAMED} more"]
    return f"{'; '.join(names)}: " if names else ""


def _is_far_from_published_means(arms: Arms) -> bool:
    stacked = arms.fits.recipe.stacked
    if stacked is None or stacked.has_individuals:
        return False
    sample_weights = arms.sample.sample_weights
    size = effective_size(sample_weights * arms.fits.selection.weights[0])
    return bool(size < _SHARE_LEFT_BY_MEANS * effective_size(sample_weights))


def resampling_notes(answers: Sequence[Answer], options: Options, n_separated: int) -> list[str]:
    """What holds for the resamples of all these answers."""
    if not options.n_boot:
        return []
    arms = answers[0].arms
    recipe = arms.fits.recipe
    endpoints = [endpoint for answer in answers for endpoint in answer.endpoints]
    notes: list[str] = []
    _, greatest_value = arms.measure.extent
    if np.isinf(greatest_value) and arms.measure.is_linear and any(map(rests_on_few_observations, endpoints)):
        notes.append(
            "The bounds rest on the few most extreme outcomes, which take nearly all the weight that can move. A "
            "larger sample would give wider bounds, so no interval can hold its level. Join a set that limits each "
            "weight, such as " + argument("odds_ratio", 5, python="OddsRatio(5)") + "."
        )
        warn(notes[-1], BootstrapWarning)
    if isinstance(recipe.weighting, Given):
        notes.append(
            "Given weights cannot be refitted in a resample, so the interval ignores that they were estimated, and "
            "its coverage is not guaranteed."
        )
    if _is_far_from_published_means(arms):
        notes.append(
            "The target's means are far from the study's, and they do not show whom the study lacks, so the interval "
            "is likely to be too short. A table of the target's people would allow for that."
        )
    if recipe.uses_learners:
        notes.append("The bootstrap has no guarantee of coverage for flexible learners: read the interval as a guide.")
    if options.interval == "percentile" and any(split(endpoint.program).is_worth_holding_out for endpoint in endpoints):
        notes.append(
            "Under constraints on weighted totals the percentile interval is too short, often by far. "
            + argument("interval", "auto")
            + " holds the level."
        )
    if n_separated:
        notes.append(
            f"In {n_separated:,} of the resamples a rare level fell in one arm only, and the fit's limit was used."
        )
    n_units = arms.sample.scheme.n_units
    if arms.sample.clusters is not None and n_units < _FEW_CLUSTERS:
        notes.append(f"With only {n_units} clusters the interval may be too short.")
    notes.append(too_few_resamples(options.n_boot, options.level))
    return list(filter(None, notes))
