"""The plot of covariate balance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import pandas as pd
from matplotlib.axes import Axes

from cvxsens.arms.stage import FOLLOW_UP, TREATMENT
from cvxsens.data.labels import Labels
from cvxsens.errors import ModelError
from cvxsens.results.plots import style, text

_IN_A_PERIOD = "those who reached the period"


def plot_balance(
    frame: pd.DataFrame,
    arms: Mapping[Hashable, str],
    labels: Labels,
    stage: str,
    period: Hashable | None,
    ax: Axes | None,
) -> Axes:
    """The terms that were the least balanced come first. Each weighted arm has its own line for a term."""
    if frame.empty:
        raise ModelError("plot_balance shows the covariates, and this study has none.")
    title = "Covariate balance" if stage == TREATMENT else f"Covariate balance for {stage}"
    if "period" in frame:
        return _plot_by_period(frame, arms, labels, title, ax)
    worst_imbalance = frame["before"].abs().groupby(frame["term"], sort=False).max()
    terms = worst_imbalance.sort_values(ascending=False).index
    names = [text.row_label([labels.term(term)]) for term in terms]
    by_arm = frame.groupby("level", sort=False)
    row_height = 0.14 + max(0.08 * len(by_arm), text.extra_row_height(names))
    ax = style.axes_or_new(ax, height=1.9 + row_height * len(terms))

    series = []
    looks = style.arm_looks()
    for position, (level, rows) in enumerate(by_arm):
        colour, marker = next(looks)
        offset = 0.7 * ((position + 0.5) / len(by_arm) - 0.5)
        heights = terms.get_indexer(rows["term"]) + offset
        ax.hlines(heights, rows["before"], rows["after"], color=colour, alpha=0.3, linewidth=1)
        for when, fill in (("before", "white"), ("after", colour)):
            label = f"{arms[level]}, {when} weighting"
            series += ax.plot(
                rows[when], heights, marker, color=colour, markerfacecolor=fill, markersize=5, label=label
            )

    ax.axvspan(-0.1, 0.1, color=style.LIGHT, alpha=0.5, linewidth=0, zorder=0)
    ax.axvline(0, color="black", linewidth=0.8, zorder=1)
    ax.set_yticks(range(len(terms)), names, parse_math=False, fontsize=9)
    ax.set_ylim(len(terms) - 0.3, -0.7)
    compared_with = "the whole arm, lost or not" if stage == FOLLOW_UP else "the target population's mean"
    if period is not None:
        title += f" in period {period}"
        compared_with = _IN_A_PERIOD
    units = f"Difference from {compared_with} (standard deviations)"
    return style.finish(ax, units, "", f"{title} (shaded: within 0.1)", legend_columns=2, arms=series)


def _plot_by_period(
    frame: pd.DataFrame, arms: Mapping[Hashable, str], labels: Labels, title: str, ax: Axes | None
) -> Axes:
    """Each term is a dot in each period. The one that is the least balanced after weighting is named."""
    ax = style.axes_or_new(ax)
    periods = pd.Index(frame["period"].unique())
    by_arm = frame.groupby("level", sort=False)
    series = []
    looks = style.arm_looks()
    for position, (level, rows) in enumerate(by_arm):
        colour, marker = next(looks)
        for step, (when, fill) in enumerate((("before", "white"), ("after", colour))):
            offset = 0.6 * ((2 * position + step + 0.5) / (2 * len(by_arm)) - 0.5)
            places = periods.get_indexer(pd.Index(rows["period"])) + offset
            label = f"{arms[level]}, {when} weighting"
            series += ax.plot(places, rows[when], marker, color=colour, markerfacecolor=fill, markersize=5, label=label)

    ax.axhspan(-0.1, 0.1, color=style.LIGHT, alpha=0.5, linewidth=0, zorder=0)
    ax.axhline(0, color="black", linewidth=0.8, zorder=1)
    every = len(periods) // 12 + 1
    ax.set_xticks(range(0, len(periods), every), list(map(str, periods[::every])), parse_math=False)
    worst = frame.loc[frame["after"].abs().nlargest(1).index[0]]
    title += (
        " by period, with a dot for each term (shaded: within 0.1)\n"
        f"Least balanced after weighting: {labels.term(worst['term'])}, in period {worst['period']}"
    )
    units = f"Difference from {_IN_A_PERIOD} (standard deviations)"
    return style.finish(ax, "Period", units, title, legend_columns=2, arms=series)
