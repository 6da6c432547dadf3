"""One model in each level of a column, from shared fits and resamples."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cvxsens.analyses.bounds import Models, Row, estimate_of, key_text, table_fields
from cvxsens.analyses.cautions import few_events
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand, in_population
from cvxsens.arrays import Bools
from cvxsens.data.columns import plain_label
from cvxsens.data.limits import MOST_SUBGROUPS
from cvxsens.data.table import as_printed
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import DataError, argument, python_only
from cvxsens.intervals.options import Options
from cvxsens.models.scopes import column_names, levels_of
from cvxsens.results.subgroups import Subgroups


def subgroups(
    models: Models, parameter: str | None, arms: Arms, estimand: Estimand, by: object, options: Options
) -> Subgroups:
    """A lone model has the key None, and its rows then hold the subgroup as their value."""
    columns, few = column_names(by, "by"), list[str]()

    def rows() -> Iterator[Row]:
        for level, words, members in _levels(arms, columns):
            population = arms.population.narrowed(members, f"where {words}")
            its_estimand, question = in_population(estimand, arms.groups, arms.question, population)
            part = arms.asking(question)
            _require_every_arm(part, words, columns)
            few.extend(f"{words}: {text}" for text in few_events(part))
            for key, make in models:
                answer, size = solve_model(make, part, its_estimand, options.choice), part.population_weights[0]
                first = {"value": level} if key is None else {"subgroup": level, "value": key}
                figures = {"n": np.count_nonzero(size[part.population.kept]), "estimate": estimate_of(answer)}
                yield first | figures, words if key is None else f"{words}, {key_text(key, parameter)}", answer

    fields = table_fields(rows(), arms, estimand, options)
    context = fields.pop("_context")
    words = f"{context.estimand}, by {', '.join(map(context.labels, columns))}"
    return Subgroups(
        parameter=parameter,
        by=columns,
        _context=replace(context, estimand=words, notes=(*context.notes, *few)),
        **fields,
    )


def _levels(arms: Arms, columns: Sequence[Hashable]) -> Iterator[tuple[Hashable, str, Bools]]:
    """Each level, its words and its observations, in the order of the columns' own values."""
    sample, kept = arms.sample, np.ones(arms.sample.n, bool) if arms.population.kept is None else arms.population.kept
    sample.require_pretreatment(columns, "by")
    for name, gap in sample.table.missing(columns).items():
        remedy = ", which would be in no subgroup. Give them a level of their own, or drop them from the table."
        sample.table.refuse_rows(
            gap & kept, f"The column {name!r} is missing in", remedy, argument="by", columns=[name]
        )
    codes = levels_of(sample, columns)[0]
    firsts = np.flatnonzero(kept)[np.unique(codes[kept], return_index=True)[1]]
    if len(firsts) > MOST_SUBGROUPS:
        raise DataError(
            f"There would be {len(firsts):,} subgroups, past the limit of {MOST_SUBGROUPS:,}. Merge levels.",
            argument="by",
        )
    values = pd.DataFrame(
        {
            place: as_printed(sample.table.raw(name).iloc[firsts]).reset_index(drop=True)
            for place, name in enumerate(columns)
        }
    )
    try:
        values = values.sort_values(list(values))
    except TypeError:  # Numbers among text have no order.
        values = values.sort_values(list(values), key=lambda column: column.astype(str))
    for place, *parts in values.itertuples():
        level = tuple(bool(part) if isinstance(part, bool | np.bool_) else plain_label(part) for part in parts)
        words = ", ".join(map(sample.roles.labels.level, columns, level))
        yield level if len(level) > 1 else level[0], words, codes == codes[firsts[place]]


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
