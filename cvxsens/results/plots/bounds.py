"""Plots of a table of bounds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cvxsens.arrays import Bools, Floats
from cvxsens.models.in_words import CONFOUNDING, symbol_of
from cvxsens.results.context import Context
from cvxsens.results.methods import Model, bias_of
from cvxsens.results.plots import style, text
from cvxsens.results.report import percent

# For each built-in parameter, the sets that have it, and what it means in them.
_MEANINGS = {
    "gamma": ("OddsRatio|QuantileBalancing|RiskRatio", "Γ, the greatest ratio from {bias}"),
    "delta": ("Positivity", "δ, the least true {chance}"),
    "r2": ("VarianceRatio", "R², the share of the weights' variance from {bias}"),
    "radius": ("Divergence", "Radius of the divergence"),
    "constant": ("Lipschitz", "Lipschitz constant (log odds ratio for a unit of distance)"),
    "tolerance": ("EstimatingEquations", "Tolerance (standard deviations)"),
}


def axis_name(parameter: str, family: str, assumptions: Model) -> str:
    """The parameter's meaning, if the family passes it to a built-in set. A user's own may have the same name."""
    if parameter == "value":
        return "Sensitivity parameter"
    if parameter not in _MEANINGS:
        return parameter
    sets, meaning = _MEANINGS[parameter]
    earlier_arguments = rf"(?:[^&]*(?:, |\b{parameter}=))?"
    is_built_in = re.search(rf"\b(?:{sets})\({earlier_arguments}{parameter}[,)]", family)
    if not is_built_in:
        return parameter
    varied = [assumption for assumption in assumptions if symbol_of(parameter) in assumption.statement]
    bias = bias_of(varied or assumptions)
    return meaning.format(bias=bias, chance="propensity" if bias == CONFOUNDING else "probability")


@dataclass(frozen=True, eq=False)
class _Endpoints:
    """The rows' endpoints as they are drawn, with infinite ones at the edge of the axis's range, ``view``."""

    lower: Floats
    upper: Floats
    ci_lower: Floats
    ci_upper: Floats
    is_infinite_below: Bools
    is_infinite_above: Bools
    view: tuple[float, float]
    scale: str

    @classmethod
    def of(cls, frame: pd.DataFrame, context: Context) -> _Endpoints:
        endpoints = frame[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy(float)
        shown = endpoints[np.isfinite(endpoints)].tolist()
        if context.null is not None:
            shown.append(context.null)
        extremes = np.array([min(shown, default=0.0), max(shown, default=0.0)])

        if context.is_ratio and extremes.min() > 0:
            scale = "log"
            low, high = np.exp(_padded(np.log(extremes), endpoints))
        else:
            scale = "linear"
            low, high = _padded(extremes, endpoints)

        lower, upper, ci_lower, ci_upper = np.clip(endpoints.T, low, high)
        is_infinite_below = _has_infinity(frame[["lower", "ci_lower"]])
        is_infinite_above = _has_infinity(frame[["upper", "ci_upper"]])
        return cls(lower, upper, ci_lower, ci_upper, is_infinite_below, is_infinite_above, (low, high), scale)

    @property
    def has_interval(self) -> bool:
        return not np.isnan(self.ci_lower).all()


def _has_infinity(columns: pd.DataFrame) -> Bools:
    return np.isinf(columns.to_numpy(float)).any(axis=1)


def _padded(extremes: Floats, endpoints: Floats) -> tuple[float, float]:
    """The range with a margin on each side, which is wider where an infinite endpoint will be drawn."""
    low, high = extremes
    margin = 0.06 * (high - low or abs(high) or 1.0)
    below = 4 * margin if -np.inf in endpoints else margin
    above = 4 * margin if np.inf in endpoints else margin
    return low - below, high + above


def plot_sweep(
    frame: pd.DataFrame,
    context: Context,
    xlabel: str,
    confidence: float,
    ax: Axes | None,
    model: str,
    is_band: bool = False,
) -> Axes:
    """Plot the bounds against ``value``. A band lies along a covariate, whose points are a grid and are not marked."""
    ax = style.axes_or_new(ax)
    frame = frame.sort_values("value")
    values = frame["value"].to_numpy(float)
    endpoints = _Endpoints.of(frame, context)

    if endpoints.has_interval:
        label = f"{percent(confidence)} interval"
        ax.fill_between(values, endpoints.ci_lower, endpoints.ci_upper, color=style.LIGHT, label=label)
        marker = "" if is_band else "_"
        for edge in (endpoints.ci_lower, endpoints.ci_upper):
            ax.plot(values, edge, color=style.DARK, linestyle=":", linewidth=1, marker=marker)

    ax.fill_between(values, endpoints.lower, endpoints.upper, color=style.MIDDLE, label="Bounds")
    marker = "" if is_band else "o"
    for edge in (endpoints.lower, endpoints.upper):
        ax.plot(values, edge, color=style.DARK, marker=marker, markersize=3.5, linewidth=1.4)

    if is_band:
        ax.plot(values, frame["estimate"], color="black", linewidth=1.4, label="Estimate")
    if context.null is not None:
        ax.axhline(context.null, color="black", linestyle="--", linewidth=1, label="No effect")

    status = frame["status"]
    style.flag(ax, values[status == "infeasible"], "x", "Empty set")
    style.flag(ax, values[endpoints.is_infinite_above], "^", "Infinite bound", height=0.98)
    style.flag(ax, values[endpoints.is_infinite_below], "v", "Infinite bound", height=0.02)
    style.flag(ax, values[status.isin(["failed", "unbounded"])], "s", "No answer")

    ax.set(yscale=endpoints.scale, ylim=endpoints.view)
    is_wide_range = values.min() > 0 and values.max() > 30 * values.min()
    if is_wide_range and not is_band:
        ax.set_xscale("log")
    return style.finish(ax, xlabel, context.units, style.title_of(context.estimand, model))


def plot_bars(
    frame: pd.DataFrame,
    labels: Sequence[Sequence[str]],
    context: Context,
    confidence: float,
    ax: Axes | None,
    model: str,
) -> Axes:
    """Plot one bar for each row, from the top down."""
    names = [text.row_label(label) for label in labels]
    heights = _bar_heights(labels)
    row_height = 0.28 + text.extra_row_height(names)
    ax = style.axes_or_new(ax, height=1.9 + row_height * heights[-1])
    endpoints = _Endpoints.of(frame, context)

    _draw_bars(ax, heights, endpoints, confidence)
    if context.null is not None:
        ax.axvline(context.null, color="black", linestyle="--", linewidth=1, label="No effect", zorder=5)
    if "estimate" in frame and frame["estimate"].notna().any():
        _draw_estimates(ax, heights, frame["estimate"])
    left, right = endpoints.view
    _draw_arrowheads(ax, left, heights[endpoints.is_infinite_below], "<")
    _draw_arrowheads(ax, right, heights[endpoints.is_infinite_above], ">")
    for height, status in zip(heights, frame["status"], strict=True):
        if status != "optimal":
            _write_status(ax, height, status)

    ax.set(xscale=endpoints.scale, xlim=endpoints.view)
    ax.set_yticks(heights, names, parse_math=False, fontsize=9)
    ax.set_ylim(heights[-1] + 0.7, 0.3)
    return style.finish(ax, context.units, "", style.title_of(context.estimand, model))


def _bar_heights(labels: Sequence[Sequence[str]]) -> Floats:
    """Bars are one unit apart. Where rows have several labels, there is a wider gap wherever the first changes."""
    steps = [1.0]
    for above, label in pairwise(labels):
        starts_group = len(label) > 1 and label[0] != above[0]
        steps.append(1.6 if starts_group else 1.0)
    return np.cumsum(steps)


def _draw_bars(ax: Axes, heights: Floats, endpoints: _Endpoints, confidence: float) -> None:
    """A thin line for each interval and a thick one for the bounds, with a cap at every endpoint."""
    cap_heights = np.tile(heights, 2)
    if endpoints.has_interval:
        interval = (endpoints.ci_lower, endpoints.ci_upper)
        label = f"{percent(confidence)} interval"
        ax.hlines(heights, *interval, color=style.DARK, linewidth=1, label=label, zorder=4)
        ax.plot(np.concatenate(interval), cap_heights, "|", color=style.DARK, markersize=6, zorder=4)
    bounds = (endpoints.lower, endpoints.upper)
    ax.hlines(heights, *bounds, color=style.MIDDLE, linewidth=7, label="Bounds", zorder=3)
    ax.plot(np.concatenate(bounds), cap_heights, "|", color=style.DARK, markersize=9, markeredgewidth=1.6, zorder=4)


def _draw_estimates(ax: Axes, heights: Floats, estimates: pd.Series) -> None:
    ax.plot(
        estimates, heights, "o", label="Estimate", color="white", markeredgecolor=style.DARK, markersize=5.5, zorder=6
    )


def _draw_arrowheads(ax: Axes, edge: float, heights: Floats, marker: str) -> None:
    """Show that the bars at these heights run on past this edge of the axes."""
    if len(heights):
        edges = np.full(len(heights), edge)
        ax.plot(edges, heights, marker, color=style.ACCENT, clip_on=False, zorder=6, label="Infinite bound")


def _write_status(ax: Axes, height: float, status: str) -> None:
    """Say why a row has no bar."""
    ax.text(
        0.02,
        height,
        "empty set" if status == "infeasible" else status,
        transform=ax.get_yaxis_transform(),
        va="center",
        color=style.GREY,
        style="italic",
        fontsize=9,
        bbox=style.BACKDROP,
        zorder=6,
    )
