"""Constraints in conic form, and how far a point lies outside each kind of cone or its dual."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, groupby
from operator import attrgetter

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.containers import consecutive


@dataclass(frozen=True)
class Cones:
    """Consecutive cones of one kind and size. Each linear constraint counts as a cone of size 1."""

    kind: str
    count: int
    size: int = 1
    powers: tuple[float, ...] = ()

    @property
    def curved(self) -> bool:
        return self.kind not in ("zero", "linear")

    @property
    def n_rows(self) -> int:
        return self.count * self.size

    @property
    def order(self) -> int:
        """The side of a semidefinite cone's matrix."""
        return int(np.sqrt(2 * self.size))

    def unpacker(self) -> sparse.csr_array:
        """The map from a packed triangle, with its off-diagonal entries times root 2, to the whole matrix."""
        order = self.order
        rows, columns = np.triu_indices(order)
        # Each packed entry goes to a cell and to its mirror image. On the diagonal those are one cell.
        cells = np.concatenate([rows * order + columns, columns * order + rows])
        packed = np.tile(np.arange(self.size), 2)
        factors = np.where(rows == columns, 0.5, np.sqrt(0.5))
        return sparse.csr_array((np.tile(factors, 2), (cells, packed)))

    def constrain(self, slack: cp.Expression) -> cp.Constraint:
        """The cvxpy constraint that puts ``slack`` in these cones."""
        if self.kind == "zero":
            return cp.Zero(-slack)
        if self.kind == "linear":
            return slack >= 0
        if self.kind == "semidefinite":
            matrix = cp.reshape(self.unpacker() @ slack, (self.order, self.order), order="C")
            return cp.PSD(matrix)
        if self.kind == "second-order":
            cones = cp.reshape(slack, (self.size, self.count), order="F")
            return cp.SOC(cones[0], cones[1:], axis=0)
        x = slack[0::3]
        y = slack[1::3]
        z = slack[2::3]
        if self.kind == "exponential":
            return cp.ExpCone(x, y, z)
        return cp.PowCone3D(x, y, z, np.array(self.powers))

    def multipliers(self, constraint: cp.Constraint) -> Floats:
        """The dual of what `constrain` returned, as a vector in the dual cone in the order of the rows."""
        dual = constraint.dual_value
        if not self.curved:
            return np.ravel(dual)
        if self.kind == "semidefinite":
            return self.unpacker().T @ np.ravel(dual)
        by_argument = [np.reshape(values, (-1, self.count)) for values in dual]
        return np.vstack(by_argument).ravel(order="F")

    def inward(self) -> Floats:
        """A direction into the interior of each cone."""
        if self.kind == "semidefinite":
            return self.unpacker().T @ np.eye(self.order).ravel()
        if self.kind == "exponential":
            return np.tile([-1.0, 1.0, 1.0], self.count)
        if self.kind == "power":
            return np.tile([1.0, 1.0, 0.0], self.count)
        first_axis = np.eye(1, self.size)[0]
        return np.tile(first_axis, self.count)

    def distance(self, slack: Floats) -> Floats:
        """How far each cone's slack lies outside it; an upper estimate for exponential and power cones."""
        if self.kind == "zero":
            return np.abs(slack)
        if self.kind == "linear":
            return -slack
        if self.kind == "semidefinite":
            matrix = (self.unpacker() @ slack).reshape(self.order, self.order)
            return -np.linalg.eigvalsh(matrix)[:1]
        cones = slack.reshape(self.count, self.size)
        if self.kind == "second-order":
            return np.linalg.norm(cones[:, 1:], axis=1) - cones[:, 0]
        with np.errstate(all="ignore"):
            if self.kind == "exponential":
                return _exponential_distance(cones)
            return _power_distance(cones, np.array(self.powers))

    def dual_distance(self, multipliers: Floats) -> Floats:
        """How far each cone's multipliers lie outside its dual, which is a linear image of the cone itself."""
        if self.kind == "zero":
            return np.zeros(self.count)
        cones = multipliers.reshape(self.count, self.size)
        if self.kind == "exponential":
            u, v, w = cones.T
            cones = np.column_stack([-v, -u, np.e * w])
        elif self.kind == "power":
            u, v, w = cones.T
            powers = np.array(self.powers)
            cones = np.column_stack([u / powers, v / (1 - powers), w])
        return self.distance(cones.ravel())


def _exponential_distance(triples: Floats) -> Floats:
    """The shortest of three moves into the cone ``y * exp(x / y) <= z``, in which ``y`` and ``z`` are at least 0."""
    x = triples[:, 0]
    y, z = np.maximum(triples[:, 1:], 1e-300).T
    lowering_x = x - y * (np.log(z) - np.log(y))
    raising_z = y * np.exp(x / y) - z
    to_flat_face = np.maximum(x, 0) + y  # There x <= 0 and y == 0.
    shortest = np.fmin.reduce([lowering_x, raising_z, to_flat_face])
    below_zero = -triples[:, 1:].min(axis=1)
    return np.maximum(shortest, below_zero)


def _power_distance(triples: Floats, a: Floats) -> Floats:
    """The shortest of three moves into the cone ``|z| <= x**a * y**(1 - a)``, with ``x`` and ``y`` at least 0."""
    x, y = np.maximum(triples[:, :2], 0).T
    z = np.abs(triples[:, 2])
    x_factor = x**a
    y_factor = y ** (1 - a)
    lowering_z = z - x_factor * y_factor
    raising_x = (z / y_factor) ** (1 / a) - x
    raising_y = (z / x_factor) ** (1 / (1 - a)) - y
    shortest = np.fmin.reduce([lowering_z, raising_x, raising_y])
    below_zero = -triples[:, :2].min(axis=1)
    return np.maximum(shortest, below_zero)


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The constraint that ``offset - matrix @ z`` lies in the product of ``cones``."""

    matrix: sparse.csr_array
    offset: Floats
    cones: Sequence[Cones]

    @classmethod
    def stacked(cls, forms: Sequence[ConicForm], width: int) -> ConicForm:
        """All their constraints in order. A narrower form does not involve the last variables."""
        matrix = _stacked_rows([form.matrix for form in forms], width)
        offset = _joined([form.offset for form in forms])
        runs = [cones for form in forms for cones in form.cones if cones.count]
        return cls(matrix, offset, _merged(runs))

    def take(self, rows: Bools) -> ConicForm:
        """Some of its rows, which must be whole cones."""
        runs = []
        for cones, their_rows in self.parts:
            is_taken = rows[their_rows][:: cones.size]
            if is_taken.any():
                powers = tuple(compress(cones.powers, is_taken))
                runs.append(Cones(cones.kind, int(is_taken.sum()), cones.size, powers))
        return ConicForm(self.matrix[rows], self.offset[rows], runs)

    @cached_property
    def parts(self) -> list[tuple[Cones, slice]]:
        """Each run of cones, with its rows."""
        rows = consecutive(cones.n_rows for cones in self.cones)
        return list(zip(self.cones, rows, strict=True))

    @cached_property
    def cone_of_row(self) -> Ints:
        sizes = np.array([cones.size for cones in self.cones], int)
        counts = np.array([cones.count for cones in self.cones], int)
        size_of_cone = np.repeat(sizes, counts)
        return np.repeat(np.arange(len(size_of_cone)), size_of_cone)

    @cached_property
    def first_rows(self) -> Ints:
        """The row at which each cone starts."""
        return np.flatnonzero(np.diff(self.cone_of_row, prepend=-1))

    @property
    def is_curved(self) -> bool:
        return any(cones.curved for cones in self.cones)

    def rows_of(self, kind: str) -> Bools:
        is_of_kind = np.array([cones.kind == kind for cones in self.cones], bool)
        n_rows = np.array([cones.n_rows for cones in self.cones], int)
        return np.repeat(is_of_kind, n_rows)

    def largest_in_cone(self, by_row: Floats) -> Floats:
        if not self.is_curved:
            return by_row
        return np.maximum.reduceat(by_row, self.first_rows)

    def distances(self, point: Floats) -> Floats:
        """How far the point lies outside each cone."""
        slack = self.offset - self.matrix @ point
        outside = [cones.distance(slack[rows]) for cones, rows in self.parts]
        return np.maximum(_joined(outside), 0.0)

    def dual_distances(self, multipliers: Floats) -> Floats:
        """How far the multipliers lie outside each dual cone."""
        outside = [cones.dual_distance(multipliers[rows]) for cones, rows in self.parts]
        return np.maximum(_joined(outside), 0.0)


def _joined(vectors: list[np.ndarray], dtype: type = float) -> np.ndarray:
    """The vectors end to end. There may be none."""
    return np.concatenate([np.zeros(0, dtype), *vectors])


def _stacked_rows(matrices: list[sparse.csr_array], width: int) -> sparse.csr_array:
    """Unlike `sparse.vstack`, this takes matrices of different widths."""
    pointers = [np.zeros(1, int)]
    n_stored = 0
    for matrix in matrices:
        pointers.append(matrix.indptr[1:] + n_stored)
        n_stored += matrix.nnz
    row_starts = np.concatenate(pointers)
    entries = _joined([matrix.data for matrix in matrices])
    columns = _joined([matrix.indices for matrix in matrices], int)
    return sparse.csr_array((entries, columns, row_starts), shape=(len(row_starts) - 1, width))


def _merged(runs: list[Cones]) -> list[Cones]:
    """Join neighbouring runs of one kind and size. A semidefinite cone is always a run of its own."""
    merged = []
    for (kind, size), neighbours in groupby(runs, attrgetter("kind", "size")):
        alike = list(neighbours)
        if kind == "semidefinite":
            merged += alike
            continue
        count = sum(cones.count for cones in alike)
        powers = tuple(power for cones in alike for power in cones.powers)
        merged.append(Cones(kind, count, size, powers))
    return merged
