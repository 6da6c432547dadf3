"""The bounds under one model, with their interval."""

from __future__ import annotations

from cvxsens.analyses.tables import Row, SolvedRows, settings
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.endpoints import tables
from cvxsens.endpoints.solving import solve_model
from cvxsens.endpoints.weights_table import extreme_weights
from cvxsens.intervals.options import Options
from cvxsens.models.base import ConstraintSet
from cvxsens.results.bounds import Bounds
from cvxsens.results.interval import interval_columns


def bounds(model: ConstraintSet, arms: Arms, estimand: Estimand, options: Options) -> Bounds:
    answer = solve_model(lambda: model, arms, estimand, options.choice)
    lower, upper = answer.require_bounds()
    solved = SolvedRows.of([Row(first_columns={}, name="", answer=answer)], arms, estimand, options)
    (interval,) = solved.intervals
    return Bounds(
        lower=lower,
        upper=upper,
        **interval_columns(interval),
        n_infeasible=interval.n_infeasible,
        model=answer.name,
        solver=answer.solver,
        **settings(options),
        _assumptions=tuple(scoped.assumption(arms.sample) for scoped in answer.sets),
        _context=solved.context,
        _resampled=(interval,),
        _arms=tables.arm_bounds(answer),
        _weights=extreme_weights(answer),
        _duals=tables.dual_values(answer),
    )
