"""Which of a program's constraints some weights violate, each as it was stated.

This one function checks every answer before it leaves, and answers `ConstraintSet.contains`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.cvx import evaluation
from cvxsens.cvx.runtime import evaluating
from cvxsens.solve.constraints import Key
from cvxsens.solve.region import FeasibleRegion

TOLERANCE = 1e-5
"""How far an answer may violate a constraint as it was stated, relative to the size of its terms."""


class Violation(NamedTuple):
    """``amount`` is NaN if the constraint has no value there. ``find_weights`` gives the weights that are involved."""

    key: Key
    amount: float
    find_weights: Callable[[], Ints]


def violations(region: FeasibleRegion, point: Floats, tolerance: float, sizes: Floats | None = None) -> list[Violation]:
    """``point`` holds the weights, and perhaps the auxiliary variables, whose typical ``sizes`` are then needed.

    Without those, the constraints that hold auxiliary variables are left out.
    """
    weights = point[: region.n]
    typical = np.maximum(np.abs(weights), np.abs(weights).mean())
    found = list(_of_arrays(region, weights, typical, tolerance))
    if not region.written:
        return found
    sizes = typical if sizes is None else np.concatenate([typical, np.maximum(np.abs(point), sizes)[region.n :]])
    variables, reported, assign = region.variables, {each.key for each in found}, region.variables.assign
    known = {each.id for each in variables.weights} if len(point) == region.n else None
    if known is not None:
        point, sizes = (np.pad(each, (0, variables.width - region.n)) for each in (point, sizes))
    for compiled in (each.compiled for each in region.conic if each.compiled and known is None):
        assign = compiled.assign if compiled.has_structured_variables else assign
    with evaluating():
        assign(point)
        for key, constraint in region.written.items():
            has_values = known is None or all(each.id in known for each in constraint.variables())
            if key in reported or not has_values or not evaluation.is_evaluable(constraint):
                continue
            if violated := evaluation.violation(constraint, assign, point, sizes, tolerance):
                involved = partial(evaluation.weights_involved, [violated[1]], variables, violated[2])
                found.append(Violation(key, violated[0], involved))
    return found


def _of_arrays(region: FeasibleRegion, weights: Floats, typical: Floats, tolerance: float) -> Iterator[Violation]:
    every, sample_weights = np.arange(region.n), region.sample_weights[0]
    for box in region.boxes:
        excess = box.sign * (weights[box.columns] - np.ravel(box.limit))
        if np.any(violated := excess > tolerance * typical[box.columns]):
            yield Violation(box.key, excess[violated].max(), every[box.columns][violated].copy)
    for linear in region.linear:
        totals = (sample_weights * weights)[linear.columns] @ linear.terms
        excess = np.maximum(linear.lower[0] - totals, totals - linear.upper[0])
        sizes = (sample_weights * typical)[linear.columns] @ np.abs(linear.terms)
        for place in np.flatnonzero(excess > tolerance * sizes).tolist():
            involved = every[linear.columns][linear.terms[:, place] != 0]
            yield Violation(linear.keys[place], excess[place] / (abs(linear.units[place]) or 1.0), involved.copy)
    for lazy in region.lazy:
        for matrix, upper in lazy.candidates(weights):
            excess = matrix @ weights - upper
            if np.any(violated := excess > tolerance * (abs(matrix) @ typical)):
                yield Violation(lazy.key, excess[violated].max(), np.flatnonzero(violated @ abs(matrix)).copy)
                break
