"""A thin layer over highspy: one linear program that keeps its basis while its limits, costs and constraints change."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SECONDS

_DEVEX = 1
_STATUS = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
}


class KeptBasis:
    """Maximises ``cost @ x`` over ``low <= x <= high`` and ``lower <= x @ matrix <= upper``.

    HiGHS reports a change that it refuses only by its status, and would go on to solve the program without it. So
    every status is read, and after an error every run fails.
    """

    def __init__(self, matrix: Floats, cost: Floats, tolerance: float = 1e-9) -> None:
        n, k = matrix.shape
        self._columns, self._rows = np.arange(n, dtype=np.int32), np.arange(k, dtype=np.int32)
        self._highs: Any = highspy.Highs()
        self._is_sound = True
        options = {
            "output_flag": False,
            "presolve": "off",  # It would discard the basis, and finds nothing in dense constraints.
            "solver": "simplex",
            "simplex_scale_strategy": 0,  # The rows and columns come scaled.
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": 1e-9,
            "small_matrix_value": 1e-12,
        }
        for name, value in options.items():
            self._call("setOptionValue", name, value)
        by_column, minimise = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
        self._call(
            "passModel",
            *(n, k, n * k, by_column, minimise, 0.0),
            *(-cost, np.zeros(n), np.ones(n), np.zeros(k), np.zeros(k)),
            *(self._columns * k, np.tile(self._rows, n), np.ascontiguousarray(matrix).ravel()),
            np.zeros(n, dtype=np.int32),
        )

    def _call(self, method: str, *arguments: Any) -> None:
        self._is_sound &= getattr(self._highs, method)(*arguments) != highspy.HighsStatus.kError

    def set_limits(self, low: Floats, high: Floats, lower: Floats, upper: Floats) -> None:
        self._call("changeColsBounds", len(self._columns), self._columns, low, high)
        self._call("changeRowsBounds", len(self._rows), self._rows, lower, upper)

    def set_cost(self, cost: Floats) -> None:
        self._call("changeColsCost", len(self._columns), self._columns, -cost)

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> None:
        """Add the constraints ``lower <= matrix @ x <= upper``, for a matrix in CSR format."""
        self._call("setOptionValue", "simplex_dual_edge_weight_strategy", _DEVEX)  # Cheaper steps on many sparse rows.
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._call("addRows", len(upper), lower, upper, matrix.nnz, starts, columns, matrix.data)

    def delete_rows(self, places: Ints) -> None:
        self._call("deleteRows", len(places), places.astype(np.int32))

    def run(self) -> tuple[Status, Floats | None, Floats | None]:
        """The status, the solution and the constraints' multipliers; for an empty set, those that prove it."""
        # HiGHS's clock runs on from one solve to the next.
        self._call("setOptionValue", "time_limit", self._highs.getRunTime() + SECONDS + self._highs.getNumNz() / 1000)
        has_run = self._is_sound and self._highs.run() != highspy.HighsStatus.kError
        status = _STATUS.get(self._highs.getModelStatus()) if has_run else None
        if status is Status.OPTIMAL and (solution := self._highs.getSolution()).dual_valid:
            return status, np.array(solution.col_value), -np.array(solution.row_dual)
        if status is Status.INFEASIBLE:
            reported, found, ray = self._highs.getDualRay()
            if reported != highspy.HighsStatus.kError and found and np.any(ray):
                return status, None, -ray / np.abs(ray).max()
        self._call("clearSolver")
        return Status.FAILED, None, None
