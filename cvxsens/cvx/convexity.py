"""Whether a user's cvxpy constraint can be part of a convex set, and what to tell its author if not."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from scipy import sparse

from cvxsens.cvx.expressions import dense, has_formula, parts
from cvxsens.cvx.runtime import evaluating


def objection(constraint: Any, n: int, nan_hint: Callable[[], str]) -> str:
    """The cause and the remedy, to follow "its constraint 2 "; empty if a set of ``n`` weights can hold it.

    ``nan_hint`` says where a NaN may have come from.
    """
    if any(isinstance(part, cp.FiniteSet) for part in parts(constraint)):
        return (
            "is not convex: FiniteSet allows separate values and nothing between them. "
            "Allow the whole range from the least value to the greatest."
        )
    for kind, remedy in (("boolean", "cp.Variable(bounds=[0, 1])"), ("integer", "cp.Variable()")):
        if any(np.size(marked := each.attributes[kind]) and marked is not False for each in constraint.variables()):
            return f"is not convex, because one of its variables is {kind}. Use a continuous one, such as {remedy}."
    if any(parameter.value is None for parameter in constraint.parameters()):
        return "uses a cvxpy Parameter that has no value. Set its .value first."
    if _holds_nan(constraint):
        return f"holds numbers that are NaN or infinite.{nan_hint()}"
    if not constraint.is_dcp():
        return f"is not convex by cvxpy's rules (DCP). {_convex_form(constraint)}"
    if _is_accidental_square(constraint, n):
        return (
            f"has the wrong shape: it sets a vector against a column of shape ({n}, 1), which compares every row with "
            "every other. Flatten the column."
        )
    return ""


def _holds_nan(constraint: Any) -> bool:
    """Whether a constant is NaN or a coefficient is not finite, in an entry that it uses."""
    with evaluating():
        return any(_has_nan(_at_zero(side)) for side in constraint.args)


def _at_zero(expression: Any) -> Any:
    """Its value where the variables and the nonlinear atoms are 0. There an infinite coefficient gives NaN too."""
    if not expression.variables():
        return expression.value
    if isinstance(expression, cp.Variable) or not has_formula(expression):
        return np.zeros(expression.shape)
    values = [_at_zero(argument) for argument in expression.args]
    if not (isinstance(expression, AffAtom) and expression.is_atom_affine()):
        return np.full(expression.shape, np.nan if any(map(_has_nan, values)) else 0.0)
    if type(expression) is not MulExpression:
        values = [dense(value) for value in values]
    if isinstance(expression, DivExpression):  # cvxpy would compile a division by 0 as a multiplication by 0.
        values[1] = np.where(values[1] == 0, np.nan, values[1])
    return expression.numeric(values)


def _has_nan(value: Any) -> bool:
    return value is not None and bool(np.isnan(value.data if sparse.issparse(value) else value).any())


def _convex_form(constraint: Any) -> str:
    ratios = [part for part in parts(constraint) if isinstance(part, DivExpression) and not part.args[1].is_constant()]
    if not ratios:
        return "Write it as convex <= concave or affine == affine."
    advice = (
        "It divides by an expression that holds variables, so multiply it out: "
        "write x @ w / cp.sum(w) <= c as x @ w <= c * cp.sum(w)."
    )
    if all(ratio.args[0].is_constant() for ratio in ratios):
        return f"{advice} For 1 / w itself, use cp.inv_pos(w)."
    return advice


def _is_accidental_square(expression: Any, n: int) -> bool:
    if n == 1 or expression.shape != (n, n):
        return False
    shapes = [(part.args[0] if isinstance(part, cp.broadcast_to) else part).shape for part in expression.args]
    return {(n,), (n, 1)} <= set(shapes) or any(_is_accidental_square(part, n) for part in expression.args)
