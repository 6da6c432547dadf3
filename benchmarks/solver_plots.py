"""The plots of `benchmarks.solvers`. Solvers differ in marker and line as well as colour, for grey print."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

# The colours are Okabe and Ito's.
STYLES: dict[str, dict[str, Any]] = {
    "auto": {"label": "Automatic route", "color": "#000000", "marker": "o", "linestyle": "-"},
    "CLARABEL": {"label": "Clarabel", "color": "#0072b2", "marker": "s", "linestyle": "--", "fillstyle": "none"},
    "ECOS": {"label": "ECOS", "color": "#e69f00", "marker": "^", "linestyle": "-."},
    "SCS": {"label": "SCS", "color": "#d55e00", "marker": "x", "linestyle": ":"},
    "HIGHS": {"label": "HiGHS", "color": "#009e73", "marker": "D", "linestyle": (0, (6, 1)), "fillstyle": "none"},
}
TIME = "Time to compile and solve (seconds)"
LEAST_ERROR = 1e-16


def save_plots(results: pd.DataFrame, folder: Path, limit: float) -> None:
    time_against_size(results, limit).savefig(folder / "time_against_size.png", dpi=130)
    error_against_time(results).savefig(folder / "error_against_time.png", dpi=130)
    performance_profiles(results).savefig(folder / "performance_profiles.png", dpi=130)


def time_against_size(results: pd.DataFrame, limit: float) -> Figure:
    figure, panels = _panel_for_each_model(results)
    sizes = sorted(results["rows"].unique())
    for ax, cases in panels:
        for place, (solver, own) in enumerate(cases.groupby("solver", sort=False)):
            ax.plot(own["rows"], own["total_time"].where(own["status"] == "optimal"), **STYLES[solver], markersize=5)
            late = own.loc[own["status"] == "timed out", "rows"]
            # Each solver has its own height above the limit, so that no marker hides another.
            heights = np.full(len(late), limit * 1.45 ** (place + 1))
            ax.plot(late, heights, **STYLES[solver] | {"linestyle": "none"}, markersize=5)
        ax.axhspan(limit, 10 * limit, color="0.9", zorder=0)
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    panels[0][0].set_ylim(top=10 * limit)
    figure.suptitle(f"Time for one pair of bounds. A marker in the grey band is a time-out at {limit:g} s.")
    return _finish(figure, list(STYLES), "Rows in the study", TIME)


def error_against_time(results: pd.DataFrame) -> Figure:
    named = results[results["solver"] != "auto"]
    figure, panels = _panel_for_each_model(named)
    for ax, cases in panels:
        for solver, own in cases[cases["status"] == "optimal"].groupby("solver"):
            style = STYLES[solver] | {"linestyle": "none"}
            ax.plot(own["total_time"], own["error"].clip(lower=LEAST_ERROR), **style, markersize=6)
        ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        if not (cases["status"] == "optimal").any():
            ax.text(0.5, 0.5, "No named solver finished", ha="center", transform=ax.transAxes, color="0.4")
    figure.suptitle(
        f"Error against time, one marker a size. An error below {LEAST_ERROR:g} is drawn there.\n"
        "In the lower row the automatic route itself calls Clarabel, so their agreement says nothing of accuracy."
    )
    return _finish(figure, list(STYLES)[1:], TIME, "Distance from the automatic route's bounds (outcome units)", False)


def performance_profiles(results: pd.DataFrame) -> Figure:
    """Dolan and Moré's profiles. A case that a solver did not finish is within no factor of the fastest."""
    solved = results.assign(time=results["total_time"].where(results["status"] == "optimal"))
    times = solved.pivot(index=["model", "rows"], columns="solver", values="time")
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    groups = {"With the automatic route": times, "Named solvers only": times.drop(columns="auto")}
    for ax, (title, group) in zip(figure.subplots(1, 2, sharey=True), groups.items(), strict=True):
        ratios = group.div(group.min(axis=1), axis=0)
        widest = 2 * np.nanmax(ratios.to_numpy(float), initial=5)
        for place, solver in enumerate(ratios):
            factors = np.unique(np.r_[np.geomspace(1, widest, 200), ratios[solver].dropna()])
            shares = 100 * (ratios[solver].to_numpy(float) <= factors[:, None]).mean(axis=1)
            ax.step(factors, shares, where="post", markevery=(0.03 * place, 0.15), **STYLES[solver], markersize=5)
        ax.set(xscale="log", xlim=(1, widest), ylim=(-2, 102))
        ax.set_xlabel("Time, as a multiple of the fastest")
        ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        _tidy(ax, title)
    figure.suptitle(f"Performance profiles over {len(times)} cases (models and sizes)")
    return _finish(figure, list(STYLES), "", "Cases solved within that time (%)")


def _panel_for_each_model(results: pd.DataFrame) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    models = list(results.groupby("model", sort=False))
    figure = Figure(figsize=(13, 7), layout="constrained")
    axes = figure.subplots(2, math.ceil(len(models) / 2), sharex=True, sharey=True).ravel()
    for ax, (model, cases) in zip(axes, models, strict=False):
        ax.set(xscale="log", yscale="log")
        _tidy(ax, "\n".join([model, *_without_answer(cases)]))
    return figure, [(ax, cases) for ax, (_, cases) in zip(axes, models, strict=False)]


def _without_answer(cases: pd.DataFrame) -> list[str]:
    """Why markers are missing, other than for time."""
    others = cases[~cases["status"].isin(["optimal", "timed out", "skipped"])]
    return [
        f"({status}: {', '.join(STYLES[solver]['label'] for solver in own['solver'].unique())})"
        for status, own in others.groupby("status")
    ]


def _tidy(ax: Axes, title: str) -> None:
    ax.set_title(title, fontsize=10)
    ax.minorticks_off()
    ax.tick_params(labelsize=9)
    ax.grid(color="0.92")
    ax.spines[["top", "right"]].set_visible(False)


def _finish(figure: Figure, solvers: list[str], xlabel: str, ylabel: str, lines: bool = True) -> Figure:
    handles = [Line2D([], [], **STYLES[solver] | ({} if lines else {"linestyle": "none"})) for solver in solvers]
    figure.legend(handles=handles, loc="outside right center", frameon=False, handlelength=3.5)
    figure.supxlabel(xlabel, fontsize=11)
    figure.supylabel(ylabel, fontsize=11)
    return figure
