"""The plots of `benchmarks.solvers`. Solvers differ in marker and line as well as colour, for grey print."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.solvers.summary import AUTOMATIC, SHIFT, shifted_geometric_means, times_by_case

# The first seven colours are Okabe and Ito's.
STYLES: dict[str, dict[str, Any]] = {
    "auto": {"label": "Automatic method", "color": "#000000", "marker": "o", "linestyle": "-"},
    "CLARABEL": {"label": "Clarabel", "color": "#0072b2", "marker": "s", "linestyle": "--", "fillstyle": "none"},
    "ECOS": {"label": "ECOS", "color": "#e69f00", "marker": "^", "linestyle": "-."},
    "SCS": {"label": "SCS", "color": "#d55e00", "marker": "x", "linestyle": ":"},
    "HIGHS": {"label": "HiGHS", "color": "#009e73", "marker": "D", "linestyle": (0, (6, 1)), "fillstyle": "none"},
    "QOCO": {"label": "QOCO", "color": "#cc79a7", "marker": "v", "linestyle": "-"},
    "PIQP": {"label": "PIQP", "color": "#56b4e9", "marker": "P", "linestyle": "-."},
    "CVXOPT": {"label": "CVXOPT", "color": "#8c6d31", "marker": "*", "linestyle": "--"},
}
TIME = "Time to compile and solve (seconds)"
LEAST_ERROR = 1e-16


def styles_of(results: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Any other solver is grey, with a marker of its own."""
    others = itertools.cycle("<>phd8")
    grey = {"color": "0.55", "linestyle": ":", "fillstyle": "none"}
    return {
        name: STYLES.get(name) or grey | {"label": name, "marker": next(others)} for name in results["solver"].unique()
    }


def save_plots(results: pd.DataFrame, folder: Path, limit: float) -> None:
    time_against_size(results, limit).savefig(folder / "time_against_size.png", dpi=130)
    error_against_time(results).savefig(folder / "error_against_time.png", dpi=130)
    performance_profiles(results, limit).savefig(folder / "performance_profiles.png", dpi=130)


def time_against_size(results: pd.DataFrame, limit: float) -> Figure:
    (figure, panels), styles = _panel_for_each_model(results), styles_of(results)
    sizes = sorted(results["rows"].unique())
    for ax, cases in panels:
        for place, (solver, own) in enumerate(cases.groupby("solver", sort=False)):
            ax.plot(own["rows"], own["total_time"].where(own["status"] == "optimal"), **styles[solver], markersize=5)
            late = own.loc[own["status"] == "timed out", "rows"]
            # Each solver has its own height above the limit, so that no marker hides another.
            heights = np.full(len(late), limit * 10 ** ((place + 1) / (len(styles) + 1)))
            ax.plot(late, heights, **styles[solver] | {"linestyle": "none"}, markersize=5)
        ax.axhspan(limit, 10 * limit, color="0.9", zorder=0)
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    panels[0][0].set_ylim(top=10 * limit)
    figure.suptitle(f"Time for one pair of bounds. A marker in the grey band is a time-out at {limit:g} s.")
    return _finish(figure, styles, "Observations in the study", TIME)


def error_against_time(results: pd.DataFrame) -> Figure:
    named = results[results["solver"] != AUTOMATIC]
    (figure, panels), styles = _panel_for_each_model(named), styles_of(named)
    for ax, cases in panels:
        for solver, own in cases[cases["status"] == "optimal"].groupby("solver"):
            style = styles[solver] | {"linestyle": "none"}
            ax.plot(own["total_time"], own["error"].clip(lower=LEAST_ERROR), **style, markersize=6)
        ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        if not (cases["status"] == "optimal").any():
            ax.text(0.5, 0.5, "No named solver finished", ha="center", transform=ax.transAxes, color="0.4")
    figure.suptitle(
        f"Error against time, one marker a size. An error below {LEAST_ERROR:g} is drawn there.\n"
        "On power and semidefinite cones the automatic method is Clarabel, so their agreement proves nothing."
    )
    return _finish(figure, styles, TIME, "Distance from the automatic method's bounds (outcome units)", False)


def performance_profiles(results: pd.DataFrame, limit: float) -> Figure:
    """Dolan and Moré's profiles. A case that a solver did not finish is within no factor of the fastest."""
    named, styles = results[results["solver"] != AUTOMATIC], styles_of(results)
    groups = {
        f"{cone.capitalize()} cones: solving alone": times_by_case(cases, "solve_time")
        for cone, cases in named.groupby("cone", sort=False)
    }
    groups["All cones: compiling and solving"] = times_by_case(results, "total_time")
    figure = Figure(figsize=(13, 10), layout="constrained")
    axes = figure.subplots(math.ceil(len(groups) / 2), 2, sharey=True).ravel()
    for ax, (title, times) in zip(axes, groups.items(), strict=False):
        ratios = times.div(times.min(axis=1), axis=0)
        widest = 2 * np.nanmax(ratios.to_numpy(float), initial=5)
        for place, (solver, mean) in enumerate(shifted_geometric_means(times, limit).sort_values().items()):
            factors = np.unique(np.r_[np.geomspace(1, widest, 200), ratios[solver].dropna()])
            shares = 100 * (ratios[solver].to_numpy(float) <= factors[:, None]).mean(axis=1)
            style = styles[solver] | {"label": f"{styles[solver]['label']}: {1000 * mean:,.0f} ms"}
            ax.step(factors, shares, where="post", markevery=(0.03 * place, 0.2), **style, markersize=5)
        ax.set(xscale="log", xlim=(1, widest), ylim=(-2, 102))
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if widest < 300 else (1,)))
        ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        if len(times.columns):
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9, handlelength=3)
        _tidy(ax, f"{title} ({len(times)} cases)")
    figure.suptitle(
        f"Performance profiles of the solvers with the cones, beside geometric means shifted by {1000 * SHIFT:g} ms"
    )
    figure.supxlabel("Time, as a multiple of the fastest", fontsize=11)
    figure.supylabel("Cases solved within that time (%)", fontsize=11)
    return figure


def _panel_for_each_model(results: pd.DataFrame) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    models = list(results.groupby("model", sort=False))
    figure = Figure(figsize=(13, 9), layout="constrained")
    axes = figure.subplots(math.ceil(len(models) / 4), 4, sharex=True, sharey=True).ravel()
    for ax, (model, cases) in zip(axes, models, strict=False):
        ax.set(xscale="log", yscale="log")
        _tidy(ax, "\n".join([model, *_failures(cases)]))
    return figure, [(ax, cases) for ax, (_, cases) in zip(axes, models, strict=False)]


def _failures(cases: pd.DataFrame) -> list[str]:
    """Why markers are missing, other than for time or for want of a cone."""
    failed = cases.loc[~cases["status"].isin(["optimal", "timed out", "skipped", "unsupported"]), "solver"].unique()
    return [f"(failed: {', '.join(failed)})"] if len(failed) else []


def _tidy(ax: Axes, title: str) -> None:
    ax.set_title(title, fontsize=10)
    ax.minorticks_off()
    ax.tick_params(labelsize=9)
    ax.grid(color="0.92")
    ax.spines[["top", "right"]].set_visible(False)


def _finish(figure: Figure, styles: dict[str, Any], xlabel: str, ylabel: str, lines: bool = True) -> Figure:
    handles = [Line2D([], [], **style | ({} if lines else {"linestyle": "none"})) for style in styles.values()]
    figure.legend(handles=handles, loc="outside right center", frameon=False, handlelength=3.5)
    figure.supxlabel(xlabel, fontsize=11)
    figure.supylabel(ylabel, fontsize=11)
    return figure
