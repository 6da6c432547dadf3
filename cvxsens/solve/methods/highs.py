"""A thin layer over highspy: one linear program that keeps its basis while its limits, costs and constraints change."""

from __future__ import annotations

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats, Ints
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SECONDS

_DEVEX = 1


class SimplexResult(NamedTuple):
    status: Status
    solution: Floats | None = None
    multipliers: Floats | None = None
    """Those of the constraints at the optimum, or for an empty set, those that prove it empty."""


class KeptBasis:
    """Maximises ``cost @ x`` over ``low <= x <= high`` and ``lower <= x @ matrix <= upper``.

    HiGHS reports a change that it refuses only by its status, and would go on to solve the program without it. So
    every status is read, and after an error every run fails.
    """

    def __init__(self, matrix: Floats, cost: Floats, tolerance: float = 1e-9) -> None:
        n, k = matrix.shape
        self._columns = np.arange(n, dtype=np.int32)
        self._rows = np.arange(k, dtype=np.int32)
        self._highs = highspy.Highs()
        self._is_sound = True
        self._set_option("output_flag", False)
        self._set_option("presolve", "off")  # It would discard the basis, and finds nothing in dense constraints.
        self._set_option("solver", "simplex")
        self._set_option("simplex_scale_strategy", 0)  # The rows and columns come scaled.
        self._set_option("primal_feasibility_tolerance", tolerance)
        self._set_option("dual_feasibility_tolerance", 1e-9)
        self._set_option("small_matrix_value", 1e-12)
        status = self._highs.passModel(
            n,
            k,
            matrix.size,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,  # The objective's constant.
            -cost,
            np.zeros(n),  # These four limits stand until `set_limits` is called.
            np.ones(n),
            np.zeros(k),
            np.zeros(k),
            self._columns * k,  # The matrix in compressed form: where each variable starts, the rows, and the entries.
            np.tile(self._rows, n),
            matrix.ravel(),
            np.zeros(n, dtype=np.int32),  # No variable is an integer.
        )
        self._note(status)

    def _note(self, status: highspy.HighsStatus) -> None:
        if status == highspy.HighsStatus.kError:
            self._is_sound = False

    def _set_option(self, name: str, value: str | float) -> None:
        self._note(self._highs.setOptionValue(name, value))

    def set_limits(self, low: Floats, high: Floats, lower: Floats, upper: Floats) -> None:
        self._note(self._highs.changeColsBounds(len(self._columns), self._columns, low, high))
        self._note(self._highs.changeRowsBounds(len(self._rows), self._rows, lower, upper))

    def set_cost(self, cost: Floats) -> None:
        self._note(self._highs.changeColsCost(len(self._columns), self._columns, -cost))

    def add_rows(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        """Add the constraints ``lower <= matrix @ x <= upper``."""
        self._set_option("simplex_dual_edge_weight_strategy", _DEVEX)  # Its steps are cheaper on many sparse rows.
        starts = matrix.indptr[:-1].astype(np.int32)
        columns = matrix.indices.astype(np.int32)
        self._note(self._highs.addRows(len(upper), lower, upper, matrix.nnz, starts, columns, matrix.data))

    def delete_rows(self, places: Ints) -> None:
        self._note(self._highs.deleteRows(len(places), places.astype(np.int32)))

    def run(self) -> SimplexResult:
        seconds = SECONDS + self._highs.getNumNz() / 1000
        self._set_option("time_limit", self._highs.getRunTime() + seconds)  # The clock runs on between solves.
        result = SimplexResult(Status.FAILED)
        if self._is_sound and self._highs.run() != highspy.HighsStatus.kError:
            result = self._read_result()
        if result.status is Status.FAILED:
            self._note(self._highs.clearSolver())
        return result

    def _read_result(self) -> SimplexResult:
        """An answer without multipliers counts as a failure, because it cannot be checked."""
        model_status = self._highs.getModelStatus()
        if model_status == highspy.HighsModelStatus.kOptimal:
            solution = self._highs.getSolution()
            if solution.dual_valid:
                return SimplexResult(Status.OPTIMAL, np.array(solution.col_value), -np.array(solution.row_dual))
        if model_status == highspy.HighsModelStatus.kInfeasible:
            status, has_ray, ray = self._highs.getDualRay()
            if status != highspy.HighsStatus.kError and has_ray and np.any(ray):
                return SimplexResult(Status.INFEASIBLE, multipliers=-ray / np.abs(ray).max())
        return SimplexResult(Status.FAILED)
