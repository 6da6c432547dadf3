"""One picture for each value of a sweep: the value marked on the bounds, over each arm's extreme weights.

All are drawn on one figure, whose axes keep their places and their limits. Only the data move with the slider.
"""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from cvxsens.arrays import Floats
from cvxsens.models.in_words import symbol_of
from cvxsens.results.context import Context
from cvxsens.results.plots import style
from cvxsens.results.plots.weights import horizontal_positions, suits_log_scale
from cvxsens.results.report import distinct_texts, formatter, percent, span
from cvxsens.results.table import BoundsTable

_WIDTH = 8.2
_ROW_HEIGHT = 3.0
_INCHES_FOR_A_CHARACTER = 0.004
"""A heuristic: the height that a title's or a label's character adds, once the text is wrapped."""
_MARGIN = 0.05
_MOST_COLUMNS = 2
_DOTS_PER_INCH = 100
_COLOURS = 256
_LOOKS: dict[str, dict[str, Any]] = {
    "lower": {"marker": "v", "color": style.ACCENT, "markerfacecolor": "none"},
    "upper": {"marker": "^", "color": style.DARK},
}
_WHY_NO_BOUNDS = {"infeasible": "the set is empty", "unbounded": "the weights are unbounded", "failed": "no answer"}


def pictures(
    table: BoundsTable, context: Context, weights: Mapping[Hashable, pd.DataFrame], arm_names: Mapping[Hashable, str]
) -> list[bytes]:
    """A PNG file for each distinct value, from the least to the greatest."""
    rows = table.to_frame().drop_duplicates("value").sort_values("value")
    figure, top, arm_axes = _laid_out(len(arm_names), context)
    table.plot(top)
    cursor = _Cursor(top, rows, table)
    are_multiples = not any(at_value["nominal"].isna().any() for at_value in weights.values())
    panels = []
    for ax, (level, name) in zip(arm_axes, arm_names.items(), strict=True):
        dots = {value: _Dots.of(at_value, level, are_multiples) for value, at_value in weights.items()}
        panels.append(_ArmPanel(ax, dots, name, context.outcome, are_multiples))
    if panels:
        figure.legend(handles=panels[0].handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)

    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    # Long text may reach past the figure, so the pictures take in all that is drawn.
    extent = figure.get_tightbbox().padded(_MARGIN)
    files = []
    for row in rows.itertuples():
        cursor.move_to(row)
        for panel in panels:
            panel.move_to(row.value)
        files.append(_png(figure, extent))
    return files


def _laid_out(n_arms: int, context: Context) -> tuple[Figure, Axes, list[Axes]]:
    """A figure that pyplot does not know, so that a notebook will not show it a second time."""
    n_columns = min(max(n_arms, 1), _MOST_COLUMNS)
    n_rows = 1 + math.ceil(n_arms / n_columns)
    n_characters = len(context.estimand) + len(context.outcome) + max(len(arm.name) for arm in context.arms)
    row_height = _ROW_HEIGHT + _INCHES_FOR_A_CHARACTER * n_characters
    size = (_WIDTH, n_rows * row_height)
    figure = Figure(figsize=size, dpi=_DOTS_PER_INCH, layout="constrained")
    FigureCanvasAgg(figure)
    grid = figure.add_gridspec(n_rows, n_columns)
    top = figure.add_subplot(grid[0, :])
    arm_axes = [figure.add_subplot(grid[n_columns + position]) for position in range(n_arms)]
    return figure, top, arm_axes


def _png(figure: Figure, extent: Bbox) -> bytes:
    """A palette of colours makes the file about a third of the size."""
    in_full_colour = io.BytesIO()
    figure.savefig(in_full_colour, format="png", dpi=_DOTS_PER_INCH, bbox_inches=extent, transparent=False)
    picture = Image.open(in_full_colour).convert("RGB")
    file = io.BytesIO()
    picture.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(file, "PNG")
    return file.getvalue()


class _Cursor:
    """The slider's value on the plot of the sweep, and its figures in words above that."""

    def __init__(self, ax: Axes, rows: pd.DataFrame, table: BoundsTable) -> None:
        self._ax = ax
        self._table = table
        self._value_texts = distinct_texts(rows["value"])
        endpoints = rows[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy(float)
        self._show: Callable[[float], str] = formatter([*endpoints.ravel(), table.estimate])
        self._line = ax.axvline(rows["value"].min(), color="black", linewidth=0.8, zorder=5)
        (self._bar,) = ax.plot([], [], color="black", linewidth=4, solid_capstyle="butt", zorder=6)
        self._ends = {}
        for end, look in _LOOKS.items():
            (self._ends[end],) = ax.plot([], [], look["marker"], color=look["color"], markeredgecolor="white", zorder=7)
            self._ends[end].set(markersize=10, clip_on=False, in_layout=False)
        longest = max(map(self._in_words, rows.itertuples()), key=len)
        self._words = ax.figure.suptitle(longest, fontsize=11, fontweight="bold", parse_math=False)

    def move_to(self, row: Any) -> None:
        lower, upper = np.clip([row.lower, row.upper], *self._ax.get_ylim())
        self._line.set_xdata([row.value, row.value])
        self._bar.set_data([row.value, row.value], [lower, upper])
        self._ends["lower"].set_data([row.value], [lower])
        self._ends["upper"].set_data([row.value], [upper])
        self._words.set_text(self._in_words(row))

    def _in_words(self, row: Any) -> str:
        place = f"At {symbol_of(str(self._table.parameter))} = {self._value_texts[row.value]}"
        if row.status != "optimal":
            return f"{place}: {_WHY_NO_BOUNDS[row.status]}"
        words = f"{place}: bounds {span(row.lower, row.upper, self._show)}"
        if not math.isnan(row.ci_lower):
            words += f", {percent(self._table.level)} interval {span(row.ci_lower, row.ci_upper, self._show)}"
        return words


@dataclass(frozen=True, eq=False)
class _Dots:
    """One arm's outcomes, and by end the heights at which they are drawn."""

    outcome: Floats
    heights: dict[str, Floats]

    @classmethod
    def of(cls, weights: pd.DataFrame, level: Hashable, are_multiples: bool) -> _Dots:
        """With several stages the worst case is in the product of their weights, as in `Bounds.plot_weights`."""
        prefix = "overall_" if "overall_nominal" in weights else ""
        is_shown = (weights["level"] == level) & (weights[f"{prefix}nominal"] != 0)
        shown = weights[is_shown]
        unit = shown[f"{prefix}nominal"] if are_multiples else 1.0
        heights = {end: (shown[prefix + end] / unit).to_numpy(float) for end in _LOOKS}
        return cls(shown["outcome"].to_numpy(float), heights)


class _ArmPanel:
    """One arm's extreme weights against its outcomes, on axes that hold those of every value."""

    def __init__(self, ax: Axes, dots: Mapping[Hashable, _Dots], name: str, outcome: str, are_multiples: bool) -> None:
        self._dots = dots
        self._positions = {value: horizontal_positions(ax, at_value.outcome) for value, at_value in dots.items()}
        self._lines = {}
        for end, look in _LOOKS.items():
            label = f"Weights at the {end} bound"
            (self._lines[end],) = ax.plot([], [], linestyle="none", markersize=3.5, alpha=0.7, label=label, **look)
        self.handles = list(self._lines.values())

        ylabel = "Extreme weight"
        if are_multiples:
            ylabel = "Extreme ÷ nominal weight"
            self.handles.append(ax.axhline(1, color="black", linestyle="--", linewidth=1, label="Nominal"))
        self._hold_every_value(ax)
        style.finish(ax, f"Outcome, {outcome}", ylabel, name, legend_columns=0)

    def _hold_every_value(self, ax: Axes) -> None:
        for value, dots in self._dots.items():
            for heights in dots.heights.values():
                ax.update_datalim(np.column_stack([self._positions[value], heights]))
        if suits_log_scale(ax.dataLim.intervaly):
            ax.set_yscale("log")
        ax.autoscale_view()
        ax.set_autoscale_on(False)

    def move_to(self, value: float) -> None:
        for end, line in self._lines.items():
            if value in self._dots:
                line.set_data(self._positions[value], self._dots[value].heights[end])
            else:
                line.set_data([], [])
