"""A program as a cvxpy problem for a person to read, on the natural scale."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxsens.solve.program import Program
from cvxsens.solve.scaled import ScaledProgram


def readable_problem(program: Program, sign: int) -> Any:
    """The problem whose optimal value is the program's maximum or minimum. It has no lazy constraints.

    Its variable is ``w`` if the objective is linear. For a ratio the variables are ``t`` and ``x = t * w``.
    """
    objective = program.objective
    region = program.region
    orthogonal = region.orthogonal
    scaled = ScaledProgram(region)
    sample_weights, (lower, upper), size = scaled.sample_weights, np.array(region.box)[:, 0], float(region.size[0])
    standard = program.standardised
    fixed = program.fixed_reference
    x = cp.Variable(region.n, name="x" if program.is_fractional else "w")
    t: Any = cp.Variable(name="t", nonneg=True) if program.is_fractional else 1.0
    limited = np.setdiff1d(np.arange(region.n), scaled.moving[np.isinf(scaled.range)])
    stated = {"lower limits": x >= lower * t}
    if len(limited):
        stated["upper limits"] = (x if len(limited) == region.n else x[limited]) <= upper[limited] * t
    if program.is_fractional:
        stated["denominator"] = (sample_weights * standard.reference) @ x == size
    terms = orthogonal.matrix.T * sample_weights / scaled.unit
    low, high = orthogonal.lower[0] / scaled.unit, orthogonal.upper[0] / scaled.unit
    if (equal := np.arange(len(terms)) < orthogonal.n_equations).any():
        stated["equations"] = terms[equal] @ x == low[equal] * t
    if (some := ~equal & np.isfinite(low)).any():
        stated["linear constraints from below"] = terms[some] @ x >= low[some] * t
    if (some := ~equal & np.isfinite(high)).any():
        stated["linear constraints from above"] = terms[some] @ x <= high[some] * t
    if orthogonal.conflicts.any():
        stated["constraints that contradict each other"] = 0 * cp.sum(x) == 1
    z = (
        cp.hstack([x, cp.multiply(scaled.sizes, cp.Variable(len(scaled.sizes), name="auxiliary"))])
        if len(scaled.sizes)
        else x
    )
    matrix, offset = (scaled.evened.matrix / scaled.scales[:, None]).tocsr(), scaled.evened.offset / scaled.scales
    for number, (cones, rows) in enumerate(scaled.stated.parts, 1):
        slack = offset[rows] * t - matrix[rows] @ z
        stated[f"cones {number} ({cones.kind})"] = slack == 0 if cones.kind == "zero" else cones.constrain(slack)
    total = size if fixed is None else float(fixed[0])
    divisor = np.ravel(objective.divisor)[0] if objective.denominator is None else total
    value = (standard.spread * sample_weights * standard.values[0] / divisor) @ x + (
        standard.centre * total / divisor + np.ravel(objective.constant)[0]
    )
    constraints = [constraint.set_label(label) for label, constraint in stated.items()]
    return cp.Problem(cp.Maximize(value) if sign > 0 else cp.Minimize(value), constraints)
