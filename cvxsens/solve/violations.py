"""Which of a program's constraints some weights violate, each as it was stated.

This one function checks every answer before it leaves, and answers `ConstraintSet.contains`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.cvx import evaluation
from cvxsens.cvx.runtime import evaluating
from cvxsens.cvx.variables import Variables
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
    typical = np.maximum(np.abs(weights), np.abs(weights).sum() / max(region.n, 1))
    violated = [
        *_of_boxes(region, weights, typical, tolerance),
        *_of_linear(region, weights, typical, tolerance),
        *_of_lazy(region, weights, typical, tolerance),
    ]
    if not region.written:
        return violated
    if sizes is not None:
        auxiliary_sizes = np.maximum(np.abs(point), sizes)[region.n :]
        typical = np.concatenate([typical, auxiliary_sizes])
    reported = {violation.key for violation in violated}
    return violated + _of_written(region, point, typical, tolerance, reported)


def _of_boxes(region: FeasibleRegion, weights: Floats, typical: Floats, tolerance: float) -> Iterator[Violation]:
    for box in region.boxes:
        excess = box.sign * (weights[box.columns] - np.ravel(box.limit))
        is_violated = excess > tolerance * typical[box.columns]
        if is_violated.any():
            involved = np.arange(region.n)[box.columns][is_violated]
            yield Violation(box.key, excess[is_violated].max(), involved.copy)


def _of_linear(region: FeasibleRegion, weights: Floats, typical: Floats, tolerance: float) -> Iterator[Violation]:
    sample_weights = region.sample_weights[0]
    for linear in region.linear:
        totals = (sample_weights * weights)[linear.columns] @ linear.terms
        excess = np.maximum(linear.lower[0] - totals, totals - linear.upper[0])
        sizes = (sample_weights * typical)[linear.columns] @ np.abs(linear.terms)
        for place in np.flatnonzero(excess > tolerance * sizes).tolist():
            involved = np.arange(region.n)[linear.columns][linear.terms[:, place] != 0]
            unit = abs(linear.units[place]) or 1.0
            yield Violation(linear.keys[place], excess[place] / unit, involved.copy)


def _of_lazy(region: FeasibleRegion, weights: Floats, typical: Floats, tolerance: float) -> Iterator[Violation]:
    for lazy in region.lazy:
        for matrix, upper in lazy.candidates(weights):
            excess = matrix @ weights - upper
            magnitudes = abs(matrix)
            is_violated = excess > tolerance * (magnitudes @ typical)
            if is_violated.any():
                involved = np.flatnonzero(is_violated @ magnitudes)
                yield Violation(lazy.key, excess[is_violated].max(), involved.copy)
                break


def _of_written(
    region: FeasibleRegion, point: Floats, sizes: Floats, tolerance: float, reported: set[Key]
) -> list[Violation]:
    """Evaluate the cvxpy constraints themselves, except those whose violation is already ``reported``."""
    variables = region.variables
    constraints = {key: constraint for key, constraint in region.written.items() if key not in reported}
    assign = variables.assign
    if len(point) == region.n:
        constraints = _on_weights_alone(constraints, variables)
        padding = (0, variables.width - region.n)
        point = np.pad(point, padding)
        sizes = np.pad(sizes, padding)
    else:
        for conic in region.conic:
            if conic.compiled is not None and conic.compiled.has_structured_variables:
                assign = conic.compiled.assign
    violated = []
    with evaluating():
        assign(point)
        for key, constraint in constraints.items():
            if not evaluation.is_evaluable(constraint):
                continue
            worst = evaluation.violation(constraint, assign, point, sizes, tolerance)
            if worst is not None:
                find_weights = partial(evaluation.weights_involved, [worst.constraint], variables, worst.entries)
                violated.append(Violation(key, worst.amount, find_weights))
    return violated


def _on_weights_alone(constraints: dict[Key, cp.Constraint], variables: Variables) -> dict[Key, cp.Constraint]:
    weight_ids = {variable.id for variable in variables.weights}
    return {
        key: constraint
        for key, constraint in constraints.items()
        if all(variable.id in weight_ids for variable in constraint.variables())
    }
