"""The plot of the propensity scores by arm."""

from __future__ import annotations

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from cvxsens.arrays import Floats
from cvxsens.results.plots import style


def plot_scores(
    arms: dict[str, tuple[Floats, Floats, Floats]], words: str, title: str, population: str, ax: Axes | None
) -> Axes:
    """Each arm has its scores, its sample weights, and the share of each observation that is in the population."""
    ax = style.axes_or_new(ax)
    all_scores = np.concatenate([scores for scores, _, _ in arms.values()])
    n_bins = int(np.clip(np.sqrt(len(all_scores)), 10, 40))
    edges = np.histogram_bin_edges(all_scores, n_bins)
    # Two arms are mirrored, so that neither hides the other.
    is_mirrored = len(arms) == 2
    opacity = 0.35 if is_mirrored else 0.15

    outlines = []
    looks = style.arm_looks()
    for position, (name, (scores, weights, share)) in enumerate(arms.items()):
        colour, _ = next(looks)
        total = weights.sum()
        if is_mirrored and position == 1:
            total = -total
        whole_arm, _ = np.histogram(scores, edges, weights=weights)
        in_population, _ = np.histogram(scores, edges, weights=weights * share)
        ax.stairs(in_population / total, edges, fill=True, color=colour, alpha=opacity)
        label = f"{name} (n = {len(scores):,})"
        outlines.append(ax.stairs(whole_arm / total, edges, color=colour, linewidth=1.4, label=label))

    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{100 * abs(value):.3g}%"))
    if population:
        title += f"\nShaded: {population}"
    return style.finish(ax, words, "Share of the group", title, legend_columns=3, arms=outlines)
