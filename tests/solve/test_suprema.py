"""Where the weights are unbounded, the answer carries the supremum."""

import cvxpy as cp
import numpy as np
import pytest
from small_study import CONIC_SOLVERS

from cvxsens.cvx.variables import Variables
from cvxsens.solve import optimiser
from cvxsens.solve.constraints import EVERY, BoxConstraints
from cvxsens.solve.objective import Objective
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice
from cvxsens.solve.translation import with_compiled

VALUES = np.array([[-3.0, -1.0, 0.5, 2.0, 7.0]])
UPPER = np.array([[np.inf, 2, np.inf, 2, 2], [2, 2, 2, np.inf, 2], [2, 2, np.inf, 2, 2]])


def solve(upper, sign, ratio, solver=None, cones=lambda w: []):
    ones, w = np.ones(upper.shape), cp.Variable(5, nonneg=True)
    objective = Objective(VALUES, ones[0]) if ratio else Objective(VALUES, divisor=10.0)
    boxes = [BoxConstraints("lower", EVERY, -1, ones), BoxConstraints("upper", EVERY, 1, upper)]
    region = FeasibleRegion(ones, 10 * ones[:, 0], boxes, variables=Variables([w]))
    program = Program(with_compiled(region, dict(enumerate(cones(w)))), objective)
    return optimiser.solve(program, sign, SolverChoice(solver))


@pytest.mark.parametrize(
    ("sign", "ratio", "expected", "unbounded"),
    [
        (1, True, [12.5 / 6] * 3, [False, False, False]),
        (-1, True, [-3, 1.5 / 7, 1.5 / 7], [True, False, False]),
        (1, False, [np.inf] * 3, [True] * 3),
        (-1, False, [-np.inf, 0.15, 0.15], [True, False, False]),
    ],
)
def test_a_box_without_some_upper_limits(sign, ratio, expected, unbounded):
    batch = solve(UPPER, sign, ratio)
    assert batch.method == "sort and scan"
    assert batch.value == pytest.approx(expected)
    assert (batch.status == Status.UNBOUNDED).tolist() == unbounded
    for place, upper in enumerate(UPPER):
        alone = solve(upper[None], sign, ratio, "CLARABEL")
        assert (alone.status[0], alone.value[0]) == (batch.status[place], pytest.approx(expected[place], abs=1e-6))


@pytest.mark.parametrize("solver", [None, *CONIC_SOLVERS[1:]])
def test_the_limit_of_a_mean_along_a_cone(solver):
    def cones(w):
        return [cp.norm(w[3:]) <= np.sqrt(2) * w[3], w[4] >= w[3] - 1]

    solution = solve(np.array([[2, 2, 2, np.inf, np.inf]]), 1, True, solver, cones)
    assert (solution.outcome, solution.value[0]) == (Status.UNBOUNDED, pytest.approx(4.5, abs=1e-5))
