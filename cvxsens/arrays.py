"""Array types, and the numerical helpers that more than one layer needs."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

ROUNDING = 1e-12
"""A sum this small beside the size of its terms is rounding error."""

COLLINEAR = 100 * ROUNDING
"""The same for a combination of columns of unit length, whose errors grow when the columns are centred."""

_ROWS_IN_CACHE = 8192


def is_rounding(total: Floats | Ints | float, size_of_terms: Floats | Ints | float) -> Bools:
    """Whether a sum is zero but for rounding. Its own size cannot tell, since it may be in tiny units."""
    return (np.abs(total) <= ROUNDING * size_of_terms) & np.isfinite(total)


def row_sums(matrix: Floats) -> Floats:
    # BLAS does this about twice as fast as ndarray.sum.
    return matrix @ np.ones(matrix.shape[1])


def row_dots(matrix: Floats, other: Floats) -> Floats:
    """The dot product of each row of ``matrix`` with the same row of ``other``, or with its only row."""
    if len(other) == 1:
        return matrix @ other[0]
    one_by_one_products = matrix[:, None] @ other[:, :, None]
    return one_by_one_products[:, 0, 0]


def positions_by_code(codes: Ints, n_codes: int) -> list[Ints]:
    """For each code from 0 on, the positions that hold it. Those with the code -1 are left out."""
    order = np.argsort(codes, kind="stable")
    counts = np.bincount(codes + 1, minlength=n_codes + 1)
    edges = np.cumsum(counts).tolist()  # The first is where the code -1 ends.
    return [order[start:stop] for start, stop in pairwise(edges)]


class ColumnSpace(NamedTuple):
    """The combinations of a matrix's columns, split into those that span its column space and those that vanish."""

    to_basis: Floats
    """``matrix @ to_basis`` has orthogonal columns, each with mean square 1."""
    null_directions: Floats
    """``matrix @ null_directions`` is zero."""
    singular_values: Floats
    """Those of the matrix, once each column is scaled to unit length."""


def orthonormaliser(matrix: Floats, least: float = COLLINEAR) -> ColumnSpace:
    """The matrix's `ColumnSpace`, in which singular values up to ``least`` count as zero."""
    n, k = matrix.shape
    if k == 0:
        return ColumnSpace(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
    # Factoring slices and then their triangles is as stable as one QR, and stays in cache.
    slices = [matrix[start : start + _ROWS_IN_CACHE] for start in range(0, n, _ROWS_IN_CACHE)]
    triangles = np.vstack([np.linalg.qr(rows, mode="r") for rows in slices])
    lengths = np.linalg.norm(triangles, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular_values, right_vectors = np.linalg.svd(triangles / lengths, full_matrices=len(triangles) < k)

    rank = int(np.sum(singular_values > least))
    directions = right_vectors.T / lengths[:, None]
    to_basis = directions[:, :rank] * (np.sqrt(n) / singular_values[:rank])
    null_directions = directions[:, rank:] * np.sqrt(n)
    return ColumnSpace(to_basis, null_directions, singular_values)


def is_rank_ambiguous(kept: Floats, dropped: Floats) -> bool:
    """Whether a direction that counted as zero might not be, from the singular values that were kept and dropped.

    Each further power of a term is nearer to the span of the others, until it cannot be told from rounding.
    """
    if not len(dropped):
        return False
    return bool(dropped.max() > ROUNDING / 100 or kept.min(initial=1.0) < 1e-5)


def without_rounding(differences: Floats, size: float) -> Floats:
    """The differences, with 0 for any that is rounding error beside ``size``, so that nothing depends on its sign."""
    return np.where(np.abs(differences) <= COLLINEAR * size, 0.0, differences)


def whitener(basis: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Two matrices, ``to_basis`` and ``null_directions``, that split the span of a basis under some weights.

    ``basis @ to_basis`` is orthonormal under the weights' shares. ``basis @ null_directions`` is zero wherever there
    is weight.
    """
    second_moments = (basis.T * weights) @ basis / weights.sum()
    eigenvalues, directions = np.linalg.eigh(second_moments)
    is_spanned = eigenvalues > ROUNDING
    to_basis = directions[:, is_spanned] / np.sqrt(eigenvalues[is_spanned])
    return to_basis, directions[:, eigenvalues <= ROUNDING]


def mean_and_sd(matrix: Floats, weights: Floats, n: int) -> tuple[Floats, Floats]:
    """Weighted means and standard deviations (ddof 1) of columns; the deviation is 0 for a constant column.

    Whole-number weights count as repeated observations. Weights that sum to less than ``n`` count as ``n`` of them.
    """
    total = weights.sum()
    mean = weights @ matrix / total
    count = max(total, n, 2)
    deviations = matrix - mean
    sum_of_squares = np.einsum("n,nk,nk->k", weights, deviations, deviations)
    sd = np.sqrt(sum_of_squares / total * count / (count - 1))
    is_constant = np.ptp(matrix, axis=0) <= 1e-14 * np.abs(mean)
    return mean, np.where(is_constant, 0.0, sd)


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size: the number of equal weights that would give a mean the same variance."""
    if not weights.any():
        return 0.0
    return float(weights.sum() ** 2 / (weights @ weights))


def round_up(value: float, digits: int = 4) -> float:
    """A positive limit rounded up to a few digits, so that the figure which a message prints is itself enough."""
    last_digit = 10.0 ** (np.floor(np.log10(value)) - digits + 1)
    rounded = np.ceil(value * (1 + 1e-6) / last_digit) * last_digit
    return float(f"{rounded:.{digits}g}")
