"""Find the pairs of points between which a height changes by more than their distance allows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints

Allowance = Callable[[Floats, Floats], Floats]
"""Maps two sets of points to the matrix of the greatest changes between them."""

Score = Callable[[slice, int], Floats]
"""Maps a block of points and a number k to the matrix that scores each of them against each of the k lowest points."""

_PAIRS_AT_ONCE = 100_000
_ROUNDING = 1e-9


class Pairs(NamedTuple):
    """The higher point of each pair, the lower, and the change in height that is allowed between them."""

    high: Ints
    low: Ints
    allowed: Floats


def steepest_pairs(heights: Floats, points: Floats, allowance: Allowance) -> Pairs:
    """For each point, its worst pairs with a lower and a higher point, if they are too steep. Heights are sorted."""

    def excess_change(block: slice, n_lowest: int) -> Floats:
        scores = allowance(points[block], points[:n_lowest])
        np.subtract(heights[block, None], scores, out=scores)
        return np.subtract(scores, heights[:n_lowest], out=scores)

    high, low, excess = _worst_partners(heights, excess_change, threshold=_ROUNDING)
    return Pairs(high, low, heights[high] - heights[low] - excess)


@np.errstate(over="ignore", invalid="ignore")
def steep_euclidean_pairs(heights: Floats, points: Floats) -> Pairs:
    """Some pairs whose heights differ by more than their Euclidean distance, several times faster than the worst.

    For heights h and points x, let ``s = h**2 - |x|**2``. A pair is too steep where

        (h[i] - h[j])**2 - |x[i] - x[j]|**2  ==  -2 h[i] h[j] + 2 x[i] @ x[j] + s[i] + s[j]

    is positive. That is an inner product, so one matrix product scores a block of pairs. Single precision blurs short
    distances, so this search can find steep pairs but cannot show that there are none.
    """
    h = heights - heights.mean()
    x = points - points.mean(axis=0)
    s = h**2 - np.einsum("nk,nk->n", x, x)
    ones = np.ones(len(h))
    left = np.column_stack([-2 * h, 2 * x, s, ones]).astype(np.float32)
    right = np.vstack([h, x.T, ones, s]).astype(np.float32)

    def excess_square(block: slice, n_lowest: int) -> Floats:
        return left[block] @ right[:, :n_lowest]

    # The score is symmetric, so either point of a pair may be the higher.
    first, second, _ = _worst_partners(heights, excess_square, threshold=0.0)
    high = np.maximum(first, second)
    low = np.minimum(first, second)
    allowed = np.linalg.norm(points[high] - points[low], axis=1)
    is_steep = heights[high] - heights[low] - allowed > _ROUNDING
    kept = _without_repeats(high, low, is_steep, len(heights))
    return Pairs(high[kept], low[kept], allowed[kept])


def _worst_partners(heights: Floats, score: Score, threshold: float) -> tuple[Ints, Ints, Floats]:
    """Pair each point with its highest-scoring partner below and above it, where the score passes the threshold.

    Returns the upper point of each pair, the lower point, and the score.
    """
    n = len(heights)
    partner_below = np.zeros(n, int)
    partner_above = np.zeros(n, int)
    score_below = np.zeros(n)
    score_above = np.zeros(n)

    # A point can only be too high for points that are lower, and very many often tie at the top and at the bottom.
    n_lower = np.searchsorted(heights, heights - _ROUNDING)
    n_at_bottom = np.searchsorted(n_lower, 1)
    block_size = max(_PAIRS_AT_ONCE // max(n, 1), 16)  # No n-by-n matrix is ever held.
    for start in range(n_at_bottom, n, block_size):
        block = slice(start, min(start + block_size, n))
        n_lowest = int(n_lower[block.stop - 1])
        scores = score(block, n_lowest)
        partner_below[block] = scores.argmax(axis=1)
        score_below[block] = scores[np.arange(len(scores)), partner_below[block]]

        worsened = np.flatnonzero(scores.max(axis=0) > score_above[:n_lowest])
        worst_in_block = scores[:, worsened].argmax(axis=0)
        partner_above[worsened] = start + worst_in_block
        score_above[worsened] = scores[worst_in_block, worsened]

    every_point = np.arange(n)
    high = np.concatenate([every_point, partner_above])
    low = np.concatenate([partner_below, every_point])
    scores = np.concatenate([score_below, score_above])
    kept = _without_repeats(high, low, scores > threshold, n)
    return high[kept], low[kept], scores[kept]


def _without_repeats(high: Ints, low: Ints, is_wanted: Bools, n_points: int) -> Ints:
    """The positions of the wanted pairs, with each pair once."""
    wanted = np.flatnonzero(is_wanted)
    pair_codes = high[wanted] * n_points + low[wanted]
    _, first_seen = np.unique(pair_codes, return_index=True)
    return wanted[first_seen]
