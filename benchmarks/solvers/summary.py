"""The tables of `benchmarks.solvers`."""

from __future__ import annotations

import numpy as np
import pandas as pd

AUTOMATIC = "auto"
SHIFT = 0.01
"""Seconds added to each time, so that the shortest cases do not rule a geometric mean."""


def times_by_case(results: pd.DataFrame, column: str) -> pd.DataFrame:
    """A row for each model and size, and a column for each solver that has the cones; NaN where it gave no answer."""
    unable = results.loc[results["status"] == "unsupported", "solver"]
    solved = results.assign(time=results[column].where(results["status"] == "optimal"))
    times = solved.pivot(index=["model", "rows"], columns="solver", values="time")
    return times[[solver for solver in results["solver"].unique() if solver not in set(unable)]]


def shifted_geometric_means(times: pd.DataFrame, limit: float) -> pd.Series:
    """A case without an answer counts as the time limit."""
    return np.exp(np.log(times.fillna(limit) + SHIFT).mean()) - SHIFT


def markdown(results: pd.DataFrame, limit: float) -> str:
    """A row for each solver: its mean on each cone, with the cases that it missed, and its worst error."""
    columns = {}
    for cone, cases in results.groupby("cone", sort=False):
        times = times_by_case(cases, "total_time")
        means, missed = shifted_geometric_means(times, limit), times.isna().sum()
        columns[f"{cone.capitalize()}, {len(times)} cases"] = {
            solver: f"{1000 * means[solver]:,.0f}" + (f" ({missed[solver]})" if missed[solver] else "")
            for solver in times
        }
    errors = results[results["solver"] != AUTOMATIC].groupby("solver")["error"].max().dropna()
    columns["Worst error"] = {AUTOMATIC: "reference"} | errors.map("{:.0e}".format).to_dict()
    lines = [["Solver", *columns], ["---", *["---:"] * len(columns)]]
    lines += [[solver, *(cells.get(solver, "") for cells in columns.values())] for solver in results["solver"].unique()]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
