"""The plot of a bound over two parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import Formatter

from cvxsens.arrays import Floats
from cvxsens.results.context import Context
from cvxsens.results.plots import style
from cvxsens.results.report import percent


def plot_contour(
    frame: pd.DataFrame, context: Context, axis_names: Sequence[str], confidence: float, ax: Axes | None, model: str
) -> Axes:
    ax = style.axes_or_new(ax, height=5.2)
    grid = frame.pivot(index="y", columns="x")
    side = _side_nearer_null(frame, context)
    bound = grid[side]

    statuses = grid["status"].mask(np.isinf(bound), "unbounded")
    _shade(ax, statuses.isin(["infeasible"]), "#d9d9d9", "Empty set")
    _shade(ax, statuses.isin(["unbounded", "failed"]), "#fbe3d0", "No bounds")

    label = f"{side.capitalize()} bound on the {context.units_in_a_sentence}"
    for value, vertices in _draw_contours(ax, bound, 8, label, style.MIDDLE, width=1):
        if value != context.null:
            _write_value(ax, value, vertices)
    if context.null is not None:
        _draw_contours(ax, bound, [context.null], "Bounds reach the null", "black", width=2)
        label = f"{percent(confidence)} interval reaches it"
        _draw_contours(ax, grid[f"ci_{side}"], [context.null], label, style.ACCENT, width=2, dashes="--")

    ax.set_xlim(frame["x"].min(), frame["x"].max())
    ax.set_ylim(frame["y"].min(), frame["y"].max())
    xlabel, ylabel = axis_names
    title = style.title_of(context.estimand, model)
    return style.finish(ax, xlabel, ylabel, title, legend_columns=3)


def _side_nearer_null(frame: pd.DataFrame, context: Context) -> str:
    """Which bound will reach the null. It is the lower one if there is no null."""
    if context.null is None:
        return "lower"
    centre = context.estimate
    if np.isnan(centre):
        midpoints = frame[["lower", "upper"]].mean(axis=1)
        centre = midpoints.dropna().median()
    return "upper" if centre < context.null else "lower"


def _shade(ax: Axes, is_shaded: pd.DataFrame, colour: str, label: str) -> None:
    cells = is_shaded.to_numpy()
    if cells.any():
        only_shaded = np.ma.masked_array(cells, mask=~cells)
        ax.pcolormesh(is_shaded.columns, is_shaded.index, only_shaded, cmap=ListedColormap([colour]))
        ax.fill_between([], [], color=colour, label=label)


def _draw_contours(
    ax: Axes, surface: pd.DataFrame, values: int | list[float], label: str, colour: str, width: float, dashes: str = "-"
) -> list[tuple[float, Floats]]:
    """Draw contours at these values, or at about so many, and return each line's value and vertices."""
    heights = surface.to_numpy(float)
    contours = ax.contour(
        surface.columns, surface.index, heights, values, colors=colour, linestyles=dashes, linewidths=width
    )
    lines = []
    for value, segments in zip(np.asarray(contours.levels), contours.allsegs, strict=True):
        lines += [(value, vertices) for vertices in segments if len(vertices)]
    if lines:
        ax.plot([], [], color=colour, linestyle=dashes, linewidth=width, label=label)
    return lines


def _write_value(ax: Axes, value: float, vertices: Floats) -> None:
    """Label a contour at its middle. On a coarse grid matplotlib would label its end, where the frame cuts the sign."""
    count = len(vertices)
    middle_vertices = vertices[[(count - 1) // 2, count // 2]]
    x, y = middle_vertices.mean(axis=0)
    label = Formatter.fix_minus(f"{value:g}")
    ax.text(x, y, label, bbox=style.BACKDROP, size=8, color=style.DARK, ha="center", va="center")
