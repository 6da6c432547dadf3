"""What the plots share. Series differ in lightness and shape as well as hue, for colour blindness and grey print."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpecBase
from matplotlib.transforms import Bbox, offset_copy

from cvxsens.arrays import Floats
from cvxsens.errors import ModelError
from cvxsens.results.plots.text import wrap_to

DARK = "#08457e"
MIDDLE = "#5b9bd0"
LIGHT = "#d3e4f3"
ACCENT = "#d55e00"
GREY = "#666666"
BACKDROP = {"facecolor": "white", "edgecolor": "none", "pad": 1}

_LOG_TICKS = {0.8: (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8), 1.8: (1, 2, 3, 5), 4: (1, 3)}
"""The ticks in each decade, for an axis that spans fewer than so many decades."""
_OWN_FIGURE = "cvxsens"
"""The id of a figure that was made here. Only such a figure is ever resized."""
_MARGIN = 0.2
"""The inches around a figure's contents, for both sides together."""


def arm_looks() -> Iterator[tuple[str, str]]:
    """A colour and a marker for each arm in turn."""
    colours = itertools.cycle([DARK, ACCENT, "#009e73", "#cc79a7", GREY])
    markers = itertools.cycle("os^Dv*")
    return zip(colours, markers, strict=False)


def new_axes(columns: int = 1, width: float = 7.0, height: float = 4.4, rows: int = 1) -> list[Axes]:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(rows, columns, figsize=(width, rows * height), layout="constrained", squeeze=False)
    figure.set_gid(_OWN_FIGURE)
    return list(axes.flat)


def axes_or_new(ax: object, height: float = 4.4) -> Axes:
    if ax is None:
        return new_axes(height=height)[0]
    if not isinstance(ax, Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def title_of(estimand: str, model: str) -> str:
    return f"{estimand}\nAssuming {model}" if model else estimand


def title_figure(figure: Figure, title: str) -> None:
    """A title over all the panels, for which the figure grows."""
    text = figure.suptitle(title, x=0.01, ha="left", fontsize=10)
    wrap_to(text, 0.98 * figure.bbox.width)
    figure.set_figheight(figure.get_figheight() + text.get_window_extent().height / figure.dpi)


def flag(ax: Axes, values: Floats, marker: str, label: str, height: float = 0.03, colour: str = ACCENT) -> None:
    """Mark these values of the horizontal axis, if there are any, at a height that is a fraction of the axes'."""
    if len(values):
        heights = np.full(len(values), height)
        ax.plot(values, heights, marker, color=colour, transform=ax.get_xaxis_transform(), label=label)


def finish(
    ax: Axes,
    xlabel: str,
    ylabel: str,
    title: str,
    legend_columns: int = 4,
    arms: Sequence[Artist] = (),
    legend_drop: float = 0,
) -> Axes:
    """Label the axes, and add a legend unless it has 0 columns. ``arms`` are as in `legend_below`."""
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            _plain_log_ticks(axis)
    ax.spines[["top", "right"]].set_visible(False)

    figure = _figure_of(ax)
    layout = figure.get_layout_engine()
    if layout and figure.get_gid() != _OWN_FIGURE:
        # The user's figure cannot grow, so the axes shrink for their tick labels, and the text must fit what is left.
        layout.execute(figure)
    wrap_to(ax.set_xlabel(xlabel), ax.bbox.width)
    wrap_to(ax.set_ylabel(ylabel), ax.bbox.height)
    wrap_to(ax.set_title(title, loc="left", fontsize=10), ax.bbox.width)
    if legend_columns:
        legend_below(ax, legend_columns, arms, legend_drop)
    make_room(ax)
    return ax


def legend_below(ax: Axes, columns: int = 4, arms: Sequence[Artist] = (), extra_drop: float = 0) -> None:
    """Under the axis label, where it can cover no data. A label that several artists share appears once.

    The artists whose labels start with an arm's name are given as ``arms``, since that name may start with an
    underscore, and matplotlib's own search passes over such labels. ``extra_drop`` leaves so many points free.
    """
    labelled, _ = ax.get_legend_handles_labels()
    handles = {str(handle.get_label()): handle for handle in [*arms, *labelled]}
    drop = 34 + 12 * ax.get_xlabel().count("\n") + extra_drop
    below = offset_copy(ax.transAxes, _figure_of(ax), y=-drop, units="points")
    for n_columns in range(columns, 0, -1):
        legend = ax.legend(
            list(handles.values()),
            list(handles),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=n_columns,
            frameon=False,
            fontsize=9,
            columnspacing=1.2,
        )
        for text in legend.get_texts():
            wrap_to(text, 0.85 * ax.bbox.width)
        # It may reach a little into the margins.
        if legend.get_window_extent().width <= 1.1 * ax.bbox.width:
            return


def make_room(ax: Axes) -> None:
    """Enlarge a figure that was made here, if the text around the axes would otherwise squeeze them."""
    figure = _figure_of(ax)
    if figure.get_gid() != _OWN_FIGURE:
        return
    n_rows = cast(GridSpecBase, ax.get_gridspec()).nrows
    row_height = cast(Bbox, ax.get_tightbbox()).height / figure.dpi
    needed = np.array([figure.get_tightbbox().width, n_rows * row_height]) + _MARGIN
    width, height = np.maximum(figure.get_size_inches(), needed)
    figure.set_size_inches(width, height)


def _figure_of(ax: Axes) -> Figure:
    """The whole figure, also if the axes are in a subfigure."""
    return cast(Figure, ax.get_figure(root=True))


def _plain_log_ticks(axis: Axis) -> None:
    """Ticks that read 0.5, 1, 2 on an axis that is already logarithmic."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(_log_locator(decades=np.log10(high / low)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _log_locator(decades: float) -> ticker.Locator:
    if decades < 0.3:
        return ticker.MaxNLocator(5)
    for most_decades, ticks in _LOG_TICKS.items():
        if decades < most_decades:
            return ticker.LogLocator(subs=ticks)
    return ticker.LogLocator(subs=(1,))
