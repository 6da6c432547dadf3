"""The plot of covariate balance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes

from cvxsens.data.labels import Labels
from cvxsens.errors import ModelError
from cvxsens.results.plots import style, text


def plot_balance(frame: Any, arms: Mapping[Any, str], labels: Labels, ax: Axes | None) -> Axes:
    """The terms that were the least balanced come first. Each weighted arm has its own line for a term."""
    if frame.empty:
        raise ModelError("plot_balance shows the covariates, and this study has none.")
    terms = frame["before"].abs().groupby(frame["term"], sort=False).max().sort_values(ascending=False).index
    by_arm = frame.groupby("level", sort=False)
    names = [text.row_label([labels.term(term)]) for term in terms]
    row_height = 0.14 + max(0.08 * len(by_arm), text.extra_row_height(names))
    ax = style.axes_or_new(ax, height=1.9 + row_height * len(terms))
    series = []
    for place, ((level, own), (colour, marker)) in enumerate(zip(by_arm, style.arm_looks(), strict=False)):
        heights = terms.get_indexer(own["term"]) + 0.7 * ((place + 0.5) / len(by_arm) - 0.5)
        ax.hlines(heights, own["before"], own["after"], color=colour, alpha=0.3, linewidth=1)
        for when, fill in (("before", "white"), ("after", colour)):
            series += ax.plot(
                own[when],
                heights,
                marker,
                color=colour,
                markerfacecolor=fill,
                markersize=5,
                label=f"{arms[level]}, {when} weighting",
            )
    ax.axvspan(-0.1, 0.1, color=style.LIGHT, alpha=0.5, linewidth=0, zorder=0)
    ax.axvline(0, color="black", linewidth=0.8, zorder=1)
    ax.set_yticks(range(len(terms)), names, parse_math=False, fontsize=9)
    ax.set_ylim(len(terms) - 0.3, -0.7)
    units = "Difference from the target population's mean (standard deviations)"
    return style.finish(ax, units, "", "Covariate balance (shaded: within 0.1)", legend_columns=2, arms=series)
