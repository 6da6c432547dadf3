"""What the plots share. Series differ in lightness and shape as well as hue, for colour blindness and grey print."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from cvxsens.errors import ModelError
from cvxsens.results.plots.text import wrap_to

DARK, MIDDLE, LIGHT, ACCENT, GREY = "#08457e", "#5b9bd0", "#d3e4f3", "#d55e00", "#666666"
BACKDROP = {"facecolor": "white", "edgecolor": "none", "pad": 1}
# The ticks in each decade, for an axis that spans fewer than so many decades.
_LOG_TICKS = {0.8: (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8), 1.8: (1, 2, 3, 5), 4: (1, 3)}
# The id of a figure that was made here. Only such a figure is ever resized.
_OWN_FIGURE = "cvxsens"
_MARGIN = 0.2  # In inches, for both sides together.


def arm_looks() -> Iterator[tuple[str, str]]:
    """A colour and a marker for each arm in turn."""
    return zip(itertools.cycle([DARK, ACCENT, "#009e73", "#cc79a7", GREY]), itertools.cycle("os^Dv*"))


def new_axes(columns: int = 1, width: float = 7.0, height: float = 4.4) -> list[Axes]:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, columns, figsize=(width, height), layout="constrained", squeeze=False)
    figure.set_gid(_OWN_FIGURE)
    return list(axes[0])


def axes_or_new(ax: Any, height: float = 4.4) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return new_axes(height=height)[0] if ax is None else ax


def finish(
    ax: Axes, xlabel: str, ylabel: str, title: str, legend_columns: int = 4, arms: Sequence[Artist] = ()
) -> Axes:
    """Label the axes, and add a legend unless it has 0 columns. ``arms`` are as in `legend_below`."""
    for axis in (axis for axis in (ax.xaxis, ax.yaxis) if axis.get_scale() == "log"):
        _plain_log_ticks(axis)
    ax.spines[["top", "right"]].set_visible(False)
    figure: Any = ax.get_figure(root=True)
    if figure.get_gid() != _OWN_FIGURE and figure.get_layout_engine():
        # The user's figure cannot grow, so the axes shrink for their tick labels, and the text must fit what is left.
        figure.get_layout_engine().execute(figure)
    wrap_to(ax.set_xlabel(xlabel), ax.bbox.width)
    wrap_to(ax.set_ylabel(ylabel), ax.bbox.height)
    wrap_to(ax.set_title(title, loc="left", fontsize=10), ax.bbox.width)
    if legend_columns:
        legend_below(ax, legend_columns, arms)
    make_room(ax)
    return ax


def legend_below(ax: Axes, columns: int = 4, arms: Sequence[Artist] = ()) -> None:
    """Under the axis label, where it can cover no data. A label that several artists share appears once.

    The artists whose labels start with an arm's name are given as ``arms``, since that name may start with an
    underscore, and matplotlib's own search passes over such labels.
    """
    handles = {str(handle.get_label()): handle for handle in [*arms, *ax.get_legend_handles_labels()[0]]}
    drop = 34 + 12 * ax.get_xlabel().count("\n")
    below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-drop, units="points")  # type: ignore[arg-type]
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
    figure: Any = ax.get_figure(root=True)
    if figure.get_gid() == _OWN_FIGURE:
        with_text: Any = ax.get_tightbbox()
        needed = with_text.size / figure.dpi + _MARGIN
        figure.set_size_inches(np.maximum(figure.get_size_inches(), needed))


def _plain_log_ticks(axis: Any) -> None:
    """Ticks that read 0.5, 1, 2 on an axis that is already logarithmic."""
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    steps = next((steps for most, steps in _LOG_TICKS.items() if decades < most), (1,))
    axis.set_major_locator(ticker.MaxNLocator(5) if decades < 0.3 else ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())
