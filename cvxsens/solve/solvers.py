"""Running a cvxpy problem on a named solver: which solvers there are, and the settings that each needs."""

from __future__ import annotations

import functools
import threading
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers import defines

from cvxsens.errors import ModelError, SolverError, listing, suggestion

CVXPY_LOCK = threading.RLock()
"""cvxpy keeps its variable counter and its scopes in globals, so threads take turns."""

PREFERRED = ("CLARABEL", "ECOS", "SCS", "HIGHS")

_SCS_INTERRUPTED, _ECOS_INTERRUPTED = -5, -4

# The solvers' defaults are too loose for the checks. Later entries refine an answer that did not pass.
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
        {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_step_fraction": 0.8, "max_iter": 500},
    ],
    "ECOS": [
        {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9, "max_iters": 300},
        {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11, "max_iters": 1000},
    ],
    "SCS": [
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 3_000},
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 3_000, "adaptive_scale": False, "scale": 1.0},
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000},
        {"eps_abs": 1e-11, "eps_rel": 1e-11, "max_iters": 100_000},
    ],
    "HIGHS": [{"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}],
    "OSQP": [{"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 50_000}],
}


@dataclass(frozen=True)
class SolverChoice:
    """A user's solver and its options; no name means the fastest exact route."""

    name: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, name: object, options: object) -> SolverChoice:
        if options is not None and not isinstance(options, Mapping):
            raise ModelError(f"solver_options must be a dict of the solver's own options, not {options!r}.")
        if name is None or (isinstance(name, str) and name.lower() == "auto"):
            if options:
                raise ModelError("solver_options belong to one solver. Name it too, as in solver='CLARABEL'.")
            return cls()
        if not isinstance(name, str):
            raise ModelError(f"solver must be a name such as 'CLARABEL', or None, not {name!r}.")
        if name.upper() in installed():
            return cls(name.upper(), dict(options or {}))
        if name.upper() in {*defines.SOLVER_MAP_CONIC, *defines.SOLVER_MAP_QP}:
            raise SolverError(
                f"The solver {name.upper()} is not installed. Install it, or use one of {listing(installed())}."
            )
        raise UnknownSolverError(f"There is no solver {name!r}. {suggestion(name, installed())}")

    def settings(self, name: str) -> list[dict[str, Any]]:
        """The settings to try in turn. A user's options hold in all of them."""
        return [{**defaults, **self.options} for defaults in _SETTINGS.get(name, [{}])]


class UnknownSolverError(SolverError, ModelError):
    """A misspelt solver is both a bad argument and a solver that cannot be had."""


class MismatchError(SolverError):
    """The solver does not support the model's cones, so no resample would fare better."""


class InterruptibleProblem(cp.Problem):
    """SCS and ECOS catch Ctrl-C themselves and report a failed solve, which a bootstrap would count and pass over."""

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        info = solution.get("info") if isinstance(solution, dict) else None
        if isinstance(info, dict) and (
            info.get("status_val") == _SCS_INTERRUPTED or info.get("exitFlag") == _ECOS_INTERRUPTED
        ):
            raise KeyboardInterrupt
        super().unpack_results(solution, chain, inverse_data)


@functools.cache
def installed() -> tuple[str, ...]:
    """The installed solvers, the best supported first."""
    names = set(cp.installed_solvers())
    return (*(name for name in PREFERRED if name in names), *sorted(names - set(PREFERRED)))


def supports(problem: Any, name: str) -> bool:
    try:
        problem.get_problem_data(name)
    except cp.SolverError:
        return False
    return True


def _first_sentence(error: Exception) -> str:
    return " ".join(str(error).split()).partition(". ")[0].rstrip(".")


def run(problem: Any, name: str, settings: Mapping[str, Any]) -> tuple[str, float]:
    """Solve, and return why there is no candidate (empty if there is one) and the seconds spent in the solver."""
    started = time.perf_counter()
    try:
        with warnings.catch_warnings():
            # Accuracy is judged by the checks that follow, which say more than cvxpy's warning does.
            warnings.simplefilter("ignore")
            problem.solve(solver=name, warm_start=False, **settings)
            if name == "ECOS" and problem.status == cp.OPTIMAL_INACCURATE:
                # Near the optimum ECOS reports Ctrl-C as this status. It is deterministic, so a second run tells.
                steps = problem.solver_stats.num_iters
                problem.solve(solver=name, warm_start=False, **settings)
                if problem.solver_stats.num_iters != steps:
                    raise KeyboardInterrupt
    except Exception as error:  # Solvers raise anything from SolverError to ValueError, also for a bad option.
        trouble = f"it raised {type(error).__name__}: {_first_sentence(error)}"
    else:
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            trouble = ""
        elif problem.status == cp.USER_LIMIT:
            trouble = "it stopped at its limit on iterations or time"
        else:
            trouble = f"it reported the status {problem.status!r}, which could not be confirmed"
    return trouble, time.perf_counter() - started - (problem.compilation_time or 0.0)
