"""Every model on every solver, across sizes: ``python -m benchmarks.solvers [--quick] [--out DIR]``.

A time is that of one pair of bounds on the average effect, which is four programs, on one thread and without the fits.
An error is the distance from the automatic method's bounds. Failures, unsupported cones and time-outs are rows.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

import cvxsens as cs
from benchmarks.solvers.cases import CASES, study_of
from benchmarks.solvers.summary import AUTOMATIC, SHIFT, markdown
from benchmarks.timing import hardware
from cvxsens.analyses.solver_comparison import compared_by_default
from cvxsens.solve.solvers import TOO_ROUGH

SIZES, TIME_LIMIT = (250, 1000, 4000), 5.0
QUICK_SIZES, QUICK_TIME_LIMIT = (60, 200), 1.5
COLUMNS = [
    *("model", "rows", "solver", "status", "lower", "upper", "error", "violation"),
    *("compile_time", "solve_time", "total_time", "message", "cone"),
]


def able_solvers() -> list[str]:
    """The automatic method, and each installed solver that is made for linear programs and gives dual values."""
    names = [name for name in compared_by_default() if name not in TOO_ROUGH]
    trial = cs.compare_solvers(study_of(60), cs.OddsRatio(2), names, repeats=1)
    return [AUTOMATIC, *trial.loc[trial["status"] != "unsupported", "solver"]]


def measure(model: str, rows: int, solver: str) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        row = cs.compare_solvers(study_of(rows), CASES[model].model, [solver], repeats=1).to_dict("records")[0]
    except Exception as error:  # Whatever goes wrong in one case, the others are still wanted.
        return {"status": "failed", "message": f"{type(error).__name__}: {error}"}
    total = row["compile_time"] + row["solve_time"]
    return row | {"total_time": total, "untimed": time.perf_counter() - started - total}


def serve(connection: Connection, solvers: Sequence[str]) -> None:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for solver in solvers:  # A solver's first call also loads it.
            measure("Odds ratio", 60, solver)
        connection.send("ready")
        while True:
            connection.send(measure(*connection.recv()))


class Worker:
    """Measures in another process, since a solver that is running compiled code cannot be stopped in this one."""

    def __init__(self, solvers: Sequence[str]) -> None:
        self.solvers = solvers
        # A fork server imports the libraries once, which makes a restart cheap.
        method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
        self._context: Any = multiprocessing.get_context(method)
        self._context.set_forkserver_preload(["benchmarks.solvers.cases"])
        self._process: Any = None

    def measure(self, case: tuple[str, int, str], seconds: float) -> dict[str, Any]:
        try:
            if self._process is None:
                self._start()
            self._connection.send(case)
            if self._connection.poll(seconds):
                return self._connection.recv()
            row = {"status": "timed out"}
        except (EOFError, ConnectionError):
            row = {"status": "failed", "message": "The worker process died."}
        self.stop()
        return row

    def _start(self) -> None:
        self._connection, theirs = self._context.Pipe()
        self._process = self._context.Process(target=serve, args=(theirs, self.solvers), daemon=True)
        self._process.start()
        theirs.close()
        self._connection.recv()

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None


def run_model(worker: Worker, model: str, sizes: Sequence[int], limit: float, repeats: int) -> Iterator[dict[str, Any]]:
    given_up: dict[str, str] = {}
    unsupported: dict[str, dict[str, Any]] = {}
    for rows in sizes:
        # compare_solvers first fits and solves on the automatic method, for reference. That is outside the limit.
        allowance = limit
        for solver in worker.solvers:
            case = (model, rows, solver)
            if solver in unsupported:
                row = unsupported[solver]
            elif reason := given_up.get(solver) or given_up.get(AUTOMATIC):
                row = {"status": "skipped", "message": reason}
            else:
                row = worker.measure(case, 1.1 * (limit + allowance))
                if row["status"] == "optimal" and row["total_time"] + row["untimed"] < 0.15:  # Short times are noisy.
                    again = [worker.measure(case, limit) for _ in range(repeats - 1)]
                    row = min([row, *again], key=lambda each: each.get("total_time", limit))
                if row["status"] == "unsupported":
                    unsupported[solver] = row
                if solver == AUTOMATIC:
                    allowance = row.get("untimed", limit)
                if row["status"] == "timed out" or row.get("total_time", 0) > limit:
                    row = {"status": "timed out", "message": f"No answer in {limit:g} s."}
                    given_up[solver] = f"{solver} timed out at {rows:,} rows."
            yield row | {"model": model, "rows": rows, "solver": solver, "cone": CASES[model].cone}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, timed once: checks that it all runs")
    parser.add_argument("--out", type=Path, default=Path("build/solvers"), metavar="DIR", help="default %(default)s")
    parser.add_argument("--sizes", type=int, nargs="+", metavar="ROWS", help=f"default {' '.join(map(str, SIZES))}")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=f"for one case; default {TIME_LIMIT:g}")
    parser.add_argument("--solvers", nargs="+", metavar="NAME", help="default: every installed one that is able")
    options = parser.parse_args()
    sizes = sorted(set(options.sizes or (QUICK_SIZES if options.quick else SIZES)))
    limit = options.time_limit or (QUICK_TIME_LIMIT if options.quick else TIME_LIMIT)
    options.out.mkdir(parents=True, exist_ok=True)

    named = [name.upper() for name in options.solvers or []]
    if absent := set(named) - set(compared_by_default()):
        parser.error(f"not installed: {', '.join(sorted(absent))}")
    worker, rows = Worker([AUTOMATIC, *dict.fromkeys(named)] if named else able_solvers()), []
    try:
        for model in CASES:
            started = time.perf_counter()
            rows += run_model(worker, model, sizes, limit, repeats=1 if options.quick else 3)
            print(f"{model}: {time.perf_counter() - started:.0f} s", file=sys.stderr, flush=True)
    finally:
        worker.stop()
    results = pd.DataFrame(rows, columns=COLUMNS)
    results.to_csv(options.out / "solvers.csv", index=False)
    print(
        f"Milliseconds to compile and solve, as geometric means shifted by {1000 * SHIFT:g}. In brackets, the cases "
        f"without an answer, which count as the limit of {limit:g} s.\n\n{markdown(results, limit)}\n\n{hardware()}"
    )

    from benchmarks.solvers.plots import save_plots  # Here, so that no worker imports Matplotlib.

    save_plots(results, options.out, limit)
    print(f"Wrote solvers.csv and three plots to {options.out}", file=sys.stderr)
    return 0
