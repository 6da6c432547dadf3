"""How far a point is from meeting a cvxpy constraint, by cvxpy's own arithmetic on the constraint as it was written."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, PowCone3D, Zero
from scipy import sparse

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.cvx.compilation import compile_constraints
from cvxsens.cvx.cones import Cones
from cvxsens.cvx.recognition import SIGNS
from cvxsens.cvx.rewriting import with_auxiliary_totals
from cvxsens.cvx.trees import dense, has_formula
from cvxsens.cvx.variables import Variables

_NUDGE = 1e-4
"""The step of the finite differences, as a share of the typical size of each variable."""


class ViolatedEntries(NamedTuple):
    """The entries in which a constraint is not met, and the worst violation in the constraint's own units.

    The amount is infinite outside a domain, and then ``constraint`` is the one that defines the domain. It is NaN where
    the constraint has no value on the boundary of its domain.
    """

    amount: float
    constraint: cp.Constraint
    entries: Bools


def is_evaluable(constraint: cp.Constraint) -> bool:
    """Whether arithmetic alone decides if it is met. cvxpy's own residual solves a program for the other kinds."""
    is_known_kind = type(constraint) in SIGNS or isinstance(constraint, SOC | PSD | ExpCone | PowCone3D)
    return is_known_kind and has_formula(constraint)


def violation(
    constraint: cp.Constraint, assign: Callable[[Floats], None], point: Floats, sizes: Floats, tolerance: float
) -> ViolatedEntries | None:
    """How the point violates the constraint or its domain, or None if it does not.

    ``assign`` gives the variables their values, and must have been called at ``point``. ``sizes`` are the typical sizes
    of the point's entries.
    """
    # Outside its domain an atom may still have a number, as 1/x has below 0.
    for condition in _domain(constraint):
        outside = _violation(condition, assign, point, sizes, tolerance)
        if outside is not None:
            return outside._replace(amount=np.inf)
    return _violation(constraint, assign, point, sizes, tolerance)


def _domain(constraint: cp.Constraint) -> list[cp.Constraint]:
    """The conditions on the variables under which the constraint's nonlinear sides are defined."""
    conditions = []
    for side in constraint.args:
        if not side.is_affine():
            conditions += side.domain
    return [condition for condition in conditions if condition.variables() and not _is_sign_of_variable(condition)]


def _is_sign_of_variable(condition: cp.Constraint) -> bool:
    """Whether it says only that a variable is at least 0, as the weights are declared to be."""
    has_bare_variable = any(not side.args and side.variables() for side in condition.args)
    return has_bare_variable and condition.args[0].is_zero()


def _violation(
    constraint: cp.Constraint, assign: Callable[[Floats], None], point: Floats, sizes: Floats, tolerance: float
) -> ViolatedEntries | None:
    """An excess counts if it is more than the tolerance times the size of the sides, and of their terms.

    The sides may be small because their terms cancel. Finite differences measure those terms.
    """
    sides = _sides(constraint)
    excess = _excess(constraint, sides)
    size_of_sides = _size_of_sides(constraint, sides)
    if np.all(excess <= tolerance * size_of_sides):
        return None

    def excess_after(step: Floats) -> Floats:
        assign(point + step)
        return _excess(constraint, _sides(constraint))

    # A sum moves most when all its variables move together, and a difference when they do not.
    random_directions = np.random.default_rng(0).uniform(-1, 1, (4, len(point)))
    directions = [1.0, -1.0, *random_directions]
    nudged = np.array([excess_after(_NUDGE * sizes * direction) for direction in directions])
    # A point on the boundary of a domain, as 0 is for a root, may pass it by rounding.
    just_inside = excess_after(tolerance * sizes)
    excess = np.where(np.isfinite(excess), excess, just_inside)
    assign(point)

    size_of_terms = _finite_size(nudged - excess).max(axis=0) / _NUDGE
    is_met = excess <= tolerance * np.maximum(size_of_sides, size_of_terms)
    if is_met.all():
        return None
    worst = excess[~is_met].max(initial=0.0)
    amount = float(worst) if np.isfinite(worst) else np.nan
    return ViolatedEntries(amount, constraint, ~is_met)


def _sides(constraint: cp.Constraint) -> list[Floats]:
    return [np.asarray(dense(side.value)) for side in constraint.args]


def _size_of_sides(constraint: cp.Constraint, sides: list[Floats]) -> Floats:
    """The size of the larger side in each entry of an entrywise constraint, or the largest size in a conic one."""
    sizes = [_finite_size(side) for side in sides]
    if type(constraint) not in SIGNS:
        return np.array([max(size.max() for size in sizes)])
    largest = np.zeros(constraint.shape)
    for size in sizes:
        largest = np.maximum(largest, size)
    return np.ravel(largest, "F")


def _finite_size(values: Floats) -> Floats:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _excess(constraint: cp.Constraint, sides: list[Floats]) -> Floats:
    """How far the sides lie outside each entry or cone of the constraint, in cvxpy's order. It is negative inside."""
    if type(constraint) in SIGNS:
        left, *right_sides = sides
        difference = np.ravel(left - sum(right_sides), "F")
        if isinstance(constraint, Equality | Zero):
            return np.abs(difference)
        return SIGNS[type(constraint)] * difference
    if isinstance(constraint, SOC):
        radii, vectors = sides
        axis = constraint.axis if vectors.ndim > 1 else None
        norms = np.linalg.norm(np.atleast_1d(vectors), axis=axis)
        return np.ravel(norms - radii)
    if isinstance(constraint, PSD):
        matrices = sides[0]
        adjoints = np.swapaxes(matrices, -1, -2).conj()
        eigenvalues = np.linalg.eigvalsh((matrices + adjoints) / 2)
        return np.ravel(-eigenvalues[..., 0])
    triples = np.column_stack([side.ravel("F") for side in sides])
    n_cones = len(triples)
    if isinstance(constraint, ExpCone):
        cones = Cones("exponential", n_cones, 3)
    else:
        powers = np.broadcast_to(np.ravel(constraint.alpha.value, "F"), n_cones)
        cones = Cones("power", n_cones, 3, tuple(powers))
    return cones.distance(triples.ravel())


def weights_involved(constraints: list[cp.Constraint], variables: Variables, entries: Bools | None = None) -> Ints:
    """The weights that move these entries of the first constraint; failing that, all that the constraints hold."""
    if entries is not None and len(entries) > 1:
        slopes = _total_slopes(constraints[0], variables, entries)
        if slopes is not None and slopes.any():
            return np.flatnonzero(slopes)
    compiled = compile_constraints(constraints, variables)
    columns = compiled.form.matrix.indices
    return np.unique(columns[columns < variables.n])


def _total_slopes(constraint: cp.Constraint, variables: Variables, entries: Bools) -> Floats | None:
    """For each weight, the sum of the absolute derivatives of these entries; or None if they cannot be had."""
    sides = [constraint.expr] if type(constraint) in SIGNS else constraint.args
    if any(side.size != len(entries) for side in sides):
        return None
    _, totals = with_auxiliary_totals(constraint)
    if totals:  # Then the gradient is a dense square.
        return None
    slopes = np.zeros(variables.n)
    with contextlib.suppress(Exception):  # Not every atom has a gradient, and none has one outside its domain.
        for side in sides:
            for variable, gradient in side.grad.items():
                columns = variables.columns[variable.id]
                slopes[columns] += abs(sparse.csc_array(gradient)) @ entries.astype(float)
        return slopes
    return None
