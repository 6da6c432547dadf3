"""One study and model on several solvers."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import ModelError, SolverError
from cvxsens.models.base import ConstraintSet
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import MismatchError, SolverChoice, UnknownSolverError, installed

AUTOMATIC = "auto"
_COLUMNS = ["solver", "lower", "upper", "status", "error", "violation", "compile_time", "solve_time", "message"]


def compared_by_default() -> list[str]:
    return [name for name in installed() if name != "ECOS_BB"]  # That one is ECOS for integers.


def compare(
    model: ConstraintSet, arms: Arms, estimand: Estimand, solvers: Sequence[str | None] | None, options: Any
) -> Any:
    solvers = [None, *compared_by_default()] if solvers is None else np.array(solvers, object).ravel().tolist()
    if not isinstance(options, Mapping) or not all(isinstance(each, Mapping) for each in options.values()):
        raise ModelError(
            "solver_options must map each solver's name to its options, as in {'SCS': {'max_iters': 100}}."
        )
    options = {str(name).upper(): each for name, each in options.items()}
    names = [AUTOMATIC if name is None or str(name).lower() == AUTOMATIC else str(name).upper() for name in solvers]
    if unused := set(options) - set(names):
        raise ModelError(f"solver_options names {', '.join(sorted(unused))}, which is not among the solvers compared.")
    # This also makes the fits, which are the same for every solver and so stay out of the times.
    reference = solve_model(lambda: model, arms, estimand, SolverChoice())
    frame = pd.DataFrame([_row(name, options.get(name), model, arms, estimand) for name in names], columns=_COLUMNS)
    if reference.solver_status is Status.OPTIMAL:
        bounds, expected = frame[["lower", "upper"]].to_numpy(float), np.array(reference.require_bounds())
        frame["error"] = np.abs(np.subtract(bounds, expected, out=np.zeros_like(bounds), where=bounds != expected)).max(
            axis=1
        )
    return frame


def _row(name: str, options: Any, model: ConstraintSet, arms: Arms, estimand: Estimand) -> dict[str, Any]:
    try:
        choice = SolverChoice.of(None if name == AUTOMATIC else name, options)
        started = time.perf_counter()
        answer = solve_model(lambda: model, arms, estimand, choice)
        seconds = time.perf_counter() - started
    except UnknownSolverError:
        raise
    except SolverError as error:
        status = (
            "unsupported" if isinstance(error, MismatchError) else "failed" if name in installed() else "not installed"
        )
        return {"solver": name, "status": status, "message": str(error)}
    solving = sum(each.solution.solve_time for each in answer.endpoints)
    row = {
        "solver": name,
        "status": str(answer.solver_status),
        "compile_time": seconds - solving,
        "solve_time": solving,
    }
    if answer.solver_status is not Status.OPTIMAL:
        return row | {"message": answer.trouble}
    return row | {
        **dict(zip(("lower", "upper"), answer.require_bounds(), strict=True)),
        "violation": max(each.solution.violation for each in answer.endpoints),
        "message": answer.solver if name == AUTOMATIC else "",
    }
