"""The plot of the propensity scores by arm."""

from __future__ import annotations

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from cvxsens.arrays import Floats
from cvxsens.results.plots import style


def plot_scores(arms: dict[str, tuple[Floats, Floats, Floats]], words: str, population: str, ax: Axes | None) -> Axes:
    """Each arm has its scores, its sample weights, and the share of each observation that is in the population."""
    ax = style.axes_or_new(ax)
    every = np.concatenate([scores for scores, _, _ in arms.values()])
    edges = np.histogram_bin_edges(every, int(np.clip(np.sqrt(len(every)), 10, 40)))
    # Two arms are mirrored, so that neither hides the other.
    signs = [1, -1] if len(arms) == 2 else [1] * len(arms)
    outlines = []
    for (name, (scores, weights, share)), sign, (colour, _) in zip(
        arms.items(), signs, style.arm_looks(), strict=False
    ):
        whole, kept = (
            sign * np.histogram(scores, edges, weights=each)[0] / weights.sum() for each in (weights, weights * share)
        )
        ax.stairs(kept, edges, fill=True, color=colour, alpha=0.35 if len(arms) == 2 else 0.15)
        outlines.append(ax.stairs(whole, edges, color=colour, linewidth=1.4, label=f"{name} (n = {len(scores):,})"))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{100 * abs(value):.3g}%"))
    title = "Propensity scores by arm" + (f"\nShaded: {population}" if population else "")
    return style.finish(ax, words, "Share of the arm", title, legend_columns=3, arms=outlines)
