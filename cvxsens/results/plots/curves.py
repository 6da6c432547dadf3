"""The plot of survival curves."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cvxsens.results.context import Context
from cvxsens.results.plots import style
from cvxsens.results.report import percent


def plot_curves(frame: pd.DataFrame, context: Context, confidence: float, ax: Axes | None, model: str) -> Axes:
    ax = style.axes_or_new(ax)
    n_times = len(frame) // len(context.arms)
    looks = style.arm_looks()
    curves = []
    for position, arm in enumerate(context.arms):
        start = position * n_times
        colour, marker = next(looks)
        curves += _draw_arm(ax, frame.iloc[start : start + n_times], arm.name, colour, marker)

    # These draw nothing. They give the legend one grey entry for all the arms.
    ax.fill_between([], [], [], color=style.GREY, alpha=0.25, label="Bounds")
    if frame["ci_lower"].notna().any():
        ax.plot([], [], color=style.GREY, linestyle=":", label=f"{percent(confidence)} interval")

    unsolved_times = frame.loc[frame["status"] != "optimal", "time"]
    style.flag(ax, unsolved_times.to_numpy(), "x", "No bounds", colour="black")
    title = style.title_of(context.estimand, model)
    return style.finish(ax, context.outcome, context.units, title, arms=curves)


def _draw_arm(ax: Axes, rows: pd.DataFrame, name: str, colour: str, marker: str) -> list[Line2D]:
    """Draw one arm's band, interval and curve, and return the curve for the legend."""
    columns = ["time", "estimate", "lower", "upper", "ci_lower", "ci_upper"]
    times, estimate, lower, upper, ci_lower, ci_upper = rows[columns].to_numpy(float).T
    is_one_time = len(times) == 1

    ax.fill_between(times, lower, upper, color=colour, alpha=0.25, linewidth=0)
    if is_one_time:
        ax.vlines(times, lower, upper, color=colour, alpha=0.25, linewidth=8)
    for edge in (lower, upper):
        ax.plot(times, edge, color=colour, linewidth=0.7)
    for edge in (ci_lower, ci_upper):
        ax.plot(times, edge, color=colour, linestyle=":", linewidth=1, marker="_" if is_one_time else "")
    return ax.plot(times, estimate, color=colour, marker=marker, markersize=4, label=name)
