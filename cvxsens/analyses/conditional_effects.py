"""The least-squares regression of the individual effect on some terms: its coefficients, or its value at points."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cvxsens.analyses.points import Points
from cvxsens.analyses.tables import Models, Row, SolvedRows, estimate_of
from cvxsens.arms.build import Arms
from cvxsens.arms.coefficients import EffectRegression, PointCoefficients
from cvxsens.arms.estimands import Estimand, require_linear
from cvxsens.arrays import Floats, is_rank_ambiguous, orthonormaliser
from cvxsens.data.terms import Terms
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import DataError, ModelError, argument
from cvxsens.intervals.options import Options
from cvxsens.results.conditional_effects import ConditionalEffects
from cvxsens.results.context import Context

_POINTS_AT_ONCE = 32
"""Points that are solved together share their arrays, so this limits the memory that a long band takes."""
_POINTWISE = (
    "These are bounds on a least-squares regression of the individual effect on the terms, which is the conditional "
    "effect itself only if that has this form, and which extrapolates beyond the data. The bounds and intervals hold "
    "point by point, not for all at once."
)


def conditional_effects(
    models: Models, arms: Arms, estimand: Estimand, terms: Terms, at: object, options: Options
) -> ConditionalEffects:
    """A lone model has the key None, and its rows then hold the point or the coefficient as their value."""
    _require_a_difference(arms, estimand)
    sample = arms.everyone
    design = sample.design(terms, pretreatment=True)
    columns_read = [name for names in design.sources for name in names]
    sample.require_pretreatment(columns_read, "terms")
    _refuse_nearly_collinear(arms, design.matrix, terms)

    values: Sequence[Hashable]
    if at is None:
        frame = pd.DataFrame()
        values = design.names
        coefficients = _coefficients(arms, design.matrix, np.eye(len(values)), terms)
    else:
        points = Points.of(at, sample, terms, design)
        frame = points.frame
        values = [row if len(row) > 1 else row[0] for row in frame.itertuples(index=False, name=None)]
        coefficients = _coefficients(arms, points.sample_terms, points.terms, terms)

    def rows() -> Iterator[Row]:
        point_arms = arms  # Each point's arms come from the last one's, so that they share their arrays.
        for value, point_coefficients in zip(values, coefficients, strict=True):
            point_arms = point_arms.asking(replace(arms.question, coefficients=point_coefficients))
            for key, make in models.items():
                answer = solve_model(make, point_arms, estimand, options.choice)
                estimate = estimate_of(answer)
                if key is None:
                    yield Row({"value": value, "estimate": estimate}, str(value), answer)
                else:
                    first_columns = {"coefficient" if at is None else "at": value, "value": key, "estimate": estimate}
                    yield Row(first_columns, f"{value}, {models.name_of(key)}", answer)

    try:
        solved = SolvedRows.of(rows(), arms, estimand, options)
    except DataError as error:
        if error.argument == "among":  # An arm lacks a level of the terms, whose columns are known only here.
            error.args = (str(error) + sample.table.spelling_hint(columns_read),)
        raise

    fields = solved.fields(options, _regressed_on(solved.context, terms))
    table = fields["_frame"]
    for name in frame:
        if name not in table:
            table[name] = frame[name].to_numpy().repeat(len(models.keys))
    return ConditionalEffects(parameter=models.parameter, at=tuple(frame), **fields)


def _regressed_on(context: Context, terms: Terms) -> Context:
    words = f"{context.estimand}, regressed on {context.labels.terms(terms) or 'a constant'}"
    methods = context.methods.followed_by(_POINTWISE)
    return replace(context, estimand=words, notes=(*context.notes, _POINTWISE), methods=methods)


def _require_a_difference(arms: Arms, estimand: Estimand) -> None:
    require_linear(arms.measure, "A regression of the effect")
    if estimand.effect != "difference" or arms.coefficients is not None:
        raise ModelError(
            "Conditional effects are a regression of a difference between arms. Build the study with "
            + argument("effect", "difference")
            + ", and with numbers as its coefficients."
        )


def _in_population(arms: Arms, matrix: Floats) -> Floats:
    """Each observation's terms, times the root of its weight in the population.

    Collinearity is judged there, since far larger values outside the population would make any terms look collinear.
    """
    weights = arms.population_weights[0]
    for is_member in (arms.population.kept, arms.population.is_outside):
        if is_member is not None:
            weights = np.where(is_member, weights, 0.0)
    relative_weights = weights / (weights.mean() or 1.0)
    return matrix * np.sqrt(relative_weights)[:, None]


def _refuse_nearly_collinear(arms: Arms, matrix: Floats, terms: Terms) -> None:
    to_basis, _, singular_values = orthonormaliser(_in_population(arms, matrix))
    rank = to_basis.shape[1]
    if is_rank_ambiguous(kept=singular_values[:rank], dropped=singular_values[rank:]):
        raise DataError(
            f"The terms {terms} are so nearly collinear that some cannot be told from rounding error. Centre each "
            "column before you take its powers, as in I((year - 2000)**2)."
        )


def _coefficients(arms: Arms, sample_terms: Floats, points: Floats, terms: Terms) -> list[PointCoefficients]:
    """For each row of ``points``, the observations' coefficients that give the regression's value there."""
    to_basis, null_directions, _ = orthonormaliser(_in_population(arms, sample_terms))
    along_null = np.abs(points @ null_directions)
    rounding = 1e-6 * (np.abs(points) @ np.abs(null_directions) + 1e-6)
    if not to_basis.size or np.any(along_null > rounding):
        raise DataError(
            f"The terms {terms} are collinear in the population, or a point has a level that it lacks. Use fewer "
            "terms, and write 0 + before a spline that holds the constant."
        )
    basis = sample_terms @ to_basis
    coefficients = []
    n_batches = len(points) // _POINTS_AT_ONCE + 1
    for some_points in np.array_split(points @ to_basis, n_batches):
        regression = EffectRegression(basis, some_points.T)
        coefficients += [PointCoefficients(regression, point) for point in range(len(some_points))]
    return coefficients
