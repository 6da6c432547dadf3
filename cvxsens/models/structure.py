"""The three structures that a set can state in place of cvxpy constraints, which then derive from the same arrays.

A set may inherit from several. One that overrides ``constraints`` is stated by that method alone, through cvxpy.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.view import Arm, data_of
from cvxsens.arrays import Floats
from cvxsens.errors import ModelError, listing
from cvxsens.models.base import ConstraintSet, name_of


class Rows(NamedTuple):
    """The constraints ``lower <= sum(sample_weights * w * g) <= upper``, one for each column ``g`` of ``terms``.

    Parameters
    ----------
    terms : array_like, shape (observations of the arm, k)
        A DataFrame's column names serve as ``names``.
    lower, upper : array_like, shape (k,)
        Limits on the weighted totals. Equal limits make an equation, and an infinite one is no limit.
    names : sequence of str, optional
        For dual values and for messages about empty sets.

    Examples
    --------
    >>> cs.Rows([[1.0], [1.0]], lower=[10], upper=[10], names=["total"]).names
    ['total']
    """

    terms: ArrayLike
    lower: ArrayLike
    upper: ArrayLike
    names: Sequence[str] | None = None


class Structured(ConstraintSet):
    """The base of `Box`, `Linear` and `Lazy`."""

    def constraints(self, w: cp.Expression, arm: Arm) -> list[cp.Constraint]:
        """The set's arrays, as cvxpy constraints."""
        constraints = []
        if isinstance(self, Box):
            lower, upper = checked_limits(self, arm)
            lower = np.broadcast_to(np.maximum(lower, 0), len(arm))
            upper = np.broadcast_to(upper, len(arm))
            constraints += _between(w, lower, upper)
        if isinstance(self, Linear):
            rows = checked_rows(self, arm)
            totals = (rows.terms.T * arm.sample_weights) @ w
            constraints += _between(totals, rows.lower, rows.upper)
        if isinstance(self, Lazy):
            matrix, upper = checked_cuts(self, self.all_rows(arm), arm)
            if len(upper):
                constraints.append(matrix @ w <= upper)
        return constraints


def _between(expression: cp.Expression, lower: Floats, upper: Floats) -> list[cp.Constraint]:
    """``lower <= expression <= upper``, with equations where the two are equal, and without the infinite sides."""
    is_equation = lower == upper
    fixed = np.flatnonzero(is_equation)
    bounded_below = np.flatnonzero(~is_equation & np.isfinite(lower))
    bounded_above = np.flatnonzero(~is_equation & np.isfinite(upper))
    constraints = []
    if len(fixed):
        constraints.append(expression[fixed] == lower[fixed])
    if len(bounded_below):
        constraints.append(expression[bounded_below] >= lower[bounded_below])
    if len(bounded_above):
        constraints.append(expression[bounded_above] <= upper[bounded_above])
    return constraints


class Box(Structured):
    """A set that limits each weight alone. Intersections of boxes are solved by sorting.

    Examples
    --------
    >>> class WorseForTheYoung(cs.Box):
    ...     def limits(self, arm):
    ...         gamma = np.where(arm.data["age"] < 40, 2.0, 1.25)
    ...         odds = arm.nominal - arm.offset
    ...         return tuple(arm.offset + np.sort([odds / gamma, odds * gamma], axis=0))
    >>> study.bounds(WorseForTheYoung()).solver
    'sort and scan'
    """

    @abstractmethod
    def limits(self, arm: Arm) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest weight: each a number, or an array with one entry for each observation."""


class Linear(Structured):
    """A set of a few linear constraints, each on a weighted total. With boxes, it is solved by the simplex method.

    The constraints are orthogonalised before they reach a solver, so their units and any collinearity change nothing.

    Examples
    --------
    >>> class AgeWithinAYear(cs.Linear):
    ...     def rows(self, arm):
    ...         target, slack = arm.target("age"), np.array([0, arm.size])
    ...         return cs.Rows(arm.design("age"), target - slack, target + slack, ["total", "age"])
    >>> study.bounds(cs.OddsRatio(2) & AgeWithinAYear()).solver
    'HiGHS simplex'
    """

    @abstractmethod
    def rows(self, arm: Arm) -> Rows:
        """The set's `Rows`."""


class Lazy(Structured):
    """A set of very many linear constraints, of which the solver sees only those that its candidates violate.

    Examples
    --------
    No two weights differ by more than 6:

    >>> class LimitedRange(cs.Lazy):
    ...     def violated(self, w, arm):
    ...         rows = np.eye(len(w))[w > w.min() + 6]
    ...         rows[:, w.argmin()] = -1
    ...         return rows, np.full(len(rows), 6.0)
    >>> weights = study.bounds(cs.Positivity(0.1) & LimitedRange()).weights
    >>> round(float(np.ptp(weights.loc[weights["level"] == 1, "upper"])), 6)
    6.0
    """

    @abstractmethod
    def violated(self, w: Floats, arm: Arm) -> tuple[ArrayLike | sparse.sparray, ArrayLike]:
        """Some of the constraints ``matrix @ w <= upper`` that the candidate weights violate, as ``(matrix, upper)``.

        The matrix may be dense or SciPy sparse. Return the worst at least, and nothing only if none is violated.
        """

    def all_rows(self, arm: Arm) -> tuple[ArrayLike | sparse.sparray, ArrayLike]:
        """Every constraint, in the same form. It is needed only by ``constraints`` and `Study.problem`."""
        raise ModelError(
            f"{name_of(self)} does not list all its constraints. Give it an all_rows method to write it out."
        )


STATING_METHODS = {Box: "limits", Linear: "rows", Lazy: "violated"}


def checked_limits(box: Box, arm: Arm) -> tuple[Floats, Floats]:
    """The set's least and greatest weights, as arrays of floats."""
    limits = box.limits(arm)
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ModelError(f"{name_of(box)}.limits must return (lower, upper).")
    lower = np.asarray(limits[0], float)
    upper = np.asarray(limits[1], float)
    for limit in (lower, upper):
        if limit.shape not in ((), data_of(arm).sample_weights.shape):
            raise ModelError(
                f"{name_of(box)} gave limits of shape {limit.shape}. Each must be a number, or have one entry for each "
                f"of the arm's {len(arm):,} observations."
            )
    if not (lower.max() < np.inf and upper.min() > -np.inf):
        raise ModelError(
            f"{name_of(box)} gave limits that are NaN or infinite on the wrong side.{missing_hint(data_of(arm))}"
        )
    return lower, upper


class CheckedRows(NamedTuple):
    """`Rows` as arrays of floats, with a name and both limits for every term, and in every resample of a block."""

    terms: Floats
    lower: Floats
    upper: Floats
    names: list[str]


def checked_rows(linear: Linear, arm: Arm) -> CheckedRows:
    returned = linear.rows(arm)
    if not isinstance(returned, tuple) or len(returned) not in (3, 4):
        raise ModelError(f"{name_of(linear)}.rows must return cs.Rows(terms, lower, upper).")
    rows = Rows(*returned)
    terms = np.asarray(rows.terms, float)
    if terms.ndim == 1:
        terms = terms[:, None]
    if terms.ndim != 2 or len(terms) != len(arm):
        raise ModelError(
            f"{name_of(linear)} gave terms of shape {terms.shape}. They need a row for each of the arm's "
            f"{len(arm):,} observations, and a column for each constraint."
        )

    n_terms = terms.shape[1]
    block_shape = data_of(arm).sample_weights.shape[:-1]
    shape = (*block_shape, n_terms)
    lower = np.asarray(rows.lower, float)
    upper = np.asarray(rows.upper, float)
    names = _term_names(rows, n_terms)
    if lower.shape not in ((), shape) or upper.shape not in ((), shape) or len(names) != n_terms:
        raise ModelError(
            f"{name_of(linear)} must give one lower limit, upper limit and name for each of its {n_terms} terms."
        )
    if not (np.isfinite(terms).all() and np.all(lower < np.inf) and np.all(upper > -np.inf)):
        raise ModelError(
            f"{name_of(linear)} gave terms or limits that are NaN or infinite.{missing_hint(data_of(arm))}"
        )
    return CheckedRows(terms, np.broadcast_to(lower, shape), np.broadcast_to(upper, shape), names)


def _term_names(rows: Rows, n_terms: int) -> list[str]:
    """The names that were given, or else a DataFrame's column names, or else numbered ones."""
    names = rows.names
    if names is None:
        names = getattr(rows.terms, "columns", None)
    if names is None:
        return [f"row {number}" for number in range(1, n_terms + 1)]
    return [str(name) for name in names]


def checked_cuts(lazy: Lazy, returned: object, arm: Arm) -> tuple[sparse.csr_array, Floats]:
    """What the set's ``violated`` or ``all_rows`` returned, as a sparse matrix and an upper limit for each row."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ModelError(f"{name_of(lazy)} must return (matrix, upper), with no rows if none is violated.")
    matrix, upper = returned
    if not sparse.issparse(matrix):
        matrix = np.atleast_2d(matrix)
    if 0 in matrix.shape:
        return sparse.csr_array((0, len(arm))), np.zeros(0)

    matrix = sparse.csr_array(matrix, dtype=float)
    upper = np.asarray(upper, float)
    n_constraints, n_columns = matrix.shape
    if n_columns != len(arm) or upper.shape not in ((), (n_constraints,)):
        raise ModelError(
            f"{name_of(lazy)} gave a matrix of shape {matrix.shape} and limits of shape {upper.shape}. It needs a "
            f"column for each of the arm's {len(arm):,} observations, and a limit for each constraint."
        )
    if not (np.isfinite(matrix.data).all() and np.isfinite(upper).all()):
        raise ModelError(f"{name_of(lazy)} gave constraints that are NaN or infinite.{missing_hint(data_of(arm))}")
    return matrix, np.broadcast_to(upper, n_constraints)


def missing_hint(arm: ArmData) -> str:
    """The likely causes of a NaN in a set's constraints, as sentences to add to the error."""
    hint = " Look for a division by zero, or a logarithm or root outside its range."
    has_missing = arm.sample.frame.iloc[arm.observations].isna().any()
    if has_missing.any():
        columns = listing(has_missing.index[has_missing])
        hint += f" If it reads any of these columns, they have missing values: {columns}."
    return hint
