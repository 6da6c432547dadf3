"""The plot of survival curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cvxsens.results.context import Context
from cvxsens.results.plots import style
from cvxsens.results.plots.bounds import title_of
from cvxsens.results.report import percent


def plot_curves(frame: Any, context: Context, confidence: float, ax: Axes | None, model: str) -> Axes:
    ax = style.axes_or_new(ax)
    columns = ["time", "estimate", "lower", "upper", "ci_lower", "ci_upper"]
    arms = frame[columns].to_numpy(float).reshape(len(context.arms), -1, len(columns))
    curves = []
    for facts, figures, (colour, marker) in zip(context.arms, arms, style.arm_looks(), strict=False):
        times, estimate, lower, upper, ci_lower, ci_upper = figures.T
        ax.fill_between(times, lower, upper, color=colour, alpha=0.25, linewidth=0)
        if len(times) == 1:
            ax.vlines(times, lower, upper, color=colour, alpha=0.25, linewidth=8)
        ax.plot(times, lower, times, upper, color=colour, linewidth=0.7)
        ax.plot(
            times,
            ci_lower,
            times,
            ci_upper,
            color=colour,
            linestyle=":",
            linewidth=1,
            marker="_" if len(times) == 1 else "",
        )
        curves += ax.plot(times, estimate, color=colour, marker=marker, markersize=4, label=facts.name)
    ax.fill_between([], [], [], color=style.GREY, alpha=0.25, label="Bounds")
    if frame["ci_lower"].notna().any():
        ax.plot([], [], color=style.GREY, linestyle=":", label=f"{percent(confidence)} interval")
    if (lost := frame["status"] != "optimal").any():
        heights = np.full(lost.sum(), 0.03)
        ax.plot(frame["time"][lost], heights, "x", color="black", transform=ax.get_xaxis_transform(), label="No bounds")
    return style.finish(ax, context.outcome, context.units, title_of(context, model), arms=curves)
