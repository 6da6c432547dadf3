"""One model in each level of a column, from shared fits and resamples."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxsens.analyses.cautions import few_events
from cvxsens.analyses.tables import Models, Row, SolvedRows, estimate_of, not_adjusted
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand, in_population
from cvxsens.arrays import Bools, Ints
from cvxsens.data.columns import plain_label
from cvxsens.data.limits import MOST_SUBGROUPS
from cvxsens.data.sample import Sample
from cvxsens.data.table import as_printed
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import DataError, argument, python_only
from cvxsens.intervals.options import Options
from cvxsens.models.scopes import column_names, levels_of
from cvxsens.results.subgroups import Subgroups


@dataclass(frozen=True, eq=False)
class _Subgroup:
    value: Hashable
    """Its level of the column, or a tuple of its levels of several columns."""
    words: str
    is_member: Bools


def subgroups(models: Models, arms: Arms, estimand: Estimand, by: object, options: Options) -> Subgroups:
    """A lone model has the key None, and its rows then hold the subgroup as their value."""
    columns = column_names(by, "by")
    notes: list[str] = []

    def rows() -> Iterator[Row]:
        for subgroup in _subgroups_of(arms, columns):
            population = arms.population.narrowed(subgroup.is_member, f"where {subgroup.words}")
            subgroup_estimand, question = in_population(estimand, arms.groups, arms.question, population)
            subgroup_arms = arms.asking(question)
            _require_every_arm(subgroup_arms, subgroup.words, columns)
            notes.extend(f"{subgroup.words}: {note}" for note in few_events(subgroup_arms))
            yield from _rows_of(subgroup, models, subgroup_arms, subgroup_estimand, options)

    solved = SolvedRows.of(rows(), arms, estimand, options)
    context = solved.context
    by_words = ", ".join(map(context.labels, columns))
    methods = context.methods.followed_by("The subgroups shared one set of fits. " + not_adjusted("subgroup"))
    estimand_words = f"{context.estimand}, by {by_words}"
    context = replace(context, estimand=estimand_words, notes=(*context.notes, *notes), methods=methods)
    return Subgroups(parameter=models.parameter, by=columns, **solved.fields(options, context))


def _rows_of(subgroup: _Subgroup, models: Models, arms: Arms, estimand: Estimand, options: Options) -> Iterator[Row]:
    for key, make in models.items():
        answer = solve_model(make, arms, estimand, options.choice)
        weights = arms.population_weights[0, arms.population.members(np.arange(arms.sample.n))]
        figures: dict[str, Hashable] = {"n": np.count_nonzero(weights), "estimate": estimate_of(answer)}
        if key is None:
            yield Row({"value": subgroup.value, **figures}, subgroup.words, answer)
        else:
            name = f"{subgroup.words}, {models.name_of(key)}"
            yield Row({"subgroup": subgroup.value, "value": key, **figures}, name, answer)


def _subgroups_of(arms: Arms, columns: Sequence[Hashable]) -> Iterator[_Subgroup]:
    """The subgroups of the study's population, in the order of the columns' own values."""
    sample = arms.everyone
    is_kept = arms.population.kept
    if is_kept is None:
        is_kept = np.ones(sample.n, bool)
    sample.require_pretreatment(columns, "by")
    _refuse_missing(sample, columns, is_kept)

    codes = levels_of(sample, columns)[0]
    _, first_among_kept = np.unique(codes[is_kept], return_index=True)
    first_members = np.flatnonzero(is_kept)[first_among_kept]
    if len(first_members) > MOST_SUBGROUPS:
        raise DataError(
            f"There would be {len(first_members):,} subgroups, past the limit of {MOST_SUBGROUPS:,}. Merge levels.",
            argument="by",
        )
    for place, *cells in _sorted_values(sample, columns, first_members).itertuples():
        values = tuple(map(_plain_value, cells))
        words = ", ".join(map(sample.roles.labels.level, columns, values))
        value = values if len(values) > 1 else values[0]
        yield _Subgroup(value, words, is_member=codes == codes[first_members[place]])


def _refuse_missing(sample: Sample, columns: Sequence[Hashable], is_kept: Bools) -> None:
    remedy = ", which would be in no subgroup. Give them a level of their own, or drop them from the table."
    for name, is_missing in sample.table.missing(columns).items():
        fault = f"The column {name!r} is missing in"
        sample.table.refuse_rows(is_missing & is_kept, fault, remedy, argument="by", columns=[name])


def _sorted_values(sample: Sample, columns: Sequence[Hashable], observations: Ints) -> pd.DataFrame:
    """The columns' values at these observations, sorted. The index holds their places in ``observations``."""
    values = pd.DataFrame()
    for place, name in enumerate(columns):
        column = sample.table.raw(name).iloc[observations]
        values[place] = as_printed(column).reset_index(drop=True)
    try:
        return values.sort_values(list(values))
    except TypeError:  # Numbers among text have no order.
        return values.sort_values(list(values), key=lambda column: column.astype(str))


def _plain_value(cell: Hashable) -> Hashable:
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    return plain_label(cell)


def _require_every_arm(arms: Arms, words: str, columns: Sequence[Hashable]) -> None:
    for group in arms.included:
        if arms.population.lacks(group):
            raise DataError(
                f"The subgroup {words} is empty in {group.label}, or in its target population, so it has no "
                "effect to estimate. Merge levels"
                + python_only(" (pandas.cut groups a number)")
                + ", or leave it out with "
                + argument("among")
                + "."
                + arms.sample.table.spelling_hint(columns),
                argument="by",
            )
    arms.require_observations()
