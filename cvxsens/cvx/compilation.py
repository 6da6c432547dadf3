"""The conic form of any cvxpy constraints, from cvxpy's own compiler."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats, is_rounding
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.cvx.expressions import dense, has_formula, size_of_terms
from cvxsens.cvx.rewriting import with_auxiliary_totals
from cvxsens.cvx.runtime import CVXPY_LOCK, evaluating, without_values
from cvxsens.cvx.variables import Variables
from cvxsens.errors import SolverError

_DWARFS_CONSTANTS = 2.0**300


def compile_constraints(constraints: Sequence[Any], variables: Variables) -> Compiled:
    with CVXPY_LOCK:
        require_known_layout()
        return Compiled(constraints, variables)


class Compiled:
    """``form`` is on the ``variables``, followed by those that the compiler brought in. The weights are at least 0."""

    def __init__(self, constraints: Sequence[Any], variables: Variables) -> None:
        # The objective's coefficients number the columns, which tells where the compiler has put each.
        mentioned = {each.id: each for constraint in constraints for each in constraint.variables()}
        numbers, known = np.arange(1.0, variables.width + 1), {each.id: each for each in variables.weights}
        known |= {number: each for number, each in mentioned.items() if number in variables.columns}
        objective = sum(numbers[variables.columns[each.id]] @ cp.vec(each, order="C") for each in known.values())
        rewritten = [with_auxiliary_totals(constraint) for constraint in constraints]
        self._constraints = [constraint for constraint, _ in rewritten]
        definitions = [definition for _, own in rewritten for definition in own]
        self._problem = cp.Problem(cp.Minimize(objective), self._constraints + definitions)
        # SCS is the one bundled interface that keeps every cone, in a documented layout. Nothing is solved with it.
        with without_values(list(mentioned.values())):
            data, self._chain, self._inverse = self._problem.get_problem_data(cp.SCS, ignore_dpp=True)
        is_new, offset, dims = data["c"] == 0, np.array(data["b"], float), data["dims"]
        self._columns = np.where(is_new, variables.width + np.cumsum(is_new), data["c"]).astype(int) - 1
        self.has_structured_variables = not mentioned.keys() <= known.keys()
        if data["param_prob"].is_mixed_integer():
            raise NotImplementedError("they hold integer variables, so they are not convex")
        if len(offset) != sum(each.count * each.size for each in _cones(dims, dims.zero, dims.nonneg)):
            raise NotImplementedError("they use a cone that cannot be homogenised")
        stated, shape = sparse.csr_array(data["A"]), (len(offset), variables.width + int(is_new.sum()))
        matrix = sparse.csr_array((stated.data, self._columns[stated.indices], stated.indptr), shape=shape)
        _remove_rounding(data["param_prob"].constraints, matrix, offset)
        # Linear constraints that say no more than 0 == 0, w >= 0 or w <= inf only slow a solver down.
        places, lengths = np.arange(len(offset)), np.diff(matrix.indptr)
        equation, linear = places < dims.zero, (places >= dims.zero) & (places < dims.zero + dims.nonneg)
        can_bind = ~(matrix.data < 0) | (matrix.indices >= variables.n)
        binds = np.bincount(np.repeat(places, lengths)[can_bind], minlength=len(offset)) > 0
        idle = linear & (((offset >= 0) & ~binds) | np.isposinf(offset))
        self._kept = ~idle & ~(equation & (offset == 0) & (lengths == 0))
        cones = _cones(dims, int(np.sum(equation & self._kept)), int(np.sum(linear & self._kept)))
        self.form = ConicForm(matrix[self._kept], offset[self._kept], cones)

    def assign(self, point: Floats, multipliers: Floats | float = 0.0) -> None:
        """Give every variable its value, and every constraint its dual value."""
        duals = np.zeros(len(self._kept))
        duals[self._kept] = multipliers
        info = {"status_val": 1, "solve_time": 0.0, "setup_time": 0.0, "iter": 0, "pobj": 0.0}
        self._problem.unpack_results({"x": point[self._columns], "y": duals, "info": info}, self._chain, self._inverse)
        for each in (each for each in self._problem.variables() if each.attributes["diag"]):
            each.save_value(dense(each.value))  # cvxpy makes it a sparse matrix, which its own atoms cannot index.

    def constraint_multipliers(self, point: Floats, multipliers: Floats) -> list[tuple[Floats, float]]:
        """Each constraint's multipliers as it was written, and the size of its sides."""
        with evaluating():
            self.assign(point, multipliers)
            return [(_multipliers(each), max(map(_size, each.args))) for each in self._constraints]


def _remove_rounding(constraints: list[Any], matrix: Any, offset: Floats) -> None:
    """Zero the linear constraints whose two sides cancelled, as in the symmetry that cvxpy demands of some matrices.

    Scaled up like any other, their rounding error would become a constraint. ``constraints`` are the compiler's affine
    ones in the order of the rows, which puts the linear ones first.
    """
    linear = [each.args[0] for each in constraints if isinstance(each, cp.Zero | cp.NonNeg)]

    def terms(variables_at: float) -> Floats:
        found = [np.ravel(size_of_terms(each, variables_at), order="F") for each in linear]
        return np.concatenate([*found, np.full(len(offset) - sum(map(len, found)), np.nan)])

    with np.errstate(all="ignore"):
        coefficients = terms(_DWARFS_CONSTANTS) / _DWARFS_CONSTANTS
        cancelled = is_rounding(abs(matrix).sum(axis=1), coefficients) & np.isfinite(coefficients)
        if cancelled.any():
            matrix.data[np.repeat(cancelled, np.diff(matrix.indptr))] = 0.0
            offset[cancelled & is_rounding(offset, terms(1.0))] = 0.0
    matrix.eliminate_zeros()


def _size(side: Any) -> float:
    if not has_formula(side):
        return 0.0
    sizes = np.abs(side.value.data if sparse.issparse(side.value) else side.value)
    return float(np.max(sizes, initial=0.0, where=np.isfinite(sizes)))


def _multipliers(constraint: Any) -> Floats:
    """Those of the inequalities that a constraint stands for. A matrix is loosened by the identity."""
    dual = constraint.dual_value
    if constraint.size == 0 or any(each.value is None for each in constraint.dual_variables):
        return np.full(min(constraint.size, 1), np.nan)
    if isinstance(constraint, cp.PSD):
        dual = np.trace(dual, axis1=-2, axis2=-1)
    elif isinstance(dual, list):
        dual = np.abs(dual[0 if isinstance(constraint, cp.SOC) else -1])
    return np.ravel(np.abs(dual) if np.iscomplexobj(dual) else dual)


def _cones(dims: Any, n_equations: int, n_linear: int) -> list[Cones]:
    cones = [Cones("zero", n_equations), Cones("linear", n_linear)]
    cones += [Cones("second-order", len(list(run)), size) for size, run in groupby(dims.soc)]
    cones += [Cones("semidefinite", 1, order * (order + 1) // 2) for order in dims.psd]
    cones += [Cones("exponential", dims.exp, 3), Cones("power", len(dims.p3d), 3, tuple(dims.p3d))]
    return [each for each in cones if each.count]


@functools.cache
def require_known_layout() -> None:
    """Compile one constraint of each kind, and compare it with what is expected: cvxpy promises none of this."""
    w = cp.Variable(3)
    constraints = [
        cp.PowCone3D(w[0], w[1], w[2], 0.25),
        cp.ExpCone(w[2], w[1], w[0]),
        cp.PSD(cp.bmat([[w[0], w[1], 1], [w[1], w[2], 0], [1, 0, 4]])),
        cp.SOC(w[2], w[:2]),
        w[1] <= 7,
        w[0] == 4,
    ]
    root, point = np.sqrt(2), np.array([2.0, 3.0, 5.0])
    expected = [2, 4, 5, 2, 3, 2, 3 * root, root, 5, 0, 4, 5, 3, 2, 2, 3, 5]
    try:
        compiled = Compiled(constraints, Variables([w]))
        rates = [each.sum() for each, _ in compiled.constraint_multipliers(point, np.arange(1.0, 18))]
        form = compiled.form
        known = np.allclose(form.offset - form.matrix @ point, expected) and form.cones[-1].powers == (0.25,)
        if not (known and np.allclose(rates, [17, 14, 6 + 9 + 11, 3, 2, 1])):
            raise ValueError("the constraints or their multipliers are laid out in another way")
    except Exception as error:  # A change inside cvxpy could raise anything.
        raise SolverError(
            f"cvxsens cannot read the conic form of cvxpy {cp.__version__} ({error}). "
            "Upgrade cvxsens, or install a cvxpy that it knows: pip install 'cvxpy==1.9.*'."
        ) from error
