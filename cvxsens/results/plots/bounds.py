"""Plots of a table of bounds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cvxsens.arrays import Floats
from cvxsens.results.context import Context
from cvxsens.results.plots import style, text
from cvxsens.results.report import percent

# For each built-in parameter, the sets that have it, and what it means in them.
_MEANINGS = {
    "gamma": ("OddsRatio|QuantileBalancing|RiskRatio", "Γ, the greatest ratio from hidden confounding"),
    "delta": ("Positivity", "δ, the least true propensity"),
    "r2": ("VarianceRatio", "R², the share of the weights' variance from hidden confounding"),
    "radius": ("Divergence", "Radius of the divergence"),
    "constant": ("Lipschitz", "Lipschitz constant (log odds ratio for a unit of distance)"),
    "tolerance": ("EstimatingEquations", "Tolerance (standard deviations)"),
}


def axis_name(parameter: str, family: str) -> str:
    """The parameter's meaning, if the family passes it to a built-in set. A user's own may have the same name."""
    if parameter == "value":
        return "Sensitivity parameter"
    if parameter not in _MEANINGS:
        return parameter
    sets, meaning = _MEANINGS[parameter]
    is_built_in = re.search(rf"\b(?:{sets})\((?:[^&]*(?:, |\b{parameter}=))?{parameter}[,)]", family)
    return meaning if is_built_in else parameter


def _figures(frame: Any, context: Context) -> tuple[Floats, tuple[float, float], bool]:
    """Each row's four endpoints, infinite ones drawn to the edge; the axis's range; and whether it is logarithmic."""
    endpoints = frame[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy(float)
    shown = np.r_[endpoints[np.isfinite(endpoints)], [] if context.null is None else [context.null]]
    shown = shown if len(shown) else np.zeros(1)
    logarithmic = context.is_ratio and shown.min() > 0
    low, high = (np.log if logarithmic else np.array)([shown.min(), shown.max()])
    pad = 0.06 * (high - low or abs(high) or 1.0)
    below, above = (pad * (4 if np.any(endpoints == edge) else 1) for edge in (-np.inf, np.inf))
    view = (np.exp if logarithmic else np.array)([low - below, high + above])
    return np.clip(endpoints.T, *view), (float(view[0]), float(view[1])), logarithmic


def _infinite(frame: Any) -> list[Any]:
    """The rows with an infinite lower endpoint, and those with an infinite upper one."""
    return [np.isinf(frame[[side, f"ci_{side}"]].to_numpy(float)).any(axis=1) for side in ("lower", "upper")]


def title_of(context: Context, model: str) -> str:
    return context.estimand + (f"\nAssuming {model}" if model else "")


def plot_sweep(
    frame: Any, context: Context, parameter: str, confidence: float, ax: Axes | None, model: str, is_band: bool = False
) -> Axes:
    """A band lies along a covariate, whose points are only a grid."""
    ax = style.axes_or_new(ax)
    frame = frame.sort_values("value")
    values = frame["value"].to_numpy(float)
    (lower, upper, ci_lower, ci_upper), view, logarithmic = _figures(frame, context)
    if not np.isnan(ci_lower).all():
        ax.fill_between(values, ci_lower, ci_upper, color=style.LIGHT, label=f"{percent(confidence)} interval")
        ax.plot(
            values,
            ci_lower,
            values,
            ci_upper,
            color=style.DARK,
            linestyle=":",
            linewidth=1,
            marker="" if is_band else "_",
        )
    ax.fill_between(values, lower, upper, color=style.MIDDLE, label="Bounds")
    below, above = _infinite(frame)
    ax.plot(
        values, lower, values, upper, color=style.DARK, marker="" if is_band else "o", markersize=3.5, linewidth=1.4
    )
    if is_band:
        ax.plot(values, frame["estimate"], color="black", linewidth=1.4, label="Estimate")
    if context.null is not None:
        ax.axhline(context.null, color="black", linestyle="--", linewidth=1, label="No effect")
    flags = [
        (frame["status"] == "infeasible", "x", "Empty set", 0.03),
        (above, "^", "Infinite bound", 0.98),
        (below, "v", "Infinite bound", 0.02),
        (frame["status"].isin(["failed", "unbounded"]), "s", "No answer", 0.03),
    ]
    for where, marker, label, height in flags:
        if where.any():
            heights = np.full(where.sum(), height)
            ax.plot(values[where], heights, marker, color=style.ACCENT, transform=ax.get_xaxis_transform(), label=label)
    ax.set(yscale="log" if logarithmic else "linear", ylim=view)
    if values.min() > 0 and values.max() > 30 * values.min() and not is_band:
        ax.set_xscale("log")
    xlabel = parameter if is_band else axis_name(parameter, model)
    return style.finish(ax, xlabel, context.units, title_of(context, model))


def plot_bars(
    frame: Any,
    labels: Sequence[Sequence[str]],
    context: Context,
    confidence: float,
    ax: Axes | None,
    model: str,
) -> Axes:
    """One bar a row, with a gap wherever the first part of the label changes."""
    texts = [text.row_label(label) for label in labels]
    starts = [len(label) > 1 and place > 0 and label[0] != labels[place - 1][0] for place, label in enumerate(labels)]
    heights = np.cumsum(1 + 0.6 * np.array(starts))
    ax = style.axes_or_new(ax, height=1.9 + (0.28 + text.extra_row_height(texts)) * heights[-1])
    (lower, upper, ci_lower, ci_upper), view, logarithmic = _figures(frame, context)
    if not np.isnan(ci_lower).all():
        ax.hlines(
            heights,
            ci_lower,
            ci_upper,
            color=style.DARK,
            linewidth=1,
            label=f"{percent(confidence)} interval",
            zorder=4,
        )
        ax.plot(np.r_[ci_lower, ci_upper], np.r_[heights, heights], "|", color=style.DARK, markersize=6, zorder=4)
    ax.hlines(heights, lower, upper, color=style.MIDDLE, linewidth=7, label="Bounds", zorder=3)
    ax.plot(
        np.r_[lower, upper], np.r_[heights, heights], "|", color=style.DARK, markersize=9, markeredgewidth=1.6, zorder=4
    )
    if context.null is not None:
        ax.axvline(context.null, color="black", linestyle="--", linewidth=1, label="No effect", zorder=5)
    if "estimate" in frame and frame["estimate"].notna().any():
        ax.plot(
            frame["estimate"],
            heights,
            "o",
            label="Estimate",
            color="white",
            markeredgecolor=style.DARK,
            markersize=5.5,
            zorder=6,
        )
    for infinite, edge, marker in zip(_infinite(frame), view, "<>", strict=True):
        if infinite.any():
            edges = np.full(infinite.sum(), edge)
            ax.plot(
                edges, heights[infinite], marker, color=style.ACCENT, clip_on=False, zorder=6, label="Infinite bound"
            )
    for height, status in zip(heights, frame["status"], strict=True):
        if status != "optimal":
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
    ax.set(xscale="log" if logarithmic else "linear", xlim=view)
    ax.set_yticks(heights, texts, parse_math=False, fontsize=9)
    ax.set_ylim(heights[-1] + 0.7, 0.3)
    return style.finish(ax, context.units, "", title_of(context, model))
