"""cvxpy's global state, its list of solvers, and a problem that is compiled once for several objectives."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from scipy import sparse

from cvxsens.arrays import Floats

CVXPY_LOCK = threading.RLock()
"""cvxpy keeps its variable counter and its scopes in globals, so threads take turns."""

KNOWN_SOLVERS = frozenset({*defines.SOLVER_MAP_CONIC, *defines.SOLVER_MAP_QP})
"""The solvers that cvxpy has an interface to, whether they are installed or not."""

_SCS_INTERRUPTED = -5
_ECOS_INTERRUPTED = -4


@contextlib.contextmanager
def evaluating() -> Iterator[None]:
    """A context for reading cvxpy's values, which would warn outside a domain and for sparse variables."""
    with CVXPY_LOCK, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def without_values(variables: Sequence[cp.Variable]) -> Iterator[None]:
    """A context for compiling. cvxpy makes a starting point from any values that it finds, and some atoms fail."""
    with evaluating():
        values = [variable.value for variable in variables]
    for variable in variables:
        variable.save_value(None)
    try:
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable.save_value(value)


class ReusableProblem(cp.Problem):
    """A problem that is compiled once, and whose linear cost can then be swapped.

    A cvxpy Parameter for the cost would take memory in the square of its length.
    """

    cost: Floats
    compiled: tuple[dict[str, Any], SolvingChain, list[object]] | None = None
    """This is what cvxpy's ``get_problem_data`` returned."""

    def swap_cost(self, cost: Floats) -> bool:
        """Change the objective in the solver's data, if they hold it as it was stated."""
        if self.compiled is None:
            return False
        data, _, _ = self.compiled
        for key in ("c", "q"):
            if key in data and np.array_equal(data[key], self.cost):
                data[key] = cost
                self.cost = cost
                return True
        return False

    def get_problem_data(self, *args: object, **options: object) -> tuple[dict[str, Any], SolvingChain, list[object]]:
        if self.compiled is None:
            self.compiled = super().get_problem_data(*args, **options)
        data, chain, inverse = self.compiled
        # A solver may rescale its arrays in place, and the next solve must start from the same digits.
        fresh = dict(data)
        for key, value in data.items():
            if isinstance(value, np.ndarray) or sparse.issparse(value):
                fresh[key] = value.copy()
        return fresh, chain, inverse

    def unpack_results(self, solution: object, chain: SolvingChain, inverse_data: list[object]) -> None:
        if _was_interrupted(solution):
            raise KeyboardInterrupt
        super().unpack_results(solution, chain, inverse_data)


def _was_interrupted(solution: object) -> bool:
    """SCS and ECOS catch Ctrl-C and report a failed solve, which a bootstrap would count and pass over."""
    if not isinstance(solution, dict):
        return False
    info = solution.get("info")
    if not isinstance(info, dict):
        return False
    return info.get("status_val") == _SCS_INTERRUPTED or info.get("exitFlag") == _ECOS_INTERRUPTED
