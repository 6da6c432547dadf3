"""Array types, and the numerical helpers that more than one layer needs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

ROUNDING = 1e-12
"""A sum this small beside the size of its terms is rounding error."""

COLLINEAR = 100 * ROUNDING
"""The same for a combination of columns of unit length, whose errors grow when the columns are centred."""

_CELLS_IN_CACHE = 60_000
_ROWS_IN_CACHE = 8192


def is_rounding(total: Any, size_of_terms: Any) -> Bools:
    """Whether a sum is zero but for rounding. Its own size cannot tell, since it may be in tiny units."""
    return (np.abs(total) <= ROUNDING * size_of_terms) & np.isfinite(total)


def row_sums(matrix: Floats) -> Floats:
    # BLAS does this about twice as fast as ndarray.sum.
    return matrix @ np.ones(matrix.shape[1])


def row_dots(matrix: Floats, other: Floats) -> Floats:
    """The dot product of each row of ``matrix`` with the same row of ``other``, or with its only row."""
    return matrix @ other[0] if len(other) == 1 else (matrix[:, None] @ other[:, :, None])[:, 0, 0]


def positions_by_code(codes: Ints, n_codes: int) -> list[Any]:
    """For each code from 0 on, the positions that hold it. Those with the code -1 are left out."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes + 1, minlength=n_codes + 1)))[1:-1]


def cache_sized(n_items: int, cells_in_each: int) -> list[slice]:
    """The items in slices that are small enough to stay in the processor's cache from one operation to the next."""
    step = _CELLS_IN_CACHE // cells_in_each + 1
    return [slice(start, start + step) for start in range(0, n_items, step)]


def orthonormaliser(matrix: Floats, least: float = COLLINEAR) -> tuple[Floats, Floats, Floats]:
    """Split the column space: ``matrix @ first`` is orthogonal with mean square 1, and ``matrix @ second`` is zero.

    The third array holds the singular values of the columns at unit length. Those up to ``least`` count as zero.
    """
    n, k = matrix.shape
    if k == 0:
        return np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0)
    # Factoring slices and then their triangles is as stable as one QR, and stays in cache.
    slices = [np.linalg.qr(matrix[at : at + _ROWS_IN_CACHE], mode="r") for at in range(0, n, _ROWS_IN_CACHE)]
    triangle = np.vstack(slices)
    lengths = np.linalg.norm(triangle, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular, right = np.linalg.svd(triangle / lengths, full_matrices=len(triangle) < k)
    rank = int(np.sum(singular > least))
    directions = right.T / lengths[:, None]
    return directions[:, :rank] * (np.sqrt(n) / singular[:rank]), directions[:, rank:] * np.sqrt(n), singular


def is_rank_ambiguous(kept: Floats, dropped: Floats) -> bool:
    """Whether a direction that counted as zero might not be, from the singular values that were kept and dropped.

    Each further power of a term is nearer to the span of the others, until it cannot be told from rounding.
    """
    return bool(len(dropped) and (dropped.max() > ROUNDING / 100 or kept.min(initial=1.0) < 1e-5))


def without_rounding(differences: Floats, size: float) -> Floats:
    """Zero those that are next to nothing beside the size of their terms, so that nothing can turn on their signs."""
    return np.where(np.abs(differences) <= COLLINEAR * size, 0.0, differences)


def whitener(basis: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Split the span of some rows of a basis: ``basis @ first`` is orthonormal under the weights' shares.

    ``basis @ second`` is zero wherever there is weight.
    """
    sizes, directions = np.linalg.eigh((basis.T * weights) @ basis / weights.sum())
    return directions[:, sizes > ROUNDING] / np.sqrt(sizes[sizes > ROUNDING]), directions[:, sizes <= ROUNDING]


def mean_and_sd(matrix: Floats, weights: Floats, n: int) -> tuple[Floats, Floats]:
    """Weighted means and standard deviations (ddof 1) of columns; the deviation is 0 for a constant column.

    Whole-number weights count as repeated observations. Weights that sum to less than ``n`` count as ``n`` of them.
    """
    total = weights.sum()
    mean = weights @ matrix / total
    count = max(total, n, 2)
    deviations = matrix - mean
    sd = np.sqrt(np.einsum("n,nk,nk->k", weights, deviations, deviations) / total * count / (count - 1))
    constant = np.ptp(matrix, axis=0) <= 1e-14 * np.abs(mean)
    return mean, np.where(constant, 0.0, sd)


def effective_size(weights: Floats) -> float:
    """Kish's."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def round_up(value: float, digits: int = 4) -> float:
    """A positive limit rounded up to a few digits, so that the figure which a message prints is itself enough."""
    place = 10.0 ** (np.floor(np.log10(value)) - digits + 1)
    return float(f"{np.ceil(value * (1 + 1e-6) / place) * place:.{digits}g}")
