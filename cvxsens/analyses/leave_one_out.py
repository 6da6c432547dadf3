"""A model's bounds without each of its sets in turn."""

from __future__ import annotations

import operator
from collections import Counter
from dataclasses import replace
from functools import partial, reduce

from cvxsens.analyses.methods import model_in_words
from cvxsens.analyses.tables import Comparison, Models, table_fields
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.stage import OVERALL
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import ModelError, UnboundedError, warned
from cvxsens.intervals.options import Options
from cvxsens.models.base import ConstraintSet, as_set, name_of
from cvxsens.models.scoped import scoped_sets
from cvxsens.results.interval import Interval, tabulated
from cvxsens.results.table import BoundsTable
from cvxsens.solve.solution import Status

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
    names = ["whole model", *(f"without {name_of(left_out)}" for left_out in sets)]
    models = [model, *(reduce(operator.and_, sets[:place] + sets[place + 1 :]) for place in range(len(sets)))]
    errors = {row: _refusal(models[row], arms, estimand, options) for row in range(1, len(models))}
    refused = {row: error for row, error in errors.items() if error is not None}
    kept = [row for row in range(len(models)) if row not in refused]
    rows = Models([names[row] for row in kept], [partial(as_set, models[row]) for row in kept])
    fields = table_fields(rows, arms, [Comparison(estimand, {})], options)

    figures = fields["_frame"].to_dict("records")
    intervals = list(fields["_resampled"])
    context = fields["_context"]
    notes = list(context.notes)
    for row, error in refused.items():
        status = Status.UNBOUNDED if isinstance(error, UnboundedError) else Status.FAILED
        figures.insert(row, {"value": names[row], "status": str(status), "solver": "", "model": name_of(models[row])})
        intervals.insert(row, Interval.unsolved(options.n_boot, options.level))
        notes += warned([f"{names[row]}: " + str(error)])
    sets_by_stage = Counter(one.stage_kind(arms.sample) for one in scoped)
    if any(count == 1 and kind != OVERALL for kind, count in sets_by_stage.items()):
        notes.append(_STAGE_AS_FITTED)

    in_words = {name_of(one): model_in_words(scoped_sets(one), arms.sample) for one in models}
    methods = context.methods.followed_by(_METHOD)
    fields["_context"] = replace(context, notes=tuple(notes), models=in_words, methods=methods)
    return BoundsTable(**fields | tabulated(figures, intervals), _do_names_explain_rows=True)


def _refusal(model: ConstraintSet, arms: Arms, estimand: Estimand, options: Options) -> ModelError | None:
    """The user never wrote the smaller models, so one that cannot be stated is a row and not an error."""
    try:
        solve_model(lambda: model, arms, estimand, options.choice)
    except ModelError as error:
        return error
    return None
