"""Plots of a calibration."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cvxsens.results.plots import style, text

_WORDS = {"median": "Median", "p95": "95th percentile", "max": "Maximum"}


def plot_calibration(frame: Any, most: int, ax: Axes | None) -> Axes:
    title = "Leaving out each measured term" + (
        f": the {most} strongest of {len(frame):,}" if len(frame) > most else ""
    )
    frame = frame.sort_values("p95").tail(most)
    names = [text.row_label([term]) for term in frame["term"]]
    ax = style.axes_or_new(ax, height=1.7 + (0.28 + text.extra_row_height(names)) * len(frame))
    heights = np.arange(len(frame))
    ax.hlines(heights, frame["median"], frame["max"], color=style.GREY, linewidth=0.8)
    for statistic, marker, colour in (("median", "o", "white"), ("p95", "s", style.DARK), ("max", "D", style.MIDDLE)):
        ax.scatter(
            frame[statistic],
            heights,
            marker=marker,
            facecolors=colour,
            edgecolors=style.DARK,
            s=26,
            label=_WORDS[statistic],
            zorder=3,
            clip_on=False,
        )
    ax.set(xscale="log", xlim=(1, None))
    ax.set_yticks(heights, names, parse_math=False, fontsize=9)
    ax.set_ylim(-0.7, len(frame) - 0.3)
    return style.finish(ax, "Factor by which an observation's fitted odds change (the scale of Γ)", "", title)


def mark_calibration(frame: Any, statistic: str, ax: Axes) -> Axes:
    """A line for each term, named in a strip that is added above the data. One beyond the axis is named at its edge."""
    ax = style.axes_or_new(ax)
    left, right = ax.get_xlim()
    data_share = 1 / (1 + 0.075 * len(frame) + 0.02)
    to_fraction = ax.transScale + ax.transLimits
    ax.set_ylim(top=to_fraction.inverted().transform((0, 1 / data_share))[1])
    points = [(np.clip(value, left, right), ax.get_ylim()[1]) for value in frame[statistic]]
    frame = frame.assign(across=to_fraction.transform(points)[:, 0])
    # Labels read towards the roomier side, and the lines on that side are the shorter ones, so none is crossed.
    rightwards = frame["across"].min() + frame["across"].max() < 1
    frame = frame.sort_values(statistic, ascending=bool(rightwards))
    frame = frame.assign(term=text.short_names(ax, frame["term"].tolist()))
    legend = f"Strongest terms ({_WORDS[statistic].lower()})"
    for place, (term, value, across) in enumerate(frame[["term", statistic, "across"]].itertuples(index=False)):
        height = 1 - (1 - data_share) * (place + 0.5) / len(frame)
        if left <= value <= right:
            ax.axvline(value, ymax=height, color=style.ACCENT, linestyle="-.", linewidth=1, label=legend)
        after = across < (0.75 if rightwards else 0.25)
        ax.annotate(
            f"{'← ' if value < left else ''}{term} {value:.3g}{' →' if value > right else ''}",
            (across, height),
            (3 if after else -3, 0),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="left" if after else "right",
            va="center",
            fontsize=8,
            parse_math=False,
            bbox=style.BACKDROP,
        )
    ax.set_xlim(left, right)
    style.legend_below(ax)
    style.make_room(ax)
    return ax
