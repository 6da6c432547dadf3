"""One program's constraints in well-scaled variables, for the methods that solve one program at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.rescaling import evened_out, shared_basis

_AS_GOOD_AS_INFINITE = 1e12


class ScaledProgram:
    """A set over ``z = (x, v)`` with ``0 <= x <= range``, in which all variables and constraints are of order 1.

    The weights that can move are ``floor + step * x``, and the auxiliary variables are ``sizes * v``, in their
    `shared_basis` if they have one. Combined weights are measured in ``unit``, so that they sum to about ``n``: they
    are ``base``, plus ``per_x * x`` where they can move. ``form`` holds the dense linear constraints, each with one
    side, and then the conic ones.
    """

    def __init__(self, region: FeasibleRegion, seen: Floats | None = None, rescale: bool = True) -> None:
        """``seen`` is a point that a solver has reached, which tells the variables' sizes better than a guess does."""
        self.n, self.sample_weights, fixed = region.n, region.sample_weights[0], region.fixed_total
        self.floor, upper = region.box[0][0], np.maximum(*region.box)[0]
        total = float(region.size[0] if fixed is None else abs(fixed[0]) or 1.0)
        typical: Floats | float = total / self.sample_weights.sum()
        if seen is not None and 0 < (reached := self.sample_weights @ seen[: self.n]) < np.inf:
            total = float(reached) if fixed is None else total
            typical = np.maximum(seen[: self.n], 0.1 * total / self.sample_weights.sum())
        self.unit, self.typical = total / self.n, np.clip(typical, self.floor, upper)
        reach = _AS_GOOD_AS_INFINITE * self.typical if fixed is None else 2 * total / self.sample_weights
        width = np.where(upper > reach, np.inf, upper - self.floor)
        # An interior-point method needs an interior, so fixed weights are left out. One stays so that x is not empty.
        self.moving = np.flatnonzero(width > 0) if np.any(width > 0) else np.array([0])
        self.step = np.minimum(width, self.typical)[self.moving]
        self.range = np.divide(width[self.moving], self.step, out=np.ones(len(self.step)), where=self.step > 0)
        self.base = self.sample_weights * self.floor / self.unit
        self.per_x = self.sample_weights[self.moving] * self.step / self.unit
        self.is_open_ended = fixed is None and bool(np.isinf(self.range).any())
        """Whether the box alone lets the weights grow without end."""

        forms = [each.form for each in region.conic]
        self.stated = ConicForm.stacked(forms, max([self.n, *(each.matrix.shape[1] for each in forms)]))
        self._basis = (
            shared_basis(self.stated, self.typical, min(region.variables.width, self.stated.matrix.shape[1]))
            if rescale
            else None
        )
        matrix = self.stated.matrix if self._basis is None else self.stated.matrix @ self._basis
        self.evened = replace(self.stated, matrix=matrix)
        self.sizes, self.steps = np.ones(matrix.shape[1] - self.n), list[Any]()
        if rescale:
            reached = 0.0 if seen is None or self._basis is not None else seen[self.n :]
            self.sizes, self.steps = evened_out(self.evened, self.typical, reached)
        for step in self.steps:  # Their product would lose digits.
            self.evened = ConicForm(step @ self.evened.matrix, step @ self.evened.offset, self.stated.cones)
        self.width = len(self.moving) + len(self.sizes)
        conic, self.scales = self.in_own_variables(self.evened, 1e-3 / self.n)
        self.form = ConicForm.stacked([self._dense(region), conic], self.width)

    def in_own_variables(self, stated: ConicForm, least: float) -> tuple[ConicForm, Floats]:
        """Constraints on the stated variables as constraints on ``z``, and what each row was divided by.

        The largest entry of each cone becomes 1. If that is below ``least`` times its constant, the constraint is far
        from binding, or lost in rounding, and the constant sets the scale.
        """
        matrix, others = stated.matrix, np.zeros(len(self.sizes))
        rows, columns = np.repeat(np.arange(len(stated.offset)), np.diff(matrix.indptr)), matrix.indices

        def times(entries: Floats, of_weights: Floats) -> Floats:
            terms = entries * np.concatenate([of_weights, others])[columns]
            return np.bincount(rows, terms, len(stated.offset)).astype(float)

        scales = least * (np.abs(stated.offset) + times(np.abs(matrix.data), self.typical))
        offset, place = stated.offset - times(matrix.data, self.floor), np.full(self.n + len(others), -1)
        place[np.concatenate([self.moving, self.n + np.arange(len(others))])] = np.arange(self.width)
        kept = place[columns] >= 0
        rows, columns = rows[kept], place[columns[kept]]
        entries = matrix.data[kept] * np.concatenate([self.step, self.sizes])[columns]
        np.maximum.at(scales, rows, np.abs(entries))
        scales = stated.largest_in_cone(scales)[stated.cone_of_row]
        scales[scales == 0] = 1.0
        starts = np.searchsorted(rows, np.arange(len(offset) + 1))
        scaled = sparse.csr_array((entries / scales[rows], columns, starts), shape=(len(offset), self.width))
        return ConicForm(scaled, offset / scales, stated.cones), scales

    def _dense(self, region: FeasibleRegion) -> ConicForm:
        orthogonal, m = region.orthogonal, len(self.moving)
        limits = np.array([orthogonal.upper[0], orthogonal.lower[0]]) / self.unit - self.base @ orthogonal.matrix
        has_limit = np.isfinite(limits)
        has_limit[1, : orthogonal.n_equations] = False
        is_lower, self._dense_places = np.nonzero(has_limit)
        self._dense_signs, k = 1.0 - 2 * is_lower, len(is_lower)
        rows = orthogonal.matrix.T[self._dense_places][:, self.moving] * self.per_x * self._dense_signs[:, None]
        matrix = sparse.csr_array((rows.ravel(), np.tile(np.arange(m), k), m * np.arange(k + 1)), shape=(k, m))
        cones = [Cones("zero", orthogonal.n_equations), Cones("linear", k - orthogonal.n_equations)]
        return ConicForm(matrix, limits[has_limit] * self._dense_signs, cones)

    def stated_multipliers(self, multipliers: Floats, k: int) -> tuple[Floats, Floats]:
        """From those of ``form`` to those of the ``k`` orthogonal constraints, and of the ``stated`` conic ones."""
        of_dense, of_conic = np.split(multipliers, [len(self._dense_places)])
        of_conic = of_conic / self.scales * self.unit
        for step in reversed(self.steps):
            of_conic = step.T @ of_conic
        return np.bincount(self._dense_places, of_dense * self._dense_signs, k).astype(float), of_conic

    def weights(self, z: Floats) -> Floats:
        weights = self.floor.copy()
        weights[self.moving] += self.step * z[: len(self.moving)]
        return weights

    def point(self, z: Floats) -> Floats:
        """All the stated variables."""
        point = np.concatenate([self.weights(z), self.sizes * z[len(self.moving) :]])
        return point if self._basis is None else self._basis @ point

    @property
    def stated_sizes(self) -> Floats:
        sizes = np.concatenate([self.typical, self.sizes])
        return sizes if self._basis is None else abs(self._basis) @ sizes

    def clipped(self, z: Floats) -> Floats:
        return np.concatenate([np.clip(z[: len(self.moving)], 0.0, self.range), z[len(self.moving) :]])

    def gradient(self, program: Program, sign: int, z: Floats | None = None) -> Floats:
        """`Program.gradient` at a point; or with none, that of the objective's numerator."""
        combined = np.zeros(self.n) if z is None else self.sample_weights * self.weights(z)
        return program.gradient(combined, sign)

    def cost(self, gradient: Floats) -> Floats:
        """A gradient in the combined weights as one in ``z``."""
        return np.concatenate([gradient[self.moving] * self.per_x, np.zeros(len(self.sizes))])
