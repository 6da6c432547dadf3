"""The plot of Soriano et al.: the hidden confounders that give a bias, beside the measured covariates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.spatial import ConvexHull

from cvxsens.arrays import Floats, Ints
from cvxsens.results.plots import style, text
from cvxsens.results.report import formatter

_MOST_LABELS = 6


def plot_amplification(frame: pd.DataFrame, bias: float, model: str, outcome: str, ax: Axes | None) -> Axes:
    ax = style.axes_or_new(ax, height=5.0)
    frame = frame.dropna()
    strength = frame["strength"].to_numpy(float)
    before = frame["imbalance_before"].to_numpy(float)
    after = frame["imbalance_after"].to_numpy(float)
    right = 1.35 * np.max([before, after], initial=0.05)
    top = max(1.15 * strength.max(initial=0), 2.2 * bias / right) or 1.0

    _shade_hull(ax, after, strength)
    curve = np.empty((0, 2))
    if bias > 0:
        imbalances = np.geomspace(bias / top, right, 200)
        curve = np.column_stack([imbalances, bias / imbalances])
        show = formatter([bias])
        ax.plot(*curve.T, color="black", label=f"Bias of {show(bias)}")
    _draw_covariates(ax, before, after, strength)

    covariates = np.column_stack([before, strength])
    points = np.vstack([covariates, curve]) / [right, top]
    named = np.argsort(-before * strength)[:_MOST_LABELS]
    _name_points(ax, points, named, frame["term"].iloc[named].tolist())

    ax.set(xlim=(0, right), ylim=(0, top))
    return style.finish(
        ax,
        xlabel="Imbalance (standard deviations)",
        ylabel=f"Strength: change in {outcome}\nfor one standard deviation",
        title=f"Confounders that give the greatest bias of {model}",
        legend_columns=2,
    )


def _shade_hull(ax: Axes, imbalance: Floats, strength: Floats) -> None:
    """Shade the hull of the covariates and the axes, which holds everything weaker than a mixture of covariates."""
    widest = imbalance.max(initial=0)
    strongest = strength.max(initial=0)
    if widest == 0 or strongest == 0:
        return
    covariates = np.column_stack([imbalance, strength])
    corners = np.vstack([covariates, [0, 0], [widest, 0], [0, strongest]])
    hull = ConvexHull(corners / [widest, strongest])
    x, y = corners[hull.vertices].T
    ax.fill(x, y, color=style.ACCENT, alpha=0.22, linewidth=0, label="No stronger than the weighted covariates")


def _draw_covariates(ax: Axes, before: Floats, after: Floats, strength: Floats) -> None:
    scatter = partial(ax.scatter, y=strength, zorder=3, clip_on=False)
    scatter(before, color=style.DARK, s=24, label="Before weighting")
    scatter(after, marker="^", facecolors="white", edgecolors=style.ACCENT, s=28, label="After weighting")


@dataclass(frozen=True)
class _Strip:
    """The space that a point or a line of text takes, in fractions of the axes."""

    left: float
    right: float
    height: float

    def overlaps(self, other: _Strip) -> bool:
        is_level = abs(other.height - self.height) <= 0.035
        return is_level and other.left <= self.right and self.left <= other.right


def _name_points(ax: Axes, points: Floats, named: Ints, names: list[str]) -> None:
    """Label the named points, covering no point and no other label. Positions are fractions of the axes."""
    taken = [_Strip(x - 0.01, x + 0.01, y) for x, y in points]
    leader = {"arrowstyle": "-", "color": style.GREY, "linewidth": 0.5, "relpos": (0, 0.5), "shrinkA": 0}
    for label, (x, y) in zip(text.short_names(ax, names), points[named], strict=True):
        strip = _free_strip(x, y, len(label), taken)
        taken.append(strip)
        start = (strip.left, strip.height)
        ax.annotate(label, (x, y), start, "axes fraction", va="center", fontsize=8, parse_math=False, arrowprops=leader)


def _free_strip(x: float, y: float, n_characters: int, taken: list[_Strip]) -> _Strip:
    """The nearest free space for a label to the right of a point, or the space beside it if none is free."""
    left = x + 0.025
    right = left + 0.013 * n_characters
    for step in range(40):
        above = y + 0.02 + 0.02 * step
        below = y - 0.02 * step
        for height in (above, below):
            strip = _Strip(left, right, height)
            if 0.02 < height < 1 and not any(map(strip.overlaps, taken)):
                return strip
    return _Strip(left, right, y)
