"""Whether a user's cvxpy constraint can be part of a convex set, and what to tell its author if not."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression

from cvxsens.cvx.runtime import evaluating
from cvxsens.cvx.trees import Matrix, Node, dense, has_formula, nodes, stored_entries

_CONTINUOUS_SUBSTITUTES = {"boolean": "cp.Variable(bounds=[0, 1])", "integer": "cp.Variable()"}


def objection(constraint: cp.Constraint, n: int, nan_hint: Callable[[], str]) -> str:
    """The cause and the remedy, to follow "its constraint 2 "; empty if a set of ``n`` weights can hold it.

    ``nan_hint`` says where a NaN may have come from.
    """
    if any(isinstance(node, cp.FiniteSet) for node in nodes(constraint)):
        return (
            "is not convex: FiniteSet allows separate values and nothing between them. "
            "Allow the whole range from the least value to the greatest."
        )
    for kind, remedy in _CONTINUOUS_SUBSTITUTES.items():
        if any(_is_declared(variable, kind) for variable in constraint.variables()):
            return f"is not convex, because one of its variables is {kind}. Use a continuous one, such as {remedy}."
    if any(parameter.value is None for parameter in constraint.parameters()):
        return "uses a cvxpy Parameter that has no value. Set its .value first."
    if _holds_nan(constraint):
        return f"holds numbers that are NaN or infinite.{nan_hint()}"
    if not constraint.is_dcp():
        return f"is not convex by cvxpy's rules (DCP). {_advice_on_convexity(constraint)}"
    if _is_accidental_square(constraint, n):
        return (
            f"has the wrong shape: it sets a vector against a column of shape ({n}, 1), which compares every row with "
            "every other. Flatten the column."
        )
    return ""


def _is_declared(variable: cp.Variable, kind: str) -> bool:
    """cvxpy's attribute is True, False, or the indices of the entries that are of this kind."""
    declared = variable.attributes[kind]
    return declared is not False and np.size(declared) > 0


def _holds_nan(constraint: cp.Constraint) -> bool:
    """Whether a constant is NaN or a coefficient is not finite, in an entry that it uses."""
    with evaluating():
        return any(_has_nan(_at_zero(side)) for side in constraint.args)


def _at_zero(expression: cp.Expression) -> Matrix:
    """The value with the variables and the nonlinear atoms at 0, where an infinite coefficient gives NaN too."""
    if not expression.variables():
        return expression.value
    if isinstance(expression, cp.Variable) or not has_formula(expression):
        return np.zeros(expression.shape)
    values = [_at_zero(argument) for argument in expression.args]
    if not (isinstance(expression, AffAtom) and expression.is_atom_affine()):
        has_nan = any(map(_has_nan, values))
        return np.full(expression.shape, np.nan if has_nan else 0.0)
    if type(expression) is not MulExpression:
        values = [dense(value) for value in values]
    if isinstance(expression, DivExpression):  # cvxpy would compile a division by 0 as a multiplication by 0.
        numerator, denominator = values
        values = [numerator, np.where(denominator == 0, np.nan, denominator)]
    return expression.numeric(values)


def _has_nan(value: Matrix | None) -> bool:
    if value is None:
        return False
    return bool(np.isnan(stored_entries(value)).any())


def _advice_on_convexity(constraint: cp.Constraint) -> str:
    quotients = [node for node in nodes(constraint) if isinstance(node, DivExpression)]
    ratios = [quotient for quotient in quotients if not quotient.args[1].is_constant()]
    if not ratios:
        return "Write it as convex <= concave or affine == affine."
    advice = (
        "It divides by an expression that holds variables, so multiply it out: "
        "write x @ w / cp.sum(w) <= c as x @ w <= c * cp.sum(w)."
    )
    if all(ratio.args[0].is_constant() for ratio in ratios):
        return f"{advice} For 1 / w itself, use cp.inv_pos(w)."
    return advice


def _is_accidental_square(node: Node, n: int) -> bool:
    """Whether an ``n`` by ``n`` shape comes from broadcasting a vector against a column."""
    if n == 1 or node.shape != (n, n):
        return False
    shapes = {_shape_before_broadcast(argument) for argument in node.args}
    if (n,) in shapes and (n, 1) in shapes:
        return True
    return any(_is_accidental_square(argument, n) for argument in node.args)


def _shape_before_broadcast(expression: cp.Expression) -> tuple[int, ...]:
    if isinstance(expression, cp.broadcast_to):
        return expression.args[0].shape
    return expression.shape
