"""Two ways to hand a conic form to a solver, which is to minimise ``cost @ z``."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats, Ints
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.cvx.runtime import ReusableProblem
from cvxsens.errors import listing
from cvxsens.solve import solvers
from cvxsens.solve.solvers import Settings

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
        self.name = name
        self._z = cp.Variable(form.matrix.shape[1], name="z")
        self._n_rows = len(form.offset)
        self._blocks = _blocks_of(form, self._z)
        self._constraints = [block.constraint for block in self._blocks]
        self._problem: ReusableProblem | None = None

    def run(self, cost: Floats, settings: Settings) -> Report:
        problem = self._problem_with(cost)
        was_compiled = problem.compiled is not None
        started = time.perf_counter()
        trouble = self._solve(problem, settings)
        seconds = time.perf_counter() - started
        if not was_compiled:
            seconds -= problem.compilation_time or 0.0
        if trouble:
            if problem.compiled is None:
                self._require_support(problem)
            return Report(seconds, trouble)
        point = self._z.value
        if point is None or not np.isfinite(point).all():
            return Report(seconds, "it returned no usable weights")
        return Report(seconds, "", point, self._duals())

    def _problem_with(self, cost: Floats) -> ReusableProblem:
        if self._problem is None or not self._problem.swap_cost(cost):
            self._problem = ReusableProblem(cp.Minimize(cost @ self._z), self._constraints)
            self._problem.cost = cost
        return self._problem

    def _solve(self, problem: ReusableProblem, settings: Settings) -> str:
        """Return why there is no candidate, or an empty string if there is one."""
        options = {"solver": self.name, "warm_start": False, **settings}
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
        if problem.status == cp.USER_LIMIT:
            return AT_LIMIT
        return _unconfirmed(problem.status)

    def _duals(self) -> Floats:
        duals = np.empty(self._n_rows)
        for block in self._blocks:
            if any(dual.value is None for dual in block.constraint.dual_variables):
                raise solvers.without_duals(self.name)
            duals[block.rows] = block.cones.multipliers(block.constraint)
        return duals

    def _require_support(self, problem: cp.Problem) -> None:
        kinds = sorted({block.cones.kind for block in self._blocks if block.cones.curved})
        if not kinds or _can_solve(self.name, problem):
            return
        able = [name for name in solvers.PREFERRED if _can_solve(name, problem)]
        others = " or ".join(able) or listing(solvers.PREFERRED)
        cause = f"{self.name} cannot solve this model, which needs {' and '.join(kinds)} cones."
        raise solvers.mismatch(cause, others)


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rows of a conic form as one cvxpy constraint."""

    cones: Cones
    rows: Ints
    constraint: cp.Constraint


def _blocks_of(form: ConicForm, z: cp.Variable) -> list[_Block]:
    """cvxpy takes as long over a small constraint as over a large one, so linear ones of one kind go together."""
    matrix = form.matrix.tocsr()

    def block(cones: Cones, rows: Ints) -> _Block:
        slack = form.offset[rows] - matrix[rows] @ z
        return _Block(cones, rows, cones.constrain(slack))

    blocks = [block(cones, np.arange(span.start, span.stop)) for cones, span in form.parts if cones.curved]
    for kind in ("zero", "linear"):
        rows = np.flatnonzero(form.rows_of(kind))
        if len(rows):
            blocks.append(block(Cones(kind, len(rows)), rows))
    return blocks


def _can_solve(solver: str, problem: cp.Problem) -> bool:
    try:
        cp.Problem(problem.objective, problem.constraints).get_problem_data(solver)
    except cp.SolverError:
        return False
    return True


def run_clarabel(form: ConicForm, cost: Floats, settings: Settings, hessian: Floats | None = None) -> Report:
    """Clarabel on the matrices themselves, which saves cvxpy's second compile. The objective may be quadratic."""
    started = time.perf_counter()
    order = _clarabel_order(form)
    matrix = form.matrix
    if np.any(np.diff(order) != 1):
        matrix = matrix[order].sorted_indices()
    quadratic = sparse.csc_array((len(cost), len(cost))) if hessian is None else sparse.csc_array(np.triu(hessian))
    cone_list = [cone for cones in form.cones for cone in _clarabel_cones(cones)]
    try:
        solver = clarabel.DefaultSolver(
            quadratic, cost, matrix, form.offset[order], cone_list, _clarabel_settings(settings)
        )
        result = solver.solve()
    except Exception as error:  # As through cvxpy, the next solver gets its turn.
        return Report(time.perf_counter() - started, _raised(error))
    seconds = time.perf_counter() - started

    status = str(result.status)
    point = np.array(result.x)
    duals = np.empty(len(order))
    duals[order] = result.z
    is_finite = np.isfinite(point).all() and np.isfinite(duals).all()
    if "Infeasible" in status or not is_finite:
        return Report(seconds, _unconfirmed(status))
    if status.startswith("Max"):
        return Report(seconds, AT_LIMIT, point, duals)
    return Report(seconds, "", point, duals)  # An answer at which Clarabel stalled may still be certified.


def _clarabel_order(form: ConicForm) -> Ints:
    """The order of the rows for Clarabel, which packs a semidefinite cone's upper triangle by columns, not by rows."""
    order = np.arange(len(form.offset))
    for cones, rows in form.parts:
        if cones.kind == "semidefinite":
            order[rows] = rows.start + np.lexsort(np.triu_indices(cones.order))
    return order


def _clarabel_settings(settings: Settings) -> clarabel.DefaultSettings:
    chosen = clarabel.DefaultSettings()
    chosen.verbose = False
    chosen.max_threads = 1
    for name, value in settings.items():
        setattr(chosen, name, value)
    return chosen


def _clarabel_cones(cones: Cones) -> list[object]:
    if cones.kind == "zero":
        return [clarabel.ZeroConeT(cones.count)]
    if cones.kind == "linear":
        return [clarabel.NonnegativeConeT(cones.count)]
    if cones.kind == "power":
        return [clarabel.PowerConeT(power) for power in cones.powers]
    if cones.kind == "semidefinite":
        return [clarabel.PSDTriangleConeT(cones.order)]
    if cones.kind == "exponential":
        return [clarabel.ExponentialConeT()] * cones.count
    return [clarabel.SecondOrderConeT(cones.size)] * cones.count


def _raised(error: Exception) -> str:
    message = " ".join(str(error).split())
    first_sentence, _, _ = message.partition(". ")
    return f"it raised {type(error).__name__}: {first_sentence.rstrip('.')}"


def _unconfirmed(status: str) -> str:
    return f"it reported the status {status!r}, which could not be confirmed"
