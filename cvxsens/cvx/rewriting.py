"""Rewrite a cvxpy constraint as the same set in a form that cvxpy compiles reliably, and in little memory."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.linalg import sparse_cholesky
from scipy import sparse
from scipy.linalg import lapack

from cvxsens.arrays import Floats, is_rounding
from cvxsens.cvx.expressions import MOST_COPIES
from cvxsens.cvx.trees import REARRANGEMENTS, STACKS, Matrix, Node, nodes

_NEGLIGIBLE_EIGENVALUE = 1e-8
"""This share of the largest eigenvalue counts as 0. The heuristic allows for a kernel made in single precision."""


def with_reliable_atoms(node: Node) -> Node:
    """A constraint or an expression, with an equivalent in place of each part that cvxpy is known to fail on."""
    node = _with_arguments(node, with_reliable_atoms)
    if isinstance(node, cp.QuadForm):
        return _as_sum_of_squares(node)
    if isinstance(node, cp.perspective):  # Its function is not among its arguments.
        return cp.perspective(with_reliable_atoms(node.f), node.args[0], node.f_recession)
    if isinstance(node, cp.upper_tri):  # Its shape is a column, but its value is flat.
        return cp.reshape(node, node.shape, order="C")
    if isinstance(node, cp.PowCone3DApprox):  # cvxpy cannot store its dual values.
        return cp.PowCone3D(*node.args, node.alpha)
    return node


def _as_sum_of_squares(quadratic: cp.QuadForm) -> cp.Expression:
    """A semidefinite quadratic form as plus or minus a sum of squares. Any other is returned as it is.

    cvxpy's own test and factorisation fail on a matrix that is singular up to rounding, as a kernel is.
    """
    vector = quadratic.args[0]
    matrix = quadratic.args[1].value
    if matrix is None or np.iscomplexobj(matrix) or not np.isfinite(matrix.sum()):
        return quadratic
    sign = -1.0 if matrix.trace() < 0 else 1.0
    matrix = sign * (matrix + matrix.T) / 2
    root = _sparse_root(matrix) if sparse.issparse(matrix) else _root(matrix)
    if root is None:
        return quadratic
    return sign * cp.sum_squares(root @ vector)


def _sparse_root(matrix: sparse.sparray) -> Matrix | None:
    """The sparse Cholesky factor if that is accurate, which it need not be for a singular matrix; else `_root`."""
    with contextlib.suppress(ValueError):
        _, factor, order = sparse_cholesky(matrix)
        root = sparse.csr_array(factor)[order].T
        errors = abs(root.T @ root - matrix).sum(axis=1)
        sizes = abs(matrix).sum(axis=1)
        if is_rounding(errors, sizes).all():
            return root
    return _root(matrix.toarray())


def _root(matrix: Floats) -> Floats | None:
    """A matrix of few rows with ``root.T @ root == matrix`` up to rounding, or None if there is none."""
    if not matrix.any():
        return matrix[:1]
    diagonal = np.abs(np.diagonal(matrix))
    largest = np.abs(matrix).max()
    # A unit diagonal keeps the terms that are in small units. It fails if a diagonal entry is itself a rounding error.
    for variances in (np.where(diagonal > 0, diagonal, largest), np.full(len(matrix), largest)):
        units = np.sqrt(variances)
        root = _pivoted_cholesky(matrix / np.outer(units, units))
        if root is not None:
            return root * units
    return None


def _pivoted_cholesky(matrix: Floats) -> Floats | None:
    """The factor, or None if the matrix is not positive semidefinite.

    Cholesky's method with pivoting stops at the rank, and keeps the zeros that eigenvectors would fill in.
    """
    eigenvalues = np.linalg.eigvalsh(matrix)
    is_semidefinite = eigenvalues[0] >= -_NEGLIGIBLE_EIGENVALUE * eigenvalues[-1]
    if not is_semidefinite:
        return None
    noise = max(-eigenvalues[0], len(matrix) * np.finfo(float).eps)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=noise)
    original_order = np.argsort(pivots)
    return np.triu(factor[:rank])[:, original_order]


def with_auxiliary_totals(constraint: cp.Constraint) -> tuple[cp.Constraint, list[cp.Constraint]]:
    """The constraint with a new variable for each total that it broadcasts, and the constraints that define those.

    The matrix of ``w - mean(w)`` is a dense square. That of ``w - m``, with ``m == mean(w)``, has three entries for
    each weight. The rewritten constraint has the dual values of the original.
    """
    definitions: list[cp.Constraint] = []

    def rewritten(node: Node) -> Node:
        def rewritten_argument(argument: cp.Expression) -> cp.Expression:
            inner = rewritten(argument)
            if not (_is_broadcast_total(argument, node) and constraint.is_dcp()):
                return inner
            variable = cp.Variable(argument.shape, name="total")
            definitions.append(_definition(variable, inner))
            return _with_sign_of(argument, variable)

        return _with_arguments(node, rewritten_argument)

    return rewritten(constraint), definitions


def _is_broadcast_total(argument: cp.Expression, parent: Node) -> bool:
    """Whether each of its entries depends on many variables, and goes into many entries of its parent."""
    if not argument.args or isinstance(parent, STACKS):
        return False
    many = MOST_COPIES * argument.size
    if not 0 < many < parent.size:
        return False
    if all(variable.size <= many for variable in argument.variables()):
        return False
    return not argument.is_complex() and any(map(_combines_entries, nodes(argument)))


def _combines_entries(node: cp.Expression) -> bool:
    """Whether an entry of the node depends on several entries of an argument, or on many arguments."""
    if isinstance(node, REARRANGEMENTS) or node.is_constant():
        return False
    return len(node.args) > MOST_COPIES or any(argument.size > node.size for argument in node.args)


def _definition(variable: cp.Variable, total: cp.Expression) -> cp.Constraint:
    """By the rules of DCP a constraint is only tightened if a convex part of it grows, or a concave part shrinks."""
    if total.is_affine():
        return variable == total
    if total.is_convex():
        return variable >= total
    return variable <= total


def _with_sign_of(total: cp.Expression, variable: cp.Variable) -> cp.Expression:
    """The rules of DCP may need the total's sign. Declaring it on the variable would add a constraint."""
    if total.is_nonneg():
        return nonneg_wrap(variable)
    if total.is_nonpos():
        return nonpos_wrap(variable)
    return variable


def _with_arguments(node: Node, rewrite: Callable[[Node], Node]) -> Node:
    """The node itself if none of its arguments changes, and else a copy."""
    if isinstance(node, PartialProblem):  # Its argument is a whole problem.
        return node
    arguments = [rewrite(argument) for argument in node.args]
    is_unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if is_unchanged else node.copy(arguments)
