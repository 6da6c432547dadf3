"""Plots of a calibration."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cvxsens.arrays import Floats
from cvxsens.errors import ModelError
from cvxsens.results.plots import style, text

_WORDS = {"median": "Median", "p95": "95th percentile", "max": "Maximum"}


def plot_calibration(frame: pd.DataFrame, symbol: str | None, most: int, ax: Axes | None) -> Axes:
    """The frame has the strongest terms first. ``symbol`` is that of a family's parameter, if it has ``gamma``."""
    title = "Leaving out each measured term"
    if len(frame) > most:
        title += f": the {most} strongest of {len(frame):,}"
    frame = frame.head(most).iloc[::-1]
    names = [text.row_label([term]) for term in frame["term"]]
    row_height = 0.28 + text.extra_row_height(names)
    ax = style.axes_or_new(ax, height=1.7 + row_height * len(frame))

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
    if symbol:
        _add_omissions(ax, frame["gamma"], symbol)
    return style.finish(ax, "Factor by which an observation's fitted odds change", "", title)


def _add_omissions(ax: Axes, values: pd.Series, symbol: str) -> None:
    """A panel with a scale of its own, in the right-hand part of the space that the axes had."""
    space = ax.get_subplotspec()
    if space is None:
        raise ModelError("This plot has two panels, so ax must be a subplot, as those of pyplot.subplots are.")
    parts = space.subgridspec(1, 2, width_ratios=(5, 3))
    ax.set_subplotspec(parts[0])
    panel = ax.figure.add_subplot(parts[1])
    heights = np.arange(len(values))
    is_finite = np.isfinite(values)
    panel.scatter(values[is_finite], heights[is_finite], color=style.ACCENT, marker="^", s=30, clip_on=False, zorder=3)
    for height, value in enumerate(values):
        panel.axhline(height, color=style.LIGHT, linewidth=0.6)
        label = f"{value:#.3g}" if np.isfinite(value) else "none"
        panel.text(1.06, height, label, transform=panel.get_yaxis_transform(), va="center", fontsize=9)
    panel.set(ylim=ax.get_ylim(), yticks=[])
    panel.locator_params(axis="x", nbins=3)
    panel.spines[["top", "right"]].set_visible(False)
    panel.set_xlabel(f"{symbol} that makes up\nfor omitting the term", parse_math=False)


def mark_calibration(frame: pd.DataFrame, statistic: str, symbol: str | None, ax: Axes) -> Axes:
    """Draw a line for each term, named in a strip above the data. A term beyond the axis is named at its edge."""
    ax = style.axes_or_new(ax)
    place = "gamma" if symbol else statistic
    left, right = ax.get_xlim()
    strip_share = _add_strip(ax, n_lines=len(frame))

    # Labels read towards the side with more space, where the lines are the shorter ones, so that none is crossed.
    fractions = _fractions_across(ax, frame[place])
    reads_rightwards = bool(fractions.min() + fractions.max() < 1)
    turning_point = 0.75 if reads_rightwards else 0.25
    frame = frame.assign(fraction=fractions).sort_values(place, ascending=reads_rightwards)
    names = text.short_names(ax, frame["term"].tolist())

    of_odds = f"factor on the fitted odds ({_WORDS[statistic].lower()})"
    legend = f"{symbol} that makes up for omitting a term,\nwith its {of_odds}" if symbol else f"A term's {of_odds}"
    # This draws nothing. The legend must name the scale even if every mark is beyond the axis.
    ax.plot([], [], color=style.ACCENT, linestyle="-.", linewidth=1, label=legend)
    marks = zip(names, frame[place], frame[statistic], frame["fraction"], strict=True)
    for line, (name, value, factor, fraction) in enumerate(marks):
        height = 1 - strip_share * (line + 0.5) / len(frame)
        label = f"{name}: {value:.3g}" if np.isfinite(value) else f"{name}: none"
        if symbol:
            label += f" (odds × {factor:.3g})"
        if value < left:
            label = f"← {label}"
        if value > right:
            label = f"{label} →"
        if left <= value <= right:
            ax.axvline(value, ymax=height, color=style.ACCENT, linestyle="-.", linewidth=1)
        _write_beside(ax, label, (fraction, height), on_the_right=fraction < turning_point)

    ax.set_xlim(left, right)
    style.legend_below(ax)
    style.make_room(ax)
    return ax


def _add_strip(ax: Axes, n_lines: int) -> float:
    """Raise the top of the axes to make space for lines of text, and return that space's share of the height."""
    growth = 1 + 0.075 * n_lines + 0.02
    from_fractions = (ax.transScale + ax.transLimits).inverted()
    _, top = from_fractions.transform((0, growth))
    ax.set_ylim(top=top)
    return 1 - 1 / growth


def _fractions_across(ax: Axes, values: pd.Series) -> Floats:
    """How far along the horizontal axis each value lies, from 0 to 1."""
    left, right = ax.get_xlim()
    _, top = ax.get_ylim()
    points = [(np.clip(value, left, right), top) for value in values]
    to_fractions = ax.transScale + ax.transLimits
    return to_fractions.transform(points)[:, 0]


def _write_beside(ax: Axes, label: str, point: tuple[float, float], on_the_right: bool) -> None:
    ax.annotate(
        label,
        point,
        xytext=(3, 0) if on_the_right else (-3, 0),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="left" if on_the_right else "right",
        va="center",
        fontsize=8,
        parse_math=False,
        bbox=style.BACKDROP,
    )
