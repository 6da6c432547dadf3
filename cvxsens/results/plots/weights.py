"""The picture of the worst case."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cvxsens.arrays import Floats
from cvxsens.errors import ModelError
from cvxsens.results.context import Context
from cvxsens.results.plots import style

_MOST_POINTS = 5000


def plot_weights(
    weights: pd.DataFrame,
    arms: pd.DataFrame,
    context: Context,
    model: str,
    ends: Sequence[str],
    ax: Axes | Sequence[Axes] | None,
) -> list[Axes]:
    """A row of panels for each of the ``ends``. The model is named once, over a figure that is made here."""
    names = pd.Series([arm.name for arm in context.arms], arms.index)
    weighted_arms = names[arms["weighted"]]
    panels = _panels(ax, len(ends), len(weighted_arms))
    estimand = "estimand" if context.null is None else "effect"
    if "overall_nominal" in weights:  # The worst case is then in the product of the stages' weights.
        weights = weights.assign(**{column: weights[f"overall_{column}"] for column in ("nominal", *ends)})
    for panel, (end, (level, name)) in zip(panels, itertools.product(ends, weighted_arms.items()), strict=True):
        is_shown = (weights["level"] == level) & (weights["nominal"] != 0)
        title = f"{name}, at the {estimand}'s {end} bound"
        _plot_arm(panel, weights[is_shown], end, f"Outcome, {context.outcome}", title)
    if ax is None:
        style.title_figure(cast(Figure, panels[0].figure), style.title_of(context.estimand, model))
    return panels


def _panels(ax: object, n_rows: int, n_arms: int) -> list[Axes]:
    if ax is None:
        return style.new_axes(n_arms, width=max(4.4 * n_arms, 6.5), height=4.2, rows=n_rows)
    panels = list(np.asarray(ax).flat)
    if len(panels) != n_rows * n_arms or not all(isinstance(panel, Axes) for panel in panels):
        raise ModelError(f"ax must be {n_arms} matplotlib Axes, one for each weighted arm.")
    return panels


def _plot_arm(ax: Axes, observations: pd.DataFrame, end: str, xlabel: str, title: str) -> None:
    """Plot the extreme weights as multiples of the nominal ones, or as they are if none were fitted."""
    x = horizontal_positions(ax, observations["outcome"].to_numpy(float))
    extreme = observations[end].to_numpy(float)
    nominal = observations["nominal"].to_numpy(float)
    scatter = partial(ax.scatter, s=12, linewidths=0.7, alpha=0.7, rasterized=len(x) > _MOST_POINTS)

    if np.isnan(nominal).all():
        y = extreme
        scatter(x, y, color=style.DARK)
        ylabel = "Extreme weight (observations represented)"
        legend_columns = 0
    else:
        y = extreme / nominal
        raised = extreme > nominal
        scatter(x[raised], y[raised], marker="^", color=style.DARK, label="Counts for more")
        scatter(x[~raised], y[~raised], marker="v", facecolors="none", edgecolors=style.ACCENT, label="Counts for less")
        ax.axhline(1, color="black", linestyle="--", linewidth=1, label="Nominal")
        ylabel = "Extreme weight ÷ nominal weight"
        legend_columns = 3

    if suits_log_scale(y):
        ax.set_yscale("log")
    style.finish(ax, xlabel, ylabel, title, legend_columns)


def horizontal_positions(ax: Axes, outcome: Floats) -> Floats:
    """The outcomes. If they take two values they are jittered, so that dots do not hide each other, and ticked."""
    values = np.unique(outcome)
    if len(values) != 2:
        return outcome
    ax.set_xticks(values)
    jitter = np.random.default_rng(0).uniform(-0.15, 0.15, len(outcome))
    return outcome + np.ptp(values) * jitter


def suits_log_scale(values: Floats) -> bool:
    """Whether the values span a factor of more than 3, and none is next to 0."""
    if not len(values):
        return False
    least = values.min()
    most = values.max()
    return bool(least > 1e-3 * most and most > 3 * least)
