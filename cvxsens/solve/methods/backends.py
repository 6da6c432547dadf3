"""Two ways to hand a conic form to a solver, which is to minimise ``cost @ z``."""

from __future__ import annotations

import time
import warnings
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.cvx.runtime import ReusableProblem
from cvxsens.errors import argument, listing
from cvxsens.solve import solvers

AT_LIMIT = "it stopped at its limit on iterations or time"


class Report(NamedTuple):
    """What a solver said. ``trouble`` is why it has no candidate; a ``point`` may still show the variables' sizes."""

    seconds: float
    trouble: str = ""
    point: Floats = np.zeros(0)
    duals: Floats = np.zeros(0)


class ThroughCvxpy:
    """Any solver that cvxpy has. The program is compiled once, and then takes any objective."""

    def __init__(self, form: ConicForm, name: str) -> None:
        self.name, self._z = name, cp.Variable(form.matrix.shape[1], name="z")
        # cvxpy takes as long over a small constraint as over a large one, so linear ones of one kind go together.
        every, matrix = np.arange(len(form.offset)), form.matrix.tocsr()
        self._groups = [(cones, every[at]) for cones, at in form.parts if cones.curved]
        for kind in ("zero", "linear"):
            if len(rows := every[form.rows_of(kind)]):
                self._groups.append((Cones(kind, len(rows)), rows))
        self._constraints = [cones.constrain(form.offset[at] - matrix[at] @ self._z) for cones, at in self._groups]
        self._problem: Any = None

    def run(self, cost: Floats, settings: dict[str, Any]) -> Report:
        if self._problem is None or not self._problem.swap_cost(cost):
            self._problem = ReusableProblem(cp.Minimize(cost @ self._z), self._constraints)
            self._problem.cost = cost
        problem, started = self._problem, time.perf_counter()
        compiled_before = problem.compiled is not None
        trouble = self._solve(settings)
        seconds = time.perf_counter() - started - (0.0 if compiled_before else problem.compilation_time or 0.0)
        if trouble:
            if problem.compiled is None:
                self._require_support()
            return Report(seconds, trouble)
        point, duals = self._z.value, np.empty(sum(len(at) for _, at in self._groups))
        if point is None or not np.isfinite(point).all():
            return Report(seconds, "it returned no usable weights")
        if any(dual.value is None for each in self._constraints for dual in each.dual_variables):
            raise solvers.without_duals(self.name)
        for (cones, at), constraint in zip(self._groups, self._constraints, strict=True):
            duals[at] = cones.multipliers(constraint)
        return Report(seconds, "", point, duals)

    def _solve(self, settings: dict[str, Any]) -> str:
        problem, options = self._problem, {"solver": self.name, "warm_start": False, **settings}
        try:
            with warnings.catch_warnings():
                # Accuracy is judged by the checks that follow, which say more than cvxpy's warning does.
                warnings.simplefilter("ignore")
                problem.solve(**options)
                if self.name == "ECOS" and problem.status == cp.OPTIMAL_INACCURATE:
                    # Near the optimum ECOS reports Ctrl-C as this status. It is deterministic, so a second run tells.
                    steps = problem.solver_stats.num_iters
                    problem.solve(**options)
                    if problem.solver_stats.num_iters != steps:
                        raise KeyboardInterrupt
        except Exception as error:  # Solvers raise anything from SolverError to ValueError, also for a bad option.
            return _raised(error)
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return ""
        return AT_LIMIT if problem.status == cp.USER_LIMIT else _unconfirmed(problem.status)

    def _require_support(self) -> None:
        kinds = sorted({cones.kind for cones, _ in self._groups if cones.curved})
        if kinds and not self._supported_by(self.name):
            able = [name for name in solvers.PREFERRED if self._supported_by(name)]
            raise solvers.MismatchError(
                f"{self.name} cannot solve this model, which needs {' and '.join(kinds)} cones. "
                f"Use {' or '.join(able) or listing(solvers.PREFERRED)}, or "
                + argument("solver", None, python="leave solver=None")
                + "."
            )

    def _supported_by(self, name: str) -> bool:
        try:
            cp.Problem(self._problem.objective, self._constraints).get_problem_data(name)
        except cp.SolverError:
            return False
        return True


def run_clarabel(form: ConicForm, cost: Floats, settings: dict[str, Any], hessian: Floats | None = None) -> Report:
    """Clarabel on the matrices themselves, which saves cvxpy's second compile. The objective may be quadratic."""
    started, chosen, order = time.perf_counter(), clarabel.DefaultSettings(), np.arange(len(form.offset))
    for cones, at in form.parts:
        if cones.kind == "semidefinite":  # Clarabel packs the upper triangle by columns, and we do by rows.
            order[at] = at.start + np.lexsort(np.triu_indices(cones.order))
    matrix = form.matrix[order].sorted_indices() if np.any(np.diff(order) != 1) else form.matrix
    quadratic = sparse.csc_array((len(cost), len(cost)) if hessian is None else np.triu(hessian))
    listed = [each for cones in form.cones for each in _listed(cones)]
    try:
        for name, value in {"verbose": False, "max_threads": 1, **settings}.items():
            setattr(chosen, name, value)
        result = clarabel.DefaultSolver(quadratic, cost, matrix, form.offset[order], listed, chosen).solve()
    except Exception as error:  # As through cvxpy, the next solver gets its turn.
        return Report(time.perf_counter() - started, _raised(error))
    seconds, status = time.perf_counter() - started, str(result.status)
    point, duals = np.array(result.x), np.empty(len(order))
    duals[order] = result.z
    if "Infeasible" in status or not (np.isfinite(point).all() and np.isfinite(duals).all()):
        return Report(seconds, _unconfirmed(status))
    # An answer at which Clarabel stalled may still be certified.
    return Report(seconds, AT_LIMIT if status.startswith("Max") else "", point, duals)


def _listed(cones: Cones) -> list[Any]:
    """As Clarabel names them."""
    if not cones.curved:
        return [(clarabel.ZeroConeT if cones.kind == "zero" else clarabel.NonnegativeConeT)(cones.count)]
    if cones.kind == "power":
        return [clarabel.PowerConeT(power) for power in cones.powers]
    if cones.kind == "semidefinite":
        return [clarabel.PSDTriangleConeT(cones.order)]
    one = clarabel.ExponentialConeT() if cones.kind == "exponential" else clarabel.SecondOrderConeT(cones.size)
    return [one] * cones.count


def _raised(error: Exception) -> str:
    return f"it raised {type(error).__name__}: {' '.join(str(error).split()).partition('. ')[0].rstrip('.')}"


def _unconfirmed(status: str) -> str:
    return f"it reported the status {status!r}, which could not be confirmed"
