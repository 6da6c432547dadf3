"""The plot of a bound over two parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import Formatter

from cvxsens.arrays import Floats
from cvxsens.results.context import Context
from cvxsens.results.plots import style
from cvxsens.results.plots.bounds import axis_name, title_of
from cvxsens.results.report import percent

_SHADES = (["infeasible"], "#d9d9d9", "Empty set"), (["unbounded", "failed"], "#fbe3d0", "No bounds")


def plot_contour(
    frame: Any, context: Context, names: Sequence[str], confidence: float, ax: Axes | None, model: str
) -> Axes:
    ax, grid = style.axes_or_new(ax, height=5.2), frame.pivot(index="y", columns="x")
    middle = np.nan_to_num(context.estimate, nan=frame[["lower", "upper"]].mean(axis=1).median())
    side = "upper" if context.null is not None and middle < context.null else "lower"
    statuses = grid["status"].mask(np.isinf(grid[side]), "unbounded")
    for shaded_statuses, colour, label in _SHADES:
        if (lost := statuses.isin(shaded_statuses).to_numpy()).any():
            ax.pcolormesh(statuses.columns, grid.index, np.ma.masked_array(lost, ~lost), cmap=ListedColormap([colour]))
            ax.fill_between([], [], color=colour, label=label)
    bound = f"{side.capitalize()} bound on the {context.units[0].lower()}{context.units[1:]}"
    for level, line in _draw(ax, grid[side], 8, bound, style.MIDDLE, "-", 1):
        if level != context.null:
            # Matplotlib's own labels go to the line's ends on a coarse grid, where the frame cuts off their signs.
            x, y = line[[(len(line) - 1) // 2, len(line) // 2]].mean(axis=0)
            ax.text(
                x,
                y,
                Formatter.fix_minus(f"{level:g}"),
                bbox=style.BACKDROP,
                size=8,
                color=style.DARK,
                ha="center",
                va="center",
            )
    if context.null is not None:
        _draw(ax, grid[side], [context.null], "Bounds reach the null", "black", "-", 2)
        label = f"{percent(confidence)} interval reaches it"
        _draw(ax, grid[f"ci_{side}"], [context.null], label, style.ACCENT, "--", 2)
    ax.set(xlim=(frame["x"].min(), frame["x"].max()), ylim=(frame["y"].min(), frame["y"].max()))
    xlabel, ylabel = (axis_name(name, model) for name in names)
    return style.finish(ax, xlabel, ylabel, title_of(context, model), legend_columns=3)


def _draw(
    ax: Axes, heights: Any, levels: int | list[float], label: str, colour: str, dashes: str, width: float
) -> list[tuple[float, Floats]]:
    """Draw contours at these levels, or at about so many, and give each line's level and vertices."""
    drawn: Any = ax.contour(
        heights.columns,
        heights.index,
        heights.to_numpy(float),
        levels,
        colors=colour,
        linestyles=dashes,
        linewidths=width,
    )
    lines = [(level, line) for level, own in zip(drawn.levels, drawn.allsegs, strict=True) for line in own if len(line)]
    if lines:
        ax.plot([], [], color=colour, linestyle=dashes, linewidth=width, label=label)
    return lines
