"""A program as a cvxpy problem for a person to read, on the natural scale."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from cvxsens.solve.orthogonal import OrthogonalConstraints
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.scaled import ScaledProgram

Labelled = dict[str, cp.Constraint]


def readable_problem(program: Program, sign: int) -> cp.Problem:
    """The problem whose optimal value is the program's maximum or minimum. It has no lazy constraints.

    Its variable is ``w`` if the objective is linear. For a ratio the variables are ``t`` and ``x = t * w``.
    """
    region = program.region
    scaled = ScaledProgram(region)
    if program.is_fractional:
        x = cp.Variable(region.n, name="x")
        t = cp.Variable(name="t", nonneg=True)
    else:
        x = cp.Variable(region.n, name="w")
        t = 1.0
    labelled = _box(region, scaled, x, t)
    if program.is_fractional:
        denominator_terms = scaled.sample_weights * program.standardised.reference
        labelled["denominator"] = denominator_terms @ x == float(region.size[0])
    labelled |= _linear(region.orthogonal, scaled, x, t)
    labelled |= _conic(scaled, x, t)
    constraints = [constraint.set_label(label) for label, constraint in labelled.items()]
    value = _value(program, x)
    return cp.Problem(cp.Maximize(value) if sign > 0 else cp.Minimize(value), constraints)


def _box(region: FeasibleRegion, scaled: ScaledProgram, x: cp.Variable, t: cp.Variable | float) -> Labelled:
    lower, upper = region.box
    labelled = {"lower limits": x >= lower[0] * t}
    unlimited = scaled.moving[np.isinf(scaled.range)]
    limited = np.setdiff1d(np.arange(region.n), unlimited)
    if len(limited):
        limited_x = x[limited] if len(unlimited) else x
        labelled["upper limits"] = limited_x <= upper[0, limited] * t
    return labelled


def _linear(
    orthogonal: OrthogonalConstraints, scaled: ScaledProgram, x: cp.Variable, t: cp.Variable | float
) -> Labelled:
    terms = orthogonal.matrix.T * scaled.sample_weights / scaled.unit
    lower = orthogonal.lower[0] / scaled.unit
    upper = orthogonal.upper[0] / scaled.unit
    is_equation = np.arange(len(terms)) < orthogonal.n_equations
    has_lower = ~is_equation & np.isfinite(lower)
    has_upper = ~is_equation & np.isfinite(upper)
    labelled = {}
    if is_equation.any():
        labelled["equations"] = terms[is_equation] @ x == lower[is_equation] * t
    if has_lower.any():
        labelled["linear constraints from below"] = terms[has_lower] @ x >= lower[has_lower] * t
    if has_upper.any():
        labelled["linear constraints from above"] = terms[has_upper] @ x <= upper[has_upper] * t
    if orthogonal.conflicts.any():
        labelled["constraints that contradict each other"] = 0 * cp.sum(x) == 1
    return labelled


def _conic(scaled: ScaledProgram, x: cp.Variable, t: cp.Variable | float) -> Labelled:
    z = x
    if len(scaled.sizes):
        auxiliary = cp.Variable(len(scaled.sizes), name="auxiliary")
        z = cp.hstack([x, cp.multiply(scaled.sizes, auxiliary)])
    matrix = (scaled.evened.matrix / scaled.scales[:, None]).tocsr()
    offset = scaled.evened.offset / scaled.scales
    labelled = {}
    for number, (cones, rows) in enumerate(scaled.stated.parts, 1):
        slack = offset[rows] * t - matrix[rows] @ z
        labelled[f"cones {number} ({cones.kind})"] = slack == 0 if cones.kind == "zero" else cones.constrain(slack)
    return labelled


def _value(program: Program, x: cp.Variable) -> cp.Expression:
    """The objective, which is affine because a ratio's denominator is fixed."""
    objective = program.objective
    region = program.region
    standard = program.standardised
    totals = region.size if program.fixed_reference is None else program.fixed_reference
    total = float(totals[0])
    divisor = np.ravel(objective.divisor)[0] if objective.denominator is None else total
    slopes = standard.spread * region.sample_weights[0] * standard.values[0] / divisor
    constant = standard.centre * total / divisor + np.ravel(objective.constant)[0]
    return slopes @ x + constant
