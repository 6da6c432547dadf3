"""The linear systems of an interior-point method, where most constraints hold a few variables and a few hold many.

With the short constraints eliminated, the matrix is banded, but for a border: the long constraints, and the variables
that many short ones share. The band is factored by LAPACK and the border by its Schur complement, so a step costs a few
passes over the variables.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.solve.constraints import EVERY, Columns

SHORT = 8
"""The most variables in a short constraint, and the most short constraints on a variable of the band."""

WIDEST_BORDER = 300
_WIDEST_BAND = 16
"""Beyond these two widths, a general sparse solver is the better tool."""

_PIVOT_MARGIN = 1 + 1e-14
"""Near the optimum a pivot is the difference of two huge numbers, and rounding must not change its sign."""


class NewtonSystem:
    """The equations ``diagonal * dz + A.T @ (y + dy) = dual_side`` and ``A @ dz - dy / stiffness = primal_side``.

    ``A`` is the sparse matrix ``short`` above the dense one ``long``, whose entries may change between steps. Solving
    for the short rows' ``dy`` adds ``short.T @ diag(stiffness) @ short`` to the diagonal. With the variables in
    ``order``, that matrix is banded on the first ``n_band``. A matrix that lacks this structure raises `LinAlgError`.
    """

    def __init__(self, short: sparse.csr_array, long: Floats, n_auxiliary: int) -> None:
        self.n_short = short.shape[0]
        self.long = long
        in_border = _is_in_border(short, n_auxiliary)
        pairs = _EntryPairs.of(short)
        band = _in_band_order(pairs, in_border)
        shared = np.flatnonzero(in_border)
        order = np.concatenate([band, shared])
        place = np.argsort(order)

        pair_places = place[pairs.first_columns], place[pairs.second_columns]
        low = np.minimum(*pair_places)
        high = np.maximum(*pair_places)
        self.n_band = len(band)
        self.bandwidth = int(np.max(high - low, initial=0, where=high < self.n_band))
        if not self.n_band or len(shared) + len(long) > WIDEST_BORDER or self.bandwidth > _WIDEST_BAND:
            raise np.linalg.LinAlgError

        self._assembly = self._assembly_matrix(pairs, low, high, width=len(order))
        # A product with a sparse matrix has a fixed cost, even if that matrix is empty.
        self.short = short if self.n_short else np.zeros(short.shape)
        self.short_transposed = self.short.T
        is_reordered = np.any(np.diff(order) < 0)
        self.order: Columns = order if is_reordered else EVERY
        self.place: Columns = place if is_reordered else EVERY

    def _assembly_matrix(self, pairs: _EntryPairs, low: Ints, high: Ints, width: int) -> sparse.csc_array | Floats:
        """The linear map from the short rows' stiffness to the lower triangle of the matrix that they add.

        The triangle is packed in one array, which has a line for each diagonal of the band and then a line for each
        shared variable. A pair of entries adds to it at the places ``high`` and ``low`` of its two variables.
        """
        n_diagonals = self.bandwidth + 1
        n_lines = n_diagonals + width - self.n_band
        shape = (n_lines * width, self.n_short)
        if not self.n_short:
            return np.zeros(shape)
        lines = np.where(high < self.n_band, high - low, n_diagonals + high - self.n_band)
        starts = np.searchsorted(pairs.rows, np.arange(self.n_short + 1))
        return sparse.csc_array((pairs.products, lines * width + low, starts), shape=shape)

    def times(self, z: Floats) -> Floats:
        return np.concatenate([self.short @ z, self.long @ z])

    def transposed_times(self, y: Floats) -> Floats:
        return self.short_transposed.dot(y[: self.n_short]) + y[self.n_short :] @ self.long

    def factored(self, diagonal: Floats, stiffness: Floats, y: Floats) -> FactoredSystem:
        n_band = self.n_band
        short_stiffness = stiffness[: self.n_short]
        diagonal = diagonal[self.order]
        packed = self._assembly.dot(short_stiffness).reshape(-1, len(diagonal))

        band = packed[: self.bandwidth + 1, :n_band]
        band[0] = (band[0] + diagonal[:n_band]) * _PIVOT_MARGIN
        solve_band = _band_solver(band)

        border = self.long[:, self.order]
        if n_band < len(diagonal):
            border = np.concatenate([packed[self.bandwidth + 1 :], border])
        solved_border = solve_band(border[:, :n_band])
        corner_diagonal = np.concatenate([diagonal[n_band:], -1 / stiffness[self.n_short :]])
        corner = _corner(border[:, n_band:], corner_diagonal)
        return FactoredSystem(
            system=self,
            solve_band=solve_band,
            solved_border=solved_border,
            solve_schur=_dense_solver(corner - solved_border @ border[:, :n_band].T),
            short_stiffness=short_stiffness,
            short_y=y[: self.n_short],
            long_gradient=y[self.n_short :] @ self.long,
        )


@dataclass(eq=False)
class FactoredSystem:
    """The matrix ``[[band, border.T], [border, corner]]``, ready for any right sides.

    ``solved_border`` is ``border @ inv(band)``, and the Schur complement is ``corner - solved_border @ border.T``. The
    unknowns of the corner are the shared variables' ``dz`` and then the long constraints' ``dy``.
    """

    system: NewtonSystem
    solve_band: Callable[[Floats], Floats]
    solved_border: Floats
    solve_schur: Callable[[Floats], Floats]
    short_stiffness: Floats
    short_y: Floats
    long_gradient: Floats

    def solve(self, dual_side: Floats, primal_side: Floats) -> tuple[Floats, Floats]:
        """Return ``dz`` and ``dy``."""
        system = self.system
        short_side = primal_side[: system.n_short]
        eliminated = system.short_transposed.dot(self.short_stiffness * short_side - self.short_y)
        right_side = (dual_side - self.long_gradient + eliminated)[system.order]
        band_side = right_side[: system.n_band]
        shared_side = right_side[system.n_band :]
        corner_side = np.concatenate([shared_side, primal_side[system.n_short :]])

        of_corner = self.solve_schur(corner_side - self.solved_border @ band_side)
        of_band = self.solve_band(band_side) - of_corner @ self.solved_border
        n_shared = len(shared_side)
        dz = np.concatenate([of_band, of_corner[:n_shared]])[system.place]
        short_dy = self.short_stiffness * (system.short.dot(dz) - short_side)
        return dz, np.concatenate([short_dy, of_corner[n_shared:]])


@dataclass(frozen=True, eq=False)
class _EntryPairs:
    """Every pair of entries that share a row of a sparse matrix, once. An entry also pairs with itself."""

    rows: Ints
    first_columns: Ints
    second_columns: Ints
    products: Floats
    is_distinct: Bools

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> _EntryPairs:
        row_of_entry = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        entries = np.arange(len(row_of_entry))
        n_partners = matrix.indptr[row_of_entry + 1] - entries  # The entry itself, and those after it in its row.
        first = np.repeat(entries, n_partners)
        n_earlier_pairs = np.cumsum(n_partners) - n_partners
        second = first + np.arange(len(first)) - n_earlier_pairs[first]
        return cls(
            rows=row_of_entry[first],
            first_columns=matrix.indices[first],
            second_columns=matrix.indices[second],
            products=matrix.data[first] * matrix.data[second],
            is_distinct=first != second,
        )


def _is_in_border(short: sparse.csr_array, n_auxiliary: int) -> Bools:
    """The variables that many short rows share, and the auxiliary ones that are few or that no short row holds."""
    width = short.shape[1]
    n_rows = np.bincount(short.indices, minlength=width)
    is_auxiliary = np.arange(width) >= width - n_auxiliary
    if n_auxiliary <= 8 * SHORT:
        return (n_rows > SHORT) | is_auxiliary
    return (n_rows > SHORT) | (is_auxiliary & (n_rows == 0))


def _in_band_order(pairs: _EntryPairs, in_border: Bools) -> Ints:
    """The variables of the band, ordered so that those which share a row lie close together."""
    is_link = pairs.is_distinct & ~in_border[pairs.first_columns] & ~in_border[pairs.second_columns]
    if not is_link.any():
        return np.flatnonzero(~in_border)
    first = pairs.first_columns[is_link]
    second = pairs.second_columns[is_link]
    both_ways = np.concatenate([first, second]), np.concatenate([second, first])
    width = len(in_border)
    graph = sparse.csr_array((np.ones(2 * len(first)), both_ways), shape=(width, width))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return order[~in_border[order]]


def _corner(shared_columns: Floats, diagonal: Floats) -> Floats:
    """The border's square block, from the lower triangle of the shared variables' columns and a diagonal to add."""
    size, n_shared = shared_columns.shape
    corner = np.zeros((size, size))
    if n_shared:
        corner[:, :n_shared] = shared_columns
        corner += corner.T
        diagonal[:n_shared] += shared_columns.diagonal()
    np.fill_diagonal(corner, diagonal * _PIVOT_MARGIN)
    return corner


def _band_solver(band: Floats) -> Callable[[Floats], Floats]:
    """A function that solves for a vector, or for each row of a matrix. ``band`` has a row for each diagonal."""
    if len(band) == 1:
        return partial(np.multiply, 1 / band[0])
    if len(band) == 2:  # LAPACK is far faster on a matrix that it knows to be tridiagonal.
        diagonal, subdiagonal, failed = lapack.dpttrf(band[0], band[1, :-1])
        solve_columns = partial(lapack.dpttrs, diagonal, subdiagonal)
    else:
        cholesky, failed = lapack.dpbtrf(band, lower=1)
        solve_columns = partial(lapack.dpbtrs, cholesky, lower=1)
    if failed:
        raise np.linalg.LinAlgError

    def solve(vectors: Floats) -> Floats:
        if not len(vectors):
            return vectors
        solution, _ = solve_columns(vectors.T)
        return solution.T

    return solve


def _dense_solver(matrix: Floats) -> Callable[[Floats], Floats]:
    if not len(matrix):  # LAPACK refuses an empty matrix.
        return np.copy
    factors, pivots, _ = lapack.dgetrf(matrix)

    def solve(vector: Floats) -> Floats:
        solution, _ = lapack.dgetrs(factors, pivots, vector)
        return solution

    return solve
