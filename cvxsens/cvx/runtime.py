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
from scipy import sparse

from cvxsens.arrays import Floats

CVXPY_LOCK = threading.RLock()
"""cvxpy keeps its variable counter and its scopes in globals, so threads take turns."""

KNOWN_SOLVERS = frozenset({*defines.SOLVER_MAP_CONIC, *defines.SOLVER_MAP_QP})
"""All that cvxpy has an interface to, whether they are installed or not."""

_SCS_INTERRUPTED, _ECOS_INTERRUPTED = -5, -4


@contextlib.contextmanager
def evaluating() -> Iterator[None]:
    """For reading cvxpy's values. Those outside a domain, and those of sparse variables, would warn."""
    with CVXPY_LOCK, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def without_values(variables: Sequence[Any]) -> Iterator[None]:
    """For compiling. From any values that it finds cvxpy works out a starting point, which fails for some atoms."""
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
    """Compiles once. A cvxpy Parameter for the cost would take memory in the square of its length."""

    cost: Floats
    compiled: Any = None

    def swap_cost(self, cost: Floats) -> bool:
        """Change the objective in the solver's data, if they hold it as it was stated."""
        data = {} if self.compiled is None else self.compiled[0]
        for key in ("c", "q"):
            if key in data and np.array_equal(data[key], self.cost):
                data[key] = self.cost = cost
                return True
        return False

    def get_problem_data(self, *args: Any, **options: Any) -> tuple[Any, Any, Any]:
        self.compiled = self.compiled or super().get_problem_data(*args, **options)
        data, chain, inverse = self.compiled
        # A solver may rescale its arrays in place, and the next solve must start from the same digits.
        arrays = {
            key: each.copy() for key, each in data.items() if isinstance(each, np.ndarray) or sparse.issparse(each)
        }
        return data | arrays, chain, inverse

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        """SCS and ECOS catch Ctrl-C and report a failed solve, which a bootstrap would count and pass over."""
        info = solution.get("info") if isinstance(solution, dict) else None
        if isinstance(info, dict) and (
            info.get("status_val") == _SCS_INTERRUPTED or info.get("exitFlag") == _ECOS_INTERRUPTED
        ):
            raise KeyboardInterrupt
        super().unpack_results(solution, chain, inverse_data)
