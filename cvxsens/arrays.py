"""Array types, and the numerical helpers that more than one layer needs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

RANK_TOLERANCE = 1e-10
"""Columns of unit length are collinear when a singular value is this small: far above rounding, below real use."""

_ROWS_IN_CACHE = 8192


def orthonormaliser(matrix: Floats) -> tuple[Floats, Floats]:
    """Split the column space: ``matrix @ first`` is orthogonal with mean square 1, and ``matrix @ second`` is zero."""
    n, k = matrix.shape
    if k == 0:
        return np.zeros((0, 0)), np.zeros((0, 0))
    # Factoring slices and then their triangles is as stable as one QR, and stays in cache.
    slices = [np.linalg.qr(matrix[at : at + _ROWS_IN_CACHE], mode="r") for at in range(0, n, _ROWS_IN_CACHE)]
    triangle = np.vstack(slices)
    lengths = np.linalg.norm(triangle, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular, right = np.linalg.svd(triangle / lengths, full_matrices=len(triangle) < k)
    rank = int(np.sum(singular > RANK_TOLERANCE))
    directions = right.T / lengths[:, None]
    return directions[:, :rank] * (np.sqrt(n) / singular[:rank]), directions[:, rank:] * np.sqrt(n)


def mean_and_sd(matrix: Floats, mass: Floats, n_rows: int) -> tuple[Floats, Floats]:
    """Weighted means and standard deviations (ddof 1) of columns; the deviation is 0 for a constant column.

    Whole-number weights count as repeated rows. Weights that sum to less than ``n_rows`` count as ``n_rows`` rows.
    """
    total = mass.sum()
    mean = mass @ matrix / total
    count = max(total, n_rows, 2)
    deviations = matrix - mean
    sd = np.sqrt(np.einsum("n,nk,nk->k", mass, deviations, deviations) / total * count / (count - 1))
    constant = np.ptp(matrix, axis=0) <= 1e-14 * np.abs(mean)
    return mean, np.where(constant, 0.0, sd)


def round_up(value: float, digits: int = 4) -> float:
    """A positive limit rounded up to a few digits, so that the figure which a message prints is itself enough."""
    place = 10.0 ** (np.floor(np.log10(value)) - digits + 1)
    return float(f"{np.ceil(value * (1 + 1e-6) / place) * place:.{digits}g}")
