"""The conic form ``b - A z in K`` of any cvxpy constraints, where ``z`` is the weights and any other variables."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxsens.arrays import Bools, Floats


@dataclass(frozen=True)
class Block:
    """Consecutive cones of one kind and size. Each linear row counts as a cone of size 1."""

    kind: str
    start: int
    count: int
    size: int
    powers: tuple[float, ...] = ()

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.count * self.size)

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
        """The cvxpy constraint that puts ``slack`` in these cones, unless they are equations."""
        if self.kind == "linear":
            return slack >= 0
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
        if self.kind == "linear":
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


class ConicForm:
    """Constraints on ``weights`` as ``offset - on_weights @ w - on_others @ v`` in a product of cones."""

    def __init__(self, weights: Any, constraints: list[Any]) -> None:
        # The objective keeps the weights in the problem even if no constraint mentions them.
        self._problem = cp.Problem(cp.Minimize(cp.sum(weights)), constraints)
        # SCS is the one bundled interface that keeps every cone, in a documented layout. Nothing is solved with it.
        data, self._chain, self._inverse = self._problem.get_problem_data(cp.SCS, ignore_dpp=True)
        self._is_weight = data["c"] != 0
        matrix, offset, dims = sparse.csr_array(data["A"]), np.asarray(data["b"], float), data["dims"]
        if len(offset) != sum(block.count * block.size for block in _blocks(dims, dims.zero, dims.nonneg)):
            raise NotImplementedError("they use a cone that cannot be homogenised")
        on_weights, on_others = matrix[:, self._is_weight], matrix[:, ~self._is_weight]
        # Linear rows that say no more than w >= 0 or w <= inf only slow a solver down.
        linear = (np.arange(len(offset)) >= dims.zero) & (np.arange(len(offset)) < dims.zero + dims.nonneg)
        idle = (offset >= 0) & (on_weights.maximum(0).sum(axis=1) == 0) & (abs(on_others).sum(axis=1) == 0)
        equation = np.arange(len(offset)) < dims.zero
        self._kept = ~(linear & (idle | np.isposinf(offset))) & ~((linear | equation) & _only_rounding(matrix, offset))
        self.on_weights, self.on_others = on_weights[self._kept], on_others[self._kept]
        self.offset: Floats = offset[self._kept]
        self.blocks = _blocks(dims, int(np.sum(equation & self._kept)), int(np.sum(linear & self._kept)))

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.offset, self.on_weights.data, self.on_others.data))

    def total_as_rows(self, mass: Floats) -> Floats | None:
        """The combination of rows that is ``mass @ w``, if the fullest equations among the constraints fix that."""
        if not self.blocks or self.blocks[0].kind != "zero":
            return None
        rows = np.flatnonzero(np.diff(self.on_others.indptr)[self.blocks[0].rows] == 0)
        rows = rows[np.argsort(-np.diff(self.on_weights.indptr)[rows], kind="stable")[:100]]
        if not len(rows):
            return None
        equations = self.on_weights[rows].toarray()
        lengths = np.maximum(np.linalg.norm(equations, axis=1), 1e-300)
        mix = np.linalg.lstsq(equations.T / lengths, mass, rcond=1e-12)[0] / lengths
        if np.abs(mix @ equations / mass - 1).max() > 1e-10:
            return None
        return np.bincount(rows, mix, len(self.offset)).astype(float)

    def constraint_duals(self, weights: Floats, others: Floats, multipliers: Floats) -> list[tuple[float, float]]:
        """Each stated constraint's dual value (for several rows, the sum of their sizes), and the size of its sides."""
        point, duals = np.empty(len(self._is_weight)), np.zeros(len(self._kept))
        point[self._is_weight], point[~self._is_weight], duals[self._kept] = weights, others, multipliers
        info = {"status_val": 1, "solve_time": 0.0, "setup_time": 0.0, "iter": 0, "pobj": 0.0}
        found = []
        with np.errstate(all="ignore"):
            self._problem.unpack_results({"x": point, "y": duals, "info": info}, self._chain, self._inverse)
            for constraint in self._problem.constraints:
                dual = constraint.dual_value
                entries = np.ravel(np.nan if dual is None else dual[0] if isinstance(dual, list) else dual)
                size = max(
                    float(abs(side.value).max()) if side.size > 1 else abs(float(np.sum(side.value)))
                    for side in constraint.args
                )
                found.append((float(entries[0] if len(entries) == 1 else np.abs(entries).sum()), size))
        return found


def _only_rounding(matrix: Any, offset: Floats) -> Bools:
    """The rows in which two equal sides cancelled, as in the symmetry that cvxpy demands of a symmetric matrix.

    Scaled up like any other row, their noise would become a constraint. Size alone cannot tell it from a constraint in
    tiny units, but what a cancellation leaves also has only a few significant bits.
    """

    def is_signal(entries: Floats) -> Bools:
        with np.errstate(invalid="ignore"):
            return ~(np.abs(entries) < 1e-7) | (np.frexp(entries)[0] * 2**24 % 1 != 0)

    rows = np.repeat(np.arange(len(offset)), np.diff(matrix.indptr))
    return ~is_signal(offset) & (np.bincount(rows[is_signal(matrix.data)], minlength=len(offset)) == 0)


def _blocks(dims: Any, n_equations: int, n_linear: int) -> list[Block]:
    shapes = [("zero", n_equations, 1), ("linear", n_linear, 1)]
    shapes += [("second-order", len(list(run)), size) for size, run in groupby(dims.soc)]
    shapes += [("semidefinite", 1, order * (order + 1) // 2) for order in dims.psd]
    shapes += [("exponential", dims.exp, 3), ("power", len(dims.p3d), 3)]
    blocks, start = [], 0
    for kind, count, size in shapes:
        if count:
            blocks.append(Block(kind, start, count, size, tuple(dims.p3d) if kind == "power" else ()))
            start += count * size
    return blocks
