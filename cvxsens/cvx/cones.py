"""Constraints in conic form, and how far a point lies outside each kind of cone or its dual."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, groupby
from operator import attrgetter
from typing import Any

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
    def order(self) -> int:
        """The side of a semidefinite cone's matrix."""
        return int(np.sqrt(2 * self.size))

    def unpacker(self) -> Any:
        """The map from a packed triangle, with its off-diagonal entries times root 2, to the whole matrix."""
        first, second = np.triu_indices(self.order)
        entries = np.tile(np.where(first == second, 0.5, np.sqrt(0.5)), 2)
        places = np.r_[first * self.order + second, second * self.order + first]
        return sparse.csr_array((entries, (places, np.tile(np.arange(self.size), 2))))

    def constrain(self, slack: Any) -> Any:
        """The cvxpy constraint that puts ``slack`` in these cones."""
        if not self.curved:
            return slack >= 0 if self.kind == "linear" else cp.Zero(-slack)
        if self.kind == "semidefinite":
            return cp.PSD(cp.reshape(self.unpacker() @ slack, (self.order, self.order), order="C"))
        if self.kind == "second-order":
            cones = cp.reshape(slack, (self.size, self.count), order="F")
            return cp.SOC(cones[0], cones[1:], axis=0)
        triple = slack[0::3], slack[1::3], slack[2::3]
        return cp.ExpCone(*triple) if self.kind == "exponential" else cp.PowCone3D(*triple, np.array(self.powers))

    def multipliers(self, constraint: Any) -> Floats:
        """The dual of what `constrain` returned, as a vector in the dual cone in the order of the rows."""
        dual = constraint.dual_value
        if not self.curved:
            return np.ravel(dual)
        if self.kind == "semidefinite":
            return self.unpacker().T @ np.ravel(dual)
        return np.vstack([np.reshape(part, (-1, self.count)) for part in dual]).ravel(order="F")

    def inward(self) -> Floats:
        """A direction into the interior of each cone."""
        if self.kind == "semidefinite":
            return self.unpacker().T @ np.eye(self.order).ravel()
        known = {"exponential": [-1.0, 1.0, 1.0], "power": [1.0, 1.0, 0.0]}
        return np.tile(known.get(self.kind, np.eye(1, self.size)[0]), self.count)

    def distance(self, slack: Floats) -> Floats:
        """How far each cone's slack lies outside it; an upper estimate for exponential and power cones."""
        cones = slack.reshape(self.count, self.size)
        if self.kind in ("zero", "linear"):
            return np.abs(slack) if self.kind == "zero" else -slack
        if self.kind == "second-order":
            return np.linalg.norm(cones[:, 1:], axis=1) - cones[:, 0]
        if self.kind == "semidefinite":
            return -np.linalg.eigvalsh((self.unpacker() @ slack).reshape(self.order, self.order))[:1]
        with np.errstate(all="ignore"):
            if self.kind == "exponential":
                x, (y, z) = cones[:, 0], np.maximum(cones[:, 1:], 1e-300).T
                moves = [x - y * (np.log(z) - np.log(y)), y * np.exp(x / y) - z, np.maximum(x, 0) + y]
                return np.maximum(np.fmin.reduce(moves), -cones[:, 1:].min(axis=1))
            (x, y), z, a = np.maximum(cones[:, :2], 0).T, np.abs(cones[:, 2]), np.array(self.powers)
            moves = [z - x**a * y ** (1 - a), (z / y ** (1 - a)) ** (1 / a) - x, (z / x**a) ** (1 / (1 - a)) - y]
            return np.maximum(np.fmin.reduce(moves), -cones[:, :2].min(axis=1))

    def dual_distance(self, multipliers: Floats) -> Floats:
        """How far each cone's multipliers lie outside its dual, which is a linear image of the cone itself."""
        cones = multipliers.reshape(self.count, self.size)
        if self.kind == "exponential":
            cones = cones[:, [1, 0, 2]] * [-1, -1, np.e]
        elif self.kind == "power":
            cones = cones / np.column_stack([self.powers, 1 - np.array(self.powers), np.ones(self.count)])
        return np.zeros(self.count) if self.kind == "zero" else self.distance(cones.ravel())


@dataclass(frozen=True, eq=False)
class ConicForm:
    """``offset - matrix @ z`` lies in the product of ``cones``. The matrix is in CSR format."""

    matrix: Any
    offset: Floats
    cones: Sequence[Cones]

    @classmethod
    def stacked(cls, forms: Sequence[ConicForm], width: int) -> ConicForm:
        """All their constraints in order. A narrower form does not involve the last variables."""
        matrices = [form.matrix for form in forms]
        starts = np.cumsum([0, *(each.nnz for each in matrices)])
        pointers = np.concatenate([[0], *(each.indptr[1:] + at for each, at in zip(matrices, starts, strict=False))])
        entries = np.concatenate([np.zeros(0), *(each.data for each in matrices)])
        columns = np.concatenate([np.zeros(0, int), *(each.indices for each in matrices)])
        cones = []
        for (kind, size), run in groupby(
            (each for form in forms for each in form.cones if each.count), attrgetter("kind", "size")
        ):
            alike = list(run)
            merged = Cones(kind, sum(each.count for each in alike), size, sum((each.powers for each in alike), ()))
            cones += alike if kind == "semidefinite" else [merged]
        matrix = sparse.csr_array((entries, columns, pointers), shape=(len(pointers) - 1, width))
        return cls(matrix, np.concatenate([np.zeros(0), *(form.offset for form in forms)]), cones)

    def take(self, rows: Bools) -> ConicForm:
        """Some of its rows, which must be whole cones."""
        kept = [(each, rows[at][:: each.size]) for each, at in self.parts if rows[at].any()]
        cones = [Cones(each.kind, int(own.sum()), each.size, tuple(compress(each.powers, own))) for each, own in kept]
        return ConicForm(self.matrix[rows], self.offset[rows], cones)

    @cached_property
    def parts(self) -> list[tuple[Cones, slice]]:
        """Each run of cones, with its rows."""
        return list(zip(self.cones, consecutive(each.count * each.size for each in self.cones), strict=True))

    @cached_property
    def cone_of_row(self) -> Ints:
        sizes = np.repeat([each.size for each in self.cones], [each.count for each in self.cones] or 0).astype(int)
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def first_rows(self) -> Ints:
        """Of each cone."""
        return np.flatnonzero(np.diff(self.cone_of_row, prepend=-1))

    @property
    def is_curved(self) -> bool:
        return any(each.curved for each in self.cones)

    def rows_of(self, kind: str) -> Bools:
        rows = [each.count * each.size for each in self.cones]
        return np.repeat(np.array([each.kind == kind for each in self.cones], bool), rows or 0)

    def largest_in_cone(self, by_row: Floats) -> Floats:
        return np.maximum.reduceat(by_row, self.first_rows) if self.is_curved else by_row

    def distances(self, point: Floats) -> Floats:
        """How far the point lies outside each cone."""
        slack = self.offset - self.matrix @ point
        return np.maximum(np.concatenate([slack[:0], *(each.distance(slack[at]) for each, at in self.parts)]), 0.0)

    def dual_distances(self, multipliers: Floats) -> Floats:
        """How far the multipliers lie outside each dual cone."""
        outside = [each.dual_distance(multipliers[at]) for each, at in self.parts]
        return np.maximum(np.concatenate([multipliers[:0], *outside]), 0.0)
