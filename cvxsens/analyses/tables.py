"""Tables of bounds, whose intervals all come from the same resamples."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxsens.analyses.context import describe
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.endpoints.answer import Answer, MakeModel, UndefinedEffectError
from cvxsens.endpoints.solving import nominal_estimate, solve_model
from cvxsens.intervals.bootstrap import Bootstrap
from cvxsens.intervals.notes import notes_from, remarks_on, resampling_notes
from cvxsens.intervals.options import Options
from cvxsens.models.scoped import has_joint_set
from cvxsens.results.context import Context
from cvxsens.results.interval import Interval, tabulated
from cvxsens.results.table import BoundsTable

CELLS_AT_ONCE = 2_000_000
"""The number of rows in a batch, times the number of observations, that memory is expected to hold."""
LEAST_ROWS_AT_ONCE = 64
"""Each batch fits the resamples again, so a batch is never smaller than this."""


@dataclass(frozen=True)
class Models:
    """The models of a table, in order. Each has a key, which is its name or its value along a family."""

    keys: Sequence[Hashable]
    makers: Sequence[MakeModel]
    parameter: str | None = None
    """The name of the family's parameter, if the keys are its values."""

    def items(self) -> Iterator[tuple[Hashable, MakeModel]]:
        return zip(self.keys, self.makers, strict=True)

    def name_of(self, key: Hashable) -> str:
        """What a note calls the model with this key."""
        if self.parameter:
            return f"{self.parameter} = {key:g}"
        if isinstance(key, tuple):
            return ", ".join(map(str, key))
        return str(key)


@dataclass(frozen=True, eq=False)
class Comparison:
    """An estimand of a table, with the columns that tell it from the others. A lone estimand has none."""

    estimand: Estimand
    first_columns: dict[str, Hashable]


@dataclass(frozen=True, eq=False)
class Row:
    first_columns: dict[str, Hashable]
    name: str
    """What a note calls the row."""
    answer: Answer
    parts: Sequence[Answer] = ()
    """Answers that share its endpoints, and get an interval but no row."""

    def figures(self) -> dict[str, Any]:
        """Every column but those of the interval."""
        answer = self.answer
        lower, upper = answer.bounds
        return {
            **self.first_columns,
            "lower": lower,
            "upper": upper,
            "status": str(answer.status),
            "solver": answer.solver,
            "model": answer.name,
        }


@dataclass(frozen=True, eq=False)
class SolvedRows:
    """Each row's figures and interval, and the description of the study with every row's notes."""

    context: Context
    figures: list[dict[str, Any]]
    intervals: list[Interval]
    intervals_of_parts: Sequence[Interval] = ()

    @classmethod
    def of(cls, rows: Iterable[Row], arms: Arms, estimand: Estimand, options: Options) -> SolvedRows:
        """An answer holds arrays of the sample's size, so rows are taken in batches and only their figures are kept."""
        contexts = []
        figures = []
        intervals = []
        intervals_of_parts = []
        remarks = []
        general_notes = []
        for batch in _batches(rows, arms.fits.recipe.n_rows):
            answers = [row.answer for row in batch]
            contexts.append(describe(arms, estimand, answers))
            parts = [part for row in batch for part in row.parts]
            every_interval = Bootstrap(answers[0].arms, options).intervals([*answers, *parts])
            batch_intervals = every_interval[: len(answers)]
            intervals_of_parts += every_interval[len(answers) :]
            n_separated = max(interval.separated for interval in batch_intervals)
            general_notes += resampling_notes(answers, options, n_separated)
            for row, interval in zip(batch, batch_intervals, strict=True):
                remarks.append((row.name, remarks_on(row.answer, interval)))
                figures.append(row.figures())
                intervals.append(interval)

        study_notes = [note for context in contexts for note in context.notes]
        notes = (*study_notes, *notes_from(remarks), *general_notes)
        models = {name: model for context in contexts for name, model in context.models.items()}
        return cls(replace(contexts[0], notes=notes, models=models), figures, intervals, intervals_of_parts)

    def transposed(self, group_size: int) -> SolvedRows:
        """Of rows that come in groups: the first row of every group, then the second of every group, and so on."""
        positions = np.arange(len(self.figures)).reshape(-1, group_size)
        order = positions.T.ravel()
        figures = [self.figures[position] for position in order]
        intervals = [self.intervals[position] for position in order]
        return SolvedRows(self.context, figures, intervals)

    def fields(self, options: Options, context: Context) -> dict[str, Any]:
        """The keyword arguments that every kind of `BoundsTable` takes."""
        return tabulated(self.figures, self.intervals) | settings(options) | {"_context": context}


def _batches(rows: Iterable[Row], n_observations: int) -> Iterator[list[Row]]:
    size = max(LEAST_ROWS_AT_ONCE, CELLS_AT_ONCE // n_observations)
    remaining = iter(rows)
    while batch := list(itertools.islice(remaining, size)):
        yield batch


def settings(options: Options) -> dict[str, Any]:
    """The options that a result records, as its keyword arguments."""
    return {"level": options.level, "n_boot": options.n_boot, "seed": options.seed, "interval": options.interval}


def estimate_of(answer: Answer) -> float:
    """The estimate with no hidden confounding. It is NaN if it is undefined, or the model needed no nominal weights."""
    if not answer.has_nominal:
        return np.nan
    try:
        return nominal_estimate(answer.arms, answer.estimand)
    except UndefinedEffectError:
        return np.nan


def answers_for(make: MakeModel, arms: Arms, estimands: Sequence[Estimand], options: Options) -> list[Answer]:
    """One answer for each estimand. The arms' bounds serve all of them, unless a joint set ties the arms together."""
    first = solve_model(make, arms, estimands[0], options.choice)
    if has_joint_set(first.sets):
        others = [solve_model(make, arms, estimand, options.choice) for estimand in estimands[1:]]
    else:
        others = [replace(first, estimand=estimand) for estimand in estimands[1:]]
    return [first, *others]


def table(models: Models, arms: Arms, estimand: Estimand, options: Options) -> BoundsTable:
    """One row for each model."""
    return BoundsTable(**table_fields(models, arms, [Comparison(estimand, {})], options))


def table_fields(
    models: Models,
    arms: Arms,
    comparisons: Sequence[Comparison],
    options: Options,
    on_solved: Callable[[Hashable, Answer], None] | None = None,
) -> dict[str, Any]:
    """The keyword arguments of a table with one row for each comparison and model.

    The answers are not kept, so ``on_solved`` is shown each model's key and first answer, to take what it needs.
    """
    estimands = [comparison.estimand for comparison in comparisons]
    level_words = partial(arms.sample.roles.labels.value, arms.sample.roles.treatment)
    are_in_odds = []

    def rows() -> Iterator[Row]:
        """A model's comparisons come together, because they share its solution."""
        for key, make in models.items():
            answers = answers_for(make, arms, estimands, options)
            if on_solved:
                on_solved(key, answers[0])
            are_in_odds.append(_limits_odds_by(key, answers[0]))
            for comparison, answer in zip(comparisons, answers, strict=True):
                pair = " against ".join(map(level_words, comparison.first_columns.values()))
                name = ", ".join(filter(None, [pair, models.name_of(key)]))
                yield Row({**comparison.first_columns, "value": key}, name, answer)

    solved = SolvedRows.of(rows(), arms, estimands[0], options).transposed(len(comparisons))
    context = solved.context
    if comparisons[0].first_columns:  # No one estimate stands for a table of pairs.
        methods = context.methods.followed_by(not_adjusted("pair of levels"))
        context = replace(context, estimate=np.nan, methods=methods)
    return solved.fields(options, context) | {
        "parameter": models.parameter,
        "_is_in_odds": all(are_in_odds),
        "_compared_columns": (arms.sample.roles.treatment,),
    }


def not_adjusted(row: str) -> str:
    """The sentence for the methods of a table that has a row for each of these."""
    return f"The results hold for each {row} apart, with no adjustment for multiple comparisons."


def _limits_odds_by(key: Hashable, answer: Answer) -> bool:
    """Whether the key is the greatest odds ratio that one of the model's sets allows."""
    return any(scoped.ratios.most == key for scoped in answer.sets if scoped.ratios)
