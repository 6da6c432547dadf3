"""The contour plot of Soriano et al."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import ConvexHull

from cvxsens.arrays import Floats, Ints
from cvxsens.results.plots import style, text
from cvxsens.results.report import formatter

_MOST_LABELS = 6


def plot_amplification(frame: Any, bias: float, model: str, outcome: str, ax: Axes | None) -> Axes:
    ax = style.axes_or_new(ax, height=5.0)
    frame = frame.dropna()
    strength, before, after = (
        frame[name].to_numpy(float) for name in ("strength", "imbalance_before", "imbalance_after")
    )
    widest, strongest = max(before.max(initial=0), after.max(initial=0), 0.05), strength.max(initial=0)
    right = 1.35 * widest
    top = max(1.15 * strongest, 2.2 * bias / right) or 1.0

    if after.max(initial=0) > 0 and strongest > 0:
        # The hull takes in the axes, so that it holds everything weaker than a mixture of the covariates.
        corners = np.vstack([np.column_stack([after, strength]), [[0, 0], [after.max(), 0], [0, strongest]]])
        outline = corners[ConvexHull(corners / corners.max(axis=0)).vertices]
        ax.fill(
            *outline.T, color=style.ACCENT, alpha=0.22, linewidth=0, label="No stronger than the weighted covariates"
        )
    curve = np.geomspace(bias / top, right, 200) if bias > 0 else np.zeros(0)
    if bias > 0:
        ax.plot(curve, bias / curve, color="black", label=f"Bias of {formatter([bias])(bias)}")
    ax.scatter(before, strength, color=style.DARK, s=24, label="Before weighting", zorder=3, clip_on=False)
    ax.scatter(
        after,
        strength,
        marker="^",
        facecolors="white",
        edgecolors=style.ACCENT,
        s=28,
        label="After weighting",
        zorder=3,
        clip_on=False,
    )

    named = np.argsort(-before * strength)[:_MOST_LABELS]
    points = np.column_stack([np.r_[before, curve] / right, np.r_[strength, bias / curve] / top])
    labels = text.short_names(ax, frame["term"].iloc[named].tolist())
    for label, point, spot in zip(labels, points[named], _label_spots(points, named, labels), strict=True):
        leader = {"arrowstyle": "-", "color": style.GREY, "linewidth": 0.5, "relpos": (0, 0.5), "shrinkA": 0}
        ax.annotate(label, point, spot, "axes fraction", va="center", fontsize=8, parse_math=False, arrowprops=leader)
    ax.set(xlim=(0, right), ylim=(0, top))
    units = f"Strength: change in {outcome}\nfor one standard deviation"
    return style.finish(
        ax,
        "Imbalance (standard deviations)",
        units,
        f"Confounders that give the greatest bias of {model}",
        legend_columns=2,
    )


def _label_spots(points: Floats, named: Ints, labels: list[str]) -> list[tuple[float, float]]:
    """For each named point, the nearest place to its right that covers no point and no other label."""
    taken = [(x - 0.01, x + 0.01, y) for x, y in points]
    spots = []
    for (x, y), label in zip(points[named], labels, strict=True):
        left, right = x + 0.025, x + 0.025 + 0.013 * len(label)
        heights = (h for step in range(40) for h in (y + 0.02 + 0.02 * step, y - 0.02 * step) if 0.02 < h < 1)
        height = next((h for h in heights if all(b < left or a > right or abs(c - h) > 0.035 for a, b, c in taken)), y)
        taken.append((left, right, height))
        spots.append((left, height))
    return spots
