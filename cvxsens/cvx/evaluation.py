"""How far a point is from meeting a cvxpy constraint, by cvxpy's own arithmetic on the constraint as it was written."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, PowCone3D, Zero
from scipy import sparse

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.cvx.compilation import compile_constraints
from cvxsens.cvx.cones import Cones
from cvxsens.cvx.expressions import dense, has_formula
from cvxsens.cvx.recognition import SIGNS
from cvxsens.cvx.rewriting import with_auxiliary_totals
from cvxsens.cvx.variables import Variables

_NUDGE = 1e-4


def is_evaluable(constraint: Any) -> bool:
    """Whether arithmetic decides it. cvxpy's own residual solves a program for the other kinds."""
    is_known_kind = type(constraint) in SIGNS or isinstance(constraint, SOC | PSD | ExpCone | PowCone3D)
    return is_known_kind and has_formula(constraint)


def violation(
    constraint: Any, assign: Callable[[Floats], None], point: Floats, sizes: Floats, tolerance: float
) -> tuple[float, Any, Bools] | None:
    """The worst violation in the constraint's own units, what is violated, and in which entries. None if it is met.

    ``assign`` gives the variables their values, and must have been called at ``point``. ``sizes`` are the typical sizes
    of its entries. The violation is infinite outside the constraint's domain, and NaN where it has no value on its
    edge.
    """
    # Outside its domain an atom may still have a number, as 1/x has below 0.
    for each in [each for side in constraint.args if not side.is_affine() for each in side.domain]:
        is_own = any(not side.args and side.variables() for side in each.args) and each.args[0].is_zero()
        if each.variables() and not is_own and (outside := _violation(each, assign, point, sizes, tolerance)):
            return np.inf, *outside[1:]
    return _violation(constraint, assign, point, sizes, tolerance)


def _violation(
    constraint: Any, assign: Callable[[Floats], None], point: Floats, sizes: Floats, tolerance: float
) -> tuple[float, Any, Bools] | None:
    """An excess counts if it is more than the tolerance of the sides, and of what the variables contribute to them."""
    sides = _sides(constraint)
    excess, size = _excess(constraint, sides), np.zeros(1)
    for side in map(_finite_size, sides):
        is_entrywise = type(constraint) in SIGNS
        size = np.maximum(size, np.broadcast_to(side, constraint.shape).ravel("F") if is_entrywise else side.max())
    if np.all(excess <= tolerance * size):
        return None

    def excess_at(step: Floats) -> Floats:
        assign(point + step)
        return _excess(constraint, _sides(constraint))

    # A sum moves most when all its variables move together, and a difference when they do not.
    directions = [1.0, -1.0, *np.random.default_rng(0).uniform(-1, 1, (4, len(point)))]
    nudged = np.array([excess_at(_NUDGE * sizes * direction) for direction in directions])
    # A point on the edge of a domain, as 0 is for a root, may pass it by rounding.
    excess = np.where(np.isfinite(excess), excess, excess_at(tolerance * sizes))
    assign(point)
    violated = ~(excess <= tolerance * np.maximum(size, _finite_size(nudged - excess).max(axis=0) / _NUDGE))
    worst = excess[violated].max(initial=0.0)
    return (float(worst) if np.isfinite(worst) else np.nan, constraint, violated) if violated.any() else None


def _sides(constraint: Any) -> list[Floats]:
    return [np.asarray(dense(side.value)) for side in constraint.args]


def _finite_size(values: Floats) -> Floats:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _excess(constraint: Any, sides: list[Floats]) -> Floats:
    """For each entry or cone, in cvxpy's order. It is negative inside."""
    if type(constraint) in SIGNS:
        value = np.ravel(sides[0] - sum(sides[1:]), "F")
        return np.abs(value) if isinstance(constraint, Equality | Zero) else SIGNS[type(constraint)] * value
    if isinstance(constraint, SOC):
        axis = constraint.axis if sides[1].ndim > 1 else None
        return np.ravel(np.linalg.norm(np.atleast_1d(sides[1]), axis=axis) - sides[0])
    if isinstance(constraint, PSD):
        return np.ravel(-np.linalg.eigvalsh((sides[0] + np.swapaxes(sides[0], -1, -2).conj()) / 2)[..., 0])
    triples = np.column_stack([side.ravel("F") for side in sides])
    if isinstance(constraint, ExpCone):
        return Cones("exponential", len(triples), 3).distance(triples.ravel())
    powers = np.broadcast_to(np.ravel(constraint.alpha.value, "F"), len(triples))
    return Cones("power", len(triples), 3, tuple(powers)).distance(triples.ravel())


def weights_involved(constraints: list[Any], variables: Variables, entries: Bools | None = None) -> Ints:
    """The weights that move these entries of one constraint; failing that, all that the constraints hold."""
    sides = [constraints[0].expr] if type(constraints[0]) in SIGNS else constraints[0].args
    _, totals = with_auxiliary_totals(constraints[0])  # With any of those, the gradient is a dense square.
    if entries is not None and len(entries) > 1 and not totals and all(side.size == len(entries) for side in sides):
        with contextlib.suppress(Exception):  # Not every atom has a gradient, and none has one outside its domain.
            moved = np.zeros(variables.n)
            for variable, slopes in (each for side in sides for each in side.grad.items()):
                moved[variables.columns[variable.id]] += abs(sparse.csc_array(slopes)) @ entries.astype(float)
            if moved.any():
                return np.flatnonzero(moved)
    columns = compile_constraints(constraints, variables).form.matrix.indices
    return np.unique(columns[columns < variables.n])
