"""A model's bounds without each of its sets in turn."""

from __future__ import annotations

import operator
from collections import Counter
from dataclasses import replace
from functools import partial, reduce

from cvxsens.analyses.tables import Comparison, Models, table_fields
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.stage import OVERALL
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import ModelError
from cvxsens.intervals.options import Options
from cvxsens.models.base import ConstraintSet, as_set, name_of
from cvxsens.models.scoped import scoped_sets
from cvxsens.results.table import BoundsTable

_METHOD = "To show which assumption drives the bounds, we repeated the analysis without each of them in turn."
_STAGE_AS_FITTED = (
    "Without the only set about a stage, that stage keeps its fitted weights. Such a row shows the bounds with no "
    "doubt about the stage, and can be narrower than the whole model's."
)


def leave_one_out(model: ConstraintSet, arms: Arms, estimand: Estimand, options: Options) -> BoundsTable:
    scoped = scoped_sets(model)
    sets = [one.model for one in scoped]
    if len(sets) < 2:
        raise ModelError(
            f"Leaving out each set needs a model of two or more, and {name_of(model)} is one. Join it with another."
        )
    names = ["whole model"]
    models = [model]
    for place, left_out in enumerate(sets):
        names.append(f"without {name_of(left_out)}")
        models.append(reduce(operator.and_, sets[:place] + sets[place + 1 :]))
    rows = Models(names, [partial(as_set, one) for one in models])
    try:
        fields = table_fields(rows, arms, [Comparison(estimand, {})], options)
    except ModelError:
        _name_the_row_at_fault(rows, arms, estimand, options)
        raise

    context = fields["_context"]
    notes = context.notes
    sets_by_stage = Counter(one.stage_kind(arms.sample) for one in scoped)
    if any(count == 1 and kind != OVERALL for kind, count in sets_by_stage.items()):
        notes = (*notes, _STAGE_AS_FITTED)
    fields["_context"] = replace(context, notes=notes, methods=context.methods.followed_by(_METHOD))
    return BoundsTable(**fields, _do_names_explain_rows=True)


def _name_the_row_at_fault(rows: Models, arms: Arms, estimand: Estimand, options: Options) -> None:
    """The user never wrote the smaller models, so an error about one must say which it is."""
    (_, make_whole), *smaller = rows.items()
    solve_model(make_whole, arms, estimand, options.choice)
    for name, make in smaller:
        try:
            solve_model(make, arms, estimand, options.choice)
        except ModelError as error:
            raise ModelError(f"The model {name} cannot be solved, so compare the others. " + str(error)) from None
