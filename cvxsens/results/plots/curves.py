"""Curves in their bands of bounds: each arm's survival, or a conditional effect under several models."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cvxsens.arrays import Floats
from cvxsens.results.context import Context
from cvxsens.results.plots import style, text
from cvxsens.results.report import percent

_EDGES = ("solid", (0, (5, 2)), (0, (5, 2, 1, 2)), (0, (2, 2)), (0, (9, 2)))
_MOST_TIMES_COUNTED = 11
_LINE_HEIGHT = 13
"""In points."""


def plot_curves(
    frame: pd.DataFrame,
    context: Context,
    confidence: float,
    ax: Axes | None,
    model: str,
    at_risk: Sequence[Sequence[int]],
) -> Axes:
    """``at_risk`` has any numbers to write under the axes, by arm and time."""
    names = [text.row_label([name]) for name in frame["series"].unique()]
    n_lines = sum(name.count("\n") + 1 for name in names)
    depth = _LINE_HEIGHT * (n_lines + 1.5) if at_risk else 0
    ax = style.axes_or_new(ax, height=4.4 + depth / 72)
    curves = _draw_bands(ax, frame, "time", confidence)
    if at_risk:
        _write_at_risk(ax, frame["time"].unique(), curves, names, at_risk)
    title = style.title_of(context.estimand, model)
    return style.finish(ax, context.outcome, context.units, title, arms=curves, legend_drop=depth)


def plot_nested_bands(
    frame: pd.DataFrame, context: Context, covariate: str, confidence: float, ax: Axes | None, model: str
) -> Axes:
    """One curve along ``value``, with a band for each model."""
    ax = style.axes_or_new(ax)
    _draw_bands(ax, frame.sort_values("value", kind="stable").assign(series="Estimate"), "value", confidence)
    if context.null is not None:
        ax.axhline(context.null, color="black", linestyle="--", linewidth=1, label="No effect")
    return style.finish(ax, covariate, context.units, style.title_of(context.estimand, model))


def _draw_bands(ax: Axes, frame: pd.DataFrame, x: str, confidence: float) -> list[Line2D]:
    """Draw each ``series`` with each ``band``, and the last band's interval. Return the curves, for the legend."""
    bands = list(frame["band"].unique())
    edges = dict(zip(bands, itertools.cycle(_EDGES)))
    opacity = 0.25 / np.sqrt(len(bands))
    curves = []
    for (name, rows), (colour, marker) in zip(frame.groupby("series", sort=False), style.arm_looks(), strict=False):
        for band, of_band in rows.groupby("band", sort=False):
            places, lower, upper = of_band[[x, "lower", "upper"]].to_numpy(float).T
            ax.fill_between(places, lower, upper, color=colour, alpha=opacity, linewidth=0)
            if len(places) == 1:
                ax.vlines(places, lower, upper, color=colour, alpha=opacity, linewidth=8)
            for edge in (lower, upper):
                ax.plot(places, edge, color=colour, linewidth=0.7, linestyle=edges[band])
        last = rows[rows["band"] == bands[-1]]
        for edge in (last["ci_lower"], last["ci_upper"]):
            ax.plot(last[x], edge, color=colour, linestyle=":", linewidth=1, marker="_" if len(last) == 1 else "")
        curves += ax.plot(last[x], last["estimate"], color=colour, marker=marker, markersize=4, label=name)

    # These draw nothing. They give the legend one grey entry for all the series.
    for band in bands:
        if band:
            ax.plot([], [], color=style.GREY, linewidth=0.9, linestyle=edges[band], label=f"Bounds, {band}")
        else:
            ax.fill_between([], [], [], color=style.GREY, alpha=opacity, label="Bounds")
    if frame["ci_lower"].notna().any():
        label = ", ".join(filter(None, [f"{percent(confidence)} interval", bands[-1]]))
        ax.plot([], [], color=style.GREY, linestyle=":", label=label)
    style.flag(ax, frame.loc[frame["status"] != "optimal", x].to_numpy(), "x", "No bounds", colour="black")
    return curves


def _write_at_risk(
    ax: Axes, times: Floats, curves: Sequence[Line2D], names: Sequence[str], counts: Sequence[Sequence[int]]
) -> None:
    """Under the axis label, with a tick above each column of counts. Times that are too close for that are skipped."""
    shown = [0]
    for place, time in enumerate(times):
        if time - times[shown[-1]] > np.ptp(times) / _MOST_TIMES_COUNTED:
            shown.append(place)
    ax.set_xticks(times[shown], [f"{time:.4g}" if time < 1000 else f"{time:,.0f}" for time in times[shown]])

    def write(words: str, x: float | None, line: int, **looks: object) -> None:
        """With no ``x`` the words are a heading, at the left of the axes."""
        is_heading = x is None
        label = ax.annotate(
            words,
            (x or 0, 0),
            xycoords="axes fraction" if is_heading else ax.get_xaxis_transform(),
            xytext=(-10 if is_heading else 0, -39 - _LINE_HEIGHT * line),
            textcoords="offset points",
            ha="right" if is_heading else "center",
            va="top",
            fontsize=8,
            parse_math=False,
        )
        label.set(**looks)

    write("Number at risk", None, 0, fontweight="bold")
    line = 1
    for curve, name, of_arm in zip(curves, names, counts, strict=True):
        write(name, None, line, color=curve.get_color())
        for place in shown:
            write(f"{of_arm[place]:,}", times[place], line, color=curve.get_color())
        line += name.count("\n") + 1
