"""What can be learnt from the tree of a cvxpy expression: its nodes, its constants, and the size of its terms."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy import sparse

from cvxsens.arrays import Floats, Ints

Node: TypeAlias = cp.Expression | cp.Constraint
Matrix: TypeAlias = Floats | sparse.sparray

REARRANGEMENTS = (index, special_index, cp.reshape, cp.transpose)
STACKS = (Hstack, Vstack, Concatenate)

_WITHOUT_FORMULA = (cp.perspective, SuppFuncAtom, PartialProblem, indicator)
"""cvxpy cannot evaluate a perspective at a scale of 0. The others need a solve, or have a tolerance of their own."""

_ASYMMETRY = 1e3
"""A matrix that came from an inverse is less symmetric than the rounding error of one sum explains."""


def nodes(root: Node) -> Iterator[Node]:
    """An expression or a constraint, and every expression within it."""
    yield root
    if isinstance(root, PartialProblem):  # Its argument is a whole problem.
        return
    for argument in root.args:
        yield from nodes(argument)


def has_formula(root: Node) -> bool:
    """Whether cvxpy can evaluate it at any point, by arithmetic alone."""
    return not any(isinstance(node, _WITHOUT_FORMULA) for node in nodes(root))


def is_constant(expression: cp.Expression) -> bool:
    """Whether the expression holds no variable. Unlike cvxpy's own test, this one stops at the first variable."""
    if expression.args:
        return all(map(is_constant, expression.args))
    return not isinstance(expression, cp.Variable)


def positions(shape: tuple[int, ...]) -> Ints:
    """An array of this shape in which each entry is its own position in C order."""
    return np.arange(math.prod(shape)).reshape(shape)


def reduced_positions(atom: Atom) -> Ints:
    """For an atom that reduces along its ``axis``, the argument's entries: one row for each entry of the result."""
    entries = positions(atom.args[0].shape)
    if atom.axis is not None:
        axes = np.atleast_1d(atom.axis)
        last_axes = range(-len(axes), 0)
        entries = np.moveaxis(entries, axes, last_axes)
    return entries.reshape(math.prod(atom.shape), -1)


def size_of_terms(expression: cp.Expression, variables_at: float | None = None) -> Matrix:
    """An expression's value if every term is added and none subtracted, with the variables at their own values.

    A sum that is tiny beside this size is only rounding error. ``variables_at`` gives every variable that value
    in place of its own.
    """
    if isinstance(expression, cp.Variable) and variables_at is not None:
        return np.full(expression.shape, variables_at)
    if not expression.args:
        return abs(expression.value)
    if not isinstance(expression, AffAtom) and is_constant(expression):
        return abs(expression.value)
    sizes = [size_of_terms(argument, variables_at) for argument in expression.args]
    if isinstance(expression, NegExpression):
        return sizes[0]
    if isinstance(expression, cp.upper_tri):
        sizes = [_allowing_for_asymmetry(dense(sizes[0]))]
    elif type(expression) is not MulExpression:
        sizes = [dense(size) for size in sizes]
    total = dense(expression.numeric(sizes))
    return np.reshape(total, expression.shape)


def _allowing_for_asymmetry(sizes: Floats) -> Floats:
    """cvxpy states that a matrix is symmetric by equating triangles. Their errors are on the scale of the diagonal."""
    roots = np.sqrt(np.diagonal(sizes, axis1=-2, axis2=-1))
    geometric_means = roots[..., None] * roots[..., None, :]
    return _ASYMMETRY * np.maximum(sizes, geometric_means)


def dense(value: Matrix) -> Floats:
    if isinstance(value, np.ndarray) or not sparse.issparse(value):
        return value
    return value.toarray()


def stored_entries(value: Matrix) -> Floats:
    """All the entries of a dense array, or those that a sparse one stores."""
    if isinstance(value, np.ndarray) or not sparse.issparse(value):
        return value
    return value.data
