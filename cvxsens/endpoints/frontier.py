"""The greatest value of a function that rises with both coordinates, over a convex set in the plane.

The set is known only through its farthest point in any direction. Between two such points the frontier lies outside
their chord and inside the corner where their supporting lines meet, so each new direction narrows both.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvxsens.arrays import Floats

_MOST_DIRECTIONS = 80
_GAP = 1e-8
_STEPS_ALONG_A_SEGMENT = 64

Height = Callable[[Floats], Floats]
"""The function, which takes a point in each row."""


@dataclass(frozen=True, eq=False)
class Farthest:
    """The set's farthest ``point`` in a ``direction``. ``witness`` is any array that mixes as the points do."""

    direction: Floats
    point: Floats
    witness: Floats


class _Highest(NamedTuple):
    height: float
    share: float
    """How far along its segment the point lies."""


def greatest(height: Height, farthest: Callable[[Floats], Farthest | None]) -> Floats | None:
    """The witness of the highest point; None if ``farthest`` gives none or the search does not close."""
    first = farthest(np.array([1.0, 0.0]))
    last = farthest(np.array([0.0, 1.0]))
    if first is None or last is None:
        return None
    frontier = [first, last]
    while len(frontier) < _MOST_DIRECTIONS:
        segments = list(pairwise(frontier))
        on_chords = [_highest_between(height, start.point, stop.point) for start, stop in segments]
        at_corners = [_highest_at_corner(height, start, stop) for start, stop in segments]
        best_segment = int(np.argmax([highest.height for highest in on_chords]))
        best = on_chords[best_segment]
        slack = _GAP * abs(best.height) if np.isfinite(best.height) else 0.0
        open_segment = int(np.argmax(at_corners))
        if at_corners[open_segment] <= best.height + slack:
            start, stop = segments[best_segment]
            return (1 - best.share) * start.witness + best.share * stop.witness
        between = farthest(_outward_normal(*segments[open_segment]))
        if between is None:
            return None
        frontier.insert(open_segment + 1, between)
    return None


def _outward_normal(start: Farthest, stop: Farthest) -> Floats:
    across, up = stop.point - start.point
    normal = np.maximum([up, -across], 0.0)
    return normal / normal.sum()


def _highest_between(height: Height, start: Floats, stop: Floats) -> _Highest:
    """Search a grid along the segment, and then finer ones around the best point."""
    low = 0.0
    high = 1.0
    for _ in range(4):
        shares = np.linspace(low, high, _STEPS_ALONG_A_SEGMENT + 1)
        heights = height(start + shares[:, None] * (stop - start))
        best = int(heights.argmax())
        low = shares[max(best - 1, 0)]
        high = shares[min(best + 1, _STEPS_ALONG_A_SEGMENT)]
    return _Highest(float(heights[best]), float(shares[best]))


def _highest_at_corner(height: Height, start: Farthest, stop: Farthest) -> float:
    """The most that the frontier between two points can reach; minus infinity if it is their chord."""
    step = stop.point - start.point
    directions = np.array([start.direction, stop.direction])
    fall = -start.direction @ step
    rise = stop.direction @ step
    is_flat = min(fall, rise) <= 1e-9 * np.abs(start.point).max()
    if is_flat or abs(np.linalg.det(directions)) < 1e-12:
        return -np.inf
    corner = start.point + np.linalg.solve(directions, np.array([0.0, rise]))
    return max(_highest_between(height, end.point, corner).height for end in (start, stop))
