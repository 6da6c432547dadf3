"""The conic form of any cvxpy constraints, from cvxpy's own compiler."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from scipy import sparse

from cvxsens.arrays import Bools, Floats, Ints, is_rounding
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.cvx.rewriting import with_auxiliary_totals
from cvxsens.cvx.runtime import CVXPY_LOCK, evaluating, without_values
from cvxsens.cvx.trees import dense, has_formula, size_of_terms, stored_entries
from cvxsens.cvx.variables import Variables
from cvxsens.errors import SolverError

_DWARFS_CONSTANTS = 2.0**300
"""With every variable at this value, the constants of an affine expression are lost beside its coefficients."""


class WrittenMultipliers(NamedTuple):
    """The multipliers of a constraint as it was written, and the largest absolute value on any of its sides."""

    values: Floats
    size_of_sides: float


def compile_constraints(constraints: Sequence[cp.Constraint], variables: Variables) -> Compiled:
    with CVXPY_LOCK:
        require_known_layout()
        return Compiled(constraints, variables)


class Compiled:
    """Some constraints in conic form, with the means to carry a solution back to cvxpy's variables and constraints.

    ``form`` is on the ``variables``, followed by those that the compiler brought in. It takes for granted that the
    weights are at least 0.
    """

    def __init__(self, constraints: Sequence[cp.Constraint], variables: Variables) -> None:
        mentioned = {variable.id: variable for constraint in constraints for variable in constraint.variables()}
        self.has_structured_variables = not mentioned.keys() <= variables.columns.keys()
        objective = _numbering_objective(variables, mentioned)
        self._constraints = []
        definitions = []
        for constraint in constraints:
            rewritten, its_definitions = with_auxiliary_totals(constraint)
            self._constraints.append(rewritten)
            definitions += its_definitions
        self._problem = cp.Problem(cp.Minimize(objective), self._constraints + definitions)

        # SCS is the one bundled interface that keeps every cone, in a documented layout. Nothing is solved with it.
        with without_values(list(mentioned.values())):
            data, self._chain, self._inverse = self._problem.get_problem_data(cp.SCS, ignore_dpp=True)
        program = data["param_prob"]
        dims = data["dims"]
        offset = np.array(data["b"], float)
        if program.is_mixed_integer():
            raise NotImplementedError("they hold integer variables, so they are not convex")
        if len(offset) != sum(cones.n_rows for cones in _cones(dims, dims.zero, dims.nonneg)):
            raise NotImplementedError("they use a cone that cannot be homogenised")

        self._columns, width = _columns_in_z(data["c"], variables.width)
        stated = sparse.csr_array(data["A"])
        columns = self._columns[stated.indices]
        matrix = sparse.csr_array((stated.data, columns, stated.indptr), shape=(len(offset), width))
        _remove_rounding(program.constraints, matrix, offset)
        self.form, self._is_kept = _without_trivial_rows(matrix, offset, dims, variables.n)

    def assign(self, point: Floats, multipliers: Floats | float = 0.0) -> None:
        """Give every variable its value, and every constraint its dual value."""
        duals = np.zeros(len(self._is_kept))
        duals[self._is_kept] = multipliers
        info = {"status_val": 1, "solve_time": 0.0, "setup_time": 0.0, "iter": 0, "pobj": 0.0}
        as_from_scs = {"x": point[self._columns], "y": duals, "info": info}
        self._problem.unpack_results(as_from_scs, self._chain, self._inverse)
        for variable in self._problem.variables():
            if variable.attributes["diag"]:  # cvxpy makes it a sparse matrix, which its own atoms cannot index.
                variable.save_value(dense(variable.value))

    def constraint_multipliers(self, point: Floats, multipliers: Floats) -> list[WrittenMultipliers]:
        """Turn the multipliers of the conic form into those of each constraint as it was written."""
        written = []
        with evaluating():
            self.assign(point, multipliers)
            for constraint in self._constraints:
                size_of_sides = max(map(_largest_finite_entry, constraint.args))
                written.append(WrittenMultipliers(_multipliers(constraint), size_of_sides))
        return written


def _numbering_objective(variables: Variables, mentioned: dict[int, cp.Variable]) -> cp.Expression:
    """The objective ``1 * z[0] + 2 * z[1] + ...``. Its compiled coefficients tell where the compiler has put each."""
    numbers = np.arange(1.0, variables.width + 1)
    candidates = {weight.id: weight for weight in variables.weights} | mentioned
    terms = []
    for variable in candidates.values():
        if variable.id in variables.columns:
            columns = variables.columns[variable.id]
            terms.append(numbers[columns] @ cp.vec(variable, order="C"))
    return sum(terms)


def _columns_in_z(numbers: Floats, width: int) -> tuple[Ints, int]:
    """Where each of the compiler's columns goes in ``z``, and the new width. Those with no number go at the end."""
    is_new = numbers == 0
    numbers = np.where(is_new, width + np.cumsum(is_new), numbers)
    return numbers.astype(int) - 1, width + int(is_new.sum())


def _remove_rounding(constraints: list[cp.Constraint], matrix: sparse.csr_array, offset: Floats) -> None:
    """Zero the linear constraints whose two sides cancelled, as in the symmetry that cvxpy demands of some matrices.

    Scaled up like any other, their rounding error would become a constraint. ``constraints`` are the compiler's affine
    ones in the order of the rows, which puts the linear ones first.
    """
    linear = [constraint.args[0] for constraint in constraints if isinstance(constraint, cp.Zero | cp.NonNeg)]

    def sizes_of_rows(variables_at: float) -> Floats:
        sizes = [np.ravel(size_of_terms(expression, variables_at), order="F") for expression in linear]
        n_curved_rows = len(offset) - sum(map(len, sizes))
        return np.concatenate([*sizes, np.full(n_curved_rows, np.nan)])

    with np.errstate(all="ignore"):
        before_cancelling = sizes_of_rows(_DWARFS_CONSTANTS) / _DWARFS_CONSTANTS
        after_cancelling = abs(matrix).sum(axis=1)
        has_cancelled = is_rounding(after_cancelling, before_cancelling) & np.isfinite(before_cancelling)
        if has_cancelled.any():
            row_lengths = np.diff(matrix.indptr)
            matrix.data[np.repeat(has_cancelled, row_lengths)] = 0.0
            offset[has_cancelled & is_rounding(offset, sizes_of_rows(1.0))] = 0.0
    matrix.eliminate_zeros()


def _without_trivial_rows(
    matrix: sparse.csr_array, offset: Floats, dims: ConeDims, n_weights: int
) -> tuple[ConicForm, Bools]:
    """The conic form and the rows that it keeps. ``0 == 0``, ``w >= 0`` and ``w <= inf`` only slow a solver down."""
    rows = np.arange(len(offset))
    row_lengths = np.diff(matrix.indptr)
    is_equation = rows < dims.zero
    is_inequality = ~is_equation & (rows < dims.zero + dims.nonneg)

    # A weight with a negative coefficient can only add to the slack, which is offset - matrix @ z.
    adds_slack = (matrix.data < 0) & (matrix.indices < n_weights)
    row_of_entry = np.repeat(rows, row_lengths)
    never_loses_slack = np.bincount(row_of_entry[~adds_slack], minlength=len(rows)) == 0
    always_has_slack = np.isposinf(offset) | (never_loses_slack & (offset >= 0))
    is_empty = (offset == 0) & (row_lengths == 0)

    is_trivial = (is_inequality & always_has_slack) | (is_equation & is_empty)
    is_kept = ~is_trivial
    n_equations = int(np.sum(is_equation & is_kept))
    n_inequalities = int(np.sum(is_inequality & is_kept))
    cones = _cones(dims, n_equations, n_inequalities)
    return ConicForm(matrix[is_kept], offset[is_kept], cones), is_kept


def _cones(dims: ConeDims, n_equations: int, n_inequalities: int) -> list[Cones]:
    """The cones in the order that SCS has them."""
    runs = [Cones("zero", n_equations), Cones("linear", n_inequalities)]
    for size, alike in groupby(dims.soc):
        runs.append(Cones("second-order", len(list(alike)), size))
    for order in dims.psd:
        runs.append(Cones("semidefinite", 1, order * (order + 1) // 2))
    runs.append(Cones("exponential", dims.exp, 3))
    runs.append(Cones("power", len(dims.p3d), 3, tuple(dims.p3d)))
    return [cones for cones in runs if cones.count]


def _largest_finite_entry(side: cp.Expression) -> float:
    if not has_formula(side):
        return 0.0
    sizes = np.abs(stored_entries(side.value))
    return float(np.max(sizes, initial=0.0, where=np.isfinite(sizes)))


def _multipliers(constraint: cp.Constraint) -> Floats:
    """The multipliers of the inequalities that a constraint stands for, or NaN if cvxpy gives none.

    A matrix inequality is relaxed by a multiple of the identity, so its multiplier is the trace of its dual.
    """
    if constraint.size == 0:
        return np.zeros(0)
    if any(variable.value is None for variable in constraint.dual_variables):
        return np.full(1, np.nan)
    dual = constraint.dual_value
    if isinstance(constraint, cp.PSD):
        dual = np.trace(dual, axis1=-2, axis2=-1)
    elif isinstance(dual, list):  # A cone has a dual for each of its arguments.
        bounding_argument = 0 if isinstance(constraint, cp.SOC) else -1
        dual = np.abs(dual[bounding_argument])
    if np.iscomplexobj(dual):
        dual = np.abs(dual)
    return np.ravel(dual)


def _has_known_layout() -> bool:
    """Compile one constraint of each kind, and compare the slacks and the multipliers with what is expected."""
    w = cp.Variable(3)
    constraints = [
        cp.PowCone3D(w[0], w[1], w[2], 0.25),
        cp.ExpCone(w[2], w[1], w[0]),
        cp.PSD(cp.bmat([[w[0], w[1], 1], [w[1], w[2], 0], [1, 0, 4]])),
        cp.SOC(w[2], w[:2]),
        w[1] <= 7,
        w[0] == 4,
    ]
    point = np.array([2.0, 3.0, 5.0])
    root_two = np.sqrt(2)
    expected_slacks = [2, 4, 5, 2, 3, 2, 3 * root_two, root_two, 5, 0, 4, 5, 3, 2, 2, 3, 5]
    row_numbers = np.arange(1.0, 18)
    expected_multipliers = [17, 14, 6 + 9 + 11, 3, 2, 1]

    compiled = Compiled(constraints, Variables([w]))
    multipliers = [written.values.sum() for written in compiled.constraint_multipliers(point, row_numbers)]
    slacks = compiled.form.offset - compiled.form.matrix @ point
    return (
        np.allclose(slacks, expected_slacks)
        and compiled.form.cones[-1].powers == (0.25,)
        and np.allclose(multipliers, expected_multipliers)
    )


@functools.cache
def require_known_layout() -> None:
    """cvxpy makes no promise about the layout of its conic form, so that is checked before the first compile."""
    try:
        if not _has_known_layout():
            raise ValueError("the constraints or their multipliers are laid out in another way")
    except Exception as error:  # A change inside cvxpy could raise anything.
        raise SolverError(
            f"cvxsens cannot read the conic form of cvxpy {cp.__version__} ({error}). "
            "Upgrade cvxsens, or install a cvxpy that it knows: pip install 'cvxpy==1.9.*'."
        ) from error
