"""The bounds under one model, with their interval."""

from __future__ import annotations

from dataclasses import replace

from cvxsens.analyses.tables import Row, SolvedRows, settings
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.endpoints import tables
from cvxsens.endpoints.solving import solve_model
from cvxsens.endpoints.weights_table import extreme_weights
from cvxsens.errors import python_only
from cvxsens.intervals.options import Options
from cvxsens.models.base import ConstraintSet
from cvxsens.models.scoped import has_joint_set
from cvxsens.results.bounds import Bounds
from cvxsens.results.interval import interval_columns

_NO_INTERVALS_OF_ARMS = python_only(
    "Under a joint set the resamples bound only the effect, so the arms have no intervals."
)


def bounds(model: ConstraintSet, arms: Arms, estimand: Estimand, options: Options) -> Bounds:
    answer = solve_model(lambda: model, arms, estimand, options.choice)
    lower, upper = answer.require_bounds()
    # Under a joint set the resamples have each arm's value at the effect's bounds, which are not the arm's own.
    places = () if has_joint_set(answer.sets) else estimand.places
    of_arms = [replace(answer, estimand=Estimand.of_arm(place)) for place in places]
    solved = SolvedRows.of([Row(first_columns={}, name="", answer=answer, parts=of_arms)], arms, estimand, options)
    (interval,) = solved.intervals
    context = solved.context
    if options.n_boot and not of_arms:
        context = replace(context, notes=(*context.notes, _NO_INTERVALS_OF_ARMS))
    return Bounds(
        lower=lower,
        upper=upper,
        **interval_columns(interval),
        n_infeasible=interval.n_infeasible,
        model=answer.name,
        solver=answer.solver,
        **settings(options),
        _intervals_of_arms=tuple(solved.intervals_of_parts),
        _context=context,
        _resampled=(interval,),
        _arms=tables.arm_bounds(answer),
        _weights=extreme_weights(answer),
        _duals=tables.dual_values(answer),
    )
