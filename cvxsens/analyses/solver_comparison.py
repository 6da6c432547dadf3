"""One study and model on several solvers."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import ModelError, SolverError
from cvxsens.models.base import ConstraintSet
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import TOO_ROUGH, MismatchError, SolverChoice, UnknownSolverError, installed

AUTOMATIC = "auto"
_COLUMNS = ["solver", "lower", "upper", "status", "error", "violation", "compile_time", "solve_time", "message"]
_COLUMNS += ["total_time", "runs"]
_SECONDS_FOR_REPEATS = 2.0


def compared_by_default() -> list[str]:
    return [name for name in installed() if name != "ECOS_BB"]  # That one is ECOS for integers.


def compare(
    model: ConstraintSet,
    arms: Arms,
    estimand: Estimand,
    solvers: Sequence[str | None] | None,
    options: object,
    n_runs: int,
) -> pd.DataFrame:
    names = _solver_names(solvers)
    options_by_name = _options_by_name(options, names)
    # This also makes the fits, which are the same for every solver and so stay out of the times.
    reference = solve_model(lambda: model, arms, estimand, SolverChoice())
    rows = []
    for name in names:
        if solvers is None and name in TOO_ROUGH and name not in options_by_name:
            reason = f"{name} is made for quadratic programs, and seldom converges on these. Name it to run it."
            rows.append({"solver": name, "status": "skipped", "message": reason, "runs": 0})
        else:
            rows.append(_median_run(partial(_row, name, options_by_name.get(name), model, arms, estimand), n_runs))
    frame = pd.DataFrame(rows, columns=_COLUMNS)
    if reference.solver_status is Status.OPTIMAL:
        bounds = frame[["lower", "upper"]].to_numpy(float)
        expected = np.array(reference.require_bounds())
        # Two infinite bounds agree, though their difference is NaN.
        errors = np.subtract(bounds, expected, out=np.zeros_like(bounds), where=bounds != expected)
        frame["error"] = np.abs(errors).max(axis=1)
    return frame


def _median_run(run: Callable[[], dict[str, Any]], n_runs: int) -> dict[str, Any]:
    runs = [run()]
    while runs[-1]["status"] == "optimal" and len(runs) < n_runs:
        if sum(row["total_time"] for row in runs) > _SECONDS_FOR_REPEATS:
            break
        runs.append(run())
    if runs[-1]["status"] != "optimal":
        return runs[-1] | {"runs": len(runs)}
    runs.sort(key=lambda row: row["total_time"])
    return runs[(len(runs) - 1) // 2] | {"runs": len(runs)}


def _solver_names(solvers: Sequence[str | None] | None) -> list[str]:
    """The names in the spelling of the table. A lone name counts as a list of one."""
    if solvers is None:
        return [AUTOMATIC, *compared_by_default()]
    names = []
    for solver in np.array(solvers, object).ravel():
        is_automatic = solver is None or str(solver).lower() == AUTOMATIC
        names.append(AUTOMATIC if is_automatic else str(solver).upper())
    return names


def _options_by_name(options: object, names: Sequence[str]) -> dict[str, Mapping[str, object]]:
    if not isinstance(options, Mapping) or not all(isinstance(value, Mapping) for value in options.values()):
        raise ModelError(
            "solver_options must map each solver's name to its options, as in {'SCS': {'max_iters': 100}}."
        )
    by_name = {str(name).upper(): value for name, value in options.items()}
    unused = sorted(set(by_name) - set(names))
    if unused:
        raise ModelError(f"solver_options names {', '.join(unused)}, which is not among the solvers compared.")
    return by_name


def _row(
    name: str, options: Mapping[str, object] | None, model: ConstraintSet, arms: Arms, estimand: Estimand
) -> dict[str, Any]:
    try:
        choice = SolverChoice.of(None if name == AUTOMATIC else name, options)
        started = time.perf_counter()
        answer = solve_model(lambda: model, arms, estimand, choice)
        seconds = time.perf_counter() - started
    except UnknownSolverError:
        raise
    except MismatchError as error:
        return {"solver": name, "status": "unsupported", "message": str(error)}
    except SolverError as error:
        status = "failed" if name in installed() else "not installed"
        return {"solver": name, "status": status, "message": str(error)}

    solutions = [endpoint.solution for endpoint in answer.endpoints]
    solve_time = sum(solution.solve_time for solution in solutions)
    row: dict[str, object] = {
        "solver": name,
        "status": str(answer.solver_status),
        "compile_time": seconds - solve_time,
        "solve_time": solve_time,
        "total_time": seconds,
    }
    if answer.solver_status is not Status.OPTIMAL:
        return row | {"message": answer.trouble}
    lower, upper = answer.require_bounds()
    return row | {
        "lower": lower,
        "upper": upper,
        "violation": max(solution.violation for solution in solutions),
        "message": answer.solver if name == AUTOMATIC else "",
    }
