"""Bounds with their intervals, for one model or a table of them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxsens.analyses.context import describe
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand, effect_words, every_level, make_estimand
from cvxsens.data.treatment import find_level
from cvxsens.endpoints import tables
from cvxsens.endpoints.answer import Answer, UndefinedEffectError
from cvxsens.endpoints.solving import nominal_estimate, solve_model
from cvxsens.errors import ModelError, refuse_any
from cvxsens.intervals.bootstrap import Bootstrap
from cvxsens.intervals.notes import notes_from, remarks_on, resampling_notes
from cvxsens.intervals.options import Options
from cvxsens.models.base import ConstraintSet
from cvxsens.models.scoped import has_joint_set
from cvxsens.results.bounds import Bounds
from cvxsens.results.context import Context
from cvxsens.results.interval import Interval, interval_columns, tabulated
from cvxsens.results.table import BoundsTable

_CELLS_AT_ONCE, _LEAST_ROWS_AT_ONCE = 2_000_000, 64

FirstColumns = dict[str, Hashable]
Models = Sequence[tuple[Hashable, Callable[[], ConstraintSet]]]
"""Each with its name, or its value along a family."""
Row = tuple[FirstColumns, str, Answer]
"""A row of a table: its first columns, its name in notes, and its answer."""


def bounds(model: ConstraintSet, arms: Arms, estimand: Estimand, options: Options) -> Bounds:
    answer = solve_model(lambda: model, arms, estimand, options.choice)
    lower, upper = answer.require_bounds()
    context, _, (interval,) = with_intervals([({}, "", answer)], arms, estimand, options)
    return Bounds(
        lower=lower,
        upper=upper,
        **interval_columns(interval),
        n_infeasible=interval.n_infeasible,
        model=answer.name,
        solver=answer.solver,
        **settings(options),
        _assumptions=tuple(each.assumption for each in answer.sets),
        _context=context,
        _resampled=(interval,),
        _arms=tables.arm_bounds(answer),
        _weights=tables.extreme_weights(answer),
        _duals=tables.dual_values(answer),
    )


def settings(options: Options) -> dict[str, Any]:
    return {"level": options.level, "n_boot": options.n_boot, "seed": options.seed, "interval": options.interval}


def with_intervals(
    rows: Iterable[Row], arms: Arms, estimand: Estimand, options: Options
) -> tuple[Context, list[dict[str, Any]], list[Interval]]:
    """The description of the study with every note, and each row's figures and interval, all from the same resamples.

    An answer holds arrays of the sample's size, so a long table is solved in parts, and only its figures are kept.
    """
    rows, contexts, figures, intervals, remarks, general = iter(rows), [], [], [], [], []
    while part := list(itertools.islice(rows, max(_LEAST_ROWS_AT_ONCE, _CELLS_AT_ONCE // arms.sample.n))):
        answers = [answer for _, _, answer in part]
        contexts.append(describe(arms, estimand, answers))
        found = Bootstrap(answers[0].arms, options).intervals(answers)
        general += resampling_notes(answers, options, max(each.separated for each in found))
        remarks += [(name, remarks_on(answer, each)) for (_, name, answer), each in zip(part, found, strict=True)]
        figures += [labels | _figures_of(answer) for labels, _, answer in part]
        intervals += found
    notes = (*(note for context in contexts for note in context.notes), *notes_from(remarks), *general)
    return replace(contexts[0], notes=notes), figures, intervals


def _figures_of(answer: Answer) -> dict[str, Any]:
    lower, upper = answer.bounds
    return {"lower": lower, "upper": upper, "status": str(answer.status), "solver": answer.solver, "model": answer.name}


def estimate_of(answer: Answer) -> float:
    """With no hidden confounding; NaN if the model needed no nominal weights, or there is no such estimate."""
    try:
        return nominal_estimate(answer.arms, answer.estimand) if answer.has_nominal else np.nan
    except UndefinedEffectError:
        return np.nan


def answers_for(
    make: Callable[[], ConstraintSet], arms: Arms, estimands: Sequence[Estimand], options: Options
) -> list[Answer]:
    """The arms' bounds serve every estimand, unless a joint set ties them."""
    first, others = solve_model(make, arms, estimands[0], options.choice), estimands[1:]
    if has_joint_set(first.sets):
        return [first, *(solve_model(make, arms, each, options.choice) for each in others)]
    return [first, *(replace(first, estimand=each) for each in others)]


def table_fields(rows: Iterable[Row], arms: Arms, estimand: Estimand, options: Options) -> dict[str, Any]:
    context, figures, intervals = with_intervals(rows, arms, estimand, options)
    return tabulated(figures, intervals) | settings(options) | {"_context": context}


def table(
    models: Models,
    arms: Arms,
    estimands: Sequence[tuple[FirstColumns, Estimand]],
    options: Options,
    parameter: str | None,
) -> BoundsTable:
    """One row for each estimand and model. ``parameter`` names keys that are numbers."""
    are_in_odds = []

    def rows() -> Iterator[Row]:
        """A model's estimands come together, because they share its solution."""
        for key, make in models:
            answers = answers_for(make, arms, [estimand for _, estimand in estimands], options)
            are_in_odds.append(any(scoped.ratios and scoped.ratios.most == key for scoped in answers[0].sets))
            for (labels, _), answer in zip(estimands, answers, strict=True):
                names = [" against ".join(map(str, labels.values())), key_text(key, parameter)]
                yield {**labels, "value": key}, ", ".join(filter(None, names)), answer

    context, figures, intervals = with_intervals(rows(), arms, estimands[0][1], options)
    order = transposed_order(len(models), len(estimands))
    fields = tabulated([figures[row] for row in order], [intervals[row] for row in order])
    fields |= settings(options) | {"_context": context}
    if estimands[0][0]:
        fields["_context"] = replace(fields["_context"], estimate=np.nan)
    return BoundsTable(parameter=parameter, _is_in_odds=all(are_in_odds), **fields)


def transposed_order(n_groups: int, n_in_each: int) -> list[int]:
    """Of rows that come in groups: the first row of every group, then the second of every group, and so on."""
    return np.arange(n_groups * n_in_each).reshape(n_groups, n_in_each).T.ravel().tolist()


def key_text(key: Hashable, parameter: str | None) -> str:
    if parameter:
        return f"{parameter} = {key:g}"
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def pairs_of_levels(arms: Arms, effect: str, pairs: Any) -> tuple[Arms, list[tuple[FirstColumns, Estimand]]]:
    """The arms for the levels' means over the whole sample, and an estimand for each pair of them."""
    sample, measure = arms.sample, arms.measure
    if sample.roles.treatment is None or any(group.offset != 1 for group in arms.groups):
        raise ModelError(
            "pairwise compares treatment levels over all observations. Build the study with 'ate' or a Contrast."
        )
    if pairs is None:
        codes = [(second, first) for first, second in itertools.combinations(range(len(sample.levels)), 2)]
        codes = [(sample.treated, 1 - sample.treated)] if sample.treated is not None else codes
    elif isinstance(pairs, Sequence) and all(isinstance(each, tuple | list) and len(each) == 2 for each in pairs):
        codes = [(find_level(a, sample.levels, "pairs"), find_level(b, sample.levels, "pairs")) for a, b in pairs]
    else:
        codes = []
    refuse_any(
        (not codes, f"pairs must be a list of (first, second) levels, not {pairs!r}."),
        (any(first == second for first, second in codes), "Each of the pairs must name two different levels."),
    )
    needed = sorted({code for pair in codes for code in pair})
    groups = tuple(group for group in every_level(sample) if group.code in needed)
    words = f"{effect_words(sample, measure)}{arms.population.suffix}, the first level against the second"
    estimands = [
        (
            {"first": sample.levels[first], "second": sample.levels[second]},
            make_estimand(sample, measure, [needed.index(first), needed.index(second)], [1.0, -1.0], effect, words),
        )
        for first, second in codes
    ]
    return arms.of_groups(groups), estimands
