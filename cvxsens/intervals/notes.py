"""What a reader should know about how far some intervals can be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxsens.containers import grouped
from cvxsens.endpoints.answer import Answer
from cvxsens.errors import BootstrapWarning, CvxsensWarning, argument, sentences, warned
from cvxsens.intervals.corrections.extremes import rests_on_few_observations
from cvxsens.intervals.corrections.totals import split
from cvxsens.intervals.options import Options
from cvxsens.nuisance.given import Given
from cvxsens.results.interval import DRIFT, Interval, too_few_resamples
from cvxsens.results.report import notes_that_hold
from cvxsens.solve.solution import Status

_FEW_CLUSTERS = 20
_MOST_PLACES = 8


def doubts_about(answer: Answer, interval: Interval) -> list[str]:
    """The notes that call for a warning: too many resamples left out, and replicates that have drifted inwards."""
    is_hidden = DRIFT in interval.corrections or not all(
        each.program.region.is_box_and_dense for each in answer.endpoints
    )
    doubts = [interval.left_out() if interval.is_doubtful else "", interval.drift(*answer.bounds) if is_hidden else ""]
    return list(filter(None, doubts))


def remarks_on(answer: Answer, interval: Interval) -> dict[str, type[CvxsensWarning] | None]:
    """What is to be said of one answer, each with the warning that it calls for, if any."""
    if answer.status is not Status.OPTIMAL:
        return {answer.trouble: None if answer.status is Status.INFEASIBLE else CvxsensWarning}
    said = [interval.widened(), interval.left_out(), interval.heuristic(), interval.falls_inside(*answer.bounds)]
    return dict.fromkeys(filter(None, said)) | dict.fromkeys(doubts_about(answer, interval), BootstrapWarning)


def notes_from(remarks: Sequence[tuple[str, dict[str, Any]]]) -> list[str]:
    """From the rows' names and remarks to notes that say each thing once, and where. The warnings are given."""
    where = grouped((remark, name) for name, said in remarks for remark in said.items())
    notes = {}
    for (text, category), names in where.items():
        places, in_all = list(filter(None, names)), len(names) == len(remarks) > 1 and category is None
        places[_MOST_PLACES:] = [f"and {len(places) - _MOST_PLACES} more"] * (len(places) > _MOST_PLACES)
        notes[text if not places or in_all else f"{'; '.join(places)}: " + text] = category
    warned(note for note, category in notes.items() if category is CvxsensWarning)
    warned([sentences(*(note for note, category in notes.items() if category is BootstrapWarning))], BootstrapWarning)
    return list(notes)


def resampling_notes(answers: Sequence[Answer], options: Options, separated: int) -> list[str]:
    if not options.n_boot:
        return []
    recipe, sample, measure = answers[0].arms.fits.recipe, answers[0].arms.sample, answers[0].arms.measure
    endpoints, too_few = (
        [each for answer in answers for each in answer.endpoints],
        too_few_resamples(options.n_boot, options.level),
    )
    on_extremes = notes_that_hold(
        (
            np.isinf(measure.extent[1]) and measure.is_linear and any(map(rests_on_few_observations, endpoints)),
            "The bounds rest on the few most extreme outcomes, which take nearly all the weight that can move. A "
            "larger sample would give wider bounds, so no interval can hold its level. Join a set that limits each "
            "weight, such as " + argument("odds_ratio", 5, python="OddsRatio(5)") + ".",
        )
    )
    return warned(on_extremes, BootstrapWarning) + notes_that_hold(
        (
            isinstance(recipe.weighting, Given),
            "Given weights cannot be refitted in a resample, so the interval ignores that they were estimated, and "
            "its coverage is not guaranteed.",
        ),
        (
            recipe.uses_learners,
            "The bootstrap has no guarantee of coverage for flexible learners: read the interval as a guide.",
        ),
        (
            options.interval == "percentile" and any(split(each.program).is_worth_holding_out for each in endpoints),
            "Under constraints on weighted totals the percentile interval is too short, often by far. "
            + argument("interval", "auto")
            + " holds the level.",
        ),
        (
            separated,
            f"In {separated:,} of the resamples a rare level fell in one arm only, and the fit's limit was used.",
        ),
        (
            sample.clusters is not None and sample.scheme.n_units < _FEW_CLUSTERS,
            f"With only {sample.scheme.n_units} clusters the interval may be too short.",
        ),
        (too_few, too_few),
    )
