"""The least-squares regression of the individual effect on some terms: its coefficients, or its value at points."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.analyses.bounds import FirstColumns, Row, estimate_of, table_fields
from cvxsens.arms.build import Arms
from cvxsens.arms.coefficients import EffectRegression, PointCoefficients
from cvxsens.arms.estimands import Estimand, require_linear
from cvxsens.arrays import Floats, orthonormaliser
from cvxsens.data.design import Design, Formula
from cvxsens.data.sample import Sample
from cvxsens.data.table import Table
from cvxsens.data.terms import Terms
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import DataError, ModelError, argument, listing
from cvxsens.intervals.options import Options
from cvxsens.models.base import ConstraintSet
from cvxsens.results.conditional_effects import ConditionalEffects

_POINTS_AT_ONCE = 32
"""Points that are solved together share their arrays, so this limits the memory that a long band takes."""
_POINTWISE = (
    "These are bounds on a least-squares regression of the individual effect on the terms, which is the conditional "
    "effect itself only if that has this form, and which extrapolates beyond the data. The bounds and intervals hold "
    "point by point, not for all at once."
)


def conditional_effects(
    model: ConstraintSet, arms: Arms, estimand: Estimand, terms: Terms, at: Any, options: Options
) -> ConditionalEffects:
    require_linear(arms.measure, "A regression of the effect")
    if estimand.effect != "difference" or arms.coefficients is not None:
        raise ModelError(
            "Conditional effects are a regression of a difference between arms. Build the study with "
            + argument("effect", "difference")
            + ", and with numbers as its coefficients."
        )
    design = arms.sample.design(terms, pretreatment=True)
    arms.sample.require_pretreatment((name for read in design.sources for name in read), "terms")
    labels: list[FirstColumns] = [{"value": name} for name in design.names]
    matrix, columns = design.matrix, list[Any]()
    points: Floats = np.eye(len(labels))
    if at is not None:
        matrix, points, chosen = _at_points(arms.sample, terms, design, at)
        columns = list(chosen)
        labels = [{"value": row if len(row) > 1 else row[0]} for row in chosen.itertuples(index=False, name=None)]
    # Beside far larger values outside the population, its own terms would look collinear.
    weights = arms.population_weights[0] * (arms.population.kept is None or arms.population.kept)
    to_basis, dependent, _ = orthonormaliser(matrix * np.sqrt(weights / (weights.mean() or 1.0))[:, None])
    if not to_basis.size or np.any(np.abs(points @ dependent) > 1e-6 * (np.abs(points) @ np.abs(dependent) + 1e-6)):
        raise DataError(
            f"The terms {terms} are collinear in the population, or a point has a level that it lacks. Use fewer "
            "terms, and write 0 + before a spline that holds the constant."
        )
    basis, n_parts = matrix @ to_basis, len(points) // _POINTS_AT_ONCE + 1
    parts = np.array_split((points @ to_basis).T, n_parts, axis=1)
    regressions = [EffectRegression(basis, part) for part in parts]
    at_each_point = [
        PointCoefficients(regression, point)
        for regression in regressions
        for point in range(regression.points.shape[1])
    ]

    def rows() -> Iterator[Row]:
        own = arms
        for label, coefficients in zip(labels, at_each_point, strict=True):
            own = own.asking(replace(arms.question, coefficients=coefficients))
            answer = solve_model(lambda: model, own, estimand, options.choice)
            yield label | {"estimate": estimate_of(answer)}, str(label["value"]), answer

    try:
        fields = table_fields(rows(), arms, estimand, options)
    except DataError as error:
        if error.argument == "among":  # An arm lacks a level of the terms, whose columns are known only here.
            hint = arms.sample.table.spelling_hint(name for read in design.sources for name in read)
            error.args = (str(error) + hint,)
        raise
    for name in (name for name in columns if name not in fields["_frame"]):
        fields["_frame"][name] = chosen[name].to_numpy()
    context = fields["_context"]
    words = f"{context.estimand}, regressed on " + listing(
        map(context.labels, [terms.spec] if isinstance(terms.spec, str) else terms.spec)
    )
    fields["_context"] = replace(context, estimand=words, notes=(*context.notes, _POINTWISE))
    return ConditionalEffects(parameter=None, at=tuple(columns), **fields)


def _at_points(sample: Sample, terms: Terms, design: Design, at: Any) -> tuple[Floats, Floats, Any]:
    """The expanded terms of the sample and of the points, and the points' own columns."""
    columns = list(dict.fromkeys(name for read in design.sources for name in read))
    try:
        given = dict(at.items() if isinstance(at, Mapping | pd.DataFrame) else ())
        lists = np.broadcast_arrays(*(np.array(pd.Series(given[name]), object) for name in columns))
    except (KeyError, ValueError, TypeError):
        lists = ()
    if not (lists and len(lists[0])):
        raise ModelError(
            argument("at", python="at")
            + f" needs a list of values for each of {listing(map(repr, columns))}. Their first "
            "values make the first point, and so on, so the lists must be equally long or hold one value.",
            argument="at",
        )
    chosen = pd.DataFrame(dict(zip(columns, lists, strict=True))).infer_objects()
    own = pd.DataFrame({name: sample.table.raw(name) for name in columns})
    table = Table(
        pd.concat([own, chosen.apply(lambda column: _like(own[column.name], column))], ignore_index=True),
        n_observed=sample.n,
    )
    if table.missing(columns):
        raise DataError(
            argument("at", python="at")
            + " has missing values, or levels that the data lack. Give each point a value in every column."
        )
    matrix = Formula(terms, table, sample.roles.covariates.names.value).design(table, np.ones(len(table))).matrix
    spans = design.matrix, matrix[: sample.n], np.hstack([design.matrix, matrix[: sample.n]])
    if len({orthonormaliser(each)[0].shape[1] for each in spans}) > 1:
        raise DataError(
            f"The terms {terms} depend on all values of a column, so they have none at a new point. "
            "Give cut-offs as numbers."
        )
    return matrix[: sample.n], matrix[sample.n :], chosen


def _like(own: Any, points: Any) -> Any:
    """The points in the type of the table's own column, where joining the two would lose an order or a precision."""
    if isinstance(own.dtype, pd.CategoricalDtype):
        return points.where(points.isin(own.cat.categories)).astype(own.dtype)
    return points.astype(own.dtype) if own.dtype == np.float32 and points.dtype.kind in "if" else points
