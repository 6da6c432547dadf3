"""The picture of the worst case."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cvxsens import arguments
from cvxsens.errors import ModelError
from cvxsens.results.context import Context
from cvxsens.results.plots import style

_MOST_POINTS = 5000


def plot_weights(weights: Any, arms: Any, context: Context, model: str, end: str, ax: Any) -> list[Axes]:
    end = arguments.choice("end", end, ("lower", "upper"))
    shown = [
        (level, facts.name)
        for level, weighted, facts in zip(arms.index, arms["weighted"], context.arms, strict=True)
        if weighted
    ]
    axes = (
        style.new_axes(len(shown), width=max(4.4 * len(shown), 6.5), height=4.2) if ax is None else list(np.ravel(ax))
    )
    if len(axes) != len(shown) or not all(isinstance(each, Axes) for each in axes):
        raise ModelError(f"ax must be {len(shown)} matplotlib Axes, one for each weighted arm.")
    estimand = "estimand" if context.null is None else "effect"
    for panel, (level, name) in zip(axes, shown, strict=True):
        observations = weights[(weights["level"] == level) & (weights["nominal"] != 0)]
        outcome, extreme, nominal = (observations[column].to_numpy(float) for column in ("outcome", end, "nominal"))
        if len(levels := np.unique(outcome)) == 2:
            # Two strips of dots would hide each other, so they are spread sideways.
            outcome = outcome + np.ptp(levels) * np.random.default_rng(0).uniform(-0.15, 0.15, len(outcome))
            panel.set_xticks(levels)
        dots: dict[str, Any] = {
            "s": 12,
            "linewidths": 0.7,
            "alpha": 0.7,
            "rasterized": len(observations) > _MOST_POINTS,
        }
        if np.isnan(nominal).all():
            panel.scatter(outcome, extreme, color=style.DARK, **dots)
            label, heights = "Extreme weight (observations represented)", extreme
        else:
            heights, raised = extreme / nominal, extreme > nominal
            panel.scatter(
                outcome[raised], heights[raised], marker="^", color=style.DARK, label="Counts for more", **dots
            )
            panel.scatter(
                outcome[~raised],
                heights[~raised],
                marker="v",
                facecolors="none",
                edgecolors=style.ACCENT,
                label="Counts for less",
                **dots,
            )
            panel.axhline(1, color="black", linestyle="--", linewidth=1, label="Nominal")
            label = "Extreme weight ÷ nominal weight"
        if len(heights) and heights.min() > 1e-3 * heights.max() and heights.max() > 3 * heights.min():
            panel.set_yscale("log")
        style.finish(
            panel,
            f"Outcome, {context.outcome}",
            label,
            f"{name}, at the {estimand}'s {end} bound\n{model}",
            legend_columns=0 if np.isnan(nominal).all() else 3,
        )
    return axes
